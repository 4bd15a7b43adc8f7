//! Where the time of evaluations goes.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::action::Step;

/// The time of a group of instructions.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Timing {
    /// The layer or the kind of instruction. Instructions that belong to no layer have an empty name.
    pub name: String,
    /// The instructions in the group.
    pub count: usize,
    /// Their seconds in one evaluation, on average.
    pub seconds: f64,
}

/// Time by layer and by kind of instruction, each in the order of the program.
///
/// Instructions that run at once each count in full. A rescale that is merged into the instruction before it counts there.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Timings {
    /// By layer.
    pub layers: Vec<Timing>,
    /// By kind of instruction.
    pub instructions: Vec<Timing>,
}

/// The nanoseconds spent on each step.
pub(crate) struct Stopwatch(Vec<AtomicU64>);

impl Stopwatch {
    pub(super) fn new(steps: &[Step]) -> Self {
        Self(steps.iter().map(|_| AtomicU64::new(0)).collect())
    }

    pub(super) fn add(&self, step: usize, time: Duration) {
        self.0[step].fetch_add(time.as_nanos() as u64, Ordering::Relaxed);
    }

    pub(super) fn timings(&self, steps: &[Step], evaluations: usize) -> Timings {
        let grouped = |name: fn(&Step) -> &str| {
            let (mut groups, mut known) = (Vec::new(), HashMap::new());
            for (step, nanoseconds) in steps.iter().zip(&self.0) {
                let at = *known.entry(name(step)).or_insert_with(|| {
                    groups.push(Timing { name: name(step).into(), count: 0, seconds: 0.0 });
                    groups.len() - 1
                });
                groups[at].count += 1;
                groups[at].seconds += nanoseconds.load(Ordering::Relaxed) as f64 * 1e-9 / evaluations.max(1) as f64;
            }
            groups
        };
        Timings {
            layers: grouped(|step| step.loc.layer.as_deref().unwrap_or("")),
            instructions: grouped(|step| step.name),
        }
    }
}
