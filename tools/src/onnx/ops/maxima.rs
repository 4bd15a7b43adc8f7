//! The positions of a MaxPool's maxima. They are choices, so the decryptor makes them among each window's values.

use chet_dialects::tensor::{TensorOp, Window, strides};
use chet_dialects::{FinishOp, Step};
use chet_ir::limits::element_count;
use chet_ir::{Result, ensure};

use super::decision::check_secret;
use crate::onnx::builder::Builder;
use crate::onnx::constant::Element;
use crate::onnx::node::Node;
use crate::onnx::value::Tensor;

/// For each position of the result in a plane: the positions that its window reads, by these strides.
fn windows_of(axes: &[Window], strides: &[usize]) -> Vec<Vec<usize>> {
    axes.iter().zip(strides).fold(vec![vec![0]], |outer, (axis, stride)| {
        let window = |starts: &Vec<usize>, output: usize| {
            starts.iter().flat_map(|start| axis.positions(output).map(move |at| start + at * stride)).collect()
        };
        outer.iter().flat_map(|starts| (0..axis.output).map(move |output| window(starts, output))).collect()
    })
}

/// The second output of a MaxPool, whose first is `pool`.
pub(super) fn positions(builder: &mut Builder<'_>, node: &Node<'_>, pool: &TensorOp) -> Result<Tensor> {
    let x = node.input(0)?;
    check_secret(x)?;
    let axes = Window::of(pool, &[x.shape()])?;
    let taps = element_count(&Vec::from_iter(axes.iter().map(|axis| axis.taps.min(axis.input))))?;
    let (planes, area) = (&x.shape()[..2], element_count(&x.shape()[2..])?);
    let shape: Vec<usize> = planes.iter().copied().chain(axes.iter().map(|axis| axis.output)).collect();
    builder.reserve(&[&shape[..], &[taps]].concat())?;

    let by_rows = strides(&x.shape()[2..]);
    let mut by_columns = strides(&Vec::from_iter(x.shape()[2..].iter().copied().rev()));
    by_columns.reverse();
    // A window that the edge cuts short repeats its last value, which changes neither its maximum nor the first place of that.
    let filled = |strides: &[usize]| -> Result<Vec<usize>> {
        let windows = windows_of(&axes, strides);
        ensure!(windows.iter().all(|window| !window.is_empty()), "a window holds nothing but padding");
        Ok(windows.iter().flat_map(|window| (0..taps).map(|tap| window[tap.min(window.len() - 1)])).collect())
    };
    let (read, named) =
        (filled(&by_rows)?, filled(if node.flag("storage_order", false)? { &by_columns } else { &by_rows })?);
    let flat = builder.reshape(&x.as_real(), &[planes, &[area]].concat())?;
    let values = builder.gather(&flat, 2, read.len(), |at| read[at])?;
    let values = builder.reshape(&values, &[planes, &[read.len() / taps, taps]].concat())?;
    let places = (0..planes[0] * planes[1]).flat_map(|plane| named.iter().map(move |at| plane * area + at)).collect();
    builder.notice(format!(
        "{} counts its positions from the start of each sample, and not of a file of samples",
        node.title
    ));
    builder.defer(&values, Step { places, ..Step::along(FinishOp::ArgMax, 3, &shape) }, Element::INT64, None)
}
