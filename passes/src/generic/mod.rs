//! The passes that work on every dialect.

pub(crate) mod cse;
pub(crate) mod dce;
