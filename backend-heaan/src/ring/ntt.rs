//! The number-theoretic transform's tables, and its entry points.
//!
//! The transform is a binary tree. Node `k` splits `X^2m - w^2` into `X^m - w` (node `2k`) and `X^m + w` (node
//! `2k + 1`), where `w` is its twiddle. Twiddles are chosen so that the leaf at position `reverse(j)` is the value at
//! `psi^(5^j)`: slot `j`. The top of the tree is the whole tree of a smaller ring, so one table serves every length.
//!
//! The complex ring starts from `X^N + 1`, and its second half holds the conjugate points. The real ring has the basis
//! `1, X^k + X^-k`; a fold rewrites it modulo `X^N - psi^N`, whose roots are the `psi^(5^j)`.

use super::buffer::Buffer;
use super::butterflies::{self, Edge, Twiddles};
use super::modulus::Modulus;
use super::primes::RingKind;
use super::simd::Isa;

/// The lowest `bits` bits of `index`, reversed.
pub(crate) fn reverse_bits(index: usize, bits: u32) -> usize {
    index.reverse_bits().checked_shr(usize::BITS - bits).unwrap_or(0)
}

/// `5^j` modulo `4 slots`, for each slot `j`.
pub(crate) fn powers_of_five(slots: usize) -> Vec<u32> {
    std::iter::successors(Some(1), |power| Some(power * 5 % (4 * slots as u32))).take(slots).collect()
}

/// For each node, its twiddle as a power of `psi`. The same for every prime.
pub(crate) fn twiddle_exponents(kind: RingKind, log_n: u32) -> Vec<u32> {
    let slots = kind.slots(log_n);
    let (order, fives) = (4 * slots, powers_of_five(slots));
    let exponent = |node: usize| {
        let halves = u32::from(kind == RingKind::Complex);
        let Some(depth) = node.max(1).ilog2().checked_sub(halves) else { return slots as u32 };
        let exponent = (slots >> (depth + 1)) * fives[reverse_bits(node, depth)] as usize % order;
        (if halves == 1 && node >> depth == 3 { order - exponent } else { exponent }) as u32
    };
    (0..1 << log_n).map(exponent).collect()
}

/// `g^((q - 1) / order)` for the least quadratic non-residue `g`. Stored keys depend on this choice.
pub(crate) fn primitive_root(modulus: Modulus, order: u64) -> u64 {
    let roots = (2..modulus.q).map(|g| modulus.pow(g, (modulus.q - 1) / order));
    roots.into_iter().find(|&root| modulus.pow(root, order / 2) != 1).expect("half of all residues are not squares")
}

/// One prime's transform, for every power-of-two length from 32 to N.
pub(crate) struct Ntt {
    pub modulus: Modulus,
    isa: Isa,
    kind: RingKind,
    /// `psi^slots`, a square root of -1.
    imaginary: u64,
    forward: Twiddles,
    inverse: Twiddles,
}

impl Ntt {
    pub fn new(isa: Isa, kind: RingKind, q: u64, exponents: &[u32]) -> Self {
        let modulus = Modulus::new(q);
        let order = kind.root_order(exponents.len().ilog2()) as usize;
        let psi = primitive_root(modulus, order as u64);
        // Shoup's multiplication by the constant `psi`.
        let psi_over_q = ((u128::from(psi) << 64) / u128::from(q)) as u64;
        let next = |&power: &u64| {
            let quotient = ((u128::from(power) * u128::from(psi_over_q)) >> 64) as u64;
            let rest = power.wrapping_mul(psi).wrapping_sub(quotient.wrapping_mul(q));
            Some(rest.min(rest.wrapping_sub(q)))
        };
        let powers: Vec<u64> = std::iter::successors(Some(1), next).take(order / 2).collect();
        let power = |exponent: usize| {
            modulus.centre(powers[exponent & (order / 2 - 1)]) * [1.0, -1.0][usize::from(exponent & (order / 2) != 0)]
        };
        let table = |sign: isize| {
            let column = |step: usize, first: usize| {
                let mut column = Buffer::new(exponents.len() / 2);
                for (k, twiddle) in column.iter_mut().enumerate() {
                    *twiddle = power((sign * exponents[step * k + first] as isize) as usize);
                }
                column
            };
            Twiddles { node: column(1, 0), left: column(2, 0), right: column(2, 1) }
        };
        Self { modulus, isa, kind, imaginary: powers[order / 4], forward: table(1), inverse: table(-1) }
    }

    /// From integer coefficients within 2^50 + 2^47 to reduced values, times `scale`. With no `source`, in place.
    pub fn forward(&self, source: Option<&[f64]>, values: &mut [f64], scale: u64) {
        // b[k] = a[k] - i a[n - k]
        let edge = self.edge(scale, self.modulus.q - self.imaginary, 1);
        butterflies::forward(self.isa, self.modulus, &self.forward, edge, source, values);
    }

    /// From reduced values to canonical coefficients, times `scale`. With no `source`, in place.
    pub fn inverse(&self, source: Option<&[f64]>, values: &mut [f64], scale: u64) {
        // a[k] = (b[k] + i b[n - k]) / 2
        let m = self.modulus;
        let over_n = m.q - (m.q - 1) / values.len() as u64;
        let edge = self.edge(m.mul(scale, over_n), self.imaginary, m.q.div_ceil(2));
        butterflies::inverse(self.isa, m, &self.inverse, edge, source, values);
    }

    /// In the real ring, the map `y[k] = scale weight (x[k] + mirror x[n - k])`, with `y[0] = scale x[0]`.
    fn edge(&self, scale: u64, mirror: u64, weight: u64) -> Edge {
        let m = self.modulus;
        let half = m.mul(m.mul(scale, weight), m.q.div_ceil(2));
        let fold = [1 + mirror, 1 + m.q - mirror].map(|factor| m.centre(m.mul(half, factor)));
        Edge { scale: m.centre(scale), fold: (self.kind == RingKind::Real).then_some(fold) }
    }
}
