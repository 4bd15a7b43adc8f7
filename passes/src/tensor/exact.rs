//! What `analyze-ranges` notes on a module that only compares its inputs, such as a forest. No sample is needed for it.

use chet_dialects::tensor::{Batch, Comparisons, OpKind, TensorOp, evaluate};
use chet_dialects::{Module, Op, Port, Range};
use chet_ir::{Dense, Result};

use crate::calibrate::tolerance::{DEFAULT_SHARE, Scores, largest, tolerance};
use crate::context::Context;

/// Precision costs little down to this share of the scores, as each bit widens every level by only that.
const CHEAP_SHARE: f64 = 1.0 / (1u64 << 16) as f64;
/// A tolerance may be this many times finer for the sake of the extremes. That is about a fifth more modulus.
const EXTREMES_FACTOR: f64 = 256.0;
const UNIT: Range = Range { low: 0.0, high: 1.0 };

fn is_reshape(op: &Op) -> bool {
    matches!(op.kind.tensor(), Some(TensorOp::Reshape { .. } | TensorOp::Identity))
}

/// Whether each result is that of a `compare` or a `trees`, and the client encrypts nothing but zeros and ones.
pub(super) fn covers(module: &Module) -> bool {
    let compares = |op: &Op| OpKind::of(module, op) == Some(OpKind::Comparison);
    let is_code = |(_, port): &(_, Port)| port.one_hot.as_ref().is_some_and(|code| code.numbers.is_empty());
    module.ops.iter().any(compares)
        && module.ops.iter().all(|op| compares(op) || is_reshape(op))
        && module.args.iter().all(is_code)
}

/// The client sees an output's range, so it shows no more of the leaves than a power of two.
fn outwards(ranges: &[Range]) -> Range {
    let largest = ranges.iter().map(|range| range.magnitude()).fold(0.0, f64::max);
    let size = if largest > 0.0 { largest.log2().ceil().exp2() } else { 1.0 };
    Range { low: -size, high: size }
}

pub(super) fn annotate(module: &mut Module, context: &Context) -> Result<()> {
    // The samples tell only how large the outputs usually are, for the tolerance. All zeros are the code of a number.
    let zeros = [module.args.iter().map(|(arg, _)| vec![0.0; module.ty(*arg).elements()]).collect()];
    let samples = if context.samples.is_empty() { &zeros[..] } else { &context.samples[..] };
    let of_input = |input: usize| Batch::from_samples(&Vec::from_iter(samples.iter().map(|sample| &sample[input])));
    let results = evaluate(module, &Vec::from_iter((0..module.args.len()).map(of_input)), |_, _| {})?;

    // By value: the range of each element.
    let mut ranges = vec![Vec::new(); module.value_count()];
    for op in &mut module.ops {
        let own = op.kind.tensor().and_then(Comparisons::of).map(Comparisons::ranges);
        ranges[op.results[0].index()] = own.unwrap_or_else(|| ranges[op.operands[0].index()].clone());
        let range = outwards(&ranges[op.results[0].index()]);
        op.notes.range = Some(range);
        op.notes.rms = Some(range.magnitude());
        op.notes.gain = Some(1.0);
    }
    for (input, (_, port)) in module.args.iter_mut().enumerate() {
        port.range = Some(UNIT);
        port.gain = Some(1.0);
        port.probes = Some(Dense::new(vec![1, samples[0][input].len()], &samples[0][input][..])?);
        port.drawn = true;
    }
    for (output, batch) in results.iter().enumerate() {
        let value = module.results[output].0;
        let shape = module.ty(value).shape().to_vec();
        let port = &mut module.results[output].1;
        let range = outwards(&ranges[value.index()]);
        let mut scores: Vec<Vec<f64>> = (0..batch.samples).map(|sample| batch.sample(sample)).collect();
        scores.extend(context.samples.is_empty().then(|| vec![range.high; scores[0].len()]));
        let size = scores.iter().map(|scores| largest(scores, &shape, port)).fold(0.0, f64::max);
        let default = DEFAULT_SHARE * if size > 0.0 { size } else { range.high };
        let tolerance_of = |port: &mut Port, scores: &[Vec<f64>]| {
            let samples: Vec<&[f64]> = scores.iter().map(Vec::as_slice).collect();
            let scores = Scores { shape: &shape, samples: &samples, cheap: CHEAP_SHARE };
            tolerance(port, &scores, default, context.options.max_error)
        };
        // A last step such as an exponential magnifies errors most at the extremes. If those are allowed for, no row
        // is refused.
        let usual = tolerance_of(&mut port.clone(), &scores);
        let ends: [fn(&Range) -> f64; 2] = [|range| range.low, |range| range.high];
        let extremes = ends.map(|end| ranges[value.index()].iter().map(end).collect());
        let with_extremes = [&scores[..], &extremes].concat();
        let is_affordable = EXTREMES_FACTOR * tolerance_of(&mut port.clone(), &with_extremes) >= usual;
        port.tolerance = Some(tolerance_of(port, if is_affordable { &with_extremes } else { &scores }));
        port.range = Some(range);
        port.limit = Some(range.high);
    }
    Ok(())
}
