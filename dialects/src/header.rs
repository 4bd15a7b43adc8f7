//! The attributes of modules, arguments and results, and the notes that analyses leave on ops.

use std::fmt;
use std::sync::LazyLock;

use chet_ir::{Attr, AttrValue, Dense, StaticDefault, record};

use crate::ball::Ball;
use crate::ctensor::{CipherTensor, Schedule};
use crate::finish::Finish;
use crate::hisa::{Keys, Params};
use crate::one_hot::OneHot;
use crate::plan::Plan;
use crate::units::Units;

/// A closed interval, written `[low, high]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    /// The least value.
    pub low: f64,
    /// The greatest value.
    pub high: f64,
}

impl Range {
    /// The interval that holds one value.
    pub fn point(value: f64) -> Self {
        Self { low: value, high: value }
    }

    /// The distance between its ends.
    pub fn width(self) -> f64 {
        self.high - self.low
    }

    /// Whether a value lies in it.
    pub fn contains(self, value: f64) -> bool {
        (self.low..=self.high).contains(&value)
    }

    /// The interval that passes this one by a share of its width on each side.
    pub fn widened(self, share: f64) -> Self {
        Self { low: self.low - share * self.width(), high: self.high + share * self.width() }
    }

    /// The largest absolute value in the interval.
    pub fn magnitude(self) -> f64 {
        self.low.abs().max(self.high.abs())
    }

    /// The smallest interval that holds both.
    pub fn join(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} to {:?}", self.low as f32, self.high as f32)
    }
}

impl AttrValue for Range {
    fn from_attr(attr: Attr) -> Result<Self, String> {
        match Vec::from_attr(attr).as_deref() {
            Ok(&[low, high]) if low <= high => Ok(Self { low, high }),
            _ => Err("expected `[low, high]`".into()),
        }
    }

    fn to_attr(&self) -> Attr {
        vec![self.low, self.high].to_attr()
    }
}

record! {
    /// The attributes of a module.
    #[derive(Default)]
    pub struct Header {
        /// The length of the vector that a ciphertext holds for one sample, a power of two. Rotations wrap around it.
        /// Every `ctensor` and `hisa` module has it.
        slots: Option<usize> = None,
        /// How many samples share each ciphertext. They lie interleaved, and no instruction mixes them.
        batch: Option<usize> = None,
        /// The layout policy that the module was compiled with.
        layout: Option<String> = None,
        /// The encryption parameters. Levels and scales in `hisa` types refer to them.
        params: Option<Params> = None,
        /// The evaluation keys. Once they are listed, the program may use no others.
        keys: Option<Keys> = None,
        /// From `--keep-client`: the fingerprint of the older client file whose keys and requests it takes.
        serves: Option<String> = None,
        /// For each approximated activation: about how many products it costs, its levels counted. `--keep-client` gives
        /// new weights polynomials of the same shapes, as the primes are fitted to those.
        efforts: Vec<f64> = Vec::new(),
        /// While the module is being compiled: the choices that are still to be applied.
        plan: Plan = Plan::default(),
        /// In `hisa`: the tensors that the arguments hold, in order. Without it each argument is one vector.
        inputs: Vec<Port> = Vec::new(),
        /// In `hisa`: the tensors that the results hold, in order. Without it each result is one vector.
        outputs: Vec<Port> = Vec::new(),
    }
}

impl Header {
    /// The slots of a real ciphertext that stand for each slot of the program: `batch`, rounded up to a power of two.
    pub fn lanes(&self) -> usize {
        self.batch.unwrap_or(1).next_power_of_two()
    }

    /// The slots of a real ciphertext that the program fills, with all its lanes.
    pub fn width(&self) -> usize {
        self.slots.unwrap_or(1) * self.lanes()
    }
}

record! {
    /// An input of the model that was made a constant at import.
    pub struct Fixed {
        /// What data files call it.
        name: String,
        /// Its values in one sample, or the one that all of its elements have.
        values: Vec<f64>,
    }
}

