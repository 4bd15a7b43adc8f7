//! The tools crate.
