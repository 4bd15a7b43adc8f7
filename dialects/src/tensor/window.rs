//! The geometry that convolutions and pools share.

use chet_ir::{Result, bail, ensure, limits};
use smallvec::SmallVec;

use super::TensorOp;

/// How a sliding window moves over one spatial axis.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    /// The size of the input.
    pub input: usize,
    /// The size of the result.
    pub output: usize,
    /// The number of taps.
    pub taps: usize,
    /// The step.
    pub stride: usize,
    /// The distance between taps.
    pub dilation: usize,
    /// The padding before and after.
    pub pads: [usize; 2],
    transposed: bool,
}

fn per_axis(name: &str, values: &[usize], count: usize, default: usize) -> Result<Vec<usize>> {
    ensure!(values.is_empty() || values.len() == count, "`{name}` needs {count} values, but has {}", values.len());
    ensure!(values.iter().all(|value| (default..1 << 31).contains(value)), "`{name}` must be from {default} to 2^31");
    Ok(if values.is_empty() { vec![default; count] } else { values.to_vec() })
}

impl Window {
    /// The window on each spatial axis of a `conv`, `conv_transpose` or pool with these operand shapes.
    pub fn of(op: &TensorOp, shapes: &[&[usize]]) -> Result<Vec<Self>> {
        let weights = || shapes[1].get(2..).unwrap_or_default();
        let (kernel, strides, pads, dilations, extra, ceil) = match op {
            TensorOp::Conv { strides, pads, dilations, .. } => (weights(), strides, pads, dilations, None, false),
            TensorOp::ConvTranspose { strides, pads, dilations, output_padding, .. } => {
                (weights(), strides, pads, dilations, Some(output_padding), false)
            }
            TensorOp::AvgPool { window, strides, pads, dilations, ceil_mode, .. }
            | TensorOp::MaxPool { window, strides, pads, dilations, ceil_mode } => {
                (&window[..], strides, pads, dilations, None, *ceil_mode)
            }
            _ => bail!("tensor.{} has no window", op.info().name),
        };
        let rank = kernel.len();
        ensure!(rank > 0 && shapes[0].len() == rank + 2, "a window of {rank} axes cannot slide over a tensor of {}", shapes[0].len();
            help: "the input's axes are the batch, the channels, and one or more that the window has too");
        let (kernel, strides) = (per_axis("window", kernel, rank, 1)?, per_axis("strides", strides, rank, 1)?);
        let (pads, dilations) = (per_axis("pads", pads, 2 * rank, 0)?, per_axis("dilations", dilations, rank, 1)?);
        ensure!(
            limits::element_count(&kernel).is_ok(),
            "a window of {kernel:?} is past the limit of {} taps",
            limits::MAX_ELEMENTS
        );
        let extra = extra.map(|extra| per_axis("output_padding", extra, rank, 0)).transpose()?;
        let window = |axis: usize| {
            let (input, taps, stride, dilation) = (shapes[0][axis + 2], kernel[axis], strides[axis], dilations[axis]);
            let (pads, reach) = ([pads[axis], pads[axis + rank]], (taps - 1) * dilation + 1);
            let output = match &extra {
                Some(extra) => ((input - 1) * stride + reach + extra[axis]).saturating_sub(pads[0] + pads[1]),
                None => {
                    let room = (input + pads[0] + pads[1] + if ceil { stride - 1 } else { 0 }).checked_sub(reach);
                    room.map_or(0, |room| {
                        room / stride + usize::from(!ceil || room / stride * stride < input + pads[0])
                    })
                }
            };
            ensure!(
                output > 0,
                "a window that spans {reach} leaves nothing of an axis of size {input}, padded by {pads:?}"
            );
            Ok(Self { input, output, taps, stride, dilation, pads, transposed: extra.is_some() })
        };
        (0..rank).map(window).collect()
    }

    /// The positions of the input that one position of the result reads, in order.
    pub fn positions(self, output: usize) -> impl Iterator<Item = usize> {
        self.reads(output).map(|(_, position)| position)
    }

    /// The taps that meet the input for one output position, as `(tap, input position)`.
    fn reads(self, output: usize) -> impl Iterator<Item = (usize, usize)> {
        let start = output * self.stride;
        let steps = if self.transposed {
            0..self.taps.min(self.input)
        } else {
            let first_at = |position: usize| position.saturating_sub(start).div_ceil(self.dilation).min(self.taps);
            first_at(self.pads[0])..first_at(self.pads[0] + self.input)
        };
        steps.filter_map(move |step| {
            if !self.transposed {
                return Some((step, start + step * self.dilation - self.pads[0]));
            }
            // `tap * dilation + position * stride` must reach the output. Whichever has fewer values is tried.
            let solve = |known: usize, unit: usize, count: usize| {
                let rest = (output + self.pads[0]).checked_sub(known)?;
                (rest % unit == 0 && rest / unit < count).then_some(rest / unit)
            };
            if self.taps <= self.input {
                return Some((step, solve(step * self.dilation, self.stride, self.input)?));
            }
            let position = self.input - 1 - step;
            Some((solve(position * self.stride, self.dilation, self.taps)?, position))
        })
    }

    /// Splits a flat index of the result into what precedes the spatial axes, and the position on each of those.
    fn split(windows: &[Self], mut index: usize) -> (usize, SmallVec<[usize; 4]>) {
        let mut position = smallvec::smallvec![0; windows.len()];
        for (at, window) in windows.iter().enumerate().rev() {
            (index, position[at]) = (index / window.output, index % window.output);
        }
        (index, position)
    }

    /// For a flat index of the result: its plane (batch and channel), and the flat `(tap, input position)` pairs.
    pub(super) fn gather(windows: &[Self], index: usize) -> (usize, SmallVec<[(usize, usize); 32]>) {
        let (plane, position) = Self::split(windows, index);
        let mut reads: SmallVec<[(usize, usize); 32]> = smallvec::smallvec![(0, 0)];
        for (window, &output) in windows.iter().zip(&position) {
            let (outer, inner): (_, SmallVec<[_; 8]>) = (std::mem::take(&mut reads), window.reads(output).collect());
            for (taps, offset) in outer {
                reads.extend(inner.iter().map(|(tap, at)| (taps * window.taps + tap, offset * window.input + at)));
            }
        }
        (plane, reads)
    }

    /// How many taps of a pool lie within the padded input, for a flat index of the result.
    pub(super) fn padded_taps(windows: &[Self], index: usize) -> f64 {
        let within = |(window, output): (&Self, usize)| {
            let room = window.input + window.pads[0] + window.pads[1] - output * window.stride;
            room.div_ceil(window.dilation).min(window.taps) as f64
        };
        windows.iter().zip(Self::split(windows, index).1).map(within).product()
    }
}
