//! Inputs that the model compares with constants.
//!
//! The client maps a float to the integer of the same order, and cuts that into digits. Each digit becomes a
//! thermometer code, so "this digit is less than t" is one slot for any t. None of it depends on the constants.

use chet_ir::{Result, ensure, record, words};

use crate::tensor::Test;

/// The values of a digit, and so the elements of its code.
pub const RADIX: usize = 16;

words! {
    /// The type to which a value is rounded before it is compared.
    #[derive(Default)]
    pub enum Float {
        /// 32 bits, in 8 digits.
        #[default]
        Single = "single",
        /// 64 bits, in 16 digits.
        Double = "double",
    }
}

impl Float {
    /// The digits of one value.
    pub fn digits(self) -> usize {
        match self {
            Self::Single => 8,
            Self::Double => 16,
        }
    }

    /// The elements of one value's code.
    pub fn block(self) -> usize {
        self.digits() * RADIX
    }

    fn sign_bit(self) -> u64 {
        1 << (self.digits() as u32 * RADIX.ilog2() - 1)
    }

    /// The greatest rank, which no number has.
    fn last_rank(self) -> u64 {
        self.sign_bit() | (self.sign_bit() - 1)
    }

    /// The integer that has the place of a number, once rounded, in the order of this type. Both zeros have one rank.
    pub fn rank(self, value: f64) -> u64 {
        let bits = match self {
            Self::Single => u64::from((value as f32 + 0.0).to_bits()),
            Self::Double => (value + 0.0).to_bits(),
        };
        if bits & self.sign_bit() == 0 { bits | self.sign_bit() } else { self.last_rank() - bits }
    }

    /// The number that has a rank.
    pub fn value(self, rank: u64) -> f64 {
        let bits = if rank & self.sign_bit() == 0 { self.last_rank() - rank } else { rank ^ self.sign_bit() };
        match self {
            Self::Single => f32::from_bits(bits as u32).into(),
            Self::Double => f64::from_bits(bits),
        }
    }

    /// The rank of the least number of this type that is not below a bound.
    pub fn rank_from(self, bound: f64) -> u64 {
        let nearest = self.rank(bound);
        nearest + u64::from(self.value(nearest) < bound)
    }

    /// A digit of a rank. The most significant is digit 0.
    pub fn digit(self, rank: u64, digit: usize) -> usize {
        (rank >> ((self.digits() - 1 - digit) as u32 * RADIX.ilog2())) as usize % RADIX
    }

    /// Appends a value's code. Element `t` of a digit is 1 if the digit is less than `t`. That leaves element 0 free,
    /// and in the first digit it flags a missing value, which has the greatest rank.
    fn encode(self, value: f64, code: &mut Vec<f64>) {
        let rank = if value.is_nan() { self.last_rank() } else { self.rank(value) };
        let start = code.len();
        for digit in 0..self.digits() {
            let own = self.digit(rank, digit);
            code.extend((0..RADIX).map(|t| f64::from(own < t)));
        }
        code[start] = f64::from(value.is_nan());
    }

    /// The value whose code has these elements.
    pub(crate) fn decode(self, element: impl Fn(usize) -> f64) -> f64 {
        let is_set = |at: usize| element(at) > 0.5;
        if is_set(0) {
            return f64::NAN;
        }
        let digit = |digit: usize| (1..RADIX).filter(|t| !is_set(digit * RADIX + t)).count() as u64;
        self.value((0..self.digits()).fold(0, |rank, at| rank * RADIX as u64 + digit(at)))
    }
}

record! {
    /// The elements of an input that are encrypted as digits, for `tensor.compare` and `tensor.trees`.
    #[derive(Default)]
    pub struct Digits {
        /// The elements, by their row-major positions. Each becomes one block of the argument.
        elements: Vec<usize>,
        /// `single` or `double`: the type to which they are rounded.
        float: Float = Float::Single,
        /// The zeros before the first block, which start it at a multiple of its size.
        before: usize = 0,
        /// The zeros after the last, which make the argument a whole number of blocks.
        after: usize = 0,
        /// The client refuses a value for which one of these holds. Each `column` is an element of the input.
        refused: Vec<Test> = Vec::new(),
    }
}

impl Digits {
    /// The elements that they take in the argument.
    pub fn size(&self) -> usize {
        self.before + self.elements.len() * self.float.block() + self.after
    }

    /// The first element of an input that the model cannot take, if there is one.
    pub fn refuses(&self, input: &[f64]) -> Option<usize> {
        self.refused.iter().find(|test| test.holds(input[test.column])).map(|test| test.column)
    }

    pub(crate) fn encode(&self, input: &[f64], encoded: &mut Vec<f64>) {
        encoded.resize(encoded.len() + self.before, 0.0);
        self.elements.iter().for_each(|&element| self.float.encode(input[element], encoded));
        encoded.resize(encoded.len() + self.after, 0.0);
    }

    /// Checks them against the number of elements that the user gives.
    pub(crate) fn verify(&self, given: usize) -> Result<()> {
        let mut read = self.elements.iter().chain(self.refused.iter().map(|test| &test.column));
        ensure!(read.all(|&element| element < given), "`digits` names an element past the {given} of its input");
        self.refused.iter().try_for_each(Test::verify)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ASCENDING: [f64; 11] =
        [f64::NEG_INFINITY, -3e38, -1.5, -1.0, -1e-40, 0.0, 1e-40, 1.0, 1.0000002, 3e38, f64::INFINITY];

    #[test]
    fn ranks_keep_the_order_and_codes_keep_the_value() {
        for float in [Float::Single, Float::Double] {
            assert!(ASCENDING.map(|value| float.rank(value)).is_sorted_by(|a, b| a < b));
            assert_eq!(float.rank(-0.0), float.rank(0.0));
            for value in ASCENDING.into_iter().chain([f64::NAN]) {
                let mut code = Vec::new();
                float.encode(value, &mut code);
                let rounded = if float == Float::Single { f64::from(value as f32) } else { value };
                let decoded = float.decode(|at| code[at]);
                assert!(decoded == rounded || (decoded.is_nan() && value.is_nan()), "{value} gives {decoded}");
            }
        }
    }

    #[test]
    fn a_bound_between_two_floats_has_the_rank_of_the_greater() {
        let single = Float::Single;
        for bound in [0.1, -0.1, 1e-60, -1e-60, 1e60, -1e60, 1.0] {
            let rank = single.rank_from(bound);
            assert!(single.value(rank) >= bound, "{bound}");
            assert!(f64::from((single.value(rank) as f32).next_down()) < bound, "{bound}");
        }
    }
}
