//! A compiler and runtime for neural-network inference on encrypted data.
//!
//! [`Program::load`] reads an ONNX model or a `.chet` file. [`Program::compile`] chooses layouts, precisions,
//! encryption parameters and keys. A [`Session`] runs the result under RNS-CKKS, as both client and server.
//! A [`Client`] and a [`Server`] split those two between machines.
//!
//! ```
//! use chet::{CompileOptions, Program, RunOptions, Session};
//!
//! let model = Program::parse(
//!     "func @main(%x: tensor<3, secret>) {
//!        %y = tensor.poly %x {coefficients = [1, 0, 2]}
//!        return %y
//!      }",
//! )?;
//! let program = model.compile(&CompileOptions::new().input_range(-1.0, 1.0).max_error(0.001))?;
//! let session = Session::new(&program, &RunOptions::new())?;
//! let outputs = session.run(&[vec![vec![0.0, 0.5, -1.0]]])?;
//! for (got, wanted) in outputs[0][0].iter().zip([1.0, 1.5, 3.0]) {
//!     assert!((got - wanted).abs() <= 0.001);
//! }
//! # Ok::<(), chet::Error>(())
//! ```
//!
//! Work spreads over the current [rayon](https://docs.rs/rayon) thread pool.

mod arrays;
#[doc(hidden)]
pub mod cli;
mod compile;
mod data;
mod deploy;
mod error;
mod explain;
mod http;
mod inspect;
mod onnx;
mod padding;
mod program;
mod progress;
mod query;
mod reencode;
mod session;
mod summary;

pub use chet_runtime::{Answers, Cause, Refusal};
pub use compile::CompileOptions;
pub use data::Array;
pub use deploy::{Client, EvalKeys, PublicKey, SecretKey, Server};
pub use error::{Error, ErrorKind, Result};
pub use explain::CostModel;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use http::fuzzing::serve_for_fuzzing;
pub use onnx::ImportOptions;
pub use program::{Inputs, Program, TensorInfo};
pub use progress::Progress;
pub use query::Remote;
pub use session::{Backend, RunOptions, Session};
pub use summary::Summary;

/// One row-major tensor for each input of a program, or for each output.
pub type Sample = Vec<Vec<f64>>;
