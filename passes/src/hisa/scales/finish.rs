//! Ends a placement: sizes the modulus, and lowers the results.

use chet_dialects::hisa::{Ct, Params, Place, Scale};

use super::build::Placement;
use super::graph::NodeId;
use super::modulus::{Modulus, Primes};
use super::placer::{Exit, Placer};

/// Every ciphertext keeps at least this many bits of modulus, and a value that is taken to be small this many above
/// its scale.
const LEAST_BITS: f64 = 1.0;
/// The last prime has this many bits more than a result needs, as a rescale may leave the result above its floor.
const RESULT_MARGIN: f64 = 0.5;
/// A prime is asked for this many bits larger than it must be, as the nearest may be smaller.
const PRIME_MARGIN: f64 = 0.1;

impl<M: Modulus> Placer<'_, M> {
    /// The bits that the whole modulus needs.
    pub fn modulus_bits(&self) -> f64 {
        self.bits_with(|exit| exit.room.bits)
    }

    /// The same, if every value of unknown range is small.
    pub fn least_modulus_bits(&self) -> f64 {
        self.bits_with(|exit| if exit.room.is_known { exit.room.bits } else { LEAST_BITS })
    }

    fn bits_with(&self, room: impl Fn(&Exit) -> f64) -> f64 {
        let graph = self.graph();
        let lost = |x: NodeId| self.aligner.modulus.bits_above(graph[x].depth);
        let all = graph.ids().map(|x| lost(x) + LEAST_BITS);
        let exits = self.exits.iter().map(|exit| lost(exit.node) + graph.scale(exit.node) + room(exit));
        all.chain(exits).fold(0.0, f64::max)
    }

    pub fn finish(self, params: Params) -> Placement {
        let graph = self.aligner.graph;
        let ciphertext = |x: NodeId| {
            let place = Place { level: params.top_level() - graph[x].depth, scale: Scale(graph.scale(x) + 0.0) };
            Ct { place: Some(place), quadratic: graph[x].quadratic }
        };
        let types = graph.ids().map(ciphertext).collect();
        let results = self.exits.iter().map(|exit| exit.node).collect();
        Placement { params, types, steps: graph.steps, results }
    }
}

impl Placer<'_, Primes> {
    /// The primes, by level.
    pub fn primes(&self) -> Vec<u64> {
        self.aligner.modulus.by_level()
    }

    /// Adds the primes that are never rescaled away in the program's body. The last is as large as a result needs.
    pub fn close_modulus(&mut self) {
        let needed = self.modulus_bits();
        let holding = |exit: &Exit| self.graph()[exit.node].floor + exit.room.bits + RESULT_MARGIN;
        let result_bits = self.exits.iter().map(holding).fold(0.0, f64::max);
        let primes = &mut self.aligner.modulus;
        let most = primes.sizes().rule.largest;
        loop {
            let missing = needed - primes.bits();
            let count = ((missing + PRIME_MARGIN) / most).ceil();
            let last = result_bits.clamp((missing / count.max(1.0)).min(most), most);
            let bits = if count > 1.0 { (missing - last) / (count - 1.0) } else { missing };
            primes.extend(bits + PRIME_MARGIN);
            if primes.bits() >= needed {
                return primes.close();
            }
        }
    }

    /// Ends a chain that was to be these primes, by level, and says whether they are enough.
    pub fn close_at(&mut self, primes: &[u64]) -> bool {
        let modulus = &mut self.aligner.modulus;
        modulus.close();
        let (count, bits) = (modulus.count(), modulus.bits());
        count == primes.len() && self.modulus_bits() <= bits
    }

    /// Brings each result to the lowest level that holds it, so that it is small to send.
    pub fn lower_results(&mut self) {
        let count = self.aligner.modulus.count();
        for (exit, &(value, _)) in self.exits.iter_mut().zip(&self.module.results) {
            if !self.module.ty(value).is_secret() {
                continue;
            }
            let aligner = &mut self.aligner;
            let x = if aligner.graph[exit.node].quadratic { exit.node } else { aligner.shed(exit.node, count - 1) };
            let needed = aligner.graph.scale(x) + exit.room.bits;
            let holds = |&depth: &usize| aligner.modulus.bits() - aligner.modulus.bits_above(depth) >= needed;
            let depth = aligner.graph[x].depth;
            let lowest = (depth..count).take_while(holds).last().unwrap_or(depth);
            exit.node = aligner.drop_to(x, lowest);
        }
    }
}
