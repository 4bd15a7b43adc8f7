//! A compiler and runtime for neural-network inference on encrypted data.

#[doc(hidden)]
pub mod cli;
pub mod data;
pub mod onnx;
