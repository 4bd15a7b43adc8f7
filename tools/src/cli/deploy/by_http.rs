//! `query`.

use std::path::PathBuf;
use std::time::Duration;

use chet_runtime::screen;
use clap::Args;

use super::http_flags::{Token, parse_seconds};
use super::{ClientFile, Results, figures, reading, report};
use crate::cli::compiling::read_samples;
use crate::cli::files::check_outputs;
use crate::cli::{Stop, samples, terminal};
use crate::http::Remote;

#[derive(Args)]
pub(in crate::cli) struct Query {
    #[command(flatten)]
    client: ClientFile,
    /// The server, such as http://127.0.0.1:8080.
    #[arg(long, value_name = "URL")]
    server: String,
    /// The secret key. It is never sent.
    #[arg(long, value_name = "SK")]
    secret_key: PathBuf,
    /// The evaluation keys. They are sent when the server lacks them.
    #[arg(long, value_name = "EK")]
    eval_keys: PathBuf,
    /// One or more samples: .npy, .npz, .csv, PNG or JPEG.
    #[arg(long, value_name = "X")]
    input: PathBuf,
    #[command(flatten)]
    results: Results,
    #[command(flatten)]
    token: Token,
    /// How long to wait for each response, or for a busy server.
    #[arg(long, value_name = "SECONDS", default_value = "3600", value_parser = parse_seconds)]
    timeout: Duration,
    /// Writes the server's `eval_seconds`, the number of `key_uploads` and the `refused` samples as JSON.
    #[arg(long, value_name = "R.json")]
    report: Option<PathBuf>,
}

impl Query {
    pub(super) fn run(self) -> Result<(), Stop> {
        let remote = Remote::new(&self.server, self.token.read()?.as_deref(), self.timeout).map_err(Stop::Usage)?;
        remote.warnings().iter().for_each(terminal::warning);
        let client = self.client.open()?;
        let outputs: Vec<_> = self.results.path().into_iter().chain(self.report.as_deref()).collect();
        check_outputs(&[&self.client.client, &self.secret_key, &self.eval_keys, &self.input], &outputs)?;
        self.results.check(&client)?;
        let samples = read_samples(&self.input, &client.interface().inputs, self.results.refusals.keep_going)?;
        self.results.refusals.check(&screen(client.interface(), &samples)?, samples.len())?;
        samples::suggest_batch(client.batch(), samples.len());
        let secret = reading(&self.secret_key, |file| client.read_secret_key(file))?;
        let answer = remote.query(&client, &secret, &self.eval_keys, &samples, &terminal::progress())?;
        let mut figures = figures(&answer.answers);
        figures.insert("eval_seconds".into(), answer.eval_seconds.into());
        figures.insert("key_uploads".into(), answer.uploads.into());
        self.results.write(&client, &answer.answers, report(self.report.as_deref(), figures.into())?)
    }
}
