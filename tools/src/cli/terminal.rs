//! Standard output and standard error. Unlike `println!`, nothing here panics on a closed pipe.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use chet_runtime::Progress;
use indicatif::{HumanDuration, MultiProgress, ProgressBar, ProgressFinish, ProgressState, ProgressStyle};

use super::Stop;

/// The bars on standard error. They are drawn only if that is a terminal.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Writes to standard output.
pub(super) fn print(text: impl Display) -> Result<(), Stop> {
    let mut out = BufWriter::new(io::stdout().lock());
    write!(out, "{text}").and_then(|()| out.flush()).map_err(|why| match why.kind() {
        io::ErrorKind::BrokenPipe => Stop::ClosedPipe,
        _ => format!("cannot write to standard output: {why}").into(),
    })
}

/// Writes to standard error. A failure has nowhere to be reported.
pub(super) fn log(text: impl Display) {
    let write = || {
        let mut out = BufWriter::new(io::stderr().lock());
        write!(out, "{text}").and_then(|()| out.flush()).ok();
    };
    // A full pipe must not hold up those who only move a hidden bar.
    if BARS.is_hidden() { write() } else { BARS.suspend(write) }
}

fn tagged(tag: &str, colour: u8, text: impl Display) {
    let refused = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    if io::stderr().is_terminal() && !refused && std::env::var_os("TERM").is_some_and(|term| term != "dumb") {
        log(format_args!("\x1b[1;{colour}m{tag}:\x1b[0m {text}\n"));
    } else {
        log(format_args!("{tag}: {text}\n"));
    }
}

pub(super) fn error(text: impl Display) {
    tagged("error", 31, text);
}

pub(super) fn warning(text: impl Display) {
    tagged("warning", 33, text);
}

pub(super) fn note(text: impl Display) {
    tagged("note", 36, text);
}

/// The time that the rest of a task takes at the pace of all that is done. A recent pace would swing with each bootstrap.
fn time_left(elapsed: Duration, done: u64, total: u64) -> Option<Duration> {
    Duration::try_from_secs_f64(elapsed.as_secs_f64() * total.saturating_sub(done) as f64 / done as f64).ok()
}

/// A bar that shows until it is dropped.
pub(super) fn bar(task: &str, total: u64) -> ProgressBar {
    if BARS.is_hidden() {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template("{msg:24} [{bar:30}] {percent:>3}%  {elapsed}{left}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
    let style = style.with_key("left", |state: &ProgressState, out: &mut dyn std::fmt::Write| {
        let left = time_left(state.elapsed(), state.pos(), state.len().unwrap_or(0));
        left.into_iter().for_each(|left| _ = write!(out, ", about {:#} left", HumanDuration(left)));
    });
    let bar = BARS.add(ProgressBar::new(total)).with_style(style).with_finish(ProgressFinish::AndClear);
    bar.set_message(task.to_owned());
    bar.enable_steady_tick(Duration::from_millis(250));
    bar
}

/// Shows the runtime's long tasks as bars.
pub(super) fn progress() -> Progress {
    let shown = Mutex::new(None::<ProgressBar>);
    Progress::new(move |task, done, total| {
        if let Ok(mut shown) = shown.lock() {
            shown.take_if(|bar| done == total || bar.message() != task);
            if done < total {
                shown.get_or_insert_with(|| bar(task, total)).set_position(done);
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_the_pace_so_far() {
        let left = |done| time_left(Duration::from_secs(10), done, 100);
        assert_eq!([left(0), left(20), left(100)], [None, Some(Duration::from_secs(40)), Some(Duration::ZERO)]);
    }
}
