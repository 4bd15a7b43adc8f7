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
//! * The inverse's fold multiplies values within 3.7 by the tighter product, and adds two results. That is within
//!   1.93, or 2^51, so one reduction makes it canonical.
//!
//! Without FMA every product comes back reduced, so the bounds are those above with products of 1/2. Multiplicands
//! then stay below 2^52, as that path needs.
#![allow(unsafe_code, reason = "bounds checks in the butterflies would compete with the arithmetic")]

use super::buffer::Buffer;
use super::modulus::{Factor, Field, Modulus};
use super::simd::{LANES, Vector, dispatch};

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
#[derive(Clone, Copy)]
pub(crate) struct Edge {
    pub scale: f64,
    /// What multiplies `x[k] + x[n - k]` and `x[k] - x[n - k]`.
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
        tree.edge::<false>(edge, from);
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
        tree.edge::<true>(edge, tree.values);
    }
}

/// One transform in progress. Its methods need `n` values at every pointer, and `n / 2` twiddles in each column.
#[derive(Clone, Copy)]
struct Tree<V> {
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
        (Self { f: m.splat(), values, n, twiddles }, source.map_or(values.cast_const(), <[f64]>::as_ptr))
    }

    /// The largest power of four that is at most `n`.
    #[inline(always)]
    fn top(self) -> usize {
        1 << (self.n.ilog2() & !1)
    }

    #[inline(always)]
    unsafe fn forward<const WIDE: bool>(self) {
        let block = self.n.min(BLOCK);
        unsafe {
            if self.top() < self.n {
                self.root_pass::<true>();
            }
            for start in (0..self.n).step_by(block) {
                let mut size = self.top();
                while size > 16 {
                    if start & (size - 1) == 0 {
                        self.pass::<true, WIDE>(start, size.max(block), size);
                    }
                    size /= 4;
                }
                self.pass_16::<true, WIDE>(start, block);
                self.pass_4::<true, WIDE>(self.values, start, block);
            }
        }
    }

    #[inline(always)]
    unsafe fn inverse<const WIDE: bool>(self, from: *const f64) {
        let block = self.n.min(BLOCK);
        unsafe {
            for start in (0..self.n).step_by(block) {
                self.pass_4::<false, WIDE>(from, start, block);
                self.pass_16::<false, WIDE>(start, block);
                let (end, mut size) = (start + block, 64);
                while size <= self.n && end & (size - 1) == 0 {
                    self.pass::<false, WIDE>(end - size.max(block), size.max(block), size);
                    size *= 4;
                }
            }
            if self.top() < self.n {
                self.root_pass::<false>();
            }
        }
    }

    #[inline(always)]
    unsafe fn edge<const CANONICAL: bool>(self, edge: Edge, from: *const f64) {
        let (f, to) = (self.f, self.values);
        let scale = f.factor(V::splat(edge.scale));
        unsafe {
            let Some([of_sum, of_difference]) = edge.fold else {
                for k in (0..self.n).step_by(LANES) {
                    let x = f.mul_by(V::load(from.add(k)), scale);
                    self.reduce_if(CANONICAL, x).store(to.add(k));
                }
                return;
            };
            let (of_sum, of_difference) = (f.factor(V::splat(of_sum)), f.factor(V::splat(of_difference)));
            *to = f.reduce(f.mul_by(V::splat(*from), scale)).to_array()[0];
            // The last step holds the middle value on both sides, and writes the same result twice.
            for k in (1..self.n / 2).step_by(LANES) {
                let mirror = self.n - k - (LANES - 1);
                let (x, y) = (V::load(from.add(k)), V::load(from.add(mirror)).reverse());
                let (sum, difference) = (f.mul_by(x.add(y), of_sum), f.mul_by(x.sub(y), of_difference));
                self.reduce_if(CANONICAL, sum.add(difference)).store(to.add(k));
                self.reduce_if(CANONICAL, sum.sub(difference)).reverse().store(to.add(mirror));
            }
        }
    }

    #[inline(always)]
    fn reduce_if(self, wanted: bool, x: V) -> V {
        if wanted { self.f.reduce(x) } else { x }
    }

    /// The radix-2 pass that an odd number of stages leaves over.
    #[inline(always)]
    unsafe fn root_pass<const FORWARD: bool>(self) {
        let f = self.f;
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

    #[inline(always)]
    fn butterfly<const FORWARD: bool, const WIDE: bool>(self, [a, b, c, d]: [V; 4], w: [Factor<V>; 3]) -> [V; 4] {
        let (f, [node, left, right]) = (self.f, w);
        if FORWARD {
            let (d, c, a) = (f.mul_loosely(d, node), f.mul_loosely(c, node), self.reduce_if(WIDE, a));
            let (x, y) = (f.mul_loosely(b.add(d), left), f.mul_loosely(b.sub(d), right));
            let (low, high) = (a.add(c), a.sub(c));
            [low.add(x), low.sub(x), high.add(y), high.sub(y)]
        } else {
            let (x, y) = (f.mul_loosely(a.sub(b), left), f.mul_loosely(c.sub(d), right));
            let (low, high) = (a.add(b), c.add(d));
            let (sum, difference) = (f.reduce(low.add(high)), f.mul_loosely(low.sub(high), node));
            [sum, self.reduce_if(WIDE, x.add(y)), difference, f.mul_loosely(x.sub(y), node)]
        }
    }

    /// The twiddles of node `low` in the low half, and of node `high` in the high half.
    #[inline(always)]
    unsafe fn factors(self, low: usize, high: usize) -> [Factor<V>; 3] {
        let [node, left, right] = self.twiddles;
        unsafe {
            [
                self.f.factor(V::splat_halves(*node.add(low), *node.add(high))),
                self.f.factor(V::splat_halves(*left.add(low), *left.add(high))),
                self.f.factor(V::splat_halves(*right.add(low), *right.add(high))),
            ]
        }
    }

    /// Two stages of each node of `size >= 64` values within `start..start + len`.
    #[inline(always)]
    unsafe fn pass<const FORWARD: bool, const WIDE: bool>(self, start: usize, len: usize, size: usize) {
        let (quarter, bits) = (size / 4, size.trailing_zeros());
        for index in 0..len >> bits {
            let node = ((self.n + start) >> bits) + index;
            unsafe {
                let w = self.factors(node, node);
                for line in 0..quarter / LANES {
                    let a = self.values.add(start + index * size + line * LANES);
                    let (b, c, d) = (a.add(quarter), a.add(2 * quarter), a.add(3 * quarter));
                    let x = self.butterfly::<FORWARD, WIDE>([V::load(a), V::load(b), V::load(c), V::load(d)], w);
                    x[0].store(a);
                    x[1].store(b);
                    x[2].store(c);
                    x[3].store(d);
                }
            }
        }
    }

    /// Nodes of 16 values, one in each half of the vectors.
    #[inline(always)]
    unsafe fn pass_16<const FORWARD: bool, const WIDE: bool>(self, start: usize, len: usize) {
        for at in (start..start + len).step_by(MIN_LEN) {
            let node = (self.n + at) / 16;
            unsafe {
                let x = load_rows(self.values.add(at));
                store_rows(self.butterfly::<FORWARD, WIDE>(x, self.factors(node, node + 1)), self.values.add(at));
            }
        }
    }

    /// Nodes of 4 values, one in each lane.
    #[inline(always)]
    unsafe fn pass_4<const FORWARD: bool, const WIDE: bool>(self, from: *const f64, start: usize, len: usize) {
        let (f, [node, left, right]) = (self.f, self.twiddles);
        for at in (start..start + len).step_by(MIN_LEN) {
            let k = (self.n + at) / 4;
            unsafe {
                let w =
                    [f.factor(V::load(node.add(k))), f.factor(V::load(left.add(k))), f.factor(V::load(right.add(k)))];
                let mut x = self.butterfly::<FORWARD, WIDE>(V::transpose(load_rows(from.add(at))), w);
                if FORWARD {
                    x = [f.reduce(x[0]), f.reduce(x[1]), f.reduce(x[2]), f.reduce(x[3])];
                }
                store_rows(V::transpose(x), self.values.add(at));
            }
        }
    }
}

/// Two 4x4 matrices that lie one after the other, as four vectors of a row from each.
#[inline(always)]
unsafe fn load_rows<V: Vector>(from: *const f64) -> [V; 4] {
    unsafe {
        [
            V::load_halves(from, from.add(16)),
            V::load_halves(from.add(4), from.add(20)),
            V::load_halves(from.add(8), from.add(24)),
            V::load_halves(from.add(12), from.add(28)),
        ]
    }
}

#[inline(always)]
unsafe fn store_rows<V: Vector>(rows: [V; 4], to: *mut f64) {
    for (i, row) in rows.into_iter().enumerate() {
        unsafe { row.store_halves(to.add(4 * i), to.add(16 + 4 * i)) };
    }
}
