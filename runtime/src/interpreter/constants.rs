//! A program's constants: each distinct one is found, measured and encoded once.

use std::collections::HashMap;

use chet_dialects::hisa::Place;
use chet_ir::{Result, Sparse};
use rayon::prelude::*;

use crate::Progress;
use crate::hisa::{Constant, Encoding, Hisa, mix, shortest_period};

/// One use of a constant.
pub(super) struct Use {
    pub values: Sparse,
    pub place: Option<Place>,
    pub tier: usize,
    pub extended: bool,
}

/// The distinct constants of a program.
pub(super) struct Constants {
    distinct: Vec<Constant>,
    /// For each use, its index in `distinct`.
    indices: Vec<usize>,
}

/// The period and a hash of a vector.
fn survey(values: &Sparse, slots: usize) -> (usize, u64) {
    let (mut halves, half) = ([0u64; 2], (slots / 2).max(1));
    values.for_each(|slot, value| {
        let sum = &mut halves[usize::from(slot >= half)];
        *sum = (sum.rotate_left(5) ^ value.to_bits()).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ (slot & (half - 1)) as u64;
    });
    let period = if halves[0] == halves[1] { shortest_period(&values.to_vec(slots)) } else { slots };
    (period, mix(halves[0], halves[1]))
}

impl Constants {
    pub fn new(uses: Vec<Use>, slots: usize, lanes: usize) -> Self {
        let surveys: Vec<_> = uses.par_iter().map(|used| survey(&used.values, slots)).collect();
        let (mut distinct, mut indices, mut known) = (Vec::<Constant>::new(), Vec::new(), HashMap::new());
        for (Use { values, place, tier, extended }, (period, hash)) in uses.into_iter().zip(surveys) {
            let key = (hash, tier, place.map(|place| (place.level, place.scale.0.to_bits())));
            let same = known.get(&key).copied().filter(|&at: &usize| distinct[at].values == values);
            let at = same.unwrap_or_else(|| {
                let period = if period == 1 { 1 } else { period * lanes };
                known.insert(key, distinct.len());
                let encoding = Encoding { place, tier, extended, draw: hash };
                distinct.push(Constant { values, period, lanes, encoding });
                distinct.len() - 1
            });
            distinct[at].encoding.extended |= extended;
            indices.push(at);
        }
        Self { distinct, indices }
    }

    pub fn distinct(&self) -> &[Constant] {
        &self.distinct
    }

    /// The constant of a use, and its index among the distinct ones.
    pub fn get(&self, used: usize) -> (&Constant, usize) {
        (&self.distinct[self.indices[used]], self.indices[used])
    }
}

/// Encodes as many constants as fit in `limit` bytes. Encoding takes time in proportion to size, so the most used go first.
pub(super) fn encode<B: Hisa>(
    backend: &B,
    Constants { distinct, indices }: &Constants,
    limit: impl FnOnce() -> u64,
    progress: &Progress,
) -> Result<Vec<Option<B::Prepared>>> {
    let mut uses = vec![0usize; distinct.len()];
    indices.iter().for_each(|&at| uses[at] += 1);
    let sized = distinct.iter().enumerate().filter_map(|(at, constant)| Some((at, backend.encoded_bytes(constant)?)));
    let mut sized: Vec<_> = sized.collect();
    sized.sort_by_key(|&(at, _)| std::cmp::Reverse(uses[at]));
    let (mut left, mut kept) = (if sized.is_empty() { 0 } else { limit() }, vec![false; distinct.len()]);
    for (at, bytes) in sized {
        if bytes <= left {
            (left, kept[at]) = (left - bytes, true);
        }
    }
    let advance = progress.start("encoding weights", kept.iter().filter(|&&kept| kept).count() as u64);
    let encode = |constant: &Constant| advance(1).and_then(|()| backend.prepare(constant));
    distinct.par_iter().zip(kept).map(|(constant, kept)| kept.then(|| encode(constant)).transpose()).collect()
}
