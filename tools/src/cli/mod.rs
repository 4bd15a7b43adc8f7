//! The two command-line tools. Nothing here is part of the library's interface.

mod expect;
mod flags;
mod opt;
mod terminal;

use std::process::ExitCode;

use chet_ir::Diagnostic;

/// Why a tool stops early.
enum Stop {
    /// The work failed.
    Failed(Diagnostic),
    /// The call itself is wrong.
    Usage(Diagnostic),
    /// The work failed, and the user has been told why.
    Reported,
    /// Nobody reads the output any more.
    ClosedPipe,
}

impl<E: Into<Diagnostic>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

fn exit(outcome: Result<(), Stop>) -> ExitCode {
    if let Err(Stop::Failed(error) | Stop::Usage(error)) = &outcome {
        terminal::error(error);
    }
    ExitCode::from(match outcome {
        Ok(()) | Err(Stop::ClosedPipe) => 0,
        Err(Stop::Failed(_) | Stop::Reported) => 1,
        Err(Stop::Usage(_)) => 2,
    })
}

/// Runs `chet-opt` on this process's arguments.
pub fn chet_opt() -> ExitCode {
    exit(opt::main())
}
