//! How long a client may keep the server waiting. Time that the server itself takes never counts.

use std::time::Duration;

/// A client that keeps up this many bytes a second never times out, however much it sends.
const MIN_RATE: f64 = (16 << 10) as f64;

/// Waiting uses it up, and each byte earns some back.
pub(super) struct Patience {
    most: Duration,
    left: Duration,
}

impl Patience {
    pub fn new(most: Duration) -> Self {
        Self { most, left: most }
    }

    pub fn left(&self) -> Duration {
        self.left
    }

    /// Counts a wait that ended with these bytes moved.
    pub fn count(&mut self, waited: Duration, bytes: usize) {
        let earned = Duration::from_secs_f64(bytes as f64 / MIN_RATE);
        self.left = self.left.saturating_sub(waited).saturating_add(earned).min(self.most);
    }
}
