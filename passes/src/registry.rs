//! The table of passes, and the pipeline that compiles a module.

use chet_dialects::{Module, Stage};
use chet_ir::PassCall;

use crate::context::Pass;
use crate::{generic, hisa, lower, plan, tensor};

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
    plan::SELECT_BATCH,
    plan::ASSIGN_LAYOUTS,
    lower::to_ctensor::PASS,
    lower::to_hisa::PASS,
    hisa::relin::PASS,
    plan::SEARCH_PRECISION,
    plan::PLACE_BOOTSTRAPS,
    hisa::rescale::PASS,
    plan::SELECT_PARAMS,
    hisa::keys::PASS,
    hisa::expand::PASS,
    hisa::liveness::PASS,
];

/// The passes that compile a model.
const PIPELINE: &[&str] = &[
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
    "lower-to-hisa",
    "cse",
    "dce",
    "place-relin",
    "search-precision",
    "place-bootstraps",
    "select-params",
    "select-rotation-keys",
    "liveness",
];

/// The passes that make a module ready to run under encryption. There are none if it is ready.
pub fn compile_pipeline(module: &Module) -> Vec<PassCall> {
    let header = &module.header;
    let from = |first: &Pass| &PIPELINE[PIPELINE.iter().take_while(|&&name| name != first.name).count()..];
    let passes = match Stage::of(module) {
        Stage::Tensor => from(&tensor::canonicalize::PASS),
        Stage::Cipher => from(&lower::to_hisa::PASS),
        Stage::Hisa if header.params.is_none() => &from(&lower::to_hisa::PASS)[1..],
        Stage::Hisa if header.keys.is_none() => from(&hisa::keys::PASS),
        Stage::Hisa => &[],
    };
    let mut passes = passes.to_vec();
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
