//! Sums of products with both parts of a ciphertext or a key, modulo one prime. Inputs and outputs are reduced.
#![allow(unsafe_code, reason = "outputs may overwrite inputs, and inner loops cannot afford bounds checks")]

use super::compact::{CompactTile, PREFETCH_BYTES, Widener};
use super::kernels::{Rotation, load_stretched, stretch};
use super::modulus::{Field, Modulus, SUM_TERMS};
use super::simd::{Bundle, Doubles, LANES, Vector, dispatch};

/// Terms that are read at once when their factors are long. With more streams, prefetching falls behind.
const STREAMED_TERMS: usize = 4;

/// One term: a factor, which may be short, times both parts of a ciphertext or key.
#[derive(Clone, Copy)]
pub(crate) struct Product<F, P> {
    pub factor: F,
    pub pair: [P; 2],
}

/// Any factor times a ciphertext.
pub(crate) type WideProduct<'a> = Product<&'a [f64], &'a [f64]>;
/// A stored weight times a ciphertext.
pub(crate) type WeightProduct<'a> = Product<CompactTile<'a>, &'a [f64]>;
/// A digit, which is never short, times a row of a key.
pub(crate) type KeyProduct<'a> = Product<&'a [f64], CompactTile<'a>>;

/// What a sum starts from.
#[derive(Clone, Copy)]
pub(crate) enum Start<'a> {
    Zero,
    Output,
    From(&'a [f64]),
}

/// A rotation to apply to a result, and room for two tiles of partial sums.
pub(crate) type Rotated<'a> = Option<(Rotation<'a>, &'a mut [f64])>;

dispatch!(
    /// `out[p] = start + sum of factor * pair[p]`, over at least one term. Factors of one length should be adjacent.
    pub(crate) fn wide(m: Modulus, start: Start, terms: &[WideProduct], out: [&mut [f64]; 2]) = wide_kernel
);

dispatch!(
    /// As [`wide`].
    pub(crate) fn weights(m: Modulus, start: Start, terms: &[WeightProduct], out: [&mut [f64]; 2]) = weights_kernel
);

dispatch!(
    /// As [`wide`], with a start for each part, and rotated as it is stored if asked.
    pub(crate) fn keys(m: Modulus, start: [Start; 2], terms: &[KeyProduct], rotated: Rotated, out: [&mut [f64]; 2])
        = keys_kernel
);

/// Reads positions `at..at + 8` of a `T`, which must have them once stretched.
trait Load<V: Vector, T>: Copy {
    unsafe fn line(self, from: &T, at: usize) -> V;

    /// As many lines as a bundle has.
    #[inline(always)]
    unsafe fn bundle(self, from: &T, at: usize) -> V::Bundle {
        // SAFETY: the caller vouches for a whole bundle at `at`, and these are its first and last lines.
        unsafe { V::Bundle::join(self.line(from, at), self.line(from, at + V::Bundle::LEN - LANES)) }
    }
}

/// For doubles. A constant specialises the loop.
#[derive(Clone, Copy)]
struct Stretch(u32);

impl<V: Vector> Load<V, &[f64]> for Stretch {
    #[inline(always)]
    unsafe fn line(self, from: &&[f64], at: usize) -> V {
        // A short weight comes from memory in runs that end before the processor's own prefetching has begun.
        if self.0 >= LANES.ilog2() {
            V::prefetch(from.as_ptr().wrapping_add(at >> self.0).cast::<u8>().wrapping_add(PREFETCH_BYTES));
        }
        // SAFETY: the caller vouches for the positions.
        unsafe { load_stretched(from.as_ptr(), self.0, at) }
    }
}

impl<V: Vector> Load<V, CompactTile<'_>> for Widener<V> {
    #[inline(always)]
    unsafe fn line(self, from: &CompactTile, at: usize) -> V {
        // SAFETY: the caller vouches for the positions, and for the tile's width.
        unsafe { self.load(from, at) }
    }
}

/// Two sums in progress. Each pointer has `len` values.
struct Sums<V: Vector> {
    f: Field<V::Bundle>,
    len: usize,
    /// What the sums are so far, if not zero.
    first: [Option<*const f64>; 2],
    out: [*mut f64; 2],
}

impl<V: Vector> Sums<V> {
    #[inline(always)]
    fn new(m: Modulus, start: [Start; 2], out: [&mut [f64]; 2]) -> Self {
        let len = out[0].len();
        assert!(len.is_multiple_of(V::Bundle::LEN) && out[1].len() == len);
        let out = out.map(<[f64]>::as_mut_ptr);
        let first = [0, 1].map(|p| match start[p] {
            Start::Zero => None,
            Start::Output => Some(out[p].cast_const()),
            Start::From(values) => Some(values[..len].as_ptr()),
        });
        Self { f: m.splat(), len, first, out }
    }

