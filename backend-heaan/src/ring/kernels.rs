//! Loops over the residues of one prime. Inputs and outputs are reduced unless a function says otherwise.
//!
//! An operand may be shorter than the output by a power of two. Each of its values then stands for a run of
//! neighbours, which is how a periodic plaintext or a scalar looks in the transform's order.
#![allow(unsafe_code, reason = "outputs may overwrite inputs, and inner loops cannot afford bounds checks")]

use super::modulus::{Field, Modulus, SUM_TERMS};
use super::simd::{LANES, Vector, dispatch};

/// Terms that [`dot`] reads at once when factors are long. With more streams, hardware prefetching falls behind.
const STREAMED_TERMS: usize = 4;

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

/// log2 of the run that each value of `operand` stands for.
fn stretch(operand: &[f64], len: usize) -> u32 {
    let stretch = len.trailing_zeros().wrapping_sub(operand.len().trailing_zeros());
    assert!(len.is_multiple_of(LANES) && operand.len().checked_shl(stretch) == Some(len));
    stretch
}

/// Positions `at..at + 8` of a stretched operand. They must be within its stretched length.
#[inline(always)]
unsafe fn load_stretched<V: Vector>(operand: *const f64, stretch: u32, at: usize) -> V {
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
    let (f, len, stretch) = (m.splat::<V>(), out.len(), stretch(b, out.len()));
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
    let (f, len) = (m.splat::<V>(), out.len());
    assert!(
        len.is_multiple_of(LANES) && first.is_none_or(|x| x.len() == len) && terms.iter().all(|(x, _)| x.len() == len)
    );
    assert!(!terms.is_empty());
    let out = out.as_mut_ptr();
    let mut first = first.map_or(out.cast_const(), <[f64]>::as_ptr);
    // SAFETY: every slice has `len` values.
    unsafe {
        if let [(x, c)] = terms {
            let c = f.factor(V::splat(*c));
            for at in (0..len).step_by(LANES) {
                let sum = V::load(first.add(at)).add(f.mul_by(V::load(x.as_ptr().add(at)), c));
                (if canonical { f.reduce(sum) } else { sum }).store(out.add(at));
            }
            return;
        }
        for chunk in terms.chunks(SUM_TERMS) {
            for at in (0..len).step_by(LANES) {
                let mut sum = f.start(V::load(first.add(at)));
                for (x, c) in chunk {
                    sum = f.accumulate(sum, V::load(x.as_ptr().add(at)), V::splat(*c));
                }
                let sum = f.finish(sum);
                (if canonical { f.reduce(sum) } else { sum }).store(out.add(at));
            }
            first = out;
        }
    }
}

/// One term of [`dot`]: a factor, which may be short, times both parts of a ciphertext or key.
#[derive(Clone, Copy)]
pub(crate) struct Product<'a> {
    pub factor: &'a [f64],
    pub pair: [&'a [f64]; 2],
}

/// What a sum in [`dot`] starts from.
#[derive(Clone, Copy)]
pub(crate) enum Start<'a> {
    Zero,
    Output,
    From(&'a [f64]),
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
    fn check(&self, len: usize) {
        assert!(len.is_power_of_two() && len >= LANES);
        assert!(self.reversal.len().is_power_of_two() && self.first + len / 4 <= self.reversal.len());
    }

    /// Stores the line at `at` of each of `lines` where it lands in a tile of `len`, which [`Self::check`] passed.
    #[inline(always)]
    unsafe fn scatter<V: Vector, const K: usize>(&self, lines: [V; K], at: usize, len: usize, out: [*mut f64; K]) {
        let (reversal, groups) = (self.reversal.as_ptr(), self.reversal.len());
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

/// A rotation to apply to a result, and room for two tiles of partial sums.
pub(crate) type Rotated<'a> = Option<(Rotation<'a>, &'a mut [f64])>;

dispatch!(
    /// `out[p] = start[p] + sum of factor * pair[p]`, over at least one term, and rotated as it is stored if asked.
    /// Factors of one length should be adjacent.
    pub(crate) fn dot(m: Modulus, start: [Start; 2], terms: &[Product], rotated: Rotated, out: [&mut [f64]; 2])
        = dot_kernel
);

#[inline(always)]
fn dot_kernel<V: Vector>(m: Modulus, start: [Start; 2], terms: &[Product], rotated: Rotated, out: [&mut [f64]; 2]) {
    let len = out[0].len();
    assert!(!terms.is_empty() && out[1].len() == len);
    let out = out.map(<[f64]>::as_mut_ptr);
    let mut first = [0, 1].map(|p| match start[p] {
        Start::Zero => None,
        Start::Output => Some(out[p].cast_const()),
        Start::From(values) => Some(values[..len].as_ptr()),
    });
    let (rotation, partial) = rotated.map_or((None, out), |(rotation, scratch)| {
        rotation.check(len);
        let (low, high) = scratch[..2 * len].split_at_mut(len);
        (Some(rotation), [low.as_mut_ptr(), high.as_mut_ptr()])
    });
    let runs = terms.chunk_by(|a, b| a.factor.len() == b.factor.len());
    let most = |run: &[Product]| if run[0].factor.len() * LANES > len { STREAMED_TERMS } else { SUM_TERMS };
    let mut left = terms.len();
    for chunk in runs.flat_map(|run| run.chunks(run.len().div_ceil(run.len().div_ceil(most(run))))) {
        assert!(chunk.iter().all(|term| term.pair[0].len() == len && term.pair[1].len() == len));
        left -= chunk.len();
        let f = m.splat::<V>();
        // SAFETY: `stretch` and the assertions checked every length. Constant arguments specialise the loop.
        unsafe {
            match (stretch(chunk[0].factor, len), rotation.filter(|_| left == 0)) {
                (stretch, Some(rotation)) => {
                    assert_eq!(stretch, 0, "only key products are rotated");
                    dot_chunk(f, first, chunk, 0, len, Some(rotation), out)
                }
                (0, _) => dot_chunk(f, first, chunk, 0, len, None, partial),
                (1, _) => dot_chunk(f, first, chunk, 1, len, None, partial),
                (2, _) => dot_chunk(f, first, chunk, 2, len, None, partial),
                (stretch, _) => dot_chunk(f, first, chunk, stretch.max(3), len, None, partial),
            }
        }
        first = partial.map(|sum| Some(sum.cast_const()));
    }
}

#[inline(always)]
unsafe fn dot_chunk<V: Vector>(
    f: Field<V>,
    first: [Option<*const f64>; 2],
    terms: &[Product],
    stretch: u32,
    len: usize,
    rotation: Option<Rotation>,
    out: [*mut f64; 2],
) {
    for at in (0..len).step_by(LANES) {
        unsafe {
            let mut sum0 = f.start(if let Some(x) = first[0] { V::load(x.add(at)) } else { V::splat(0.0) });
            let mut sum1 = f.start(if let Some(x) = first[1] { V::load(x.add(at)) } else { V::splat(0.0) });
            for Product { factor, pair } in terms {
                let factor = load_stretched::<V>(factor.as_ptr(), stretch, at);
                sum0 = f.accumulate(sum0, factor, V::load(pair[0].as_ptr().add(at)));
                sum1 = f.accumulate(sum1, factor, V::load(pair[1].as_ptr().add(at)));
            }
            let lines = [f.finish(sum0), f.finish(sum1)];
            if let Some(rotation) = rotation {
                rotation.scatter(lines, at, len, out);
            } else {
                lines[0].store(out[0].add(at));
                lines[1].store(out[1].add(at));
            }
        }
    }
}
