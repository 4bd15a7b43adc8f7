//! Following long work, and cancelling it.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use chet_ir::{Result, ensure};

/// A task is reported at most about this often, since its steps can be far shorter than drawing a bar.
const REPORTS: u64 = 1000;

type Report = dyn Fn(&str, u64, u64) + Send + Sync;

/// Hears how far long work has come, and can cancel it. The default does neither.
#[derive(Clone, Default)]
pub struct Progress {
    report: Option<Arc<Report>>,
    cancelled: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
}

impl Progress {
    /// `report(task, done, total)` is called from any thread. Each task that succeeds ends with `done == total`.
    pub fn new(report: impl Fn(&str, u64, u64) + Send + Sync + 'static) -> Self {
        Self { report: Some(Arc::new(report)), cancelled: None }
    }

    /// Makes the work fail soon after `cancelled` returns true. It is asked from any thread, after each instruction,
    /// key or weight.
    #[must_use]
    pub fn cancel_when(self, cancelled: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { cancelled: Some(Arc::new(cancelled)), ..self }
    }

    /// Tells the listener, if there is one.
    pub fn report(&self, task: &str, done: u64, total: u64) {
        self.report.iter().filter(|_| total > 0).for_each(|report| report(task, done, total));
    }

    /// Fails if the work has been cancelled.
    pub fn proceed(&self) -> Result<()> {
        ensure!(!self.cancelled.as_ref().is_some_and(|cancelled| cancelled()), Cancelled: "the work was cancelled");
        Ok(())
    }

    /// Starts a task, and returns the function that counts work done on it. That fails once the work is cancelled.
    pub(crate) fn start(&self, task: &'static str, total: u64) -> impl Fn(u64) -> Result<()> + Send + Sync + use<> {
        self.report(task, 0, total);
        let progress = self.clone();
        let stride = total.div_ceil(REPORTS).max(1);
        let done = AtomicU64::new(0);
        let reported = Mutex::new(0);
        move |amount| {
            if progress.report.is_some() {
                let before = done.fetch_add(amount, Ordering::Relaxed);
                let now = before + amount;
                if now == total || now / stride > before / stride {
                    // Threads may get here out of turn, and a count never goes back.
                    let mut reported = reported.lock().unwrap_or_else(PoisonError::into_inner);
                    if now > *reported {
                        *reported = now;
                        progress.report(task, now, total);
                    }
                }
            }
            progress.proceed()
        }
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Progress").finish_non_exhaustive()
    }
}
