//! The paper's padding selection: how far apart the rows of each image must lie.
//!
//! A window that overhangs the border must read unused slots there, not the next row. A stride spreads its result
//! out, so the need grows with each stride on its way back to the input.

use chet_dialects::tensor::{TensorOp, Window};
use chet_dialects::{Module, Op};

/// A larger plane counts as this, which no ciphertext holds either, so that it can be rounded up.
const MAX_AREA: usize = 1 << 30;

/// The spatial axes of a shape: those after the batch and the channels.
pub(super) fn spatial(shape: &[usize]) -> &[usize] {
    shape.get(2..).unwrap_or_default()
}

/// The windows of a convolution or a pool.
pub(super) fn windows(module: &Module, op: &Op) -> Option<Vec<Window>> {
    let kind = op.kind.tensor().filter(|kind| matches!(kind, TensorOp::Conv { .. } | TensorOp::AvgPool { .. }))?;
    Window::of(kind, &op.operands.iter().map(|&value| module.ty(value).shape()).collect::<Vec<_>>()).ok()
}

/// For each value, the room that each spatial axis needs, padding included, in steps of that axis.
pub(super) fn extents(module: &Module) -> Vec<Vec<usize>> {
    let mut extents = vec![Vec::new(); module.value_count()];
    for value in module.args.iter().map(|(arg, _)| *arg).chain(module.ops.iter().map(|op| op.results[0])) {
        extents[value.index()] = spatial(module.ty(value).shape()).to_vec();
    }
    for op in module.ops.iter().rev().filter(|op| module.ty(op.results[0]).is_secret()) {
        let (after, windows) = (extents[op.results[0].index()].clone(), windows(module, op));
        for &operand in op.operands.iter().filter(|&&operand| module.ty(operand).is_secret()) {
            let needs = match &windows {
                Some(windows) => {
                    windows.iter().zip(&after).map(|(window, &after)| window_needs(window, after)).collect()
                }
                None if spatial(module.ty(operand).shape()) == spatial(module.ty(op.results[0]).shape()) => {
                    after.clone()
                }
                None => Vec::new(),
            };
            extents[operand.index()].iter_mut().zip(needs).for_each(|(extent, need)| *extent = need.max(*extent));
        }
    }
    extents
}

fn window_needs(window: &Window, after: usize) -> usize {
    let reach = (window.output - 1) * window.stride + (window.taps - 1) * window.dilation + 1;
    let spread = if after > 1 { window.stride.saturating_mul(after) } else { 0 };
    (window.input + window.pads[0]).max(reach.saturating_sub(window.pads[0])).max(spread)
}

/// The slots of one padded channel, rounded up to a power of two.
pub(super) fn plane(extents: &[usize]) -> usize {
    extents.iter().fold(1usize, |area, &extent| area.saturating_mul(extent)).min(MAX_AREA).next_power_of_two()
}

/// The largest plane of any input that a ciphertext can hold.
pub(super) fn largest_plane(module: &Module) -> usize {
    let extents = extents(module);
    let most = chet_dialects::hisa::MAX_SLOTS / module.header.lanes();
    module.args.iter().map(|(arg, _)| plane(&extents[arg.index()])).filter(|&plane| plane <= most).max().unwrap_or(1)
}
