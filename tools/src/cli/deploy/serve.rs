//! `serve`.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use chet_ir::{Diagnostic, Result};
use chet_passes::parse_size;
use chet_runtime::Server;
use clap::{Args, value_parser};

use super::ProgramFile;
use super::http_flags::{Token, parse_seconds};
use super::log::{self, log};
use crate::Program;
use crate::cli::{Stop, terminal};
use crate::http::{KeyFolder, Service, ServiceOptions, Stopper, token_warning};

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let addresses = text.to_socket_addrs().map_err(|why| format!("{why}; write it as 127.0.0.1:8080"))?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "that name has no address".into())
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
    /// A folder that keeps clients' keys across restarts, and when they drop out of memory.
    #[arg(long, value_name = "DIR")]
    key_dir: Option<PathBuf>,
    /// The most that the keys in that folder may take. The least recently used are removed first.
    #[arg(long, value_name = "SIZE", default_value = "50GB", value_parser = parse_size, requires = "key_dir")]
    key_dir_limit: u64,
    /// How many requests may be in hand, waiting or running.
    #[arg(long, value_name = "N", default_value = "32", value_parser = value_parser!(u16).range(1..))]
    queue: u16,
    /// The largest request. One evaluation always fits. Default: 16 evaluations under a public key, within 64 MiB.
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_request: Option<u64>,
    /// How long a client may be silent, or fall behind 16 KiB a second. The server's own work never counts.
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
        log("stopping once the requests in hand are answered; a second signal stops at once");
        signals.next();
        std::process::exit(1)
    };
    std::thread::Builder::new().spawn(watch).map(drop).map_err(failed)
}

#[cfg(not(unix))]
fn stop_on_signal(_: Stopper) -> Result<()> {
    Ok(())
}

/// Loads the program, unless no client could ever use it here.
fn load(file: &ProgramFile) -> Result<Server> {
    let mut server = Server::new(&Program::load(&file.program)?.module)?;
    server.check_room_for_keys()?;
    server.encode_weights(file.memory_limit, &terminal::progress())?;
    server.check_room_for_keys().map_err(|error| error.help("lower --memory-limit, to leave room for them"))?;
    Ok(server)
}

impl Serve {
    pub(super) fn run(self) -> Result<(), Stop> {
        let options = ServiceOptions {
            token: self.token.read()?,
            key_cache: self.key_cache.map(usize::from),
            key_folder: self.key_dir.map(|path| KeyFolder::open(&path, self.key_dir_limit)).transpose()?,
            queue: self.queue.into(),
            max_request: self.max_request,
            timeout: self.timeout,
        };
        let warning = options.token.as_deref().and_then(token_warning);
        let service = Service::bind(self.listen, options)?;
        log::start().map_err(|why| format!("cannot start the log: {why}"))?;
        warning.iter().for_each(|warning| log(&format!("warning: {warning}")));
        stop_on_signal(service.stopper())?;
        let outcome = service.run(move || load(&self.program), log);
        let is_read = log::finish();
        // To report an error would then wait for ever too.
        outcome.map_err(|error| if is_read { error.into() } else { Stop::Reported })
    }
}
