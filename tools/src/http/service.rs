//! Listens, gives each connection a thread, and stops when asked.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use chet_ir::{Diagnostic, Result, ensure};
use chet_runtime::Server;

use super::check_token;
use super::connection::{Connection, Reply};
use super::limits::Permits;
use super::routes::Routes;

/// The connections that may be open beyond those in the queue.
const SPARE_CONNECTIONS: usize = 256;

/// The limits of a [`Service`], as the flags of `serve` describe them. `None` asks for what fits the machine and program.
pub struct ServiceOptions {
    pub token: Option<String>,
    pub key_cache: Option<usize>,
    pub queue: usize,
    pub max_request: Option<u64>,
    pub timeout: Duration,
}

/// A listening socket.
pub struct Service {
    listener: TcpListener,
    options: ServiceOptions,
    stopper: Stopper,
}

/// Stops a [`Service`] from another thread.
#[derive(Clone, Debug)]
pub struct Stopper {
    stopping: Arc<AtomicBool>,
    address: SocketAddr,
}

impl Stopper {
    /// Makes [`Service::run`] stop listening, finish the requests in hand, and return.
    pub fn stop(&self) {
        if self.stopping.swap(true, Ordering::SeqCst) {
            return;
        }
        let ip = match self.address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        };
        // A connection wakes the listener. If none can be made, others are waiting and will wake it.
        TcpStream::connect_timeout(&SocketAddr::new(ip, self.address.port()), Duration::from_secs(1)).ok();
    }
}

type Log<'a> = dyn Fn(&str) + Sync + 'a;

struct Shared<'a> {
    routes: Routes<'a>,
    connections: Permits,
    timeout: Duration,
    log: &'a Log<'a>,
}

impl Service {
    /// Starts to listen. With port 0 the system chooses one.
    pub fn bind(address: SocketAddr, options: ServiceOptions) -> Result<Self> {
        options.token.as_deref().map_or(Ok(()), check_token)?;
        ensure!(address.ip().to_canonical().is_loopback() || options.token.is_some(),
            "{address} is not a loopback address, so the server needs a bearer token";
            help: "set CHET_TOKEN or give --token-file, and put TLS in front: see docs/deployment.md");
        let failed = |why| Diagnostic::new(format!("cannot listen on {address}: {why}"));
        let listener = TcpListener::bind(address).map_err(failed)?;
        let stopper = Stopper { stopping: Arc::default(), address: listener.local_addr().map_err(failed)? };
        Ok(Self { listener, options, stopper })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.stopper.address
    }

    /// The means to stop it.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Answers requests until it is stopped. `log` is given one line for each.
    pub fn run(self, server: &Server, log: impl Fn(&str) + Sync) {
        let Self { listener, options, stopper } = self;
        let connections = Permits::new(options.queue.saturating_add(SPARE_CONNECTIONS));
        let shared = Shared { routes: Routes::new(server, &options), connections, timeout: options.timeout, log: &log };
        thread::scope(|scope| {
            while !stopper.stopping.load(Ordering::SeqCst) {
                match listener.accept() {
                    Ok((stream, _)) => shared.start(scope, stream),
                    Err(why) => {
                        log(&format!("cannot accept a connection: {why}"));
                        thread::sleep(Duration::from_millis(100));
                    }
                }
            }
            // Connections that the system has already accepted are in hand too.
            if listener.set_nonblocking(true).is_ok() {
                listener
                    .incoming()
                    .take(SPARE_CONNECTIONS)
                    .map_while(Result::ok)
                    .for_each(|stream| shared.start(scope, stream));
            }
            drop(listener);
        });
    }
}

impl Shared<'_> {
    fn start<'s>(&'s self, scope: &'s Scope<'s, '_>, mut stream: TcpStream) {
        let Some(permit) = self.connections.try_take() else {
            let reply = Reply::busy(503, "too many connections are open");
            let bytes = [reply.head().as_bytes(), &reply.body].concat();
            stream.set_nonblocking(true).and_then(|()| stream.write_all(&bytes)).ok();
            return;
        };
        let spawned = thread::Builder::new().spawn_scoped(scope, move || {
            Connection::new(stream, self.timeout).into_iter().for_each(|connection| self.exchange(connection));
            drop(permit);
        });
        spawned.err().into_iter().for_each(|why| (self.log)(&format!("cannot start a thread: {why}")));
    }

    fn exchange(&self, mut connection: Connection) {
        let start = Instant::now();
        let (request, reply) = match connection.head() {
            Ok(None) => return,
            Err(reply) => ("-".to_owned(), reply),
            Ok(Some(head)) => {
                let answer = catch_unwind(AssertUnwindSafe(|| self.routes.answer(&head, &mut connection)));
                let (Ok(reply) | Err(reply)) =
                    answer.unwrap_or_else(|_| Err(Reply::text(500, "the server failed; its log says why")));
                (format!("{:.16} {:.17}", head.method, head.path), reply)
            }
        };
        let why = if reply.status < 400 { "".into() } else { String::from_utf8_lossy(&reply.body) };
        let (seconds, why) = (start.elapsed().as_secs_f64(), why.lines().next().unwrap_or(""));
        (self.log)(format!("{} {} {seconds:.3}s {why}", request.escape_debug(), reply.status).trim_end());
        connection.reply(&reply, !request.starts_with("HEAD "));
    }
}
