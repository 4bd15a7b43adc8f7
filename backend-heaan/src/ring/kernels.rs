//! Loops over the residues of one prime. Inputs and outputs are reduced unless a function says otherwise.
//!
//! An operand may be shorter than the output by a power of two. Each of its values then stands for a run of
//! neighbours, which is how a periodic plaintext or a scalar looks in the transform's order.
#![allow(unsafe_code, reason = "outputs may overwrite inputs, and inner loops cannot afford bounds checks")]

use super::modulus::{Modulus, SUM_TERMS};
use super::simd::{Bundle, Doubles, LANES, Vector, dispatch};

/// What [`pointwise`] computes from `a` and `b`.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Op {
    Add,
    Sub,
    Mul,
    /// `-a`, whatever `b` is.
    Neg,
    /// `(a - b) c`
    SubMul(f64),
    /// `out - a b`
    SubProduct,
}

/// log2 of the run that each of `values` stands for, in an output of `len`.
pub(super) fn stretch(values: usize, len: usize) -> u32 {
    let stretch = len.trailing_zeros().wrapping_sub(values.trailing_zeros());
    assert!(len.is_multiple_of(LANES) && values.checked_shl(stretch) == Some(len));
    stretch
}

/// Positions `at..at + 8` of a stretched operand. They must be within its stretched length.
#[inline(always)]
pub(super) unsafe fn load_stretched<V: Vector>(operand: *const f64, stretch: u32, at: usize) -> V {
    // SAFETY: each arm reads only the values that the caller's eight positions stand for.
    unsafe {
        match stretch {
            0 => V::load(operand.add(at)),
            1 => V::load_halves(operand.add(at / 2), operand.add(at / 2)).double_low(),
            2 => V::splat_halves(*operand.add(at / 4), *operand.add(at / 4 + 1)),
            _ => V::splat(*operand.add(at >> stretch)),
        }
    }
}

dispatch!(
    /// `out = a op b`, where `b` may be short. With no `a`, in place.
    pub(crate) fn pointwise(m: Modulus, op: Op, a: Option<&[f64]>, b: &[f64], out: &mut [f64]) = pointwise_kernel
);

#[inline(always)]
fn pointwise_kernel<V: Vector>(m: Modulus, op: Op, a: Option<&[f64]>, b: &[f64], out: &mut [f64]) {
    let (f, len, stretch) = (m.splat::<V>(), out.len(), stretch(b.len(), out.len()));
    assert!(a.is_none_or(|a| a.len() == len));
    let out = out.as_mut_ptr();
    let a = a.map_or(out.cast_const(), <[f64]>::as_ptr);
    macro_rules! each {
        (|$x:ident, $y:ident $(, $old:ident)?| $result:expr) => {
            for at in (0..len).step_by(LANES) {
                // SAFETY: the lengths were checked above.
                unsafe {
                    let ($x, $y) = (V::load(a.add(at)), load_stretched::<V>(b.as_ptr(), stretch, at));
                    $(let $old = V::load(out.add(at));)?
                    $result.store(out.add(at));
                }
            }
        };
    }
    match op {
        Op::Add => each!(|x, y| f.reduce(x.add(y))),
        Op::Sub => each!(|x, y| f.reduce(x.sub(y))),
        Op::Mul => each!(|x, y| f.reduce(f.mul(x, y))),
        Op::Neg => each!(|x, _y| V::splat(0.0).sub(x)),
        Op::SubProduct => each!(|x, y, old| f.reduce(old.sub(f.mul(x, y)))),
        Op::SubMul(c) => {
            let c = f.factor(V::splat(c));
            each!(|x, y| f.reduce(f.mul_by(x.sub(y), c)))
        }
    }
}

dispatch!(
    /// The three coefficients of `(a0 + a1 s)(b0 + b1 s)`. With no `b`, the square.
    pub(crate) fn tensor(m: Modulus, a: [&[f64]; 2], b: Option<[&[f64]; 2]>, out: [&mut [f64]; 3]) = tensor_kernel
);

