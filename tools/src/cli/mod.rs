//! The two command-line tools. Nothing here is part of the library's interface.

mod compiling;
mod demo;
mod deploy;
mod expect;
mod files;
mod flags;
mod importing;
mod microbench;
mod opt;
mod run;
mod samples;
mod terminal;

use std::ffi::OsString;

use chet_ir::Diagnostic;

/// Ends each tool's help, whose flags speak of "the paper".
const PAPER: &str = "\
\"The paper\" is \"CHET: Compiler and Runtime for Homomorphic Evaluation of Tensor Programs\", by Dathathri and others.
HISA is its Homomorphic Instruction Set Architecture. docs/reference/glossary.md explains the other terms.";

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

impl Stop {
    fn usage(message: impl Into<String>, help: &str) -> Self {
        Self::Usage(Diagnostic::new(message).help(help))
    }
}

fn exit(outcome: Result<(), Stop>) -> u8 {
    if let Err(Stop::Failed(error) | Stop::Usage(error)) = &outcome {
        terminal::error(error);
    }
    match outcome {
        Ok(()) | Err(Stop::ClosedPipe) => 0,
        Err(Stop::Failed(_) | Stop::Reported) => 1,
        Err(Stop::Usage(_)) => 2,
    }
}

/// Runs `chet-opt` on a command line, and returns its exit status. It may also end the process.
pub fn chet_opt(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    exit(opt::main(arguments.into_iter().collect()))
}

/// As [`chet_opt`], for `chet-run`.
pub fn chet_run(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    exit(run::main(arguments.into_iter().collect()))
}

/// Prints the script that completes a tool's arguments in a shell.
fn completions(mut command: clap::Command, shell: clap_complete::Shell) -> Result<(), Stop> {
    let (name, mut script) = (command.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, &mut command, name, &mut script);
    terminal::print(String::from_utf8_lossy(&script))
}
