//! What noise flooding adds to a program's answers, and what it costs.

use chet_dialects::Interface;

use super::printable;

/// A line of `--explain` for each output that is flooded.
pub(super) fn lines(interface: &Interface) -> String {
    let mut lines = String::new();
    for output in &interface.outputs {
        let Some((bits, deviation)) = output.port.flooding.zip(output.port.flooding_deviation()) else { continue };
        let cost = chet_passes::flooding_cost_bits(&output.port);
        lines += &format!(
            "{:12}`{}` gets noise of deviation {deviation:.1e}, 2^{bits} times encryption's, for {cost:.0} more bits of every scale\n",
            "flooding",
            printable(&output.name)
        );
    }
    lines
}
