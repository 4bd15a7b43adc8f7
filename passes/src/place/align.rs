//! The moves that bring a value to the depth and scale that its user needs.

use super::placer::{Action, Id, Node, Placer};

/// A rescale may leave a value this many bits under its floor, as primes are only near the sizes asked for.
const SHORTFALL: f64 = 0.5;

impl Placer<'_> {
    fn excess(&self, x: Id) -> f64 {
        self.scale(x) - self.nodes[x].floor
    }

    fn is_elastic(&self, x: Id) -> bool {
        self.classes[self.root(x)].elastic
    }

    fn rescale(&mut self, mut x: Id, depth: usize, bits: f64) -> Id {
        if depth == self.nodes[x].depth {
            return x;
        }
        // Rounding the third part of a product would add noise times the secret's square.
        if self.nodes[x].quadratic {
            x = self.emit(Action::Relinearize, &[x], None, Node { quadratic: false, ..self.nodes[x] }, 1);
        }
        let scale = self.freeze(x) - bits;
        let node = Node { depth, class: self.new_class(scale, false), ..self.nodes[x] };
        self.emit(Action::Rescale, &[x], None, node, 1)
    }

    /// Brings a value to a higher scale: for free if it is elastic, and else by a multiplication with one.
    fn lift(&mut self, x: Id, scale: f64) -> Id {
        if self.is_elastic(x) {
            let root = self.root(x);
            self.classes[root].scale = scale;
            return x;
        }
        let node = Node { class: self.new_class(scale, false), ..self.nodes[x] };
        self.emit(Action::Lift, &[x], None, node, 1)
    }

    /// Lifts a value by at least this many bits, exactly.
    fn lift_by(&mut self, x: Id, bits: f64) -> Id {
        let bits = if self.is_elastic(x) { bits } else { bits.exp2().ceil().log2() };
        self.lift(x, self.scale(x) + bits)
    }

    /// Whether a lift by this many bits, which rounds its factor to an integer, is exact enough.
    fn can_lift(&self, bits: f64) -> bool {
        let factor = bits.exp2();
        bits >= self.needs.exact_bits || (factor > 0.5 && (factor.round() / factor - 1.0).abs() < 1e-13)
    }

    /// Rescales a value as near to its floor as is worthwhile. Before a product, each bit too many counts twice.
    pub fn settle(&mut self, mut x: Id, _: f64) -> Id {
        let (mut depth, mut lost) = (self.nodes[x].depth, 0.0);
        loop {
            let excess = self.excess(x) - lost;
            let wish = (excess > self.chain.slack.max(self.chain.least / 2.0))
                .then(|| excess / self.chain.count(excess).max(1.0));
            let Some((next, bits)) = self.chain.step(depth, wish).filter(|&(_, bits)| excess + SHORTFALL > bits / 2.0)
            else {
                return self.rescale(x, depth, lost);
            };
            if excess + SHORTFALL < bits {
                x = self.lift_by(x, bits - excess);
            }
            if self.chain.powers_of_two {
                x = self.rescale(x, next, bits);
            } else {
                lost += bits;
            }
            depth = next;
        }
    }

    /// Before costly work on a value: rescales it now if that is one of several rescales that it will need anyway.
    pub fn lighten(&mut self, mut x: Id, ahead: f64) -> Id {
        loop {
            let (excess, total) = (self.excess(x), self.scale(x) + ahead);
            let early = excess.min(self.chain.most).min(total - self.chain.least);
            let saves =
                |bits: f64| self.chain.count(total) >= 2.0 && self.chain.count(total - bits) < self.chain.count(total);
            // Where the divisors are not ours to size, waiting gains nothing.
            let wish = if self.chain.is_growing() {
                Some(early).filter(|&bits| bits >= self.chain.least && saves(bits))
            } else {
                Some(excess)
            };
            match wish.and_then(|wish| self.chain.step(self.nodes[x].depth, Some(wish))) {
                Some((next, bits)) if bits <= excess + SHORTFALL => x = self.rescale(x, next, bits),
                _ => return x,
            }
        }
    }

    /// Rescales as far as the floor and `depth` allow, by divisors that exist.
    pub fn shed(&mut self, mut x: Id, depth: usize) -> Id {
        let (mut at, mut lost) = (self.nodes[x].depth, 0.0);
        while at < depth {
            let excess = self.excess(x) - lost;
            let wish = self.chain.powers_of_two.then(|| excess.min((depth - at) as f64));
            let Some((next, bits)) = self.chain.step(at, wish).filter(|&(_, bits)| bits <= excess + SHORTFALL) else {
                break;
            };
            if self.chain.powers_of_two {
                x = self.rescale(x, next, bits);
            } else {
                lost += bits;
            }
            at = next;
        }
        self.rescale(x, at, lost)
    }

    pub fn drop_to(&mut self, x: Id, depth: usize) -> Id {
        if self.nodes[x].depth == depth {
            x
        } else {
            self.emit(Action::Drop, &[x], None, Node { depth, ..self.nodes[x] }, 1)
        }
    }

    /// Brings a value down to a depth, and sheds what scale it can on the way.
    pub fn descend(&mut self, x: Id, depth: usize) -> Id {
        let shed = self.shed(x, depth);
        self.drop_to(shed, depth)
    }

    /// Brings a value to the depth of a deeper one, at that one's scale if a division on the way makes it possible.
    fn descend_to_match(&mut self, x: Id, other: Id) -> Id {
        let (depth, scale) = (self.nodes[other].depth, self.scale(other));
        let gap = scale - self.scale(x);
        if self.can_lift(gap) || (gap >= 0.0 && self.is_elastic(x)) {
            return self.drop_to(x, depth);
        }
        let from = if self.chain.powers_of_two {
            depth.saturating_sub(self.chain.most as usize).max(self.nodes[x].depth)
        } else {
            depth - 1
        };
        let x = self.descend(x, from);
        let bits = self.chain.step(from, Some((depth - from) as f64)).map_or(0.0, |(_, bits)| bits);
        if !self.can_lift(scale + bits - self.scale(x)) || scale < self.nodes[x].floor - 2.0 {
            return self.descend(x, depth);
        }
        self.freeze(other);
        let lifted = self.lift(x, scale + bits);
        self.rescale(lifted, depth, bits)
    }

    /// Brings the operands of an addition to one depth and one class.
    pub fn equalize(&mut self, a: Id, b: Id) -> [Id; 2] {
        let mut pair = [a, b];
        if self.nodes[a].depth != self.nodes[b].depth {
            let shallow = usize::from(self.nodes[b].depth < self.nodes[a].depth);
            pair[shallow] = self.descend_to_match(pair[shallow], pair[1 - shallow]);
        }
        let low = usize::from(self.scale(pair[1]) < self.scale(pair[0]));
        let gap = self.scale(pair[1 - low]) - self.scale(pair[low]);
        if gap > 1e-13 {
            if !self.is_elastic(pair[low]) && !self.can_lift(gap) {
                // The scales are too close for an integer to bridge them, so the higher one rises first.
                let rise =
                    if self.is_elastic(pair[1 - low]) { gap.exp2().ceil().log2() } else { self.needs.exact_bits } - gap;
                pair[1 - low] = self.lift_by(pair[1 - low], rise);
            }
            pair[low] = self.lift(pair[low], self.scale(pair[1 - low]));
        }
        let roots = pair.map(|x| self.root(x));
        let (kept, joined) = (roots[0].min(roots[1]), roots[0].max(roots[1]));
        self.classes[kept].elastic &= self.classes[joined].elastic;
        self.classes[joined].parent = kept;
        pair.iter().for_each(|&x| self.nodes[x].class = kept);
        pair
    }
}
