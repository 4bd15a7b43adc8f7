//! What the promise of a program covers: which inputs its error holds for, and what a bad row costs.

use chet_dialects::hisa::served_program;
use chet_dialects::{Interface, Module};
use chet_runtime::isolates_rows;

fn error_bound(interface: &Interface) -> Option<&'static str> {
    let ports = || interface.outputs.iter().map(|output| &output.port).filter(|port| !port.guard);
    ports().find(|port| port.tolerance.is_some())?;
    Some(if ports().all(|port| port.proved) {
        "proved for every input that the client accepts"
    } else if ports().all(|port| port.bounded) {
        "bounded: it holds even if every element of every activation has its worst error at once"
    } else if ports().any(|port| port.approximation_error.is_some()) {
        "measured, with margins: it holds for inputs like the samples, and their flat, faint and repeated forms"
    } else {
        "measured, with margins: it holds for inputs like the samples"
    })
}

fn bad_row(module: &Module, interface: &Interface) -> Option<&'static str> {
    // A client file does not say.
    let is_isolated = isolates_rows(module, interface).filter(|_| served_program(module).is_none())?;
    Some(if is_isolated { "costs only its own answer" } else { "can cost its whole batch" })
}

/// The lines for `--explain`.
pub(super) fn lines(module: &Module, interface: &Interface) -> String {
    let lines = [("error bound", error_bound(interface)), ("a bad row", bad_row(module, interface))];
    lines.into_iter().filter_map(|(label, text)| Some(format!("{label:12}{}\n", text?))).collect()
}
