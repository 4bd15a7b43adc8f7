//! What the client accepts of an input's elements together.
//!
//! A row whose columns are each in range can still be far from every sample, and drive a polynomial so far out that it
//! spoils its whole batch. The client refuses such a row, for which it needs only the samples' means and widths.

use chet_ir::{Result, ensure, record};

use crate::Units;

record! {
    /// The rows within a Euclidean distance of a centre.
    pub struct Ball {
        /// Each column's unit of distance, and its origin, which is the centre.
        units: Units,
        /// The greatest distance.
        radius: f64,
    }
}

impl Ball {
    /// How far a row is from the centre.
    pub fn distance(&self, row: &[f64]) -> f64 {
        row.iter().enumerate().map(|(element, &x)| self.units.measure(element, x).powi(2)).sum::<f64>().sqrt()
    }

    /// Moves a row that is outside towards the centre until it is inside, all but the elements that are fixed.
    pub fn pull_in(&self, row: &mut [f64], is_fixed: impl Fn(usize) -> bool) {
        let [mut fixed, mut free] = [0.0; 2];
        for (element, &x) in row.iter().enumerate() {
            *(if is_fixed(element) { &mut fixed } else { &mut free }) += self.units.measure(element, x).powi(2);
        }
        let share = ((self.radius.powi(2) - fixed).max(0.0) / free).sqrt();
        for (element, x) in row.iter_mut().enumerate().filter(|(element, _)| share < 1.0 && !is_fixed(*element)) {
            *x -= (1.0 - share) * self.units.measure(element, *x) * self.units.size(element);
        }
    }

    /// The other methods rely on this check.
    pub(crate) fn verify(&self, elements: usize) -> Result<()> {
        ensure!(self.radius > 0.0, "the `radius` of a ball must be above zero");
        self.units.verify(elements)
    }
}
