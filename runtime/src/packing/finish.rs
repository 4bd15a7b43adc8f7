//! The last step that the decryptor takes in the clear.

use chet_dialects::{Endpoint, FinishOp};

/// The shape in which an output is given, after any `finish`.
pub fn output_shape(output: &Endpoint) -> &[usize] {
    output.port.finish.as_ref().map_or(&output.shape, |finish| &finish.shape)
}

pub(super) fn finish(output: &Endpoint, mut tensor: Vec<f64>) -> Vec<f64> {
    let Some(finish) = &output.port.finish else { return tensor };
    let (classes, stride) = (output.shape[finish.axis], output.shape[finish.axis + 1..].iter().product::<usize>());
    let mut winners = Vec::new();
    for row in 0..tensor.len() / classes {
        let cells = (0..classes).map(|class| (row / stride * classes + class) * stride + row % stride);
        let largest = cells.clone().map(|cell| tensor[cell]).fold(f64::MIN, f64::max);
        if let FinishOp::ArgMax | FinishOp::ArgMaxLast = finish.op {
            let mut best = cells.enumerate().filter(|&(_, cell)| tensor[cell] == largest).map(|(class, _)| class);
            let class = if finish.op == FinishOp::ArgMax { best.next() } else { best.next_back() }.unwrap_or(0);
            winners.push(finish.labels.get(class).copied().unwrap_or(class as f64));
            continue;
        }
        let log_sum = cells.clone().map(|cell| (tensor[cell] - largest).exp()).sum::<f64>().ln();
        for cell in cells {
            let log = tensor[cell] - largest - log_sum;
            tensor[cell] = if finish.op == FinishOp::Softmax { log.exp() } else { log };
        }
    }
    if winners.is_empty() { tensor } else { winners }
}
