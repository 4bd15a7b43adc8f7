//! The two lowerings.

pub(crate) mod guards;
pub(crate) mod to_ctensor;
pub(crate) mod to_hisa;
