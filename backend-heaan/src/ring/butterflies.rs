//! The radix-4 passes of the transform, depth first so that most run in the first-level cache.
//!
//! Write bounds as multiples `B` of `q`. In a butterfly, the product of a value within `B` is within
//! `1/2 + 3 B q/2^54`, and all is exact below 2^53. A *wide* prime, of 2^48 or more, thus has products within
//! `1/2 + 3B/16` and allows `B < 8`. A narrow one has `1/2 + 3B/64` and allows 32.
//!
//! * Forward, from `B <= 1.6`. Wide: reducing the one input that is never multiplied takes `B` to `1.594 + 0.411 B` a
//!   pass, so `B < 2.71`, and no multiplicand exceeds 3.8. Narrow: 17 stages end below 16.2 with no reduction at all.
//! * Inverse, from reduced values. Wide: the two sums are reduced, and the products are within `1/2 + 3B/4`, so eight
//!   passes end below 1.85 and multiplicands stay below 7.4. Narrow: only the sum of four is reduced, and `B < 1.24`.
//! * The forward fold takes integers within 1.125 times 2^50, and adds two products, each within 0.72.
//! * The inverse's fold multiplies values within 3.7 by the tighter product. That is within 0.97, so one reduction makes
//!   it canonical.
//!
//! Without FMA every product comes back reduced, so the bounds are those above with products of 1/2. Multiplicands
//! then stay below 2^52, as that path needs.
#![allow(unsafe_code, reason = "bounds checks in the butterflies would compete with the arithmetic")]

use super::buffer::Buffer;
use super::modulus::{Factor, Field, Modulus};
use super::rows::{halves, load_bundles, load_rows, store_bundles, store_rows, transpose};
use super::simd::{Bundle, Doubles, LANES, Vector, dispatch};

/// The shortest transform: the last two passes each take four vectors.
pub(crate) const MIN_LEN: usize = 4 * LANES;
/// Subtrees of this many values are finished before the next is touched.
const BLOCK: usize = 1024;
const WIDE: u64 = 1 << 48;

/// The twiddles of node `k` and of its two children, each at index `k`, so that neighbours load as a vector.
pub(crate) struct Twiddles {
    pub node: Buffer,
    pub left: Buffer,
    pub right: Buffer,
}

/// The pass on the coefficient side: a product by `scale`, or in the real ring a fold.
///
/// A fold maps `x` to `y[k] = x[k] + m x[n - k]`, where `m` is a square root of -1. So `y[n - k]` is `m (x[k] - m x[n - k])`.
/// The root's twiddle multiplies the whole upper half, and takes over one of those two products by `m`.
#[derive(Clone, Copy)]
pub(crate) struct Edge {
    /// What multiplies `x[0]`, and without a fold all values.
    pub scale: f64,
    /// What multiplies the values of the lower half, and those of the upper.
    pub fold: Option<[f64; 2]>,
}

dispatch!(pub(crate) fn forward(m: Modulus, w: &Twiddles, edge: Edge, source: Option<&[f64]>, values: &mut [f64])
    = forward_kernel);
dispatch!(pub(crate) fn inverse(m: Modulus, w: &Twiddles, edge: Edge, source: Option<&[f64]>, values: &mut [f64])
    = inverse_kernel);

#[inline(always)]
fn forward_kernel<V: Vector>(m: Modulus, w: &Twiddles, edge: Edge, source: Option<&[f64]>, values: &mut [f64]) {
    let (tree, from) = Tree::<V>::new(m, w, source, values);
    // SAFETY: `Tree::new` checked the lengths.
    unsafe {
        tree.edge::<true>(edge, from);
        if m.q >= WIDE { tree.forward::<true>() } else { tree.forward::<false>() }
    }
}

#[inline(always)]
fn inverse_kernel<V: Vector>(m: Modulus, w: &Twiddles, edge: Edge, source: Option<&[f64]>, values: &mut [f64]) {
    let (tree, from) = Tree::<V>::new(m, w, source, values);
    // SAFETY: `Tree::new` checked the lengths.
    unsafe {
        if m.q >= WIDE {
            tree.inverse::<true>(from)
        } else {
            tree.inverse::<false>(from)
        }
        tree.edge::<false>(edge, tree.values);
    }
}

/// Four runs of a quarter of a block each, which a pass asks memory for while it computes. They need not exist.
type Streams = [*const f64; 4];

#[inline(always)]
fn quarters(block: *const f64) -> Streams {
    [0, 1, 2, 3].map(|quarter| block.wrapping_add(quarter * BLOCK / 4))
}

