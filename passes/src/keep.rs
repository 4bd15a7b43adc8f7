//! Compiles new weights for the client file of an older program, so that its keys go on working.
//!
//! The client file fixes the parameters, the keys, and how the inputs are packed and scaled. All else is free, as each
//! response brings the new program's own description of its results.

use std::time::{Duration, Instant};

use chet_dialects::ctensor::Layout;
use chet_dialects::hisa::{KeyTable, served_program};
use chet_dialects::tensor::TensorOp;
use chet_dialects::{Interface, Module, Stage};
use chet_ir::{Diagnostic, ErrorKind, PassCall, Result, bail, ensure, error};
use chet_runtime::{check_params, check_same_interface, check_successor, client_fingerprint, client_module, screen};

use crate::context::{Context, PassManager};
use crate::hisa::kept::{self, Given};
use crate::options::{Batch, Bootstrapping};
use crate::registry::{PASSES, compile_pipeline};
use crate::{hisa, tensor};

/// The factors tried, in turn, on the share of the tolerance that approximations may use. The client's primes were
/// fitted to polynomials of certain degrees, and new weights may tip the choice to a lower or a higher one.
const LEEWAYS: [f64; 5] = [1.0, 0.55, 1.2, 0.75, 0.3];
/// The client rounds to a step near a sixteenth of its own tolerance, so a new one cannot be less than this share.
const LEAST_TOLERANCE_SHARE: f64 = 0.5;
/// The largest share of the new samples that the client may refuse. Rare rows are refused in any case.
const MOST_REFUSED: f64 = 0.05;
/// The client's inputs may be this many times larger than the new samples before they count as scaled otherwise.
const MOST_WIDER: f64 = 16.0;

/// Compiles a model so that `client`, and all keys made from it, go on working. `client` may also be the older program.
///
/// `after` sees each pass as for [`PassManager::run`].
pub fn compile_for_client(
    module: &mut Module,
    client: &Module,
    context: &Context,
    after: impl FnMut(&str, &Module, Duration),
) -> Result<()> {
    ensure!(Stage::of(module) == Stage::Tensor, Options: "--keep-client needs the model itself, and this program has its layouts already";
        help: "give the .onnx file, or a .chet file in the tensor dialect");
    let emitted = served_program(client).is_none().then(|| client_module(client)).transpose()?;
    let client = emitted.as_ref().unwrap_or(client);
    check_params(client)?;
    let context = adopt(module, client, context).map_err(unkept)?;
    compile(module, client, &context, after)?;
    module.header.serves = Some(client_fingerprint(client)?);
    check_successor(client, module).map_err(unkept)?;
    let own = client_module(module)?;
    context.notice(format!(
        "the client is kept; responses will name this program as {}",
        served_program(&own).unwrap_or_default()
    ));
    Ok(())
}

fn unkept(error: Diagnostic) -> Diagnostic {
    let help = "compile without --keep-client, and have each client make new keys";
    let error = error.context("cannot keep the client").of(ErrorKind::Compile);
    if error.advice().is_some() { error } else { error.help(help) }
}

/// Takes over what the client file has decided, and refuses options that ask for something else.
fn adopt(module: &mut Module, client: &Module, context: &Context) -> Result<Context> {
    let (header, old) = (&client.header, Interface::of(client)?);
    check_same_interface(&old, &Interface::of(module)?)?;
    // The samples are encoded already, as the client's checks of ranges see them.
    let mut encoded = old.clone();
    encoded.inputs.iter_mut().for_each(|input| (input.port.one_hot, input.port.whole) = (None, false));
    let refused = screen(&encoded, &context.samples)?;
    if refused.len() as f64 > MOST_REFUSED * context.samples.len() as f64 {
        let count = context.samples.len();
        return Err(error!("it would refuse {} of the {count} new samples", refused.len()).note(&refused[0].message));
    }

    let mut context = context.clone();
    let options = &mut context.options;
    let batch = header.batch.unwrap_or(1);
    let security = header.params.as_ref().map_or(0, |params| params.security);
    let conflicts = [
        ("--batch", matches!(options.batch, Some(Batch::Of(asked)) if asked != batch), batch),
        ("--slots", options.slots.is_some() && options.slots != header.slots, header.slots.unwrap_or(1)),
        ("--security", options.security.is_some_and(|asked| asked > security), security),
    ];
    if let Some((flag, _, own)) = conflicts.into_iter().find(|(_, differs, _)| *differs) {
        bail!("it was made with {flag} {own}"; help: "leave {flag} out");
    }
    options.batch = Some(Batch::Of(batch));
    options.slots = header.slots;
    options.security = Some(security);
    options.flood = options.flood.max(old.outputs.iter().filter_map(|output| output.port.flooding).max());
    options.layout = header.layout.as_deref().and_then(|policy| policy.parse().ok()).unwrap_or_default();
    if header.params.as_ref().is_some_and(|params| params.bootstrap.is_none()) {
        options.bootstrap = Bootstrapping::Never;
    }
    let packings = old.inputs.iter().filter_map(|input| input.port.packing.as_ref());
    context.input_layouts = packings.map(|packing| Layout::clone(&packing.layout)).collect();
    context.input_units = old.inputs.iter().map(|input| input.port.units.clone()).collect();
    for ((_, port), output) in module.results.iter_mut().zip(&old.outputs) {
        if context.options.max_error.is_none() {
            (port.tolerance, port.magnification) = (output.port.tolerance, output.port.magnification);
        }
    }
    Ok(context)
}

