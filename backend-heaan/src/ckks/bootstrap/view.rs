//! The modulus after the raise, without the carriers that a result at a lower level does not need.
//!
//! A key's rows hold modulo each prime on its own, so the keys and the diagonals serve any such modulus. Their limbs
//! are shared, and only numbered anew.

use std::ops::Range;

use super::plan::BootstrapPlan;
use super::transform::Encoded;
use crate::ring::poly::{Poly, Stored};
use crate::rlwe::keys::Rows;
use crate::{Context, EvaluationKeys, Parameters, SwitchingKey};

pub(super) struct View {
    pub context: Context,
    /// The primes that are left out.
    gap: Range<usize>,
    /// For each digit of the whole modulus, whether any of its primes is left.
    digits: Vec<bool>,
}

impl View {
    pub fn new(plan: &BootstrapPlan, high: &Context, carriers: usize) -> Self {
        let gap = carriers..plan.literal.carriers.len();
        let ranges = plan.high.digit_ranges(plan.high.max_level());
        let digits = ranges.into_iter().map(|digit| digit.start < gap.start || digit.end > gap.end).collect();
        Self { context: high.sibling(Parameters::already_checked(plan.high_for(carriers))), gap, digits }
    }

    fn poly<T>(&self, poly: &Poly<T>) -> Poly<T> {
        let mut limbs: Vec<_> = poly.limbs.iter().filter(|limb| !self.gap.contains(&limb.prime)).cloned().collect();
        limbs[self.gap.start..].iter_mut().for_each(|limb| limb.prime -= self.gap.len());
        Poly { limbs }
    }

    pub fn factor(&self, encoded: &Encoded) -> Encoded {
        let diagonal = |diagonal: &Stored| match diagonal {
            Stored::Wide(poly) => Stored::Wide(self.poly(poly)),
            Stored::Compact(poly) => Stored::Compact(self.poly(poly)),
        };
        Encoded { diagonals: encoded.diagonals.iter().map(diagonal).collect(), ..*encoded }
    }

    /// Each of the keys must reach above the gap.
    pub fn keys(&self, keys: &EvaluationKeys) -> EvaluationKeys {
        let key = |key: &SwitchingKey| {
            let kept = key.rows.rows.iter().zip(&self.digits).filter(|(_, kept)| **kept);
            let rows = Rows {
                fingerprint: self.context.scheme().fingerprint,
                level: key.level() - self.gap.len(),
                seed: key.rows.seed,
                rows: kept.map(|(row, _)| row.each_ref().map(|poly| self.poly(poly))).collect(),
            };
            SwitchingKey { rows, ..*key }
        };
        keys.iter().map(key).collect()
    }
}