/// One transform in progress. Its methods need `n` values at every pointer, and `n / 2` twiddles in each column.
#[derive(Clone, Copy)]
struct Tree<V> {
    m: Modulus,
    f: Field<V>,
    values: *mut f64,
    n: usize,
    twiddles: [*const f64; 3],
}

impl<V: Vector> Tree<V> {
    #[inline(always)]
    fn new(m: Modulus, w: &Twiddles, source: Option<&[f64]>, values: &mut [f64]) -> (Self, *const f64) {
        let n = values.len();
        assert!(n.is_power_of_two() && n >= MIN_LEN && source.is_none_or(|source| source.len() == n));
        assert!(n / 2 <= w.node.len().min(w.left.len()).min(w.right.len()));
        let (values, twiddles) = (values.as_mut_ptr(), [w.node.as_ptr(), w.left.as_ptr(), w.right.as_ptr()]);
        (Self { m, f: m.splat(), values, n, twiddles }, source.map_or(values.cast_const(), <[f64]>::as_ptr))
    }

    /// The largest power of four that is at most `n`.
    #[inline(always)]
    fn top(self) -> usize {
        1 << (self.n.ilog2() & !1)
    }

    #[inline(always)]
    unsafe fn forward<const WIDE: bool>(self) {
        let block = self.n.min(BLOCK);
        // SAFETY: blocks divide `n`, and a pass starts only at a multiple of its size, so each ends within `n`.
        unsafe {
            if self.top() < self.n {
                self.root_pass::<true>();
            }
            for start in (0..self.n).step_by(block) {
                let mut size = self.top();
                while size > 16 {
                    if start & (size - 1) == 0 {
                        let ahead = (size == BLOCK).then(|| self.twiddles_at(start + block));
                        self.pass::<true, WIDE>(start, size.max(block), size, ahead);
                    }
                    size /= 4;
                }
                self.leaves::<true, WIDE>(self.values, start, block);
            }
        }
    }

    #[inline(always)]
    unsafe fn inverse<const WIDE: bool>(self, from: *const f64) {
        let block = self.n.min(BLOCK);
        // SAFETY: blocks divide `n`, and a pass ends only at a multiple of its size, so each starts at 0 or later.
        unsafe {
            for start in (0..self.n).step_by(block) {
                self.leaves::<false, WIDE>(from, start, block);
                let (end, mut size) = (start + block, 64);
                while size <= self.n && end & (size - 1) == 0 {
                    // The three passes within a block fetch the next one's source, destination and twiddles.
                    let ahead = match size {
                        64 => Some(quarters(from.wrapping_add(end))),
                        256 => Some(quarters(self.values.wrapping_add(end))),
                        BLOCK => Some(self.twiddles_at(end)),
                        _ => None,
                    };
                    self.pass::<false, WIDE>(end - size.max(block), size.max(block), size, ahead);
                    size *= 4;
                }
            }
            if self.top() < self.n {
                self.root_pass::<false>();
            }
        }
    }

    #[inline(always)]
    unsafe fn edge<const FORWARD: bool>(self, edge: Edge, from: *const f64) {
        let (f, to) = (self.f, self.values);
        let scale = f.factor(V::splat(edge.scale));
        // SAFETY: `from` and `to` have `n` values, which are whole vectors.
        unsafe {
            let Some([lower, upper]) = edge.fold else {
                for k in (0..self.n).step_by(LANES) {
                    let x = f.mul_by(V::load(from.add(k)), scale);
                    if FORWARD { x } else { f.reduce(x) }.store(to.add(k));
                }
                return;
            };
            *to = f.reduce(f.mul_by(V::splat(*from), scale)).to_array()[0];
            let factors = [f.factor(V::splat(lower)), f.factor(V::splat(upper))];
            // The middle value is its own mirror image, and the loop's last step spoils it.
            let middle = V::splat(*from.add(self.n / 2));
            let middle = f.reduce(f.mul_by(middle, factors[0]).sub(f.mul_by(middle, factors[1])));
            if FORWARD && lower == 1.0 {
                self.fold::<FORWARD, false>(factors, from);
            } else {
                self.fold::<FORWARD, true>(factors, from);
            }
            *to.add(self.n / 2) = middle.to_array()[0];
        }
    }

