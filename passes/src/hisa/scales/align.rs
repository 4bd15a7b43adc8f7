//! The moves that bring a value to the depth and scale that its user needs.

use super::graph::{Action, Graph, Node, NodeId};
use super::modulus::{Division, Modulus};

/// A rescale may leave a value this many bits under its floor, as primes are only near the sizes asked for.
const SHORTFALL: f64 = 0.5;
/// A value may go this many bits under its floor to match the other operand of an addition, whose noise is as large.
const MATCH_SHORTFALL: f64 = 2.0;
/// Scales, and factors between them, that differ by less than this differ only by the rounding of doubles.
const ROUNDING: f64 = 1e-13;

/// A placement in the making, and the modulus that it uses up.
pub(super) struct Aligner<M> {
    pub graph: Graph,
    pub modulus: M,
    /// The bits to which a factor that only adjusts a scale must be exact.
    pub exact_bits: f64,
}

/// A value, and the divisions that it is about to take as one.
struct Descent {
    value: NodeId,
    depth: usize,
    bits: f64,
}

impl<M: Modulus> Aligner<M> {
    fn rescale(&mut self, mut x: NodeId, depth: usize, bits: f64) -> NodeId {
        if depth == self.graph[x].depth {
            return x;
        }
        // Rounding the third part of a product would add noise times the secret's square.
        if self.graph[x].quadratic {
            x = self.graph.convert(Action::Relinearize, x, Node { quadratic: false, ..self.graph[x] });
        }
        let class = self.graph.derived_class(x, -bits);
        self.graph.convert(Action::Rescale, x, Node { depth, class, ..self.graph[x] })
    }

    fn start(&self, value: NodeId) -> Descent {
        Descent { value, depth: self.graph[value].depth, bits: 0.0 }
    }

    /// The bits by which a value will be above its floor after its descent so far.
    fn spare(&self, descent: &Descent) -> f64 {
        self.graph.excess(descent.value) - descent.bits
    }

    fn take(&mut self, descent: &mut Descent, division: Division) {
        descent.depth = division.to;
        if M::MERGES_DIVISIONS {
            descent.bits += division.bits;
        } else {
            descent.value = self.rescale(descent.value, division.to, division.bits);
        }
    }

    fn end(&mut self, descent: Descent) -> NodeId {
        self.rescale(descent.value, descent.depth, descent.bits)
    }

    /// Brings a value to a higher scale: for free if it is elastic, and else by a multiplication with one.
    fn lift(&mut self, x: NodeId, scale: f64) -> NodeId {
        if self.graph.is_elastic(x) {
            self.graph.stretch(x, scale);
            return x;
        }
        let class = self.graph.frozen_class(scale);
        self.graph.convert(Action::Lift, x, Node { class, ..self.graph[x] })
    }

    /// Lifts a value by at least this many bits, exactly.
    fn lift_by(&mut self, x: NodeId, bits: f64) -> NodeId {
        let bits = if self.graph.is_elastic(x) { bits } else { whole_factor(bits) };
        self.lift(x, self.graph.scale(x) + bits)
    }

    /// Whether a lift by this many bits, which rounds its factor to an integer, is exact enough.
    fn can_lift(&self, bits: f64) -> bool {
        let factor = bits.exp2();
        bits >= self.exact_bits || (factor.round() / factor - 1.0).abs() < ROUNDING
    }

    /// Rescales a value as near to its floor as is worthwhile. Before a product, each bit too many counts twice.
    pub fn settle(&mut self, x: NodeId) -> NodeId {
        let sizes = self.modulus.sizes();
        let mut descent = self.start(x);
        loop {
            let spare = self.spare(&descent);
            let wants_more = spare > sizes.rule.slack.max(sizes.least / 2.0);
            let wish = wants_more.then(|| spare / sizes.count(spare).max(1.0));
            let division = self.modulus.divide(descent.depth, wish);
            let Some(division) = division.filter(|division| spare + SHORTFALL > division.bits / 2.0) else {
                return self.end(descent);
            };
            if spare + SHORTFALL < division.bits {
                descent.value = self.lift_by(descent.value, division.bits - spare);
            }
            self.take(&mut descent, division);
        }
    }

    /// Before costly work on a value: rescales it now if that is one of several rescales that it will need anyway.
    pub fn lighten(&mut self, mut x: NodeId, ahead: f64) -> NodeId {
        loop {
            let spare = self.graph.excess(x);
            // Where the divisors are not ours to size, waiting gains nothing.
            let wish = if self.modulus.is_growing() { self.early_bits(x, ahead) } else { Some(spare) };
            match wish.and_then(|wish| self.modulus.divide(self.graph[x].depth, Some(wish))) {
                Some(Division { to, bits }) if bits <= spare + SHORTFALL => x = self.rescale(x, to, bits),
                _ => return x,
            }
        }
    }

