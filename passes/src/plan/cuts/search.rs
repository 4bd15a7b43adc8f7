//! Chooses the tensors to bootstrap: a shortest path through the segments, from the results back to the arguments.
//!
//! Going backwards, the modulus that a value needs is known when its turn comes, and so is the price of the work on it.
//! A state holds that need for each value which later segments read and earlier ones have yet to make: in a residual
//! block, the trunk and the branch. A state is dropped if another is no slower and needs no more anywhere. On a chain
//! that leaves the exact optimum, and on a wide graph the best few are kept.

use rustc_hash::FxHashMap;

use super::prices::CutPrices;
use crate::hisa::bootstraps::segments::{ByOutput, Output, Segment, UNUSED};

/// The states that are kept after each segment.
const BEAM: usize = 48;

#[derive(Clone)]
struct State {
    seconds: f64,
    /// By place: the bits of modulus that an open output needs above its scale.
    rooms: Vec<f64>,
    /// The last cut that led here.
    trail: Option<usize>,
}

struct Search<'a> {
    segments: &'a [Segment],
    prices: &'a CutPrices,
    /// The place of each output that is read, and whose segment is still to come.
    places: FxHashMap<(usize, Output), usize>,
    vacant: Vec<usize>,
    /// By place: the ciphertexts that would have to be bootstrapped there.
    widths: Vec<f64>,
    states: Vec<State>,
    /// Segments that are cut, each with the cut before it.
    trail: Vec<(usize, Option<usize>)>,
}

/// The segments whose tensors are bootstrapped, rising, and the seconds in all.
/// `None` if some layer alone is too deep for that length of modulus.
pub(super) fn cuts(segments: &[Segment], prices: &CutPrices) -> Option<(Vec<usize>, f64)> {
    let mut search = Search {
        segments,
        prices,
        places: FxHashMap::default(),
        vacant: Vec::new(),
        widths: Vec::new(),
        states: vec![State { seconds: 0.0, rooms: Vec::new(), trail: None }],
        trail: Vec::new(),
    };
    (0..segments.len()).rev().for_each(|at| search.step(at));
    let best = search.states.iter().min_by(|a, b| a.seconds.total_cmp(&b.seconds))?;
    let steps = std::iter::successors(best.trail, |&at| search.trail[at].1);
    Some((steps.map(|at| search.trail[at].0).collect(), best.seconds))
}

impl Search<'_> {
    /// The place of an output, which gets one at its last reader.
    fn open(&mut self, source: (usize, Output)) -> usize {
        if let Some(&place) = self.places.get(&source) {
            return place;
        }
        let place = self.vacant.pop().unwrap_or(self.widths.len());
        if place == self.widths.len() {
            self.widths.push(0.0);
            self.states.iter_mut().for_each(|state| state.rooms.push(f64::NEG_INFINITY));
        }
        self.widths[place] = self.segments[source.0].tensor.as_ref().map_or(1, |tensor| tensor.values.len()) as f64;
        self.places.insert(source, place);
        place
    }

    fn step(&mut self, at: usize) {
        let segment = &self.segments[at];
        let sources: Vec<Option<usize>> = segment.reads.iter().map(|read| read.source.map(|x| self.open(x))).collect();
        let own = [Output::Tensor, Output::Other].map(|output| self.places.remove(&(at, output)));
        let mut next = Vec::new();
        for mut state in std::mem::take(&mut self.states) {
            let mut rooms = UNUSED;
            for (room, place) in rooms.iter_mut().zip(own) {
                place.into_iter().for_each(|place| std::mem::swap(room, &mut state.rooms[place]));
            }
            let [tensor_room, other_room] = [rooms[0], rooms[1].max(segment.exit)];
            if let Some(tensor) = segment.tensor.as_ref().filter(|x| self.prices.operand_room(x) < tensor_room) {
                self.trail.push((at, state.trail));
                let seconds = state.seconds + self.prices.cut(tensor, tensor_room);
                let cut = State { seconds, trail: Some(self.trail.len() - 1), rooms: state.rooms.clone() };
                next.extend(self.through(segment, &sources, cut, [self.prices.operand_room(tensor), other_room]));
            }
            next.extend(self.through(segment, &sources, state, [tensor_room, other_room]));
        }
        self.vacant.extend(own.into_iter().flatten());
        self.keep(next);
    }

    /// Hands what a segment's outputs need on to what it reads, unless the modulus cannot hold that.
    fn through(
        &self,
        segment: &Segment,
        sources: &[Option<usize>],
        mut state: State,
        rooms: ByOutput,
    ) -> Option<State> {
        state.seconds += self.prices.work(segment, rooms[0].max(rooms[1]));
        for (read, source) in segment.reads.iter().zip(sources) {
            let room = (rooms[0] + read.growth[0]).max(rooms[1] + read.growth[1]);
            if room + read.floor > self.prices.capacity {
                return None;
            }
            source.iter().for_each(|&place| state.rooms[place] = room.max(state.rooms[place]));
        }
        Some(state)
    }

    fn keep(&mut self, mut states: Vec<State>) {
        let differs = |&place: &usize| states.iter().any(|state| state.rooms[place] != states[0].rooms[place]);
        let places: Vec<usize> = (0..self.widths.len()).filter(differs).collect();
        let debt = |state: &State| places.iter().map(|&at| state.rooms[at] * self.widths[at]).sum::<f64>();
        let bit = self.prices.bit();
        let rank = |state: &State| state.seconds + bit * debt(state);
        states.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
        // The state that needs least is the likeliest to get through whatever comes.
        let safest = states.iter().min_by(|a, b| debt(a).total_cmp(&debt(b))).cloned();
        let beats =
            |a: &State, b: &State| a.seconds <= b.seconds && places.iter().all(|&at| a.rooms[at] <= b.rooms[at]);
        let mut kept: Vec<State> = Vec::new();
        for state in states {
            if kept.len() < BEAM && !kept.iter().any(|other| beats(other, &state)) {
                kept.push(state);
            }
        }
        let safest = safest.filter(|safest| !kept.iter().any(|other| beats(other, safest)));
        kept.extend(safest);
        self.states = kept;
    }
}