record! {
    /// The attributes of an input or an output.
    #[derive(Default)]
    pub struct Port {
        /// What data files call it.
        name: Option<String> = None,
        /// Its shape, and where it lies in its ciphertexts: in `hisa`, and in `tensor` once layouts are assigned.
        packing: Option<CipherTensor> = None,
        /// The values that it was compiled for, before any `finish`. The client refuses values far outside.
        range: Option<Range> = None,
        /// For an input: the values that the client accepts, in all elements or in each column. Default: those that
        /// pass `range` by no more than half of its width or magnitude.
        accepted: Vec<Range> = Vec::new(),
        /// For an input: how many elements in a row belong to one column, before the next column's. Default: 1.
        column_stride: Option<usize> = None,
        /// For an input: what the client accepts of its elements together. Default: whatever it accepts of each.
        ball: Option<Ball> = None,
        /// For an output of a batch: the largest absolute value that a search found an accepted row to give it. Its
        /// modulus has room for that, so such a row spoils no other.
        peak: Option<f64> = None,
        /// For an output: the largest absolute value that the client accepts. Default: four times that of `range`.
        limit: Option<f64> = None,
        /// For an output: the largest absolute error, before any `finish`.
        tolerance: Option<f64> = None,
        /// For an output: the part of `tolerance` that approximated functions use up.
        approximation_error: Option<f64> = None,
        /// For an output: the decryptor adds normal noise, whose deviation is a sixty-fourth of `tolerance`. That is 2 to
        /// this power times the deviation of encryption's error.
        flooding: Option<usize> = None,
        /// For an output of a quantised model: how far it moves, after any `finish`, for want of the model's rounding.
        /// `tolerance` is what that leaves of the error that was asked for.
        rounding_error: Option<f64> = None,
        /// For an output: `approximation_error` allows for every element of every activation at its worst at once.
        bounded: bool = false,
        /// For an output: `tolerance` is proved for every input that the client accepts, and not only measured.
        proved: bool = false,
        /// For an output: the decryptor's last step, or a list of them.
        finish: Option<Finish> = None,
        /// For an output: how many times `tolerance` its error may be after `finish`. A row is refused past that.
        magnification: Option<f64> = None,
        /// For an output: the class that each index stands for, or else the class of each position of its last axis.
        classes: Vec<String> = Vec::new(),
        /// For an input: what the calibration file calls each value of a row. Later files are matched by these names.
        columns: Vec<String> = Vec::new(),
        /// For an input: its values are whole numbers, so a blend of two samples is no sample.
        whole: bool = false,
        /// For an input with token numbers, categories, missing values or unread columns: how the client turns it into the argument.
        one_hot: Option<OneHot> = None,
        /// For a mask of zeros and ones: the value that hides a token. The compiler then also calibrates on padded rows.
        padding: Option<f64> = None,
        /// For the first input: the model's inputs that are constants. Data that gives them other values is refused.
        fixed: Vec<Fixed> = Vec::new(),
        /// For an input: the units in which the argument holds it. `gain` and `bits` are in those, and all else is not.
        units: Option<Units> = None,
        /// For an output: it is not given to the user. It stays within `range` while an approximated activation's
        /// operand stays within its domain, and the decryptor refuses the sample otherwise. Guards come last.
        guard: bool = false,
        /// For a guard that stands for several: the name of the one that each element is.
        layers: Vec<String> = Vec::new(),
        /// For an input: as on an op.
        gain: Option<f64> = None,
        /// For an input: as on an op.
        bits: Option<f64> = None,
        /// For an input, until the precision is settled: the hardest calibration samples, one a row.
        probes: Option<Dense> = None,
        /// For an input with `probes`: calibration had no samples, and drew inputs from `range`.
        drawn: bool = false,
    }
}

/// The deviation of the noise that floods an output, as a share of its tolerance. At eight deviations it takes an eighth,
/// which approximations leave free.
const FLOODING_SHARE: f64 = 1.0 / 64.0;

impl Port {
    /// The deviation of the noise that the decryptor adds to an output, if it adds any.
    pub fn flooding_deviation(&self) -> Option<f64> {
        self.flooding.and(self.tolerance).map(|tolerance| FLOODING_SHARE * tolerance)
    }

    /// The values that the client accepts in an element of an input, if it checks them.
    pub fn accepts(&self, element: usize) -> Option<Range> {
        if !self.accepted.is_empty() {
            return Some(self.accepted[element / self.column_stride.unwrap_or(1) % self.accepted.len()]);
        }
        let range = self.range?;
        let margin = range.width().max(range.magnitude()) / 2.0;
        Some(Range { low: range.low - margin, high: range.high + margin })
    }

    /// For an input: the range that its argument is sized for, in its units.
    pub fn argument_range(&self) -> Option<Range> {
        let ranges = if self.accepted.is_empty() { self.range.as_slice() } else { &self.accepted };
        let Some(units) = &self.units else { return ranges.iter().copied().reduce(Range::join) };
        let of_column = |element: usize| Some(units.measure_range(element, self.accepts(element)?));
        (0..units.sizes.len()).filter_map(|column| of_column(column * units.stride)).reduce(Range::join)
    }
}

record! {
    /// The errors that an instruction may have, if its program is to be within tolerance on every input. Each is a share of
    /// the tolerance.
    pub struct Allowance {
        /// The deviation of the noise that an operand has gained since the last instruction with an allowance.
        noise: f64,
        /// The most that the rounding of its weights may come to in a slot.
        rounding: f64,
    }
}

record! {
    /// What analyses know of an op's results. Any op may carry these.
    #[derive(Default)]
    pub struct Notes {
        /// The least and greatest value over the calibration samples.
        range: Option<Range> = None,
        /// The deviation that errors of deviation 1 in the result cause in an output, for the worst sample.
        gain: Option<f64> = None,
        /// The root mean square of the result, for the worst sample.
        rms: Option<f64> = None,
        /// Until `--approximate` adds a guard for it: a range above zero that the result must stay within.
        guard: Option<Range> = None,
        /// The least scale, in bits, to which the result may be rescaled.
        bits: Option<f64> = None,
        /// The least scale, in bits, at which the op's weights may be encoded.
        weight_bits: Option<f64> = None,
        /// In `hisa`, on the products of a `compare` or a `trees`: the errors under which the bound is proved.
        allowance: Option<Allowance> = None,
        /// In `tensor`, once layouts are assigned: the result's `ctensor` type. A secret op without one will be fused.
        /// In `hisa`: the tensor that the op's results are part of.
        packing: Option<CipherTensor> = None,
        /// In `hisa`: for each result, which ciphertext of `packing` it is. A number past the last stands for none.
        parts: Vec<usize> = Vec::new(),
        /// Once layouts are assigned, the `kernel` and `fold`: of the op in `tensor`, and of its layer in `hisa`.
        schedule: Option<Schedule> = None,
    }
}

impl StaticDefault for Notes {
    #[inline]
    fn static_default() -> &'static Self {
        static NONE: LazyLock<Notes> = LazyLock::new(Notes::default);
        &NONE
    }
}
