//! The table of passes, and the pipeline that compiles a module.

use chet_dialects::{Module, Stage};
use chet_ir::{PassCall, Result};

use crate::context::{Context, Pass, PassManager};
use crate::{batch, generic, hisa, lower, tensor};

/// Every pass.
pub const PASSES: &[Pass] = &[
    tensor::rounding::PASS,
    tensor::canonicalize::PASS,
    generic::cse::PASS,
    generic::dce::PASS,
    tensor::decompose::PASS,
    tensor::units::PASS,
    tensor::ranges::PASS,
    tensor::approximate::PASS,
    tensor::precision::PASS,
    SELECT_BATCH,
    ASSIGN_LAYOUTS,
    lower::to_ctensor::PASS,
    lower::to_hisa::PASS,
    hisa::relin::PASS,
    hisa::precision::PASS,
    hisa::bootstraps::PASS,
    hisa::rescale::PASS,
    hisa::params::PASS,
    hisa::keys::PASS,
    hisa::expand::PASS,
    hisa::liveness::PASS,
];

const SELECT_BATCH: Pass = Pass {
    name: batch::NAME,
    doc: batch::DOC,
    options: &["batch"],
    run: |module, context| batch::select(module, context, compile_roughly),
};

const ASSIGN_LAYOUTS: Pass = Pass {
    name: tensor::layouts::NAME,
    doc: tensor::layouts::DOC,
    options: &["layout", "slots", "batch", "security", "bootstrap", "input-bits", "weight-bits"],
    run: |module, context| tensor::layouts::run(module, context, ring_on_trial),
};

fn ring_on_trial(mut module: Module, context: &Context) -> Option<usize> {
    let names = [lower::to_ctensor::PASS.name].into_iter().chain([CIPHER, UNPLACED].concat());
    let (calls, quiet) = (Vec::from_iter(names.map(PassCall::new)), context.quiet());
    PassManager::new(PASSES, &calls, &quiet).and_then(|passes| passes.run(&mut module, |_, _, _| {})).ok()?;
    module.header.params.map(|params| params.log_n)
}

/// Compiles a module whose precision is assigned, without the search that would refine it.
fn compile_roughly(module: &mut Module, context: &Context) -> Result<()> {
    let calls = compile_pipeline(module).into_iter().skip_while(|call| call.name != ASSIGN_LAYOUTS.name);
    let calls: Vec<_> = calls.filter(|call| call.name != hisa::precision::PASS.name).collect();
    PassManager::new(PASSES, &calls, context)?.run(module, |_, _, _| {})
}

const TENSOR: &[&str] = &[
    "canonicalize",
    "cse",
    "dce",
    "decompose",
    "scale-columns",
    "analyze-ranges",
    "approximate",
    "assign-precision",
    "select-batch",
    "assign-layouts",
    "lower-to-ctensor",
];
const CIPHER: &[&str] = &["lower-to-hisa"];
const UNPLACED: &[&str] = &["cse", "dce", "place-relin", "search-precision", "place-bootstraps", "select-params"];
const KEYLESS: &[&str] = &["select-rotation-keys", "liveness"];

/// The passes that make a module ready to run under encryption. There are none if it is ready.
pub fn compile_pipeline(module: &Module) -> Vec<PassCall> {
    let header = &module.header;
    let done = match Stage::of(module) {
        Stage::Tensor => 0,
        Stage::Cipher => 1,
        Stage::Hisa if header.params.is_none() => 2,
        Stage::Hisa if header.keys.is_none() => 3,
        Stage::Hisa => 4,
    };
    let mut passes = [TENSOR, CIPHER, UNPLACED, KEYLESS][done..].concat();
    let is_fresh = module.args.iter().all(|(_, port)| port.probes.is_none());
    // `approximate` notes all that `analyze-ranges` does.
    if is_fresh && tensor::approximate::has_activations(module) {
        passes.retain(|&pass| pass != tensor::ranges::PASS.name);
    }
    if tensor::rounding::has_rounding(module) {
        passes.insert(0, tensor::rounding::PASS.name);
    }
    passes.into_iter().map(PassCall::new).collect()
}

/// Whether a pass starts by dropping levels and scales. If such a pass comes first, a `hisa` module whose levels or
/// scales are wrong can be given to it after [`verify_unplaced`](chet_dialects::hisa::verify_unplaced).
pub fn erases_placement(pass: &str) -> bool {
    ["insert-rescale", "select-params"].contains(&pass)
}