    /// The bits that a value can lose now, if that leaves it one division fewer to take later.
    fn early_bits(&self, x: NodeId, ahead: f64) -> Option<f64> {
        let sizes = self.modulus.sizes();
        let total = self.graph.scale(x) + ahead;
        let excess = self.graph.excess(x);
        if (sizes.least..sizes.rule.largest).contains(&excess)
            && (0.0..sizes.rule.fold_slack).contains(&(total - excess))
        {
            return Some(excess);
        }
        let early = excess.min(sizes.rule.largest).min(total - sizes.least);
        let saves = sizes.count(total) >= 2.0 && sizes.count(total - early) < sizes.count(total);
        (early >= sizes.least && saves).then_some(early)
    }

    /// Rescales as far as the floor and `depth` allow, by divisors that exist.
    pub fn shed(&mut self, x: NodeId, depth: usize) -> NodeId {
        let mut descent = self.start(x);
        while descent.depth < depth {
            let spare = self.spare(&descent);
            match self.modulus.divide_towards(descent.depth, depth, spare) {
                Some(division) if division.bits <= spare + SHORTFALL => self.take(&mut descent, division),
                _ => break,
            }
        }
        self.end(descent)
    }

    /// Brings a value to a scale, or as little under it as a whole factor allows, by the fewest divisors that exist.
    pub fn bring_under(&mut self, x: NodeId, goal: f64) -> NodeId {
        let mut descent = self.start(x);
        let lacking = |this: &Self, descent: &Descent| goal - (this.graph.scale(descent.value) - descent.bits);
        while lacking(self, &descent) < 0.0 {
            let Some(division) = self.modulus.divide(descent.depth, None) else { break };
            self.take(&mut descent, division);
        }
        let bits = lacking(self, &descent);
        let bits = if self.graph.is_elastic(descent.value) { bits } else { bits.exp2().floor().log2() };
        if bits > 0.0 {
            descent.value = self.lift(descent.value, self.graph.scale(descent.value) + bits);
        }
        self.end(descent)
    }

    pub fn drop_to(&mut self, x: NodeId, depth: usize) -> NodeId {
        if self.graph[x].depth == depth {
            return x;
        }
        self.graph.convert(Action::Drop, x, Node { depth, ..self.graph[x] })
    }

    /// Brings a value down to a depth, and sheds what scale it can on the way.
    pub fn descend(&mut self, x: NodeId, depth: usize) -> NodeId {
        let shed = self.shed(x, depth);
        self.drop_to(shed, depth)
    }

    /// Brings a value to the depth of a deeper one, at that one's scale if a division on the way makes it possible.
    fn descend_to_match(&mut self, x: NodeId, other: NodeId) -> NodeId {
        let depth = self.graph[other].depth;
        let scale = self.graph.scale(other);
        let gap = scale - self.graph.scale(x);
        if self.can_lift(gap) || (gap >= 0.0 && self.graph.is_elastic(x)) {
            return self.drop_to(x, depth);
        }
        let start = self.modulus.last_start(self.graph[x].depth, depth);
        let x = self.descend(x, start);
        let bits = self.modulus.divide_towards(start, depth, f64::INFINITY).map_or(0.0, |division| division.bits);
        if !self.can_lift(scale + bits - self.graph.scale(x)) || scale < self.graph[x].floor - MATCH_SHORTFALL {
            return self.descend(x, depth);
        }
        if !self.graph.is_private(x) {
            self.graph.freeze(other);
        }
        let lifted = self.lift(x, scale + bits);
        self.rescale(lifted, depth, bits)
    }

    /// Brings the operands of an addition to one depth and one class.
    pub fn equalize(&mut self, mut pair: [NodeId; 2]) -> [NodeId; 2] {
        let [first, second] = pair.map(|x| self.graph[x].depth);
        if first != second {
            let shallow = usize::from(second < first);
            pair[shallow] = self.descend_to_match(pair[shallow], pair[1 - shallow]);
        }
        let low = usize::from(self.graph.scale(pair[1]) < self.graph.scale(pair[0]));
        let high = 1 - low;
        let gap = self.graph.scale(pair[high]) - self.graph.scale(pair[low]);
        if gap > ROUNDING {
            if !self.graph.is_elastic(pair[low]) && !self.can_lift(gap) {
                // The scales are too close for an integer to bridge them, so the higher one rises first.
                let bridged = if self.graph.is_elastic(pair[high]) { whole_factor(gap) } else { self.exact_bits };
                pair[high] = self.lift_by(pair[high], bridged - gap);
            }
            pair[low] = self.lift(pair[low], self.graph.scale(pair[high]));
        }
        self.graph.join(pair);
        pair
    }
}

/// The bits of the least integer that has at least these.
fn whole_factor(bits: f64) -> f64 {
    bits.exp2().ceil().log2()
}