    /// Adds at most [`SUM_TERMS`] terms, whose operands the loaders can read. A rotation has passed its check, and
    /// then `out` is none of `first`.
    #[inline(always)]
    unsafe fn add<F, P>(
        &mut self,
        terms: &[Product<F, P>],
        factors: impl Load<V, F>,
        pairs: impl Load<V, P>,
        rotation: Option<Rotation>,
    ) {
        let Self { f, len, first, out } = *self;
        let zero = V::Bundle::splat(0.0);
        for at in (0..len).step_by(V::Bundle::LEN) {
            // SAFETY: `new` checked that `len` is whole bundles, at each pointer. The caller vouches for the rest.
            unsafe {
                let mut sum0 = f.start(if let Some(x) = first[0] { V::Bundle::load_all(x.add(at)) } else { zero });
                let mut sum1 = f.start(if let Some(x) = first[1] { V::Bundle::load_all(x.add(at)) } else { zero });
                for Product { factor, pair } in terms {
                    let factor = factors.bundle(factor, at);
                    sum0 = f.accumulate(sum0, factor, pairs.bundle(&pair[0], at));
                    sum1 = f.accumulate(sum1, factor, pairs.bundle(&pair[1], at));
                }
                let (sum0, sum1) = (f.finish(sum0), f.finish(sum1));
                if let Some(rotation) = rotation {
                    for part in 0..V::Bundle::COUNT {
                        rotation.scatter([sum0.part(part), sum1.part(part)], at + part * LANES, len, out);
                    }
                } else {
                    sum0.store_all(out[0].add(at));
                    sum1.store_all(out[1].add(at));
                }
            }
        }
        self.first = out.map(|sum| Some(sum.cast_const()));
    }
}

/// Even chunks of terms whose factors have one length, each of which one pass takes.
#[inline(always)]
fn chunks<T>(terms: &[T], len: usize, factor_len: impl Fn(&T) -> usize + Copy) -> impl Iterator<Item = &[T]> {
    assert!(!terms.is_empty());
    terms.chunk_by(move |a, b| factor_len(a) == factor_len(b)).flat_map(move |run| {
        let most = if factor_len(&run[0]) * LANES > len { STREAMED_TERMS } else { SUM_TERMS };
        run.chunks(run.len().div_ceil(run.len().div_ceil(most)))
    })
}

#[inline(always)]
fn wide_kernel<V: Vector>(m: Modulus, start: Start, terms: &[WideProduct], out: [&mut [f64]; 2]) {
    let mut sums = Sums::<V>::new(m, [start; 2], out);
    assert!(terms.iter().flat_map(|term| term.pair).all(|part| part.len() == sums.len));
    for chunk in chunks(terms, sums.len, |term| term.factor.len()) {
        // SAFETY: `stretch` and the assertion checked every length.
        unsafe {
            match stretch(chunk[0].factor.len(), sums.len) {
                0 => sums.add(chunk, Stretch(0), Stretch(0), None),
                1 => sums.add(chunk, Stretch(1), Stretch(0), None),
                2 => sums.add(chunk, Stretch(2), Stretch(0), None),
                stretch => sums.add(chunk, Stretch(stretch.max(3)), Stretch(0), None),
            }
        }
    }
}

#[inline(always)]
fn weights_kernel<V: Vector>(m: Modulus, start: Start, terms: &[WeightProduct], out: [&mut [f64]; 2]) {
    let mut sums = Sums::<V>::new(m, [start; 2], out);
    for chunk in chunks(terms, sums.len, |term| term.factor.len()) {
        let width = chunk[0].factor.width();
        assert!(chunk.iter().all(|term| term.factor.width() == width && term.pair.iter().all(|x| x.len() == sums.len)));
        let widener = Widener::new(width, stretch(chunk[0].factor.len(), sums.len));
        // SAFETY: `stretch` and the assertion checked every length and width.
        unsafe { sums.add(chunk, widener, Stretch(0), None) }
    }
}

#[inline(always)]
fn keys_kernel<V: Vector>(m: Modulus, start: [Start; 2], terms: &[KeyProduct], rotated: Rotated, out: [&mut [f64]; 2]) {
    let mut sums = Sums::<V>::new(m, start, out);
    let (len, out, width) = (sums.len, sums.out, terms[0].pair[0].width());
    let fits = |row: &CompactTile| row.len() == len && row.width() == width;
    assert!(terms.iter().all(|term| term.factor.len() == len && term.pair.iter().all(fits)));
    let rotation = rotated.map(|(rotation, scratch)| {
        rotation.check(len);
        let (low, high) = scratch[..2 * len].split_at_mut(len);
        sums.out = [low.as_mut_ptr(), high.as_mut_ptr()];
        rotation
    });
    let (widener, mut left) = (Widener::new(width, 0), terms.len());
    for chunk in chunks(terms, len, |_| len) {
        left -= chunk.len();
        // SAFETY: the assertion checked every length and width. Constant arguments specialise the loop.
        unsafe {
            match rotation.filter(|_| left == 0) {
                Some(rotation) => {
                    sums.out = out;
                    sums.add(chunk, Stretch(0), widener, Some(rotation));
                }
                None => sums.add(chunk, Stretch(0), widener, None),
            }
        }
    }
}
