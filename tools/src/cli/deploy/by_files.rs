//! `keygen`, `encrypt`, `eval` and `decrypt`.

use std::path::{Path, PathBuf};
use std::time::Instant;

use chet_ir::{Diagnostic, ErrorKind, StagedFile};
use chet_runtime::{Client, EncryptionKey, Server, screen};
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{ArgGroup, Args};
use indicatif::DecimalBytes;
use serde_json::json;

use super::{ClientFile, ProgramFile, Results, figures, naming, reading, report};
use crate::Program;
use crate::cli::compiling::read_samples;
use crate::cli::files::{check_names, check_outputs, is_standard, spare_secret_keys};
use crate::cli::samples::{self, Refusals};
use crate::cli::{Stop, terminal};

/// Parses the name of a key or ciphertext file that is to be written.
fn binary_output() -> impl TypedValueParser<Value = PathBuf> {
    let refusal = "keys and ciphertexts go to files; for standard output, name /dev/stdout";
    PathBufValueParser::new().try_map(move |path| if path == Path::new("-") { Err(refusal) } else { Ok(path) })
}

fn secret_output() -> impl TypedValueParser<Value = PathBuf> {
    let refusal = "a secret key goes to a file, which only its owner can read";
    PathBufValueParser::new().try_map(move |path| if is_standard(&path) { Err(refusal) } else { Ok(path) })
}

#[derive(Args)]
pub(in crate::cli) struct Keygen {
    #[command(flatten)]
    client: ClientFile,
    /// Where the secret key goes. It never leaves the client.
    #[arg(long, value_name = "SK", value_parser = secret_output())]
    secret_key: PathBuf,
    /// Where the evaluation keys go. The server needs them.
    #[arg(long, value_name = "EK", value_parser = binary_output())]
    eval_keys: PathBuf,
    /// Where a public key goes, with which others can encrypt.
    #[arg(long, value_name = "PK", value_parser = binary_output())]
    public_key: Option<PathBuf>,
    /// Replaces an existing secret key. What was encrypted under it is lost.
    #[arg(long)]
    force: bool,
}

/// Tells what a client file decides for its user: the security, and how much of the encryption's error shows.
fn describe(client: &Client) {
    terminal::note(format_args!("the parameters give {}-bit security", client.security()));
    for (output, step) in client.interface().outputs.iter().zip(client.rounding_steps()) {
        let name = output.name.escape_debug();
        if let Some(deviation) = output.port.flooding_deviation() {
            terminal::note(format_args!("`{name}` will be flooded with noise of deviation {deviation:.3e}"));
        }
        terminal::note(format_args!("`{name}` will be rounded to a step of {step:.3e}"));
    }
    terminal::note(format_args!("the evaluation keys will take {}", DecimalBytes(client.sizes().eval_keys)));
}

impl Keygen {
    pub(super) fn run(self) -> Result<(), Stop> {
        let client = self.client.open()?;
        let shared: Vec<&Path> = [&*self.eval_keys].into_iter().chain(self.public_key.as_deref()).collect();
        check_names(&[&self.client.client], &[&shared[..], &[&self.secret_key]].concat())?;
        spare_secret_keys(&shared)?;
        if !self.force && self.secret_key.symlink_metadata().is_ok() {
            let error = Diagnostic::new(format!("{} already exists", self.secret_key.display()));
            return Err(error
                .help("choose another name, or give --force and lose all that was encrypted under it")
                .into());
        }
        describe(&client);
        client.check_room_for_keys()?;
        let mut files = shared.iter().map(|path| StagedFile::create(path)).collect::<Result<Vec<_>, _>>()?;
        files[0].check_room(client.sizes().eval_keys)?;

        let (secret, mut secret_file) = (client.generate_secret_key()?, StagedFile::create_private(&self.secret_key)?);
        client.write_secret_key(&secret, &mut secret_file)?;
        client.write_eval_keys(&secret, &mut files[0], &terminal::progress())?;
        files[1..].iter_mut().try_for_each(|file| client.write_public_key(&secret, file))?;
        files.iter_mut().try_for_each(StagedFile::sync)?;
        if self.force { secret_file.commit() } else { secret_file.commit_new() }?;
        Ok(files.into_iter().try_for_each(StagedFile::commit)?)
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("key").required(true))]
pub(in crate::cli) struct Encrypt {
    #[command(flatten)]
    client: ClientFile,
    /// The secret key.
    #[arg(long, value_name = "SK", group = "key")]
    secret_key: Option<PathBuf>,
    /// The public key, in its place. The request is twice as large.
    #[arg(long, value_name = "PK", group = "key")]
    public_key: Option<PathBuf>,
    /// One or more samples: .npy, .npz, .csv, PNG or JPEG.
    #[arg(long, value_name = "X")]
    input: PathBuf,
    /// Where the request goes.
    #[arg(short, long, value_name = "X.ct", value_parser = binary_output())]
    output: PathBuf,
    #[command(flatten)]
    refusals: Refusals,
    /// Writes the `refused` samples as JSON.
    #[arg(long, value_name = "R.json")]
    report: Option<PathBuf>,
}

