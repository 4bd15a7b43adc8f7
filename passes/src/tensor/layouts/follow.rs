//! Finds the axes of a result that slide along an axis of an input, as the rows and columns of a convolution do.
//!
//! A result that keeps its input's strides on those axes needs one diagonal for each tap, whatever the image's size.
//! The matrix itself shows which they are, so this holds for any op and any chain of fused ops.

use chet_dialects::ctensor::{Digit, Layout};
use chet_dialects::tensor::strides;

use crate::linear::Matrix;
use crate::linear::draft::Draft;

/// For each axis of the result: how far one step moves the reads in the row-major index of `input`, if all move alike.
pub(super) fn slides(matrix: &Matrix, sizes: &[usize], input: usize) -> Vec<Option<usize>> {
    let (strides, mut entries) = (strides(sizes), Vec::new());
    let mut reads = |row: usize| {
        matrix.row(row, &mut entries);
        entries
            .iter()
            .filter(|entry| entry.operand as usize == input)
            .map(|entry| entry.index as usize)
            .collect::<Vec<_>>()
    };
    // Away from the borders, and from the seam of a concatenation. The input may feed only part of the result.
    let centre: usize = sizes.iter().zip(&strides).map(|(size, stride)| (size - 1) / 2 * stride).sum();
    let moved = |axis: usize| {
        [1, 3].map(|quarter| centre - (sizes[axis] - 1) / 2 * strides[axis] + sizes[axis] * quarter / 4 * strides[axis])
    };
    let Some(start) = [centre].into_iter().chain((0..sizes.len()).flat_map(moved)).find(|&row| !reads(row).is_empty())
    else {
        return vec![None; sizes.len()];
    };
    let slide = |(&size, &stride): (&usize, &usize)| {
        let at = start / stride % size;
        let mut step = |from: usize| {
            let (a, b) = (reads(start - at * stride + from * stride), reads(start - at * stride + (from + 1) * stride));
            let step = b.first()?.checked_sub(*a.first()?)?;
            (a.len() == b.len() && a.iter().zip(&b).all(|(a, b)| a + step == *b)).then_some(step)
        };
        let steps: Vec<usize> =
            (at.saturating_sub(1)..=at).filter(|from| from + 1 < size).filter_map(&mut step).collect();
        steps.first().copied().filter(|&first| first > 0 && steps.iter().all(|&step| step == first))
    };
    sizes.iter().zip(&strides).map(slide).collect()
}

/// A draft in which the sliding axes have the input's strides, and the others have no digits.
pub(super) fn follow(sizes: &[usize], slides: &[Option<usize>], input: &Layout) -> Draft {
    let own: Vec<usize> = input.axes.iter().map(|axis| axis.size).collect();
    let mut draft = Draft::new(sizes);
    for (digits, slide) in draft.digits.iter_mut().zip(slides) {
        let along = |slide: usize| {
            let (axis, stride) =
                input.axes.iter().zip(strides(&own)).find(|(axis, stride)| axis.size > 1 && *stride <= slide)?;
            slide.is_multiple_of(stride).then(|| every(&axis.digits, slide / stride))?
        };
        *digits = slide.and_then(along).unwrap_or_default();
    }
    draft
}

/// The digits, least significant first, of every `step`-th position of an axis.
fn every(digits: &[Digit], mut step: usize) -> Option<Vec<Digit>> {
    let mut kept = Vec::new();
    for (at, digit) in digits.iter().enumerate().rev() {
        if step >= digit.extent && at > 0 {
            step = step.is_multiple_of(digit.extent).then(|| step / digit.extent)?;
        } else if at == 0 || digit.extent.is_multiple_of(step) {
            kept.push(Digit { extent: digit.extent.div_ceil(step).max(2), stride: digit.stride * step, ..*digit });
            step = 1;
        } else {
            return None;
        }
    }
    Some(kept)
}
