//! The table of passes, and the pipeline that compiles a module.

use chet_dialects::{Chet, Module, Stage};
use chet_ir::PassCall;

use crate::Context;
use crate::{hisa, layout, lower, place, precision};

/// A pass's declaration.
pub type Pass = chet_ir::Pass<Chet, Context>;
/// A checked pipeline.
pub type PassManager<'a> = chet_ir::PassManager<'a, Chet, Context>;

/// Every pass.
pub const PASSES: &[Pass] = &[
    // tensor
    crate::transform::canonicalize::PASS,
    crate::transform::cse::PASS,
    crate::transform::dce::PASS,
    crate::analysis::ranges::PASS,
    crate::transform::approximate::PASS,
    // lowering
    Pass {
        name: "assign-precision",
        doc: "Notes the least scale of each value. The tolerance is shared out by the gains that analyze-ranges \
              found, unless the precisions are fixed.",
        options: &["input-bits", "weight-bits"],
        run: precision::assign,
    },
    Pass {
        name: "assign-layouts",
        doc: "Notes each layer's layout and kernel. It also chooses the slots, fuses neighbouring linear ops, \
              selects padding, and inserts conversions where layouts must agree.",
        options: &["layout", "slots", "batch", "security"],
        run: layout::run,
    },
    Pass {
        name: "lower-to-ctensor",
        doc: "Lowers tensor to ctensor, by the layouts that are noted.",
        options: &[],
        run: lower::to_ctensor::run,
    },
    Pass {
        name: "lower-to-hisa",
        doc: "Lowers ctensor to hisa, through each op's kernel. The result has no levels or scales yet.",
        options: &["security"],
        run: lower::to_hisa::run,
    },
    // hisa
    Pass {
        name: "place-relin",
        doc: "Relinearises products as late as possible. A sum of products then needs one key switch.",
        options: &[],
        run: hisa::relin::run,
    },
    Pass {
        name: "search-precision",
        doc: "Finds the least scales that meet the tolerance. It runs the hardest samples on the noise backend, \
              and moves all noted scales together until the error fits with a margin.",
        options: &["max-error", "input-range", "input-bits", "weight-bits", "security"],
        run: place::search::run,
    },
    Pass {
        name: "insert-rescale",
        doc: "Places rescales, levels and scales, over any that were there. It keeps the module's parameters. A \
              module without any gets base HEAAN's power-of-two modulus, which the plain and noise backends run.",
        options: &["input-bits", "weight-bits", "security"],
        run: place::insert_rescale,
    },
    Pass {
        name: "select-params",
        doc: "Chooses secure parameters, and places rescales, levels and scales for them. It takes the smallest \
              ring that holds the circuit, primes fitted to its layers, and the fastest key-switching digits.",
        options: &["input-bits", "weight-bits", "security"],
        run: place::select_params,
    },
    Pass {
        name: "select-rotation-keys",
        doc: "Lists the evaluation keys, each at the highest level that uses it. Rotations left without a key are \
              composed from others.",
        options: &["rotation-keys", "key-budget"],
        run: hisa::keys::run,
    },
    Pass {
        name: "expand-fused",
        doc: "Writes each instruction of the Fused profile in the paper's own.",
        options: &[],
        run: hisa::expand::run,
    },
    Pass {
        name: "liveness",
        doc: "Introduces the Assign forms, copy and free. An instruction works in place on an operand that dies \
              there, and every other handle is freed after its last use.",
        options: &[],
        run: hisa::liveness::run,
    },
];

const TENSOR: &[&str] = &[
    "canonicalize",
    "cse",
    "dce",
    "analyze-ranges",
    "approximate",
    "assign-precision",
    "assign-layouts",
    "lower-to-ctensor",
];
const CIPHER: &[&str] = &["lower-to-hisa"];
const UNPLACED: &[&str] = &["cse", "dce", "place-relin", "search-precision", "select-params"];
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