    #[inline(always)]
    unsafe fn fold<const FORWARD: bool, const SCALED: bool>(self, [lower, upper]: [Factor<V>; 2], from: *const f64) {
        let (f, to) = (self.f, self.values);
        for k in (1..self.n / 2).step_by(LANES) {
            let mirror = self.n - k - (LANES - 1);
            // SAFETY: `k` runs from 1 to below `n / 2`, so its vector and the mirror image both lie from 1 to `n - 1`.
            unsafe {
                let (x, y) = (V::load(from.add(k)), V::load(from.add(mirror)).reverse());
                let [low, high] = if FORWARD {
                    let x = if SCALED { f.mul_loosely(x, lower) } else { f.reduce(x) };
                    let y = f.mul_loosely(y, upper);
                    [x.add(y), x.sub(y)]
                } else {
                    [f.reduce(f.mul_by(x.add(y), lower)), f.reduce(f.mul_by(x.sub(y), upper))]
                };
                low.store(to.add(k));
                high.reverse().store(to.add(mirror));
            }
        }
    }

    /// The radix-2 pass that an odd number of stages leaves over.
    #[inline(always)]
    unsafe fn root_pass<const FORWARD: bool>(self) {
        let f = self.f;
        // SAFETY: `n / 2` is whole vectors, and the column has more than one twiddle.
        unsafe {
            let w = f.factor(V::splat(*self.twiddles[0].add(1)));
            for k in (0..self.n / 2).step_by(LANES) {
                let (low, high) = (self.values.add(k), self.values.add(k + self.n / 2));
                let (x, y) = (V::load(low), V::load(high));
                if FORWARD {
                    let product = f.mul_loosely(y, w);
                    x.add(product).store(low);
                    x.sub(product).store(high);
                } else {
                    f.reduce(x.add(y)).store(low);
                    f.mul_loosely(x.sub(y), w).store(high);
                }
            }
        }
    }

    /// The twiddles of node `low` in the low half, and of node `high` in the high half.
    #[inline(always)]
    unsafe fn factors(self, low: usize, high: usize) -> [Factor<V>; 3] {
        let [node, left, right] = self.twiddles;
        // SAFETY: a node of four values or more has an index below `n / 2`, which each column reaches.
        unsafe {
            [
                self.f.factor(V::splat_halves(*node.add(low), *node.add(high))),
                self.f.factor(V::splat_halves(*left.add(low), *left.add(high))),
                self.f.factor(V::splat_halves(*right.add(low), *right.add(high))),
            ]
        }
    }

    /// The twiddles of the last two stages, for the block at `start`.
    #[inline(always)]
    fn twiddles_at(self, start: usize) -> Streams {
        let [node, left, right] = self.twiddles.map(|column| column.wrapping_add((self.n + start) / 4));
        [node, left, right, right]
    }

    /// Two stages of each node of `size >= 64` values within `start..start + len`.
    #[inline(always)]
    unsafe fn pass<const FORWARD: bool, const WIDE: bool>(
        self,
        start: usize,
        len: usize,
        size: usize,
        ahead: Option<Streams>,
    ) {
        let (quarter, bits) = (size / 4, size.trailing_zeros());
        for index in 0..len >> bits {
            let node = ((self.n + start) >> bits) + index;
            // SAFETY: the node's four quarters lie within the caller's span, and each is whole vectors.
            unsafe {
                let w = self.factors(node, node);
                for line in 0..quarter / LANES {
                    if let Some(streams) = ahead {
                        let done = index * quarter + line * LANES;
                        streams.into_iter().for_each(|from| V::prefetch_far(from.wrapping_add(done).cast()));
                    }
                    let a = self.values.add(start + index * size + line * LANES);
                    let (b, c, d) = (a.add(quarter), a.add(2 * quarter), a.add(3 * quarter));
                    let x = butterfly::<V, FORWARD, WIDE>(self.f, [V::load(a), V::load(b), V::load(c), V::load(d)], w);
                    x[0].store(a);
                    x[1].store(b);
                    x[2].store(c);
                    x[3].store(d);
                }
            }
        }
    }

