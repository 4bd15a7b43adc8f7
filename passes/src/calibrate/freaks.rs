//! Finds the few samples that are far larger than the rest, at the input or anywhere after it.

use super::survey::Outcome;

/// A freak is this many times the largest sample that is kept...
const GAP: f64 = 16.0;
/// ...or this many times the size that nine samples in ten stay under.
const TAIL: f64 = 256.0;
/// Fewer samples than this say little about what is usual...
const HANDFUL: usize = 8;
/// ...so among them a freak is this many times the others.
const HANDFUL_GAP: f64 = 128.0;
/// Among fewer samples than this, none stands out.
const LEAST_SAMPLES: usize = 3;
/// At most one sample in this many is a freak by its size.
const RARITY: usize = 10;

/// A sample that is left out.
#[derive(Clone, Copy)]
pub(super) struct Freak {
    /// Whether it is the input itself that stands out.
    pub at_input: bool,
    pub size: f64,
    /// The largest size of the other samples at the same place.
    pub usual: f64,
}

/// For each sample, whether and why it is a freak. Samples that overflow are, however many they be.
pub(super) fn find(outcomes: &[Outcome], inputs: usize) -> Vec<Option<Freak>> {
    let count = outcomes.len();
    let mut freaks = vec![None; count];
    let gap = if count >= HANDFUL { GAP } else { HANDFUL_GAP };
    let most = if count >= LEAST_SAMPLES { (count / RARITY).max(1) } else { 0 };
    for place in 0..outcomes.first().map_or(0, |outcome| outcome.peaks.len()) {
        let at_input = place < inputs;
        let mut sizes: Vec<f64> = outcomes.iter().map(|outcome| outcome.peaks[place]).collect();
        sizes.sort_by(|a, b| b.total_cmp(a));
        // A unit that is nearly silent in most samples, such as the score of a rare class, is ordinary.
        let size = |rank: usize| if at_input { sizes[rank] } else { sizes[rank].max(1.0) };
        let stands_out = |&kept: &usize| {
            size(kept) > 0.0
                && (size(kept - 1) > gap * size(kept) || size(kept - 1) > TAIL * size(most).max(size(kept) / GAP))
        };
        let kept = (1..=most).rev().find(stands_out).unwrap_or(0);
        let usual = sizes[kept..].iter().copied().find(|size| size.is_finite()).unwrap_or(0.0);
        for (freak, outcome) in freaks.iter_mut().zip(outcomes) {
            let size = outcome.peaks[place];
            if size > usual {
                freak.get_or_insert(Freak { at_input: at_input && size.is_finite(), size, usual });
            }
        }
    }
    freaks
}
