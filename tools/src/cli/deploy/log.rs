//! The server's log. A thread of its own writes it, as a pipe that nobody reads blocks its writer for ever.

use std::collections::VecDeque;
use std::io;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use crate::cli::terminal;

/// The lines that may wait for a slow reader: about a megabyte. Later ones are dropped, and counted.
const MAX_WAITING: usize = 10_000;
/// How long the end of the process waits for the last lines to be read.
const LAST_WAIT: Duration = Duration::from_secs(1);

struct Queue {
    lines: VecDeque<String>,
    /// The lines that came after all of those, and found no room.
    dropped: u64,
    is_writing: bool,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue::new());
static CHANGED: Condvar = Condvar::new();

fn stamped(line: &str) -> String {
    format!("{} {line}\n", humantime::format_rfc3339_millis(SystemTime::now()))
}

impl Queue {
    const fn new() -> Self {
        Self { lines: VecDeque::new(), dropped: 0, is_writing: false }
    }

    fn push(&mut self, line: String) {
        if self.lines.len() < MAX_WAITING {
            self.lines.push_back(line);
        } else {
            self.dropped += 1;
        }
    }

    /// The next line. The room that it leaves goes to the count of any that were dropped.
    fn pop(&mut self) -> Option<String> {
        let line = self.lines.pop_front();
        if let dropped @ 1.. = std::mem::take(&mut self.dropped) {
            self.push(stamped(&format!("warning: {dropped} lines are dropped, as standard error was not read")));
        }
        line
    }
}

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts the thread that writes the log.
pub(super) fn start() -> io::Result<()> {
    let write = || loop {
        let mut queue = queue();
        queue.is_writing = false;
        CHANGED.notify_all();
        queue = CHANGED.wait_while(queue, |queue| queue.lines.is_empty()).unwrap_or_else(PoisonError::into_inner);
        queue.is_writing = true;
        let line = queue.pop();
        drop(queue);
        line.into_iter().for_each(terminal::log);
    };
    std::thread::Builder::new().spawn(write).map(drop)
}

/// Adds a line, after the time in UTC. It never waits for the reader.
pub(super) fn log(line: &str) {
    queue().push(stamped(line));
    CHANGED.notify_all();
}

/// Gives the reader a moment to take what is left, and says whether it has.
pub(super) fn finish() -> bool {
    let waited = CHANGED.wait_timeout_while(queue(), LAST_WAIT, |queue| queue.is_writing || !queue.lines.is_empty());
    waited.is_ok_and(|(_, wait)| !wait.timed_out())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dropped_lines_are_counted_in_their_place() {
        let mut queue = Queue::new();
        (0..MAX_WAITING + 3).for_each(|number| queue.push(number.to_string()));
        assert_eq!([queue.pop().unwrap(), queue.pop().unwrap()], ["0", "1"]);
        queue.push("later".into());
        let last: Vec<String> = std::iter::from_fn(|| queue.pop()).skip(MAX_WAITING - 3).collect();
        assert_eq!(last[0], (MAX_WAITING - 1).to_string());
        assert!(last[1].contains("3 lines are dropped") && last[2] == "later", "{last:?}");
    }
}
