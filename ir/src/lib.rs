//! The ir crate.