#[inline(always)]
fn tensor_kernel<V: Vector>(m: Modulus, a: [&[f64]; 2], b: Option<[&[f64]; 2]>, out: [&mut [f64]; 3]) {
    let (f, [out0, out1, out2]) = (m.splat::<V>(), out);
    let line = |values: &[f64], i: usize| values.as_chunks::<LANES>().0[i];
    for i in 0..out0.len() / LANES {
        let (a0, a1) = (V::from_array(line(a[0], i)), V::from_array(line(a[1], i)));
        let (low, middle, high) = match b {
            None => (f.mul(a0, a0), f.mul(a0.add(a0), a1), f.mul(a1, a1)),
            Some(b) => {
                let (b0, b1) = (V::from_array(line(b[0], i)), V::from_array(line(b[1], i)));
                (f.mul(a0, b0), f.mul(a0, b1).add(f.mul(a1, b0)), f.mul(a1, b1))
            }
        };
        out0.as_chunks_mut().0[i] = f.reduce(low).to_array();
        out1.as_chunks_mut().0[i] = f.reduce(middle).to_array();
        out2.as_chunks_mut().0[i] = f.reduce(high).to_array();
    }
}

dispatch!(
    /// `out = first + sum of x c`, with canonical constants `c`. `first` and each `x` are reduced modulo any prime.
    /// With no `first`, it is `out` itself. The result is canonical if asked, and else within 2^50 + 2^47.
    pub(crate) fn combine(m: Modulus, first: Option<&[f64]>, terms: &[(&[f64], f64)], canonical: bool, out: &mut [f64])
        = combine_kernel
);

#[inline(always)]
fn combine_kernel<V: Vector>(
    m: Modulus,
    first: Option<&[f64]>,
    terms: &[(&[f64], f64)],
    canonical: bool,
    out: &mut [f64],
) {
    let (f, len) = (m.splat::<V::Bundle>(), out.len());
    assert!(
        len.is_multiple_of(V::Bundle::LEN)
            && first.is_none_or(|x| x.len() == len)
            && terms.iter().all(|(x, _)| x.len() == len)
    );
    assert!(!terms.is_empty());
    let out = out.as_mut_ptr();
    let mut first = first.map_or(out.cast_const(), <[f64]>::as_ptr);
    // SAFETY: every slice has `len` values.
    unsafe {
        if let [(x, c)] = terms {
            let c = f.factor(V::Bundle::splat(*c));
            for at in (0..len).step_by(V::Bundle::LEN) {
                let sum = V::Bundle::load_all(first.add(at)).add(f.mul_by(V::Bundle::load_all(x.as_ptr().add(at)), c));
                (if canonical { f.reduce(sum) } else { sum }).store_all(out.add(at));
            }
            return;
        }
        for chunk in terms.chunks(SUM_TERMS) {
            for at in (0..len).step_by(V::Bundle::LEN) {
                let mut sum = f.start(V::Bundle::load_all(first.add(at)));
                for (x, c) in chunk {
                    sum = f.accumulate(sum, V::Bundle::load_all(x.as_ptr().add(at)), V::Bundle::splat(*c));
                }
                let sum = f.finish(sum);
                (if canonical { f.reduce(sum) } else { sum }).store_all(out.add(at));
            }
            first = out;
        }
    }
}

/// One of the two results of [`combine_twice`].
pub(crate) struct Target<'a> {
    pub m: Modulus,
    /// The constant of each term.
    pub weights: &'a [f64],
    pub out: &'a mut [f64],
}

dispatch!(
    /// [`combine`] of the same terms modulo two primes, reduced. Each term is read once, and the two sums overlap.
    pub(crate) fn combine_twice(first: &[f64], terms: &[&[f64]], targets: [Target; 2]) = combine_twice_kernel
);

