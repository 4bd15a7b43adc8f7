//! Standard output and standard error. Unlike `println!`, nothing here panics on a closed pipe.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};

use super::Stop;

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
    let mut out = BufWriter::new(io::stderr().lock());
    write!(out, "{text}").and_then(|()| out.flush()).ok();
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

pub(super) fn note(text: impl Display) {
    tagged("note", 36, text);
}
