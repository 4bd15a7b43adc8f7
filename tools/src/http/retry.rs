//! When a client tries a request again, and when it gives up.

use std::time::Duration;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Long enough for a server to be started again, and short enough for a mistyped URL.
const ABSENT_PATIENCE: Duration = Duration::from_secs(10);

/// A failure that may pass.
#[derive(Clone, Copy)]
pub(super) enum Setback {
    /// The server says that it is busy.
    Busy,
    /// A connection is refused or breaks, or a proxy finds no server.
    Absent,
}

/// The pauses of one request. Each is twice the last, and each kind of setback has its own budget.
pub(super) struct Pauses {
    next: Duration,
    left_while_busy: Duration,
    left_while_absent: Duration,
}

impl Pauses {
    /// A queue of long evaluations is slow to move, so a busy server gets all of the client's `timeout`.
    pub fn new(timeout: Duration) -> Self {
        Self { next: FIRST_PAUSE, left_while_busy: timeout, left_while_absent: ABSENT_PATIENCE.min(timeout) }
    }

    /// How long to wait before the next attempt, or `None` if it is time to give up.
    pub fn after(&mut self, setback: Setback) -> Option<Duration> {
        let left = match setback {
            Setback::Busy => &mut self.left_while_busy,
            Setback::Absent => &mut self.left_while_absent,
        };
        let pause = self.next.min(*left);
        *left -= pause;
        self.next = LONGEST_PAUSE.min(2 * self.next);
        (!pause.is_zero()).then_some(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_wait_in_the_queue_leaves_time_for_a_restart() {
        let hour = Duration::from_secs(3600);
        let mut pauses = Pauses::new(hour);
        let mut total = |setback| std::iter::from_fn(|| pauses.after(setback)).sum::<Duration>();
        assert_eq!([total(Setback::Busy), total(Setback::Absent)], [hour, ABSENT_PATIENCE]);
    }
}