#[inline(always)]
fn combine_twice_kernel<V: Vector>(first: &[f64], terms: &[&[f64]], [a, b]: [Target; 2]) {
    let (len, f, g) = (first.len(), a.m.splat::<V::Bundle>(), b.m.splat::<V::Bundle>());
    assert!(len.is_multiple_of(V::Bundle::LEN) && terms.iter().all(|x| x.len() == len));
    assert!([&a, &b].iter().all(|target| target.out.len() == len && target.weights.len() == terms.len()));
    for at in (0..len).step_by(V::Bundle::LEN) {
        // SAFETY: the lengths were checked above.
        unsafe {
            let mut x = V::Bundle::load_all(first.as_ptr().add(at));
            let mut y = x;
            let mut done = 0;
            while done < terms.len() {
                let end = terms.len().min(done + SUM_TERMS);
                let (mut sum_x, mut sum_y) = (f.start(x), g.start(y));
                for index in done..end {
                    let term = V::Bundle::load_all(terms.get_unchecked(index).as_ptr().add(at));
                    sum_x = f.accumulate(sum_x, term, V::Bundle::splat(*a.weights.get_unchecked(index)));
                    sum_y = g.accumulate(sum_y, term, V::Bundle::splat(*b.weights.get_unchecked(index)));
                }
                (x, y, done) = (f.finish(sum_x), g.finish(sum_y), end);
            }
            x.store_all(a.out.as_mut_ptr().add(at));
            y.store_all(b.out.as_mut_ptr().add(at));
        }
    }
}

/// A rotation of one aligned tile, which lands on another.
#[derive(Clone, Copy)]
pub(crate) struct Rotation<'a> {
    /// The bit reversal of the index of each group of four.
    pub reversal: &'a [u32],
    /// Slot `j` moves to slot `j + shift`.
    pub shift: usize,
    /// The first group of the tile that moves.
    pub first: usize,
}

impl Rotation<'_> {
    pub(super) fn check(&self, len: usize) {
        assert!(len.is_power_of_two() && len >= LANES);
        assert!(self.reversal.len().is_power_of_two() && self.first + len / 4 <= self.reversal.len());
    }

    /// Stores the line at `at` of each of `lines` where it lands in a tile of `len`, which [`Self::check`] passed.
    #[inline(always)]
    pub(super) unsafe fn scatter<V: Vector, const K: usize>(
        &self,
        lines: [V; K],
        at: usize,
        len: usize,
        out: [*mut f64; K],
    ) {
        let (reversal, groups) = (self.reversal.as_ptr(), self.reversal.len());
        // SAFETY: `check` holds the tile's groups within `reversal`. Every other index is masked by its length, and
        // `target ^ 4` is the other half of the same line.
        unsafe {
            // A slot's low bits choose its group, and its top two bits its lane.
            let low = *reversal.add(self.first + at / 4) as usize + self.shift;
            let high = low + groups / 2;
            let target = (4 * *reversal.add(low & (groups - 1)) as usize) & (len - 1);
            let back = |slot: usize| (slot >> groups.trailing_zeros()).wrapping_neg();
            for (line, out) in lines.into_iter().zip(out) {
                line.shift_halves(back(low), back(high)).store_halves(out.add(target), out.add(target ^ 4));
            }
        }
    }
}

dispatch!(
    /// Moves one tile of a rotation.
    pub(crate) fn rotate(rotation: Rotation, source: &[f64], out: &mut [f64]) = rotate_kernel
);

#[inline(always)]
fn rotate_kernel<V: Vector>(rotation: Rotation, source: &[f64], out: &mut [f64]) {
    rotation.check(out.len());
    for (i, &line) in source[..out.len()].as_chunks().0.iter().enumerate() {
        // SAFETY: checked above.
        unsafe { rotation.scatter([V::from_array(line)], i * LANES, out.len(), [out.as_mut_ptr()]) };
    }
}
