//! A convolution with secret weights, as the matrix product of the weights and the windows.

use chet_dialects::tensor::{TensorOp, Window};
use chet_ir::{Result, Value};

use super::writer::Writer;

/// `operands` are the input, the weights and any bias.
pub(super) fn convolve(writer: &mut Writer<'_>, conv: &TensorOp, groups: usize, operands: &[Value]) -> Result<Value> {
    let (input, filters) = (writer.shape(operands[0]), writer.shape(operands[1]));
    let windows = Window::of(conv, &[&input, &filters])?;
    let outputs: Vec<usize> = windows.iter().map(|window| window.output).collect();
    let summed: usize = filters[1..].iter().product();
    let product = if writer.module.ty(operands[1]).is_secret() {
        let taps = unfold(writer, operands[0], &windows)?;
        let columns = writer.reshape(taps, vec![input[0], groups, summed, outputs.iter().product()])?;
        let rows = writer.reshape(operands[1], vec![groups, filters[0] / groups, summed])?;
        let product = writer.op(TensorOp::MatMul, &[rows, columns])?;
        writer.reshape(product, [&[input[0], filters[0]], &outputs[..]].concat())?
    } else {
        writer.op(conv.clone(), &operands[..2])?
    };
    let Some(&bias) = operands.get(2) else { return Ok(product) };
    let by_channel = writer.reshape(bias, [vec![filters[0]], vec![1; windows.len()]].concat())?;
    writer.add(product, by_channel)
}

/// What each tap reads for each position of the result: (batch, channels, taps on each axis, positions on each).
fn unfold(writer: &mut Writer<'_>, mut x: Value, windows: &[Window]) -> Result<Value> {
    let mut split = writer.shape(x)[..2].to_vec();
    if windows.iter().any(|window| window.pads != [0, 0]) {
        let side = |side: usize| [0, 0].into_iter().chain(windows.iter().map(move |window| window.pads[side]));
        x = writer.op(TensorOp::Pad { pads: side(0).chain(side(1)).collect(), value: 0.0 }, &[x])?;
    }
    for (axis, &Window { taps, output, stride, dilation, .. }) in (2..).zip(windows) {
        let indices = (0..taps).flat_map(|tap| (0..output).map(move |at| at * stride + tap * dilation)).collect();
        x = writer.op(TensorOp::Gather { axis, indices }, &[x])?;
        split.extend([taps, output]);
    }
    let each = |first: usize| (first..split.len()).step_by(2);
    let permutation = [0, 1].into_iter().chain(each(2)).chain(each(3)).collect();
    let x = writer.reshape(x, split)?;
    writer.op(TensorOp::Transpose { permutation }, &[x])
}
