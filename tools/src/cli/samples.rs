//! What the tools say and do about the samples of a file: those that are refused, and those that are many.

use chet_runtime::{Refusal, report_refusals};
use clap::Args;
use serde_json::{Map, Value, json};

use super::{Stop, terminal};

/// From this many evaluations of one sample each, batches would save more time than compiling again takes.
const MANY_SAMPLES: usize = 100;

#[derive(Args)]
pub(super) struct Refusals {
    /// Answers the other samples when some are refused. Those keep their place, as NaN, or as -1 in an integer output
    /// of which that is no class.
    #[arg(long)]
    pub keep_going: bool,
}

impl Refusals {
    /// Without `--keep-going`, fails if any of `count` samples is refused.
    pub(super) fn check(&self, refused: &[Refusal], count: usize) -> Result<(), Stop> {
        match report_refusals(refused, count).filter(|_| !self.keep_going) {
            Some(report) if refused.len() < count => Err(report.note("--keep-going answers the other samples").into()),
            Some(report) => Err(report.into()),
            None => Ok(()),
        }
    }
}

/// Names the refused samples, and then writes the results. It fails if no sample is answered.
pub(super) fn conclude(
    refused: &[Refusal],
    count: usize,
    write: impl FnOnce() -> Result<(), Stop>,
) -> Result<(), Stop> {
    match report_refusals(refused, count) {
        Some(report) if refused.len() == count => {
            terminal::error(report);
            write().and(Err(Stop::Reported))
        }
        Some(report) => {
            terminal::note(report);
            write()
        }
        None => write(),
    }
}

/// The fields of a report that list the refused samples.
pub(super) fn figures(refused: &[Refusal]) -> Map<String, Value> {
    let numbers = refused.iter().map(|refusal| refusal.sample).collect();
    let told = |refusal: &Refusal| json!({"sample": refusal.sample, "cause": refusal.cause.word(), "message": refusal.message});
    Map::from_iter([("refused".into(), numbers), ("refusals".into(), refused.iter().map(told).collect())])
}

/// Suggests batches where a program without them is given many samples.
pub(super) fn suggest_batch(batch: usize, count: usize) {
    if batch == 1 && count >= MANY_SAMPLES {
        terminal::note(format_args!(
            "each of these {count} samples takes an evaluation of its own; compiled with `--batch auto`, many would share one"
        ));
    }
}
