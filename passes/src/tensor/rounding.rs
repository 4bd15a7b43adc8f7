//! The pass `drop-rounding`: computes a quantised model without its rounding, and counts the difference as error.

use chet_dialects::tensor::{Batch, TensorOp, evaluate};
use chet_dialects::{FinishOp, Module, Op, Port, Stage};
use chet_ir::{Result, ensure};

use crate::calibrate::annotate::rounded;
use crate::context::{Context, Pass};

/// The difference is a sum of many small roundings. Its largest on a hundred samples is about 2.6 deviations, and this
/// many times that is passed by one later row in ten thousand.
const MARGIN: f64 = 1.5;
/// The samples that are evaluated together.
const CHUNK: usize = 32;

pub(crate) const PASS: Pass = Pass {
    name: "drop-rounding",
    doc: "Removes each `tensor.round`, and each `round` among the last steps. It runs the calibration samples with and \
          without them, and notes one and a half times the largest difference as each output's `rounding_error`. Later \
          passes keep to what that leaves of the tolerance.",
    options: &["max-error"],
    run,
};

fn is_round(op: &Op) -> bool {
    matches!(op.kind.tensor(), Some(TensorOp::Round { .. }))
}

/// Whether the pass has anything to do.
pub(crate) fn has_rounding(module: &Module) -> bool {
    let mut steps = module.results.iter().flat_map(|(_, port)| &port.finish).flat_map(|finish| &finish.steps);
    Stage::of(module) == Stage::Tensor
        && (module.ops.iter().any(is_round) || steps.any(|step| step.op == FinishOp::Round))
}

/// What one output does without the rounding.
#[derive(Clone, Default)]
struct Change {
    /// In what the user is given, or in the scores of a choice.
    largest: f64,
    /// The samples for which a choice is another.
    choices: usize,
}

fn distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max)
}

fn finished(port: &Port, shape: &[usize], scores: &[f64]) -> Option<Vec<f64>> {
    port.finish.as_ref().map_or(Some(scores.to_vec()), |finish| Some(finish.apply(shape, scores, 0.0).ok()?.values))
}

fn changes(quantized: &Module, smooth: &Module, context: &Context) -> Result<Vec<Change>> {
    let mut changes = vec![Change::default(); smooth.results.len()];
    for chunk in context.samples.chunks(CHUNK) {
        let sizes = || smooth.args.iter().map(|(arg, _)| smooth.ty(*arg).elements());
        let fits = chunk.iter().all(|sample| sample.iter().map(Vec::len).eq(sizes()));
        ensure!(fits, "a calibration sample does not have the model's inputs");
        let of_input = |input: usize| Batch::from_samples(&Vec::from_iter(chunk.iter().map(|sample| &sample[input])));
        let inputs: Vec<Batch> = (0..smooth.args.len()).map(of_input).collect();
        let results = [evaluate(quantized, &inputs, |_, _| {})?, evaluate(smooth, &inputs, |_, _| {})?];
        for (output, change) in changes.iter_mut().enumerate() {
            let (value, port) = &smooth.results[output];
            let shape = smooth.ty(*value).shape();
            for sample in 0..results[0][output].samples {
                let [before, after] = results.each_ref().map(|results| results[output].sample(sample));
                let given = finished(&quantized.results[output].1, shape, &before).zip(finished(port, shape, &after));
                let Some((given_before, given_after)) = given else { continue };
                if port.finish.as_ref().is_some_and(|finish| finish.is_whole()) {
                    change.choices += usize::from(given_before != given_after);
                    change.largest = change.largest.max(distance(&before, &after));
                } else {
                    change.largest = change.largest.max(distance(&given_before, &given_after));
                }
            }
        }
    }
    Ok(changes)
}

fn run(module: &mut Module, context: &Context) -> Result<()> {
    if !has_rounding(module) {
        return Ok(());
    }
    ensure!(!context.samples.is_empty(), "the model is quantised, and only samples can show what its rounding does";
        help: "give them with --calibrate FILE");
    let quantized = module.clone();
    module.replace_ops(|_, op| Ok(is_round(op).then(|| op.operands.to_vec())))?;
    let steps = module.results.iter_mut().flat_map(|(_, port)| &mut port.finish).flat_map(|finish| &mut finish.steps);
    for step in steps.filter(|step| step.op == FinishOp::Round) {
        step.op = FinishOp::Affine;
        step.alpha = 1.0;
        step.beta = 0.0;
    }
    let changes = changes(&quantized, module, context)?;
    for (at, ((_, port), change)) in module.results.iter_mut().zip(changes).enumerate() {
        let name = port.name.as_ref().map_or(format!("output{at}"), |name| name.escape_debug().to_string());
        let error = rounded(MARGIN * change.largest, f64::ceil);
        let asked = context.options.max_error.unwrap_or(f64::INFINITY);
        ensure!(error < asked, "without the model's rounding, `{name}` moves by up to {error}, and --max-error is {asked}";
            help: "encrypted values cannot be rounded; export the model before quantisation, or allow more than that error");
        port.rounding_error = (error > 0.0).then_some(error);
        let mut notice = format!("the model's rounding is left out, which moves `{name}` by up to {error}");
        if change.choices > 0 {
            notice += &format!(", and changes its choice in {} of {} samples", change.choices, context.samples.len());
        }
        context.notice(notice);
    }
    Ok(())
}
