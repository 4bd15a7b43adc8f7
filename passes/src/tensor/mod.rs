//! The passes on `tensor` modules. They run in this order: canonicalize, decompose, units, ranges, approximate,
//! precision and layouts.

pub(crate) mod approximate;
pub(crate) mod canonicalize;
pub(crate) mod decompose;
mod exact;
pub(crate) mod layouts;
pub(crate) mod precision;
pub(crate) mod ranges;
pub(crate) mod rounding;
pub(crate) mod units;

use chet_dialects::Module;

/// Whether a `tensor` module has been through `assign-layouts`, whose notes any new op would lack.
fn has_layouts(module: &Module) -> bool {
    module.args.iter().any(|(_, port)| port.packing.is_some()) && module.header.slots.is_some()
}
