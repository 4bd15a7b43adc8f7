//! Long work, kept off the thread that moves bytes.

use std::sync::Arc;

use chet_runtime::Progress;
use hyper::StatusCode;

use super::reply::{Outcome, Reply};

/// Runs `work` on a thread of its own. Dropping the future cancels it through its [`Progress`].
///
/// The work outlives the future by a moment, so it must own the permits for the memory that it uses.
pub(super) async fn apart<T: Send + 'static>(work: impl FnOnce(Progress) -> T + Send + 'static) -> Outcome<T> {
    let awaited = Arc::new(());
    let watch = Arc::downgrade(&awaited);
    let progress = Progress::default().cancel_when(move || watch.strong_count() == 0);
    let outcome = tokio::task::spawn_blocking(move || work(progress)).await;
    drop(awaited);
    outcome.map_err(|_| Reply::text(StatusCode::INTERNAL_SERVER_ERROR, "the server failed; its log says why"))
}
