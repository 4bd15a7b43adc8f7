//! Constant data. Both kinds are cheap to clone, and hold finite numbers only.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::limits;

/// A row-major array of numbers.
#[derive(Clone, Debug, PartialEq)]
pub struct Dense {
    shape: Vec<usize>,
    data: Arc<[f64]>,
}

fn check_finite(values: &[f64]) -> Result<(), String> {
    match values.iter().find(|value| !value.is_finite()) {
        Some(value) => Err(format!("a constant holds {value}, which is not a finite number")),
        None => Ok(()),
    }
}

impl Dense {
    /// Fails if the shape is past the limits or does not fit the data, or a value is not finite.
    pub fn new(shape: Vec<usize>, data: impl Into<Arc<[f64]>>) -> Result<Self, String> {
        let (count, data) = (limits::element_count(&shape)?, data.into());
        if count != data.len() {
            return Err(format!("a constant of shape {shape:?} needs {count} values, but has {}", data.len()));
        }
        check_finite(&data)?;
        Ok(Self { shape, data })
    }

    /// The size of each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The values, in row-major order.
    pub fn data(&self) -> &[f64] {
        &self.data
    }
}

/// A vector that is mostly zeros or has few distinct values, as the diagonals of a network's layers are.
#[derive(Clone, Debug, PartialEq)]
pub struct Sparse(pub(crate) Arc<Packing>);

#[derive(Debug, PartialEq)]
pub(crate) enum Packing {
    /// The non-zero values, by rising index.
    Indexed { len: usize, indices: Vec<u32>, values: Vec<f64> },
    /// One byte an element: 0 for zero, or one more than an index into the palette.
    Coded { codes: Vec<u8>, palette: Vec<f64> },
}

impl Packing {
    pub(crate) fn checked(self) -> Result<Sparse, String> {
        let sound = match &self {
            Self::Indexed { len, indices, values } => {
                check_finite(values)?;
                indices.len() == values.len()
                    && indices.is_sorted_by(|a, b| a < b)
                    && indices.last().is_none_or(|&last| (last as usize) < *len)
            }
            Self::Coded { codes, palette } => {
                check_finite(palette)?;
                usize::from(codes.iter().copied().max().unwrap_or(0)) <= palette.len()
            }
        };
        let sparse = Sparse(Arc::new(self));
        limits::element_count(&[sparse.len()])?;
        sound
            .then_some(sparse)
            .ok_or_else(|| "a sparse constant needs one value for each index, within its length".into())
    }
}

impl Sparse {
    /// A vector of `len` elements from `(index, value)` pairs in any order. Values at one index add up.
    pub fn new(len: usize, mut entries: Vec<(u32, f64)>) -> Result<Self, String> {
        limits::element_count(&[len])?;
        if let Some((index, _)) = entries.iter().find(|entry| entry.0 as usize >= len) {
            return Err(format!("index {index} is outside a sparse constant of length {len}"));
        }
        if entries.len() * 12 > len {
            let mut values = vec![0.0; len];
            entries.iter().for_each(|&(index, value)| values[index as usize] += value);
            return Self::from_values(&values);
        }
        entries.sort_by_key(|entry| entry.0);
        entries.dedup_by(|next, kept| {
            let same = next.0 == kept.0;
            kept.1 += if same { next.1 } else { 0.0 };
            same
        });
        Self::indexed(len, entries.into_iter())
    }

    /// A vector from all of its elements.
    pub fn from_values(values: &[f64]) -> Result<Self, String> {
        let filled = values.iter().filter(|&&value| value != 0.0).count();
        match (filled * 12 > values.len()).then(|| Self::coded(values)).flatten() {
            Some(packing) => packing.checked(),
            None => Self::indexed(values.len(), (0..).zip(values.iter().copied())),
        }
    }

