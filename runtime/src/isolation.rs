//! Says whether one row of a batch can spoil the others.

use chet_dialects::{Interface, Module, Port};

use crate::overflow::overflow_bound;

/// For a compiled program with a batch: whether every row that the client accepts leaves the others their answers.
pub fn isolates_rows(module: &Module, interface: &Interface) -> Option<bool> {
    let params = module.header.params.as_ref().filter(|_| module.header.lanes() > 1)?;
    // With bootstraps the decryptor refuses a batch in which any row overflows, as that row's errors reach the others.
    let is_contained = |port: &Port| {
        let is_answered = |peak: f64| overflow_bound(port).is_some_and(|bound| peak <= bound);
        port.proved || port.peak.is_some_and(|peak| params.bootstrap.is_none() || is_answered(peak))
    };
    Some(interface.outputs.iter().all(|output| is_contained(&output.port)))
}
