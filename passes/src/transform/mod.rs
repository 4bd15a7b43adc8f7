//! Passes that rewrite a module within its dialect.

pub(crate) mod approximate;
pub(crate) mod canonicalize;
pub(crate) mod cse;
pub(crate) mod dce;
#[cfg(test)]
mod tests;

use chet_dialects::Module;

/// Whether a `tensor` module has been through `assign-layouts`, whose notes any new op would lack.
fn has_layouts(module: &Module) -> bool {
    module.args.iter().any(|(_, port)| port.packing.is_some()) && module.header.slots.is_some()
}
