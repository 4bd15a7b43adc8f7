//! The subcommands of `chet-run` that split the client from the server.

mod by_files;
mod by_http;
mod http_flags;
mod log;
mod serve;

use std::fs::File;
use std::path::{Path, PathBuf};

use chet_ir::{Diagnostic, Result};
use chet_passes::parse_size;
use chet_runtime::{Answers, Client};
use clap::{Args, Subcommand};
use serde_json::{Map, Value};

use super::files::{Outputs, is_standard};
use super::samples::{self, Refusals};
use super::{Stop, terminal};
use crate::{Program, data};

#[derive(Subcommand)]
pub(super) enum Deploy {
    /// Client: makes a secret key, and the evaluation keys for the server.
    Keygen(by_files::Keygen),
    /// Client: encrypts samples into a request.
    Encrypt(by_files::Encrypt),
    /// Server: evaluates a request into a response.
    Eval(by_files::Eval),
    /// Client: decrypts a response.
    Decrypt(by_files::Decrypt),
    /// Server: answers requests over HTTP.
    Serve(serve::Serve),
    /// Client: encrypts samples, has a server evaluate them, and decrypts.
    Query(by_http::Query),
}

impl Deploy {
    pub(super) fn is_client(&self) -> bool {
        !matches!(self, Self::Eval(_) | Self::Serve(_))
    }

    pub(super) fn run(self) -> Result<(), Stop> {
        match self {
            Self::Keygen(command) => command.run(),
            Self::Encrypt(command) => command.run(),
            Self::Eval(command) => command.run(),
            Self::Decrypt(command) => command.run(),
            Self::Serve(command) => command.run(),
            Self::Query(command) => command.run(),
        }
    }
}

#[derive(Args)]
struct ClientFile {
    /// The client file, from `chet-opt --emit-client` or from a server's /v1/client.
    #[arg(value_name = "CLIENT")]
    client: PathBuf,
    /// Refuses a client file with fewer bits of security than this.
    #[arg(long, value_name = "128|192|256", default_value = "128", value_parser = parse_security)]
    min_security: usize,
    /// Rounds each decrypted value to a multiple of this, if the program's own step is finer.
    #[arg(long, value_name = "STEP", value_parser = parse_step)]
    round_to: Option<f64>,
}

fn parse_security(text: &str) -> Result<usize, &'static str> {
    text.parse().ok().filter(|bits| [128, 192, 256].contains(bits)).ok_or("expected 128, 192 or 256")
}

fn parse_step(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|step: &f64| step.is_normal() && *step > 0.0).ok_or("expected a number above zero")
}

impl ClientFile {
    fn open(&self) -> Result<Client> {
        let mut client = Client::new(&Program::load(&self.client)?.module)?;
        client.require_security(self.min_security).map_err(naming(&self.client))?;
        self.round_to.map_or(Ok(()), |step| client.round_to(step)).map(|()| client)
    }
}

#[derive(Args)]
struct ProgramFile {
    /// The compiled program.
    #[arg(value_name = "PROGRAM")]
    program: PathBuf,
    /// The most that encoded weights may take, such as 2GB. The rest are encoded at each use. Default: fits the machine.
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory_limit: Option<u64>,
}

/// Puts a file's name before an error.
fn naming(path: &Path) -> impl Fn(Diagnostic) -> Diagnostic {
    |error| error.context(&path.display().to_string())
}

/// Reads a file with `read`, unbuffered so that a secret leaves no copy.
fn reading<T>(path: &Path, read: impl FnOnce(File) -> Result<T>) -> Result<T> {
    read(File::open(path).map_err(|why| format!("cannot read {}: {why}", path.display()))?).map_err(naming(path))
}

#[derive(Args)]
struct Results {
    /// Where the results go: .npy, .npz, .csv or .json. Default: the terminal.
    #[arg(short, long, value_name = "Y")]
    output: Option<PathBuf>,
    #[command(flatten)]
    refusals: Refusals,
}

impl Results {
    fn path(&self) -> Option<&Path> {
        self.output.as_deref().filter(|path| !is_standard(path))
    }

    fn check(&self, client: &Client) -> Result<(), Stop> {
        self.path()
            .map_or(Ok(()), |path| data::check_destination(path, &client.interface().clone().without_guards().outputs))
            .map_err(Stop::Usage)
    }

    fn write(&self, client: &Client, answers: &Answers, mut others: Outputs) -> Result<(), Stop> {
        let endpoints = &client.interface().clone().without_guards().outputs;
        for program in answers.programs.iter().filter(|program| *program != client.program()) {
            terminal::note(format_args!(
                "the answers come from newer weights than the client file's: program {program}"
            ));
        }
        self.refusals.check(&answers.refused, answers.outputs.len())?;
        samples::conclude(&answers.refused, answers.outputs.len(), || {
            match self.path() {
                Some(path) => data::write(path, endpoints, &answers.outputs)?,
                None => others.text(Path::new("-"), &data::render(endpoints, &answers.outputs)?)?,
            }
            others.finish()
        })
    }
}

/// The fields of a report on a client's answers.
fn figures(answers: &Answers) -> Map<String, Value> {
    let mut figures = samples::figures(&answers.refused);
    figures.insert("programs".into(), answers.programs.clone().into());
    figures
}

/// The outputs of a call, starting with its report if one is asked for.
fn report(path: Option<&Path>, figures: Value) -> Result<Outputs, Stop> {
    let mut outputs = Outputs::default();
    path.map_or(Ok(()), |path| outputs.text(path, &format!("{figures:#}\n"))).map(|()| outputs)
}
