//! Compiles new weights for the client file of an older program, so that its keys go on working.
//!
//! The client file fixes the parameters, the keys, and how the inputs are packed and scaled. That is written into the
//! model's plan, and the ordinary passes honour it. All else is free, as each response brings the new program's own
//! description of its results.

use std::time::Duration;

use chet_dialects::hisa::{KeyTable, served_program};
use chet_dialects::{Endpoint, Interface, KeptClient, KeptInput, Module, Stage};
use chet_ir::{Diagnostic, ErrorKind, Result, bail, ensure, error};
use chet_runtime::{check_params, check_same_interface, check_successor, client_fingerprint, client_module, screen};

use crate::context::{Context, PassManager};
use crate::registry::{PASSES, compile_pipeline};
use crate::tensor;

/// The factors tried, in turn, on the share of the tolerance that approximations may use. The client's primes were
/// fitted to polynomials of certain degrees, and new weights may tip the choice to a lower or a higher one.
const APPROXIMATION_FACTORS: [f64; 5] = [1.0, 0.55, 1.2, 0.75, 0.3];
/// The largest share of the new samples that the client may refuse. Rare rows are refused in any case.
const MOST_REFUSED: f64 = 0.05;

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
    constrain(module, client, context).map_err(unkept)?;
    compile(module, context, after).map_err(unkept)?;
    check_successor(client, module).map_err(unkept)?;
    let own = client_module(module)?;
    let name = served_program(&own).unwrap_or_default();
    context.notice(format!("the client is kept; responses will name this program as {name}"));
    Ok(())
}

fn unkept(error: Diagnostic) -> Diagnostic {
    let help = "compile without --keep-client, and have each client make new keys";
    let error = error.context("cannot keep the client").of(ErrorKind::Compile);
    if error.advice().is_some() { error } else { error.help(help) }
}

/// Writes what the client file has fixed into the model, if the two take the same inputs.
fn constrain(module: &mut Module, client: &Module, context: &Context) -> Result<()> {
    let old = Interface::of(client)?.without_guards();
    check_same_interface(&old, &Interface::of(module)?)?;
    // The samples are encoded already, as the client's checks of ranges see them.
    let mut encoded = old.clone();
    encoded.inputs.iter_mut().for_each(|input| (input.port.one_hot, input.port.whole) = (None, false));
    let refused = screen(&encoded, &context.samples)?;
    let count = context.samples.len();
    if refused.len() as f64 > MOST_REFUSED * count as f64 {
        return Err(error!("it would refuse {} of the {count} new samples", refused.len()).note(&refused[0].message));
    }

    let header = &client.header;
    let Some(params) = header.params.clone() else { bail!("the client file has no parameters") };
    let input = |Endpoint { port, .. }: &Endpoint| {
        let magnitude = port.range.map(|range| range.magnitude());
        Some(KeptInput { packing: port.packing.clone()?, units: port.units.clone(), magnitude })
    };
    let places = client.args.iter().filter_map(|(value, _)| client.ty(*value).place());
    module.header.serves = Some(client_fingerprint(client)?);
    module.header.plan.client = Some(KeptClient {
        slots: header.slots.unwrap_or(1),
        batch: header.batch.unwrap_or(1),
        layout: header.layout.clone(),
        params,
        keys: KeyTable::of(client).listed(),
        efforts: header.efforts.clone(),
        approximation: 1.0,
        inputs: old.inputs.iter().filter_map(input).collect(),
        levels: places.clone().map(|place| place.level).collect(),
        scales: places.map(|place| place.scale).collect(),
        tolerances: old.outputs.iter().map(|output| output.port.tolerance.unwrap_or(0.0)).collect(),
        flooding: old.outputs.iter().filter_map(|output| output.port.flooding).max(),
    });
    if context.options.max_error.is_none() {
        for ((_, port), output) in module.results.iter_mut().zip(&old.outputs) {
            port.tolerance = output.port.tolerance;
            port.magnification = output.port.magnification;
        }
    }
    module.verify()
}

/// Runs the ordinary pipeline. If the client's primes do not hold the polynomials, it is run again for others.
fn compile(module: &mut Module, context: &Context, mut after: impl FnMut(&str, &Module, Duration)) -> Result<()> {
    let model = module.clone();
    let calls = compile_pipeline(module);
    let mut has_polynomials = false;
    let first = PassManager::new(PASSES, &calls, context)?.run(module, |pass, module, time| {
        // That pass checks the samples and the tolerances against the client, which no polynomial would mend.
        has_polynomials |= pass == tensor::precision::PASS.name && !module.header.efforts.is_empty();
        after(pass, module, time);
    });
    let Err(error) = first else { return Ok(()) };
    if !has_polynomials {
        return Err(error);
    }

    let mut quiet = context.quiet();
    quiet.options.accept_error = false;
    let passes = PassManager::new(PASSES, &calls, &quiet)?;
    let had_efforts = model.header.plan.client.as_ref().is_some_and(|client| !client.efforts.is_empty());
    for &factor in &APPROXIMATION_FACTORS[usize::from(!had_efforts)..] {
        context.progress.proceed()?;
        module.clone_from(&model);
        if let Some(client) = &mut module.header.plan.client {
            client.efforts.clear();
            client.approximation = factor;
        }
        if passes.run(module, &mut after).is_ok() {
            return Ok(());
        }
    }
    Err(error.note("polynomials of higher and of lower degrees do not fit either"))
}