impl Encrypt {
    pub(super) fn run(self) -> Result<(), Stop> {
        let client = self.client.open()?;
        let inputs = [&self.client.client, &self.input].into_iter().chain(&self.secret_key).chain(&self.public_key);
        let outputs: Vec<_> = [&*self.output].into_iter().chain(self.report.as_deref()).collect();
        check_outputs(&inputs.map(PathBuf::as_path).collect::<Vec<_>>(), &outputs)?;
        let samples = read_samples(&self.input, &client.interface().inputs, self.refusals.keep_going)?;
        self.refusals.check(&screen(client.interface(), &samples)?, samples.len())?;
        samples::suggest_batch(client.batch(), samples.len());

        let (secret, public);
        let key = match (&self.secret_key, &self.public_key) {
            (Some(path), _) => {
                secret = reading(path, |file| client.read_secret_key(file))?;
                EncryptionKey::Secret(&secret)
            }
            (None, Some(path)) => {
                public = reading(path, |file| client.read_public_key(file))?;
                EncryptionKey::Public(&public)
            }
            (None, None) => return Err(Stop::usage("no key is given", "give --secret-key or --public-key")),
        };
        let mut request = StagedFile::create(&self.output)?;
        request.check_room(client.sizes().request.saturating_mul((samples.len() / client.batch()) as u64))?;
        let refused = if self.refusals.keep_going {
            client.encrypt_keep_going(key, &samples, &mut request, &terminal::progress())?
        } else {
            client.encrypt(key, &samples, &mut request, &terminal::progress()).map(|()| Vec::new())?
        };
        let report = report(self.report.as_deref(), samples::figures(&refused).into())?;
        samples::conclude(&refused, samples.len(), || {
            request.commit()?;
            report.finish()
        })
    }
}

#[derive(Args)]
pub(in crate::cli) struct Eval {
    #[command(flatten)]
    program: ProgramFile,
    /// The client's evaluation keys.
    #[arg(long, value_name = "EK")]
    eval_keys: PathBuf,
    /// The request.
    #[arg(long, value_name = "X.ct")]
    input: PathBuf,
    /// Where the response goes.
    #[arg(short, long, value_name = "Y.ct", value_parser = binary_output())]
    output: PathBuf,
    /// Writes `setup_seconds` and `eval_seconds` as JSON.
    #[arg(long, value_name = "R.json")]
    report: Option<PathBuf>,
}

impl Eval {
    pub(super) fn run(self) -> Result<(), Stop> {
        let (start, program, progress) = (Instant::now(), Program::load(&self.program.program)?, terminal::progress());
        let inputs =
            [&*self.program.program, &self.eval_keys, &self.input].into_iter().chain(program.module.weights_path());
        let outputs = [&*self.output].into_iter().chain(self.report.as_deref());
        check_outputs(&inputs.collect::<Vec<_>>(), &outputs.collect::<Vec<_>>())?;
        let mut server = Server::new(&program.module)?;
        let keys = reading(&self.eval_keys, |file| server.read_eval_keys(file, &progress))?;
        let request = reading(&self.input, |file| server.check_request(&keys, file))?;
        server.encode_weights(self.program.memory_limit, &progress)?;
        let (setup_seconds, mut response) = (start.elapsed().as_secs_f64(), StagedFile::create(&self.output)?);
        let evaluated = server.evaluate(&keys, request, &mut response, &progress);
        let blame_request =
            |error: Diagnostic| if error.kind() == ErrorKind::Io { error } else { naming(&self.input)(error) };
        let eval_seconds = evaluated.map_err(blame_request)?;
        let report =
            report(self.report.as_deref(), json!({"setup_seconds": setup_seconds, "eval_seconds": eval_seconds}))?;
        response.commit()?;
        report.finish()
    }
}

#[derive(Args)]
pub(in crate::cli) struct Decrypt {
    #[command(flatten)]
    client: ClientFile,
    /// The secret key.
    #[arg(long, value_name = "SK")]
    secret_key: PathBuf,
    /// The response.
    #[arg(long, value_name = "Y.ct")]
    input: PathBuf,
    /// The request. A response to any other is then refused.
    #[arg(long, value_name = "X.ct")]
    request: Option<PathBuf>,
    #[command(flatten)]
    results: Results,
    /// Writes the `refused` samples, and the hash of the program that answered, as JSON.
    #[arg(long, value_name = "R.json")]
    report: Option<PathBuf>,
}

impl Decrypt {
    pub(super) fn run(self) -> Result<(), Stop> {
        let client = self.client.open()?;
        let inputs = [&self.client.client, &self.secret_key, &self.input].into_iter().chain(&self.request);
        let outputs: Vec<_> = self.results.path().into_iter().chain(self.report.as_deref()).collect();
        check_outputs(&inputs.map(PathBuf::as_path).collect::<Vec<_>>(), &outputs)?;
        self.results.check(&client)?;
        let secret = reading(&self.secret_key, |file| client.read_secret_key(file))?;
        let request = self.request.as_deref().map(|path| reading(path, Ok)).transpose()?;
        let answers = reading(&self.input, |response| match request {
            Some(request) => client.decrypt(&secret, client.check_response(request, response)?),
            None => client.decrypt(&secret, response),
        })?;
        let report = report(self.report.as_deref(), figures(&answers).into())?;
        self.results.write(&client, &answers, report)
    }
}
