//! The flags that both tools have for reading an ONNX model.

use std::path::Path;

use clap::{Args, ValueEnum};

use super::{Stop, terminal};
use crate::program::is_onnx;
use crate::{Array, ImportOptions, Program, data};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Side {
    Client,
    Server,
}

#[derive(Args)]
#[command(next_help_heading = "Importing a model")]
pub(super) struct Importing {
    /// Fixes a symbolic size, such as a sequence's length. NAME is the model's own, or an input and its axis: tokens:1.
    #[arg(long, value_name = "NAME=N", value_parser = size, value_delimiter = ',')]
    size: Vec<(String, usize)>,
    /// Makes an input a public constant. VALUE is a number, or an .npy file. Data files may still hold that value.
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    fix: Vec<(String, String)>,
    /// Keeps this output, and drops what only the others need. It may be repeated.
    #[arg(long, value_name = "NAME")]
    only_output: Vec<String>,
    /// Who takes a last step that needs no weights, such as a sigmoid. On the server it costs time, and hides the
    /// scores before it from the client. Default: client.
    #[arg(long, value_name = "client|server", hide_possible_values = true)]
    last_step: Option<Side>,
}

fn size(text: &str) -> Result<(String, usize), String> {
    let size = text.rsplit_once('=').and_then(|(name, size)| Some((name.trim().to_owned(), size.trim().parse().ok()?)));
    size.filter(|(_, size)| *size > 0).ok_or_else(|| "expected a name and a size above zero, as in sequence=32".into())
}

fn assignment(text: &str) -> Result<(String, String), String> {
    let parts = text.split_once('=').filter(|(name, value)| !name.is_empty() && !value.is_empty());
    let (name, value) = parts.ok_or("expected a name and a number or an .npy file, as in rate=16000")?;
    Ok((name.into(), value.into()))
}

/// The array that `--fix` gives by a number or by a path.
fn fixed_value(text: &str) -> chet_ir::Result<Array> {
    match text.trim().parse() {
        Ok(number) => Ok(Array { shape: Vec::new(), data: vec![number] }),
        Err(_) => data::fixed::read_value(Path::new(text))
            .map_err(|error| error.help("give --fix a number, with 0 or 1 for a truth value, or an .npy file")),
    }
}

impl Importing {
    /// Refuses these flags for a program that is no ONNX model.
    pub(super) fn check(&self, path: &Path) -> Result<(), Stop> {
        let has_lists = !self.size.is_empty() || !self.fix.is_empty() || !self.only_output.is_empty();
        if is_onnx(path) || (!has_lists && self.last_step.is_none()) {
            return Ok(());
        }
        Err(Stop::usage(
            "--fix, --only-output, --size and --last-step tell how to read an ONNX model",
            "give the .onnx file, or leave them out",
        ))
    }

    /// Reads a model or a `.chet` file, and passes on what there is to say about it.
    pub(super) fn load(&self, path: &Path) -> Result<Program, Stop> {
        let options = ImportOptions::new().last_step_on_server(self.last_step == Some(Side::Server));
        let options = self.size.iter().fold(options, |options, (name, size)| options.size(name, *size));
        let mut options = self.only_output.iter().fold(options, |options, name| options.only_output(name));
        for (name, value) in &self.fix {
            options = options.fix(name, fixed_value(value)?);
        }
        let program = Program::load_with(path, &options)?;
        program.notices().iter().for_each(terminal::note);
        Ok(program)
    }
}
