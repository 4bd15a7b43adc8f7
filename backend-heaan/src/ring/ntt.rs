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
pub(crate) fn twiddle_exponents(kind: RingKind, log_n: u32) -> Arc<[u32]> {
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
        let Self { modulus, exponents, .. } = self;
        let (q, order) = (modulus.q, self.kind.root_order(exponents.len().ilog2()) as usize);
        // A power of `psi` is the product of one from each of two short tables, by Shoup's method.
        let split = order.ilog2() / 2;
        let powers = |base: u64| std::iter::successors(Some(1), move |&power| Some(modulus.mul(power, base)));
        let with_quotient = |power: u64| (power, ((u128::from(power) << 64) / u128::from(q)) as u64);
        let low: Vec<_> = powers(self.psi).take(1 << split).map(with_quotient).collect();
        let high: Vec<_> = powers(modulus.pow(self.psi, 1 << split)).take(order >> split).collect();
        let twiddle = |exponent: u32| {
            let exponent = (sign * exponent as isize) as usize & (order - 1);
            let ((a, a_over_q), b) = (low[exponent & ((1 << split) - 1)], high[exponent >> split]);
            let quotient = ((u128::from(b) * u128::from(a_over_q)) >> 64) as u64;
            let rest = a.wrapping_mul(b).wrapping_sub(quotient.wrapping_mul(q));
            modulus.centre(rest.min(rest.wrapping_sub(q)))
        };
        let [mut node, mut left, mut right] = [(); 3].map(|()| Buffer::new(exponents.len() / 2));
        for (side, column) in [&mut left, &mut right].into_iter().enumerate() {
            column.iter_mut().zip(exponents.as_chunks::<2>().0).for_each(|(power, pair)| *power = twiddle(pair[side]));
        }
        for (pair, (left, right)) in node.as_chunks_mut::<2>().0.iter_mut().zip(left.iter().zip(right.iter())) {
            *pair = [*left, *right];
        }
        if self.kind == RingKind::Real {
            // The root, node 1, does a part of the fold.
            node[1] = modulus.centre(modulus.mul((node[1] as i64).rem_euclid(q as i64) as u64, self.mirror(sign)));
        }
        Twiddles { node, left, right }
    }

    /// What multiplies `x[n - k]` in the fold of one direction.
    fn mirror(&self, sign: isize) -> u64 {
        if sign > 0 { self.modulus.q - self.imaginary } else { self.imaginary }
    }

    /// From integer coefficients within 2^50 + 2^47 to reduced values, times `scale`. With no `source`, in place.
    pub fn forward(&self, source: Option<&[f64]>, values: &mut [f64], scale: u64) {
        // b[k] = a[k] - i a[n - k]
        let edge = self.edge(scale, self.mirror(1), 1);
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
        let edge = self.edge(m.mul(scale, over_n), self.mirror(-1), m.q.div_ceil(2));
        butterflies::inverse(self.isa, m, self.inverse.get_or_init(|| self.twiddles(-1)), edge, source, values);
    }

    /// In the real ring, the map `y[k] = scale weight (x[k] + mirror x[n - k])`, with `y[0] = scale x[0]`.
    fn edge(&self, scale: u64, mirror: u64, weight: u64) -> Edge {
        let m = self.modulus;
        let lower = m.mul(scale, weight);
        let fold = [lower, m.mul(lower, mirror)].map(|factor| m.centre(factor));
        Edge { scale: m.centre(scale), fold: (self.kind == RingKind::Real).then_some(fold) }
    }
}