    /// The last four stages of `start..start + len`. Where there are registers for a bundle, they take one pass.
    #[inline(always)]
    unsafe fn leaves<const FORWARD: bool, const WIDE: bool>(self, from: *const f64, start: usize, len: usize) {
        let step = V::Bundle::COUNT * MIN_LEN;
        // SAFETY: the caller's span is a power of two from `MIN_LEN` up, so each step's rows lie within it.
        unsafe {
            if V::Bundle::COUNT > 1 && len >= step {
                for at in (start..start + len).step_by(step) {
                    let x = self.early_stages::<V::Bundle, FORWARD, WIDE>(load_bundles::<V, _>(from.add(at)), at);
                    store_bundles::<V, _>(self.late_stages::<V::Bundle, FORWARD, WIDE>(x, at), self.values.add(at));
                }
                return;
            }
            for at in (start..start + len).step_by(MIN_LEN) {
                store_rows(self.early_stages::<V, FORWARD, WIDE>(load_rows(from.add(at)), at), self.values.add(at));
            }
            for at in (start..start + len).step_by(MIN_LEN) {
                let values = self.values.add(at);
                store_rows(self.late_stages::<V, FORWARD, WIDE>(load_rows(values), at), values);
            }
        }
    }

    /// The two of those four that come first in this direction, on the rows at `at`.
    #[inline(always)]
    unsafe fn early_stages<B: Bundle<V>, const FORWARD: bool, const WIDE: bool>(self, x: [B; 4], at: usize) -> [B; 4] {
        // SAFETY: the caller's rows at `at` lie within `n`, which is all that the nodes need.
        unsafe { if FORWARD { self.nodes_16::<B, true, WIDE>(x, at) } else { self.nodes_4::<B, false, WIDE>(x, at) } }
    }

    #[inline(always)]
    unsafe fn late_stages<B: Bundle<V>, const FORWARD: bool, const WIDE: bool>(self, x: [B; 4], at: usize) -> [B; 4] {
        // SAFETY: as for `early_stages`.
        unsafe { if FORWARD { self.nodes_4::<B, true, WIDE>(x, at) } else { self.nodes_16::<B, false, WIDE>(x, at) } }
    }

    /// Nodes of 16 values, one in each half of the vectors.
    #[inline(always)]
    unsafe fn nodes_16<B: Bundle<V>, const FORWARD: bool, const WIDE: bool>(self, x: [B; 4], at: usize) -> [B; 4] {
        let (f, [node, left, right], k) = (self.m.splat::<B>(), self.twiddles, (self.n + at) / 16);
        // SAFETY: the rows end within `n`, so their nodes end within `n / 8` twiddles.
        let w = unsafe { [halves::<V, B>(node.add(k)), halves::<V, B>(left.add(k)), halves::<V, B>(right.add(k))] };
        butterfly::<B, FORWARD, WIDE>(f, x, [f.factor(w[0]), f.factor(w[1]), f.factor(w[2])])
    }

    /// Nodes of 4 values, one in each lane.
    #[inline(always)]
    unsafe fn nodes_4<B: Bundle<V>, const FORWARD: bool, const WIDE: bool>(self, x: [B; 4], at: usize) -> [B; 4] {
        let (f, [node, left, right], k) = (self.m.splat::<B>(), self.twiddles, (self.n + at) / 4);
        // SAFETY: the rows end within `n`, so their nodes end within `n / 2` twiddles.
        let w = unsafe { [B::load_all(node.add(k)), B::load_all(left.add(k)), B::load_all(right.add(k))] };
        let mut x =
            butterfly::<B, FORWARD, WIDE>(f, transpose::<V, B>(x), [f.factor(w[0]), f.factor(w[1]), f.factor(w[2])]);
        if FORWARD {
            x = [f.reduce(x[0]), f.reduce(x[1]), f.reduce(x[2]), f.reduce(x[3])];
        }
        transpose::<V, B>(x)
    }
}

#[inline(always)]
fn butterfly<L: Doubles, const FORWARD: bool, const WIDE: bool>(f: Field<L>, x: [L; 4], w: [Factor<L>; 3]) -> [L; 4] {
    let ([a, b, c, d], [node, left, right]) = (x, w);
    if FORWARD {
        let (d, c, a) = (f.mul_loosely(d, node), f.mul_loosely(c, node), if WIDE { f.reduce(a) } else { a });
        let (x, y) = (f.mul_loosely(b.add(d), left), f.mul_loosely(b.sub(d), right));
        let (low, high) = (a.add(c), a.sub(c));
        [low.add(x), low.sub(x), high.add(y), high.sub(y)]
    } else {
        let (x, y) = (f.mul_loosely(a.sub(b), left), f.mul_loosely(c.sub(d), right));
        let (low, high) = (a.add(b), c.add(d));
        let (sum, difference) = (f.reduce(low.add(high)), f.mul_loosely(low.sub(high), node));
        [sum, if WIDE { f.reduce(x.add(y)) } else { x.add(y) }, difference, f.mul_loosely(x.sub(y), node)]
    }
}
