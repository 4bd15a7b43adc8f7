//! Following long work, and cancelling it.

/// Hears how far long work has come, and can cancel it. The default does neither.
///
/// ```
/// use chet::{CompileOptions, ErrorKind, Program, Progress};
///
/// let progress = Progress::new(|task, done, total| eprintln!("{task}: {done} of {total}")).cancel_when(|| true);
/// let model = Program::parse("func @main(%x: tensor<2, secret>) { %y = tensor.mul %x, %x return %y }")?;
/// let error = model.compile(&CompileOptions::new().input_range(0.0, 1.0).progress(progress)).unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Cancelled);
/// # Ok::<(), chet::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Progress(pub(crate) chet_runtime::Progress);

impl Progress {
    /// `report(task, done, total)` is called from any thread. A task is a few words for people, such as `making keys`.
    pub fn new(report: impl Fn(&str, u64, u64) + Send + Sync + 'static) -> Self {
        Self(chet_runtime::Progress::new(report))
    }

    /// Makes the work fail with [`ErrorKind::Cancelled`](crate::ErrorKind::Cancelled) once `cancelled` returns true.
    /// It is asked from any thread: at each pass of the compiler, and at each weight, key, instruction and request.
    pub fn cancel_when(self, cancelled: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self(self.0.cancel_when(cancelled))
    }
}
