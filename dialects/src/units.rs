//! The unit in which each column of an input is encrypted.
//!
//! A ciphertext has one scale. If it held an income beside a flag, the flag would set its precision and the income its
//! size, and every bit between them would be paid for twice.

use chet_ir::{Result, ensure, record};

use crate::Range;

record! {
    /// How the client measures the columns of an input. The argument holds `(value - origin) / size`.
    pub struct Units {
        /// The size of each column's unit.
        sizes: Vec<f64>,
        /// The origin of each column. Default: zeros.
        origins: Vec<f64> = Vec::new(),
        /// How many elements in a row belong to one column, before the next column's.
        stride: usize = 1,
    }
}

impl Units {
    fn column(&self, element: usize) -> usize {
        element / self.stride % self.sizes.len()
    }

    /// The size of an element's unit.
    pub fn size(&self, element: usize) -> f64 {
        self.sizes[self.column(element)]
    }

    /// What the argument holds for a value of an element.
    pub fn measure(&self, element: usize, value: f64) -> f64 {
        (value - self.origins.get(self.column(element)).unwrap_or(&0.0)) / self.size(element)
    }

    /// What the argument holds for a range of an element.
    pub fn measure_range(&self, element: usize, range: Range) -> Range {
        Range { low: self.measure(element, range.low), high: self.measure(element, range.high) }
    }

    /// The other methods rely on this check.
    pub(crate) fn verify(&self, elements: usize) -> Result<()> {
        let period = self.sizes.len().saturating_mul(self.stride);
        ensure!(
            period > 0 && elements.is_multiple_of(period),
            "the columns of `units` do not divide {elements} elements"
        );
        ensure!(self.sizes.iter().all(|&size| size > 0.0 && size.is_normal()), "a unit must be finite and above zero");
        let are_listed = self.origins.is_empty() || self.origins.len() == self.sizes.len();
        ensure!(
            are_listed && self.origins.iter().all(|x| x.is_finite()),
            "`origins` needs a finite number for each unit"
        );
        Ok(())
    }
}
