//! The planner, which makes the choices that depend on each other, and the five passes that call on it.
//!
//! It stands above the transforms, and tries them on copies of the module. What it chooses goes into the module:
//! layouts as notes on the ops, and the rest as the header's `plan`. A pass asks only for what is still open there.
//!
//! | Module | Chooses | By trying |
//! |---|---|---|
//! | `batch` | The samples in an evaluation | `ring` and `circuit` for each size |
//! | `ring` | The ring, the slots and the layouts | The layout search in each ring, and `precision` where a ring is tight |
//! | `precision` | One shift of all scales | `circuit` at each shift, on the noise backend |
//! | `kept` | The scales and cuts, where a kept client has fixed the parameters | The same |
//! | `circuit` | Whether to bootstrap | `cuts`, and `params` without any |
//! | `cuts` | The tensors to bootstrap | `params` for each set |
//! | `params` | The primes, the digits and the tiers | A placement over each chain |

mod batch;
mod circuit;
mod cuts;
mod kept;
mod params;
mod precision;
mod proof;
mod raise;
mod ring;
mod trial;

use chet_dialects::{CircuitPlan, Module, Stage};
use chet_ir::{Result, bail, ensure};

use crate::context::{Context, Pass};
use crate::hisa::levels::Levels;
use crate::hisa::prepare::unplace;
use crate::hisa::probes::Probes;
use crate::hisa::{bootstraps, place};
use crate::options::Batch;

pub(crate) const SELECT_BATCH: Pass = Pass {
    name: "select-batch",
    doc: "With `--batch auto`, notes the batch with the most samples a second whose keys, weights and ciphertexts fit \
          this machine's memory, and the layouts for it. It compiles each size as far as its keys to price it.",
    options: &["batch"],
    run: select_batch,
};

fn select_batch(module: &mut Module, context: &Context) -> Result<()> {
    if let (Stage::Tensor, Some(Batch::Auto { samples })) = (Stage::of(module), context.options.batch) {
        *module = batch::choose(module, samples, context)?;
    }
    Ok(())
}

pub(crate) const ASSIGN_LAYOUTS: Pass = Pass {
    name: "assign-layouts",
    doc: "Notes each layer's layout and kernel. It also plans the ring and the slots, fuses neighbouring linear ops, \
          selects padding, inserts conversions where layouts must agree, and packs a result that is spread thin.",
    options: &["layout", "slots", "batch", "security", "bootstrap", "input-bits", "weight-bits"],
    run: assign_layouts,
};

fn assign_layouts(module: &mut Module, context: &Context) -> Result<()> {
    if Stage::of(module) != Stage::Tensor {
        return Ok(());
    }
    let options = &context.options;
    let header = &mut module.header;
    let is_planned = header.plan.ring.is_some()
        && header.layout.as_deref() == Some(options.layout.word())
        && options.slots.is_none_or(|slots| header.slots == Some(slots));
    let batch = match (options.batch, header.batch) {
        (Some(Batch::Auto { .. }), None) => bail!("no batch is chosen yet"; help: "run --select-batch first"),
        (Some(Batch::Auto { .. }), Some(_)) if is_planned => {
            header.batch.take_if(|batch| *batch == 1);
            return Ok(());
        }
        (Some(Batch::Of(batch)), _) => batch,
        (_, noted) => noted.unwrap_or(1),
    };
    *module = ring::choose(module, batch, context)?;
    Ok(())
}

pub(crate) const SEARCH_PRECISION: Pass = Pass {
    name: "search-precision",
    doc: "Finds the least scales that meet the tolerance, and plans the bootstraps and the parameters for them. It runs \
          the hardest samples on the noise backend, and moves all noted scales together until the error fits with a \
          margin. A linear program's error is then proved for every input that the client accepts.",
    options: &["max-error", "input-range", "input-bits", "weight-bits", "security", "bootstrap"],
    run: search_precision,
};

