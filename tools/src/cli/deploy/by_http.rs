//! `serve` and `query`.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use chet_ir::{Diagnostic, Result};
use chet_passes::parse_size;
use chet_runtime::Server;
use clap::{Args, value_parser};
use serde_json::json;

use super::{ClientFile, ProgramFile, Results, reading, report};
use crate::Program;
use crate::cli::compiling::read_samples;
use crate::cli::files::check_outputs;
use crate::cli::{Stop, terminal};
use crate::http::{Remote, Service, ServiceOptions, Stopper};

/// A token is never a flag's value, since other users of the machine can see those.
#[derive(Args)]
struct Token {
    /// A file that holds the bearer token. Default: the variable CHET_TOKEN, if it is set.
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Token {
    fn read(&self) -> Result<Option<String>> {
        let Some(path) = &self.token_file else {
            return Ok(std::env::var_os("CHET_TOKEN").map(|token| token.to_string_lossy().trim().into()));
        };
        let mut text = String::new();
        reading(path, |file| file.take(1 << 16).read_to_string(&mut text).map_err(|why| why.to_string().into()))?;
        Ok(Some(text.trim_start_matches('\u{feff}').trim().into()))
    }
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let addresses = text.to_socket_addrs().map_err(|why| format!("{why}; write it as 127.0.0.1:8080"))?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "that name has no address".into())
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e7).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds, from 0.001 to 10000000")
}

#[derive(Args)]
pub(in crate::cli) struct Serve {
    #[command(flatten)]
    program: ProgramFile,
    /// The address, or only the port on loopback. Any other address needs a token. With port 0 the system chooses.
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:8080", value_parser = parse_address)]
    listen: SocketAddr,
    #[command(flatten)]
    token: Token,
    /// How many clients' keys are kept. Default: what fits the machine, up to 32.
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    key_cache: Option<u16>,
    /// How many requests may be in hand, waiting or running.
    #[arg(long, value_name = "N", default_value = "32", value_parser = value_parser!(u16).range(1..))]
    queue: u16,
    /// The largest request. One evaluation always fits. Default: 16 evaluations under a public key, within 64 MiB.
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_request: Option<u64>,
    /// How long a client may be silent, or fall behind 16 KiB a second.
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = parse_seconds)]
    timeout: Duration,
}

/// The first SIGTERM or SIGINT stops the service, and a second ends the process at once.
#[cfg(unix)]
fn stop_on_signal(stopper: Stopper) -> Result<()> {
    use signal_hook::consts::{SIGINT, SIGTERM};
    let failed = |why| Diagnostic::new(format!("cannot watch for signals: {why}"));
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT]).map_err(failed)?;
    let watch = move || {
        let mut signals = signals.forever();
        signals.next();
        stopper.stop();
        terminal::note("stopping once the requests in hand are answered; a second signal stops at once");
        signals.next();
        std::process::exit(1)
    };
    std::thread::Builder::new().spawn(watch).map(drop).map_err(failed)
}

#[cfg(not(unix))]
fn stop_on_signal(_: Stopper) -> Result<()> {
    Ok(())
}

impl Serve {
    pub(super) fn run(self) -> Result<(), Stop> {
        let Self { max_request, timeout, .. } = self;
        let (token, key_cache, queue) = (self.token.read()?, self.key_cache.map(usize::from), self.queue.into());
        // A bad address is refused before the long work. Clients that come early wait in the listener's backlog.
        let service = Service::bind(self.listen, ServiceOptions { token, key_cache, queue, max_request, timeout })?;
        let mut server = Server::new(&Program::load(&self.program.program)?.module)?;
        server.encode_weights(self.program.memory_limit, &terminal::progress())?;
        stop_on_signal(service.stopper())?;
        terminal::log(format_args!("listening on http://{}\n", service.address()));
        service.run(&server, |line| terminal::log(format_args!("{line}\n")));
        Ok(())
    }
}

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
    /// How long to wait for each response.
    #[arg(long, value_name = "SECONDS", default_value = "3600", value_parser = parse_seconds)]
    timeout: Duration,
    /// Writes the server's `eval_seconds`, and the number of `key_uploads`, as JSON.
    #[arg(long, value_name = "R.json")]
    report: Option<PathBuf>,
}

impl Query {
    pub(super) fn run(self) -> Result<(), Stop> {
        let remote = Remote::new(&self.server, self.token.read()?.as_deref(), self.timeout).map_err(Stop::Usage)?;
        let client = self.client.open()?;
        let outputs: Vec<_> = self.results.path().into_iter().chain(self.report.as_deref()).collect();
        check_outputs(&[&self.client.client, &self.secret_key, &self.eval_keys, &self.input], &outputs)?;
        self.results.check(&client)?;
        let samples = read_samples(&self.input, &client.interface().inputs)?;
        let secret = reading(&self.secret_key, |file| client.read_secret_key(file))?;
        let answer = remote.query(&client, &secret, &self.eval_keys, &samples, &terminal::progress())?;
        let figures = json!({"eval_seconds": answer.eval_seconds, "key_uploads": answer.uploads});
        self.results.write(&client, &answer.outputs, report(self.report.as_deref(), figures)?)
    }
}
