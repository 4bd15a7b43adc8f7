//! The rounding of an encoded constant, as the `noise` backend keeps it.

use chet_backend_heaan::noise::EncodingErrors;
use chet_dialects::hisa::Scale;

/// The error in each slot of one period. Sixteen bits are enough for an error, and a deep model has many thousands.
#[derive(Default)]
pub(crate) struct Rounding {
    /// The error that a count of 1 stands for.
    unit: f64,
    counts: Vec<i16>,
}

/// Periods shorter than this are stored repeated, so that the loops over them are long enough to vectorise.
const SHORTEST_RUN: usize = 256;

impl Rounding {
    /// The bytes that a period takes.
    pub fn bytes(period: usize) -> u64 {
        (period.max(SHORTEST_RUN) * size_of::<i16>()) as u64
    }

    /// `width` is the length of the vectors that it will meet.
    pub fn new(encoder: &EncodingErrors, period: &[f64], scale: Scale, width: usize) -> Self {
        let errors = encoder.of(period, scale.factor());
        let largest = errors.iter().fold(f64::MIN_POSITIVE.sqrt(), |largest, error| error.abs().max(largest));
        let per_error = f64::from(i16::MAX) / largest;
        let counts: Vec<i16> = errors.iter().map(|error| (error * per_error) as i16).collect();
        let repeats = SHORTEST_RUN.min(width) / counts.len();
        Self {
            unit: 1.0 / (per_error * scale.factor()),
            counts: if repeats > 1 { counts.repeat(repeats) } else { counts },
        }
    }

    /// `values += errors`
    pub fn add_to(&self, values: &mut [f64]) {
        values
            .iter_mut()
            .zip(self.counts.iter().cycle())
            .for_each(|(value, &count)| *value += self.unit * f64::from(count));
    }

    /// `sums += rotate(errors * x, left)`
    pub fn add_products(&self, sums: &mut [f32], x: &[f32], left: usize) {
        let (width, period, unit) = (x.len(), self.counts.len(), self.unit as f32);
        let mut from = 0;
        while from < width && period > 0 {
            // Each run ends where the period does, or where the rotation wraps.
            let target = (from + width - left) % width;
            let counts = &self.counts[from % period..];
            let length = counts.len().min(width - target);
            for ((sum, &count), x) in sums[target..][..length].iter_mut().zip(counts).zip(&x[from..]) {
                *sum += unit * f32::from(count) * x;
            }
            from += length;
        }
    }
}