/// Checks what calibration has found against what the client accepts, and how it rounds.
fn check_calibration(module: &Module, client: &Module) -> Result<()> {
    let (old, new) = (Interface::of(client)?, Interface::of(module)?);
    for (old, new) in old.inputs.iter().zip(&new.inputs) {
        if let Some((was, is)) = old.port.range.zip(new.port.range) {
            ensure!(was.magnitude() <= MOST_WIDER * is.magnitude(),
                "it takes values of `{}` from {was}, and the new samples only span {is}", old.name.escape_debug();
                help: "calibrate on samples that are scaled as the client's inputs are");
        }
    }
    for (old, new) in old.without_guards().outputs.iter().zip(&new.outputs) {
        if let Some((was, is)) = old.port.tolerance.zip(new.port.tolerance) {
            ensure!(is >= LEAST_TOLERANCE_SHARE * was,
                "it rounds `{}` for a tolerance of {was:.1e}, which is too coarse for {is:.1e}", old.name.escape_debug();
                help: "leave --max-error out, to keep the client's tolerance");
        }
    }
    Ok(())
}

/// Splits the calls before the first of this pass.
fn split<'a>(calls: &'a [PassCall], pass: &str) -> (&'a [PassCall], &'a [PassCall]) {
    calls.split_at(calls.iter().position(|call| call.name == pass).unwrap_or(calls.len()))
}

/// Runs `approximate` as if each tolerance were `leeway` times as large. Encryption has what is really left.
fn approximate(
    module: &mut Module,
    leeway: f64,
    context: &Context,
    after: impl FnMut(&str, &Module, Duration),
) -> Result<()> {
    let mut context = if leeway == 1.0 { context.clone() } else { context.quiet() };
    context.options.max_error = context.options.max_error.filter(|_| leeway == 1.0);
    context.options.accept_error &= leeway == 1.0;
    let asked: Vec<_> = module.results.iter().map(|(_, port)| port.tolerance).collect();
    module.results.iter_mut().for_each(|(_, port)| port.tolerance = port.tolerance.map(|own| own * leeway));
    PassManager::new(PASSES, &[PassCall::new(tensor::approximate::PASS.name)], &context)?.run(module, after)?;
    if leeway != 1.0 {
        module.results.iter_mut().zip(asked).for_each(|((_, port), asked)| port.tolerance = asked);
    }
    Ok(())
}

fn compile(
    module: &mut Module,
    client: &Module,
    context: &Context,
    mut after: impl FnMut(&str, &Module, Duration),
) -> Result<()> {
    let calls = compile_pipeline(module);
    let (analysis, rest) = split(&calls, tensor::approximate::PASS.name);
    let (lowering, _) = split(rest.get(1..).unwrap_or_default(), hisa::precision::PASS.name);
    PassManager::new(PASSES, analysis, context)?.run(module, &mut after)?;
    check_calibration(module, client).map_err(unkept)?;

    let Some(params) = &client.header.params else { bail!("the client file has no parameters") };
    let arguments = client.args.iter().filter_map(|(value, _)| client.ty(*value).place()).collect();
    let given = Given { params, keys: &KeyTable::of(client), arguments };
    let approximates = module.ops.iter().any(|op| matches!(op.kind.tensor(), Some(TensorOp::Activation { .. })));
    let mut first_error = None;
    // The polynomials that the primes were fitted to are tried first.
    let mut alike = context.clone();
    alike.efforts.clone_from(&client.header.efforts);
    let first = (approximates && !alike.efforts.is_empty()).then_some((1.0, &alike));
    let leeways = &LEEWAYS[..if approximates { LEEWAYS.len() } else { 1 }];
    for (leeway, context) in first.into_iter().chain(leeways.iter().map(|&leeway| (leeway, context))) {
        let (mut trial, start) = (module.clone(), Instant::now());
        let fitted = approximate(&mut trial, leeway, context, &mut after)
            .and_then(|()| PassManager::new(PASSES, lowering, context)?.run(&mut trial, &mut after))
            .and_then(|()| kept::fit(&mut trial, &given, context));
        match fitted {
            Ok(()) => {
                *module = trial;
                after("keep-client", module, start.elapsed());
                return PassManager::new(PASSES, &[PassCall::new(hisa::liveness::PASS.name)], context)?
                    .run(module, after);
            }
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    first_error.map_or(Ok(()), |error| Err(unkept(error)))
}
