//! The analyses, transforms and lowerings that take a model from `tensor` to `hisa`.
//!
//! [`PASSES`] declares each pass once. [`compile_pipeline`] lists those that a module still needs.
//!
//! Users of CHET want the `chet` crate. This one is its inside, and changes with it.

mod analysis;
pub mod cost;
mod depth;
mod hisa;
mod layout;
mod linear;
mod lower;
mod options;
mod place;
mod precision;
mod registry;
mod transform;

pub use options::{Context, LayoutPolicy, OPTIONS, OptionInfo, Options, RotationKeys, Samples, parse_size};
pub use registry::{PASSES, Pass, PassManager, compile_pipeline, erases_placement};
