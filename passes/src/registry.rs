//! The table of passes, and the pipeline that compiles a module.

use chet_dialects::{Module, Stage};
use chet_ir::PassCall;

use crate::context::Pass;
use crate::{generic, hisa, lower, tensor};

/// Every pass.
pub const PASSES: &[Pass] = &[
    tensor::canonicalize::PASS,
    generic::cse::PASS,
    generic::dce::PASS,
    tensor::decompose::PASS,
    tensor::units::PASS,
    tensor::ranges::PASS,
    tensor::approximate::PASS,
    tensor::precision::PASS,
    tensor::layouts::PASS,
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

const TENSOR: &[&str] = &[
    "canonicalize",
    "cse",
    "dce",
    "decompose",
    "scale-columns",
    "analyze-ranges",
    "approximate",
    "assign-precision",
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
    [TENSOR, CIPHER, UNPLACED, KEYLESS][done..].concat().into_iter().map(PassCall::new).collect()
}

/// Whether a pass starts by dropping levels and scales. If such a pass comes first, a `hisa` module whose levels or
/// scales are wrong can be given to it after [`verify_unplaced`](chet_dialects::hisa::verify_unplaced).
pub fn erases_placement(pass: &str) -> bool {
    ["insert-rescale", "select-params"].contains(&pass)
}
