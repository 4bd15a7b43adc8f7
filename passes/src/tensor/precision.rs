//! The pass `assign-precision`: shares the tolerance out among the values of a program.

use chet_dialects::tensor::TensorOp;
use chet_dialects::{Interface, KeptClient, Module, Op, Range, Stage};
use chet_ir::{Result, ensure};

use crate::context::{Context, Pass};
use crate::model::noise::{
    DEVIATIONS, RESCALE_NOISE_BITS, budget, check_flooding, check_resolution, round_bits, size_bits,
};

/// Gains describe small errors only, so a value keeps this many bits however little it seems to matter.
const LEAST_GOOD_BITS: f64 = 8.0;
/// A client rounds to a step near a sixteenth of its own tolerance, so a new one cannot be less than this share.
const LEAST_TOLERANCE_SHARE: f64 = 0.5;
/// A client's inputs may be this many times larger than the new samples before they count as scaled otherwise.
const MOST_WIDER: f64 = 16.0;

pub(crate) const PASS: Pass = Pass {
    name: "assign-precision",
    doc: "Notes the least scale of each value. The tolerance is shared out by the gains that analyze-ranges \
          found, unless the precisions are fixed. It refuses ranges and tolerances that a kept client does not suit.",
    options: &["input-bits", "weight-bits", "flood"],
    run,
};

fn run(module: &mut Module, context: &Context) -> Result<()> {
    if Stage::of(module) == Stage::Hisa {
        return Ok(());
    }
    module.header.plan.client.iter().try_for_each(|client| check_client(module, client))?;
    note_flooding(module, context)?;
    let input_bits = context.options.input_bits.map(|bits| bits as f64);
    let weight_bits = context.options.weight_bits.map(|bits| bits as f64);
    let is_secret = |op: &Op| op.results.iter().any(|&result| module.ty(result).is_secret());
    let secret: Vec<bool> = module.ops.iter().map(is_secret).collect();

    // About every op adds an error of its own, and independent errors add in squares.
    let sites = (secret.iter().filter(|&&secret| secret).count() + module.args.len()) as f64;
    let outputs = module.results.iter().map(|(_, port)| port).filter(|port| !port.guard);
    let allowed = budget(outputs).map(|budget| budget / DEVIATIONS / sites.sqrt());
    if let Some(allowed) = allowed.filter(|_| input_bits.is_none()) {
        check_resolutions(module, allowed * sites.sqrt()).map_err(|error| match context.options.flood {
            Some(_) => error.help("give --flood fewer bits, or allow a larger --max-error"),
            None => error,
        })?;
    }

    let bits = |gain: Option<f64>, range: Option<Range>| {
        let least = LEAST_GOOD_BITS - size_bits(range.map_or(1.0, Range::magnitude));
        let good_bits = gain.zip(allowed).map(|(gain, allowed)| (gain / allowed).log2().max(least));
        input_bits.or(good_bits.map(|bits| round_bits(RESCALE_NOISE_BITS + bits)))
    };
    for (_, port) in &mut module.args {
        port.bits = bits(port.gain, port.argument_range()).or(port.bits);
    }
    for (op, _) in module.ops.iter_mut().zip(secret).filter(|(_, secret)| *secret) {
        op.notes.bits = bits(op.notes.gain, op.notes.range).or(op.notes.bits);
        op.notes.weight_bits = weight_bits.or(op.notes.weight_bits);
    }
    Ok(())
}

/// Has the decryptor flood each answer, if that is asked for. Encryption's share of the tolerance shrinks with it.
fn note_flooding(module: &mut Module, context: &Context) -> Result<()> {
    let options = &context.options;
    let Some(bits) = options.flood else { return Ok(()) };
    ensure!(options.input_bits.is_none() && options.weight_bits.is_none(),
        Options: "--flood needs to choose the precisions itself"; help: "leave --input-bits and --weight-bits out");
    for (_, port) in module.results.iter_mut().filter(|(_, port)| !port.guard) {
        ensure!(port.tolerance.is_some(), Options: "--flood needs a tolerance"; help: "run --analyze-ranges first");
        port.flooding = Some(bits);
        check_flooding(port)?;
    }
    Ok(())
}

/// Fails if any one value would have to be finer than doubles allow, for the outputs to deviate by at most `allowed`.
fn check_resolutions(module: &Module, allowed: f64) -> Result<()> {
    let check = |gain: Option<f64>, range: Option<Range>| {
        check_resolution(gain.zip(range).map_or(0.0, |(gain, range)| gain * range.magnitude() / allowed))
    };
    module.args.iter().try_for_each(|(_, port)| check(port.gain, port.argument_range()))?;
    // Columns of all sizes may stand side by side until the first weights, into which the ops before them are fused.
    let is_weighted = |op: &&Op| matches!(op.kind.tensor(), Some(TensorOp::MatMul | TensorOp::Conv { .. }));
    let has_units = module.args.iter().any(|(_, port)| port.units.is_some());
    let mut ops = module.ops.iter().skip_while(|op| has_units && !is_weighted(op));
    ops.try_for_each(|op| check(op.notes.gain, op.notes.range).map_err(|error| error.at(&op.loc)))
}

/// Checks what calibration has found against how a kept client scales its inputs, and how it rounds.
fn check_client(module: &Module, client: &KeptClient) -> Result<()> {
    let Interface { inputs, outputs } = Interface::of(module)?;
    for (old, new) in client.inputs.iter().zip(inputs) {
        if let Some((was, is)) = old.magnitude.zip(new.port.range) {
            ensure!(was <= MOST_WIDER * is.magnitude(),
                "it takes values of `{}` as large as {:?}, and the new samples only span {is}", new.name.escape_debug(), was as f32;
                help: "calibrate on samples that are scaled as the client's inputs are");
        }
    }
    for (was, new) in client.tolerances.iter().zip(outputs) {
        let is = new.port.tolerance.unwrap_or(*was);
        ensure!(is >= LEAST_TOLERANCE_SHARE * was,
            "it rounds `{}` for a tolerance of {was:.1e}, which is too coarse for {is:.1e}", new.name.escape_debug();
            help: "leave --max-error out, to keep the client's tolerance");
    }
    Ok(())
}