    fn indexed(len: usize, entries: impl Iterator<Item = (u32, f64)>) -> Result<Self, String> {
        let (indices, values) = entries.filter(|entry| entry.1 != 0.0).unzip();
        Packing::Indexed { len, indices, values }.checked()
    }

    fn coded(values: &[f64]) -> Option<Packing> {
        let (mut known, mut palette) = (FxHashMap::default(), Vec::new());
        let (mut codes, mut last) = (vec![0; values.len()], (0.0, 0));
        for (code, &value) in codes.iter_mut().zip(values).filter(|(_, value)| **value != 0.0) {
            if value != last.0 {
                let code = *known.entry(value.to_bits()).or_insert_with(|| {
                    palette.push(value);
                    palette.len()
                });
                last = (value, u8::try_from(code).ok()?);
            }
            *code = last.1;
        }
        Some(Packing::Coded { codes, palette })
    }

    /// The number of elements, zeros included. It is at least one.
    #[expect(clippy::len_without_is_empty)]
    pub fn len(&self) -> usize {
        match &*self.0 {
            Packing::Indexed { len, .. } => *len,
            Packing::Coded { codes, .. } => codes.len(),
        }
    }

    /// The memory that its elements take.
    pub fn bytes(&self) -> usize {
        match &*self.0 {
            Packing::Indexed { indices, values, .. } => size_of_val(&indices[..]) + size_of_val(&values[..]),
            Packing::Coded { codes, palette } => codes.len() + size_of_val(&palette[..]),
        }
    }

    /// Calls `visit` with the index and value of each non-zero element, by rising index.
    pub fn for_each(&self, mut visit: impl FnMut(usize, f64)) {
        match &*self.0 {
            Packing::Indexed { indices, values, .. } => {
                indices.iter().zip(values).for_each(|(&index, &value)| visit(index as usize, value));
            }
            Packing::Coded { codes, palette } => (codes.iter().enumerate().filter(|(_, code)| **code != 0))
                .for_each(|(index, &code)| visit(index, palette[usize::from(code) - 1])),
        }
    }

    /// The stored values: every non-zero value of the vector is among them.
    pub fn values(&self) -> &[f64] {
        match &*self.0 {
            Packing::Indexed { values, .. } | Packing::Coded { palette: values, .. } => values,
        }
    }

    /// All elements, cut or padded with zeros to `len`.
    pub fn to_vec(&self, len: usize) -> Vec<f64> {
        let mut values = Vec::with_capacity(len);
        match &*self.0 {
            Packing::Indexed { indices, values: stored, .. } => {
                values.resize(len, 0.0);
                let within = indices.iter().zip(stored).take_while(|(index, _)| (**index as usize) < len);
                within.for_each(|(&index, &value)| values[index as usize] = value);
            }
            Packing::Coded { codes, palette } => {
                let mut by_code = [0.0; 1 << u8::BITS];
                by_code[1..].iter_mut().zip(palette).for_each(|(entry, &value)| *entry = value);
                values.extend(codes.iter().take(len).map(|&code| by_code[usize::from(code)]));
                values.resize(len, 0.0);
            }
        }
        values
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_packing_gives_back_its_values() {
        for (step, distinct) in [(1, 3), (1, 255), (1, 256), (50, 7)] {
            let values: Vec<f64> = (0..2000).map(|i| f64::from((i % step == 0) as i32 * (1 + i % distinct))).collect();
            let entries = (0..2000u32).rev().zip(values.iter().rev().copied()).filter(|entry| entry.1 != 0.0);
            let sparse = Sparse::new(2000, entries.collect()).unwrap();
            assert_eq!(sparse.to_vec(2000), values);
            assert_eq!(sparse, Sparse::from_values(&values).unwrap());
        }
    }

    #[test]
    fn values_at_one_index_add_up() {
        assert_eq!(Sparse::new(100, vec![(1, 2.0), (0, 1.0), (1, 3.0)]).unwrap().to_vec(3), [1.0, 5.0, 0.0]);
    }
}
