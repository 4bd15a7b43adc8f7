//! Which kind of bound the error of a program has.

use chet_dialects::Interface;

/// A line for `--explain`, unless no output has a tolerance.
pub(super) fn line(interface: &Interface) -> String {
    let mut ports = interface.outputs.iter().map(|output| &output.port).filter(|port| !port.guard);
    let kind = if ports.clone().all(|port| port.tolerance.is_none()) {
        return String::new();
    } else if ports.all(|port| port.proved) {
        "proved for every input that the client accepts"
    } else {
        "measured, with margins: it holds for inputs like the samples"
    };
    format!("{:12}{kind}\n", "error bound")
}
