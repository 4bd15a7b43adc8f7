//! The number-theoretic transform's tables, and its entry points.
//!
//! The transform is a binary tree. Node `k` splits `X^2m - w^2` into `X^m - w` (node `2k`) and `X^m + w` (node
//! `2k + 1`), where `w` is its twiddle. Twiddles are chosen so that the leaf at position `reverse(j)` is the value at
//! `psi^(5^j)`: slot `j`. The top of the tree is the whole tree of a smaller ring, so one table serves every length.
//!
//! The complex ring starts from `X^N + 1`, and its second half holds the conjugate points. The real ring has the basis
//! `1, X^k + X^-k`; a fold rewrites it modulo `X^N - psi^N`, whose roots are the `psi^(5^j)`.

use std::sync::{Arc, OnceLock};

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
    std::iter::successors(Some(1), |power| Some((power * 5) & (4 * slots as u32 - 1))).take(slots).collect()
}

/// For each node, its twiddle as a power of `psi`. The same for every prime.
pub(crate) fn twiddle_exponents(kind: RingKind, log_n: u32) -> Vec<u32> {
    let slots = kind.slots(log_n);
    let (order, fives) = (4 * slots, powers_of_five(slots));
    let exponent = |node: usize| {
        let halves = u32::from(kind == RingKind::Complex);
        let Some(depth) = node.max(1).ilog2().checked_sub(halves) else { return slots as u32 };
        let exponent = ((slots >> (depth + 1)) * fives[reverse_bits(node, depth)] as usize) & (order - 1);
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
    psi: u64,
    exponents: Arc<[u32]>,
    forward: OnceLock<Twiddles>,
    inverse: OnceLock<Twiddles>,
}

impl Ntt {
    pub fn new(isa: Isa, kind: RingKind, q: u64, exponents: Arc<[u32]>) -> Self {
        let (modulus, order) = (Modulus::new(q), kind.root_order(exponents.len().ilog2()));
        let psi = primitive_root(modulus, order);
        let (forward, inverse) = Default::default();
        Self { modulus, isa, kind, imaginary: modulus.pow(psi, order / 4), psi, exponents, forward, inverse }
    }

    /// The twiddles of one direction. They are built at their first use, as a client needs few of them.
    fn twiddles(&self, sign: isize) -> Twiddles {
        const CHAINS: usize = 8;
        let Self { modulus, exponents, .. } = self;
        let (q, half) = (modulus.q, self.kind.root_order(exponents.len().ilog2()) as usize / 2);
        // Shoup's multiplication by a constant, in chains that do not wait on each other.
        let step = modulus.pow(self.psi, CHAINS as u64);
        let step_over_q = ((u128::from(step) << 64) / u128::from(q)) as u64;
        let mut chains: [u64; CHAINS] = std::array::from_fn(|at| modulus.pow(self.psi, at as u64));
        let mut powers = Vec::with_capacity(half);
        while powers.len() < half {
            powers.extend(chains.map(|power| modulus.centre(power)));
            chains = chains.map(|power| {
                let quotient = ((u128::from(power) * u128::from(step_over_q)) >> 64) as u64;
                let rest = power.wrapping_mul(step).wrapping_sub(quotient.wrapping_mul(q));
                rest.min(rest.wrapping_sub(q))
            });
        }
        let column = |step: usize, first: usize| {
            let mut column = Buffer::new(exponents.len() / 2);
            for (k, twiddle) in column.iter_mut().enumerate() {
                let exponent = (sign * exponents[step * k + first] as isize) as usize;
                *twiddle = powers[exponent & (half - 1)] * [1.0, -1.0][usize::from(exponent & half != 0)];
            }
            column
        };
        Twiddles { node: column(1, 0), left: column(2, 0), right: column(2, 1) }
    }

    /// From integer coefficients within 2^50 + 2^47 to reduced values, times `scale`. With no `source`, in place.
    pub fn forward(&self, source: Option<&[f64]>, values: &mut [f64], scale: u64) {
        // b[k] = a[k] - i a[n - k]
        let edge = self.edge(scale, self.modulus.q - self.imaginary, 1);
        butterflies::forward(
            self.isa,
            self.modulus,
            self.forward.get_or_init(|| self.twiddles(1)),
            edge,
            source,
            values,
        );
    }

    /// From reduced values to canonical coefficients, times `scale`. With no `source`, in place.
    pub fn inverse(&self, source: Option<&[f64]>, values: &mut [f64], scale: u64) {
        // a[k] = (b[k] + i b[n - k]) / 2
        let m = self.modulus;
        let over_n = m.q - (m.q - 1) / values.len() as u64;
        let edge = self.edge(m.mul(scale, over_n), self.imaginary, m.q.div_ceil(2));
        butterflies::inverse(self.isa, m, self.inverse.get_or_init(|| self.twiddles(-1)), edge, source, values);
    }

    /// In the real ring, the map `y[k] = scale weight (x[k] + mirror x[n - k])`, with `y[0] = scale x[0]`.
    fn edge(&self, scale: u64, mirror: u64, weight: u64) -> Edge {
        let m = self.modulus;
        let half = m.mul(m.mul(scale, weight), m.q.div_ceil(2));
        let fold = [1 + mirror, 1 + m.q - mirror].map(|factor| m.centre(m.mul(half, factor)));
        Edge { scale: m.centre(scale), fold: (self.kind == RingKind::Real).then_some(fold) }
    }
}
