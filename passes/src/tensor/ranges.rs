//! The pass `analyze-ranges`: writes what calibration finds into the module.

use chet_dialects::{Module, Op, Stage};
use chet_ir::{Result, ensure};

use crate::calibrate::annotate::{annotate, lacks_its_samples, samples_needed, weighted_gains};
use crate::calibrate::calibration::Calibration;
use crate::calibrate::isolation;
use crate::calibrate::network::Network;
use crate::calibrate::tolerance::{Scores, tolerance, tolerances};
use crate::context::{Context, Pass};

pub(crate) const PASS: Pass = Pass {
    name: "analyze-ranges",
    doc: "Runs a `tensor` module on the calibration samples, and notes each value's `range`, `rms` and `gain`. Inputs get \
          a range and the hardest samples as `probes`, and outputs a range and a tolerance. Without samples it draws \
          some from the inputs' range. A freak sample is reported and left out. What earlier samples showed is \
          kept, unless samples or a range are given anew.",
    options: &["input-range", "max-error", "input-bits", "weight-bits", "batch"],
    run,
};

fn run(module: &mut Module, context: &Context) -> Result<()> {
    if Stage::of(module) != Stage::Tensor {
        return Ok(());
    }
    if super::exact::covers(module) {
        return super::exact::annotate(module, context);
    }
    if lacks_its_samples(module, context) {
        if context.options.input_range.is_none() {
            return keep_notes(module, context.options.max_error);
        }
        context.notice("--input-range replaces the ranges that were measured on samples".into());
    }
    let network = Network::new(module)?;
    let mut calibration = Calibration::new(module, &network, false, context)?;
    calibration.notices.drain(..).for_each(|notice| context.notice(notice));
    let tolerances = tolerances(module, &calibration, context.options.max_error);
    let gains = weighted_gains(&network, &calibration, &tolerances);
    annotate(module, &network, &calibration, &tolerances, gains, None)?;
    let batch = context.most_batch(module);
    // `approximate` sees to a module with activations.
    if batch > 1 && network.activation_operands.is_empty() && module.header.plan.client.is_none() {
        isolation::note_peaks(module, &network, &calibration.likeliest_overflows(&network), batch);
    }
    Ok(())
}

/// Leaves a calibrated module as it is, but for its tolerances.
fn keep_notes(module: &mut Module, max_error: Option<f64>) -> Result<()> {
    let is_noted = |op: &Op| !module.ty(op.results[0]).is_secret() || op.notes.range.is_some();
    if !module.ops.iter().all(is_noted) {
        return Err(samples_needed(PASS.name));
    }
    let shapes: Vec<_> = module.results.iter().map(|(value, _)| module.ty(*value).shape().to_vec()).collect();
    for ((_, port), shape) in module.results.iter_mut().zip(&shapes) {
        let noted = port.tolerance.ok_or_else(|| samples_needed(PASS.name))?;
        let asked = tolerance(port, &Scores { shape, ..Scores::default() }, noted, max_error);
        let spent = port.approximation_error.unwrap_or(0.0);
        ensure!(spent < asked, "this module's polynomials are already off by {spent}, and the tolerance is {asked}";
            help: "compile the model again from before --approximate");
        port.tolerance = Some(asked);
    }
    Ok(())
}
