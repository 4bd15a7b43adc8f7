//! The tables of `--profile`.

use chet_runtime::{Timing, Timings};

use super::table::Table;
use super::{NO_LAYER, Seconds};

fn table(headings: &[&'static str], timings: &[Timing]) -> Table {
    let total = timings.iter().map(|timing| timing.seconds).sum::<f64>().max(f64::MIN_POSITIVE);
    let row = |Timing { name, count, seconds, .. }: &Timing| {
        let name = if name.is_empty() { NO_LAYER } else { name };
        vec![name.into(), count.to_string(), Seconds(*seconds).to_string(), format!("{:.1}%", 100.0 * seconds / total)]
    };
    Table { headings: headings.into(), words: 1, rows: timings.iter().map(row).collect() }
}

/// The time of one evaluation, by layer and by kind of instruction.
pub(crate) fn profile(timings: &Timings) -> String {
    let layers = table(&["layer", "instructions", "time", "share"], &timings.layers);
    format!("{layers}\n{}", table(&["instruction", "count", "time", "share"], &timings.instructions))
}
