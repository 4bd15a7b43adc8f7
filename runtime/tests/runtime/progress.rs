//! Following and cancelling an evaluation.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use chet_runtime::Progress;

use super::*;

const ADDITIONS: usize = 20;

fn run_chain(progress: Progress) -> chet_ir::Result<()> {
    let chain: String = (0..ADDITIONS).map(|at| format!("%x{} = hisa.add %x{at}, %x0\n", at + 1)).collect();
    let function = format!("(%x0: {CT}) {{ {chain} return %x{ADDITIONS} }}");
    let module = parse(&format!("slots = 4, {}", usual_params()), &function);
    let mut options = chet_runtime::Options::new(chet_runtime::Backend::Plain);
    options.progress = progress;
    chet_runtime::Session::load(&module, &options)?.run_raw(&[vec![random(0, 4)]]).map(drop)
}

#[test]
fn one_evaluation_is_followed_instruction_by_instruction() {
    let heard = Arc::new(Mutex::new(Vec::new()));
    let log = heard.clone();
    run_chain(Progress::new(move |_, done, total| log.lock().unwrap().push((done, total)))).unwrap();
    let total = ADDITIONS as u64;
    assert_eq!(*heard.lock().unwrap(), (0..=total).map(|done| (done, total)).collect::<Vec<_>>());
}

#[test]
fn no_instruction_runs_after_cancelling() {
    let asked = Arc::new(AtomicUsize::new(0));
    let count = asked.clone();
    let error = run_chain(Progress::default().cancel_when(move || count.fetch_add(1, Ordering::SeqCst) >= 4));
    assert_eq!(error.unwrap_err().message(), "the work was cancelled");
    assert_eq!(asked.load(Ordering::SeqCst), 5);
}
