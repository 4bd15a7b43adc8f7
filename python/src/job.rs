//! Runs long work on other threads, while the calling one shows progress and watches for Ctrl-C.
//!
//! Each call gets a pool of its own. A pool that outlived the call would be left without threads by `fork`, which is how
//! `multiprocessing` starts its workers.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use chet::{ErrorKind, Progress};
use pyo3::prelude::*;

use crate::failure::{Failure, Outcome};

/// How often Python gets to handle signals and draw.
const TICK: Duration = Duration::from_millis(100);
/// What a tool's main thread has, on which the same work is tested.
const STACK_BYTES: usize = 8 << 20;

/// Zero is one for each core.
static THREADS: AtomicUsize = AtomicUsize::new(0);

#[pyfunction]
pub fn set_threads(count: usize) {
    THREADS.store(count, Ordering::Relaxed);
}

#[derive(Default)]
struct Job {
    cancelled: AtomicBool,
    /// The last task heard of, how much of it is done, and its total.
    latest: Mutex<Option<(String, u64, u64)>>,
}

thread_local! {
    /// The job whose pool this thread is in.
    static JOB: OnceCell<Arc<Job>> = const { OnceCell::new() };
}

/// Reports to whichever job is doing the work, so one object can serve several calls at once.
pub fn progress() -> Progress {
    let report = |task: &str, done, total| {
        if let Some(job) = JOB.with(|job| job.get().cloned()) {
            *job.latest.lock().unwrap_or_else(PoisonError::into_inner) = Some((task.into(), done, total));
        }
    };
    Progress::new(report)
        .cancel_when(|| JOB.with(|job| job.get().is_some_and(|job| job.cancelled.load(Ordering::Relaxed))))
}

/// Does `work` without the GIL. On Ctrl-C it returns at once, and the work ends at its next step.
pub fn run<T: Send + 'static>(py: Python<'_>, work: impl FnOnce() -> Outcome<T> + Send + 'static) -> PyResult<T> {
    let job = Arc::new(Job::default());
    let (sender, mut receiver) = mpsc::channel();
    let bar = py.import("chet._progress")?.call_method0("Bar")?;
    pool(job.clone())?.spawn(move || {
        // After a panic nothing is sent, which the receiver sees.
        if let Ok(outcome) = catch_unwind(AssertUnwindSafe(work)) {
            sender.send(outcome).ok();
        }
    });
    let outcome = wait(&job, &mut receiver, &bar);
    job.cancelled.store(true, Ordering::Relaxed);
    bar.call_method0("close")?;
    outcome
}

/// Its threads end once it is dropped and their work is done.
fn pool(job: Arc<Job>) -> Outcome<rayon::ThreadPool> {
    rayon::ThreadPoolBuilder::new()
        .num_threads(THREADS.load(Ordering::Relaxed))
        .stack_size(STACK_BYTES)
        .start_handler(move |_| JOB.with(|own| drop(own.set(job.clone()))))
        .build()
        .map_err(|why| Failure::new(ErrorKind::Resources, format!("cannot start threads: {why}")))
}

fn wait<T: Send>(job: &Job, receiver: &mut Receiver<Outcome<T>>, bar: &Bound<'_, PyAny>) -> PyResult<T> {
    loop {
        let receiver = &mut *receiver;
        match bar.py().detach(move || receiver.recv_timeout(TICK)) {
            Ok(outcome) => return Ok(outcome?),
            Err(RecvTimeoutError::Timeout) => bar.py().check_signals()?,
            Err(RecvTimeoutError::Disconnected) => {
                let message = "CHET failed, which is a fault of its own; standard error says where";
                return Err(Failure::new(ErrorKind::Other, message.into()).into());
            }
        }
        let latest = job.latest.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if let Some(latest) = latest {
            bar.call_method1("show", latest)?;
        }
    }
}