fn search_precision(module: &mut Module, context: &Context) -> Result<()> {
    unplace(module, SEARCH_PRECISION.name)?;
    let plan = match (Probes::take(module, context)?, module.header.plan.client.clone()) {
        (Some(probes), Some(client)) => kept::plan(module, &client, &probes, context)?,
        (Some(probes), None) => precision::plan(module, &probes, context)?,
        (None, Some(_)) if module.header.plan.circuit.is_none() => {
            bail!("the error cannot be promised without samples"; help: "give --calibrate")
        }
        (None, _) => {
            let Some(error) = context.options.max_error else { return Ok(()) };
            bail!("an error of at most {error} cannot be promised without samples"; help: "give --calibrate, or --input-bits and --weight-bits");
        }
    };
    *module = circuit::shifted(module, plan.shift, context);
    module.header.plan.circuit = Some(CircuitPlan { shift: 0.0, ..plan });
    Ok(())
}

pub(crate) const PLACE_BOOTSTRAPS: Pass = Pass {
    name: "place-bootstraps",
    doc: "Bootstraps the tensors that the plan names. Without a plan, it takes those that give the least predicted time, \
          if the circuit is too deep for one modulus or is faster so. It cuts only at values with a noted `range`, and \
          adds none to a module that has bootstraps. A module that it cuts comes out unplaced, with a guard that checks \
          each result against its operand.",
    options: &["bootstrap", "input-bits", "weight-bits", "security"],
    run: place_bootstraps,
};

fn place_bootstraps(module: &mut Module, context: &Context) -> Result<()> {
    let mut unplaced = module.clone();
    let was_placed = unplace(&mut unplaced, PLACE_BOOTSTRAPS.name)?.is_some();
    let mut plan = circuit::take_current(&mut unplaced, context).filter(|plan| plan.shift == 0.0);
    if plan.is_none() && circuit::may_cut(&unplaced, &Levels::of(&unplaced, &context.options)?, context) {
        // Where no cuts help, it is for `select-params` to refuse.
        plan = circuit::choose(&unplaced, context)?.map(|choice| choice.plan);
    }
    if was_placed && plan.as_ref().is_none_or(|plan| plan.cuts.is_empty()) {
        return Ok(());
    }
    *module = unplaced;
    module.header.plan.circuit = plan;
    bootstraps::apply(module, &context.options)
}

pub(crate) const SELECT_PARAMS: Pass = Pass {
    name: "select-params",
    doc: "Places rescales, levels and scales under the plan's parameters. Without a plan, it takes the smallest secure \
          ring that holds the circuit, primes fitted to its layers, and the fastest key-switching digits for each tier of \
          levels. With bootstraps, each prime is fitted to all stretches, and each op runs at the lowest level that it can.",
    options: &["input-bits", "weight-bits", "security"],
    run: select_params,
};

fn select_params(module: &mut Module, context: &Context) -> Result<()> {
    let old = unplace(module, SELECT_PARAMS.name)?;
    let mut context = context.clone();
    context.options.security = context.options.security.or(old.map(|params| params.security));
    let planned = circuit::take_current(module, &context).filter(|plan| plan.shift == 0.0 && plan.cuts.is_empty());
    let (params, rescaling) = match (planned, &module.header.plan.client) {
        (Some(plan), _) => (plan.params, plan.rescaling),
        (None, Some(client)) => (client.params.clone(), None),
        (None, None) => {
            let choice = params::choose(module, &Levels::of(module, &context.options)?, &context)?;
            let plan = choice.map_or_else(|| circuit::refuse(module, &context), Ok)?.plan;
            (plan.params, plan.rescaling)
        }
    };
    let is_ideal = params.bootstrap.is_none() && module.ops.iter().any(|op| op.kind.is_bootstrap());
    ensure!(place::apply(module, params, rescaling, &context.options)?, "the `params` in the plan do not hold the circuit";
        help: "take `circuit` out of the module's `plan`, to have others chosen");
    if is_ideal {
        context.notice(
            "only the plain and noise backends run these bootstraps: under encryption each needs 128-bit security, and \
             a `range` or samples to measure one on"
                .into(),
        );
    }
    Ok(())
}
