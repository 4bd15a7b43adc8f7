//! Layouts put together one digit at a time.

use chet_dialects::ctensor::{Axis, Digit, Layout, Repeat};

use super::bits::each_bit;

/// A layout under construction. Digits stand least significant first, and outer ones have no stride yet.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Draft {
    pub sizes: Vec<usize>,
    pub digits: Vec<Vec<Digit>>,
}

/// The bits that an index below `size` needs.
pub(crate) fn bits_for(size: usize) -> usize {
    size.next_power_of_two().ilog2() as usize
}

/// The copies that fill these bits of the slot index.
pub(crate) fn copies_on(mask: usize) -> Vec<Repeat> {
    let mut copies: Vec<Repeat> = Vec::new();
    for stride in each_bit(mask) {
        match copies.last_mut() {
            Some(last) if last.count * last.stride == stride => last.count *= 2,
            _ => copies.push(Repeat { count: 2, stride }),
        }
    }
    copies
}

impl Draft {
    pub fn new(sizes: &[usize]) -> Self {
        Self { sizes: sizes.to_vec(), digits: vec![Vec::new(); sizes.len()] }
    }

    /// Gives the next bit of an axis this stride in slots, or sends it across ciphertexts.
    pub fn push_bit(&mut self, axis: usize, stride: Option<usize>) {
        self.digits[axis].push(stride.map_or(Digit::ciphertexts(2, 0), |stride| Digit::slots(2, stride)));
    }

    /// Merges neighbouring digits, trims the top ones to the sizes, and numbers the ciphertexts.
    /// An axis that has no digits yet comes out with size one.
    pub fn layout(&self) -> Layout {
        let (mut axes, mut ciphertexts) = (Vec::new(), 1);
        for (&size, digits) in self.sizes.iter().zip(&self.digits).rev() {
            let mut merged: Vec<Digit> = Vec::new();
            let mut capacity = 1;
            for &digit in digits.iter().filter(|digit| digit.extent > 1) {
                if capacity >= size {
                    break;
                }
                capacity *= digit.extent;
                match merged.last_mut() {
                    Some(last)
                        if last.outer == digit.outer && (last.outer || last.extent * last.stride == digit.stride) =>
                    {
                        last.extent *= digit.extent
                    }
                    _ => merged.push(digit),
                }
            }
            let Some(top) = merged.last_mut() else {
                axes.push(Axis::from(Digit::slots(1, 1)));
                continue;
            };
            top.extent = size.div_ceil(capacity / top.extent);
            for digit in merged.iter_mut().filter(|digit| digit.outer) {
                (digit.stride, ciphertexts) = (ciphertexts, ciphertexts * digit.extent);
            }
            merged.reverse();
            axes.push(Axis { size, digits: merged });
        }
        axes.reverse();
        Layout { axes, ..Layout::default() }
    }
}
