//! The analyses, transforms and lowerings that take a model from `tensor` to `hisa`.
//!
//! [`PASSES`] declares each pass once. [`compile_pipeline`] lists those that a module still needs.
//!
//! Each module uses only those above it in this table, and a test holds that.
//!
//! | Module | Job |
//! |---|---|
//! | `model` | Predicts time, noise and depth. |
//! | `options` | What a user may ask for. |
//! | `context` | All that a pass may read beside its module. |
//! | `linear` | Matrices between layouts, and their diagonals. |
//! | `kernels` | The ways to compute an op under encryption, each with its price and its instructions. |
//! | `calibrate` | What the samples show. |
//! | `generic` | The passes for every dialect. |
//! | `tensor` | The passes on `tensor`, and the search for layouts in one ring. |
//! | `lower` | From `tensor` to `ctensor`, and on to `hisa`. |
//! | `hisa` | The passes on instructions: levels, scales, parameters and keys. |
//! | `plan` | Makes the choices that depend on each other, by trying them on copies of the module. |
//! | `registry` | The table of passes, and the pipeline. |
//! | `keep` | Writes what an older client file fixes into a model's plan. |
//! | `microbench` | Measures the rates of the cost model. |
//!
//! Tests that run passes are in `tests/`. As unit tests they would compile the whole crate a second time.
//!
//! Users of CHET want the `chet` crate. This one is its inside, and changes with it.

mod calibrate;
mod context;
mod generic;
mod hisa;
mod keep;
mod kernels;
mod linear;
mod lower;
mod microbench;
mod model;
mod options;
mod plan;
mod registry;
mod tensor;

pub use calibrate::calibration_sample_count;
pub use context::{Context, Pass, PassManager, Samples};
pub use keep::compile_for_client;
pub use model::noise::flooding_cost_bits;
pub use options::{Batch, Bootstrapping, LayoutPolicy, OPTIONS, OptionInfo, Options, RotationKeys, parse_size};
pub use registry::{PASSES, compile_pipeline, erases_placement};
pub use tensor::approximate::hardest_rows;

/// Predicts the time of instructions on one thread, from counts of the backend's inner loops.
pub mod cost {
    pub use crate::microbench::measure;
    pub use crate::model::cost::CostModel;
    pub use crate::model::steps::predict;
}
