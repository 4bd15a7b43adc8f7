//! The last steps that the decryptor takes in the clear.

use chet_dialects::Endpoint;
use chet_ir::error;

use super::{Cause, Refusal};

/// What the user is given for the scores of sample `at`. A row is refused if its steps could magnify the error of
/// the scores past what the program promises.
pub(super) fn finish(at: usize, output: &Endpoint, scores: Vec<f64>) -> Result<Vec<f64>, Refusal> {
    let (port, name) = (&output.port, output.name.escape_debug());
    let Some(finish) = &port.finish else { return Ok(scores) };
    let tolerance = port.tolerance.unwrap_or(0.0);
    let refuse = |error| Refusal::new(at, Cause::LastStep, error);
    let finished = finish.apply(&output.shape, &scores, tolerance).map_err(|step| {
        refuse(error!("sample {at} has no finite result in the last step `{}` of output `{name}`", step.op;
            help: "the model divides by zero on it, overflows, or takes the root or the logarithm of a negative number"))
    })?;
    if port.magnification.is_some_and(|magnification| finished.error > magnification * tolerance) {
        return Err(refuse(error!(
            "sample {at} could be off by {:.1e} in output `{name}`, whose last steps magnify errors there", finished.error;
            help: "compile again with it among the --calibrate samples, or leave it out with --keep-going")));
    }
    Ok(finished.values)
}
