//! Listens while the program loads, gives each connection a task, and stops when asked.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use chet_ir::{Diagnostic, Result, ensure};
use chet_runtime::Server;
use tokio::sync::{Semaphore, SetOnce};

use super::connection::Shared;
use super::evaluator::Evaluator;
use super::reply::Reply;
use super::routes::Routes;
use super::token::check_token;
use super::work::apart;
use super::{KeyFolder, Log};

/// The connections that may be open beyond those in the queue.
const SPARE_CONNECTIONS: usize = 256;
/// How long to wait when the system cannot accept a connection, as when it is out of files.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The limits of a [`Service`], as the flags of `serve` describe them. `None` asks for what fits the machine and program.
pub struct ServiceOptions {
    pub token: Option<String>,
    pub key_cache: Option<usize>,
    pub key_folder: Option<KeyFolder>,
    pub queue: usize,
    pub max_request: Option<u64>,
    pub timeout: Duration,
}

/// A listening socket.
pub struct Service {
    listener: TcpListener,
    pub(super) address: SocketAddr,
    options: ServiceOptions,
    stopper: Stopper,
}

/// Stops a [`Service`] from another thread.
#[derive(Clone, Debug, Default)]
pub struct Stopper(Arc<SetOnce<()>>);

impl Stopper {
    /// Makes [`Service::run`] stop listening, finish the requests in hand, and return.
    pub fn stop(&self) {
        self.0.set(()).ok();
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.0.initialized()
    }

    pub(super) async fn stopped(&self) {
        self.0.wait().await;
    }
}

impl Service {
    /// Starts to listen. With port 0 the system chooses one.
    pub fn bind(address: SocketAddr, options: ServiceOptions) -> Result<Self> {
        options.token.as_deref().map_or(Ok(()), check_token)?;
        ensure!(address.ip().to_canonical().is_loopback() || options.token.is_some(),
            "{address} is not a loopback address, so the server needs a bearer token";
            help: "set CHET_TOKEN or give --token-file, and put TLS in front: see docs/guide/deployment.md");
        let failed = |why| Diagnostic::new(format!("cannot listen on {address}: {why}"));
        let listener = TcpListener::bind(address).map_err(failed)?;
        listener.set_nonblocking(true).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        Ok(Self { listener, address, options, stopper: Stopper::default() })
    }

    /// The means to stop it.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Answers requests until it is stopped, or until `load` fails. Health checks are answered while that runs.
    pub fn run(self, load: impl FnOnce() -> Result<Server> + Send + 'static, log: Log) -> Result<()> {
        let Self { listener, address, options, stopper } = self;
        let failed = |why: io::Error| Diagnostic::new(format!("cannot start the server: {why}"));
        let routes = Routes::new(options.token.as_deref(), stopper.clone());
        let shared = Arc::new(Shared { routes, stopper, timeout: options.timeout, log });
        let door = Door::new(shared.clone(), options.queue + SPARE_CONNECTIONS);
        let start = async {
            log(&format!("loading the program; health checks are answered at http://{address}"));
            let server = apart(move |_| load()).await.map_err(|_| Diagnostic::new("cannot load the program"))??;
            shared.routes.evaluator.set(Evaluator::new(server, options, shared.routes.metrics.clone(), log)).ok();
            log(&format!("listening on http://{address}"));
            Ok(())
        };
        let start_or_stop = async {
            tokio::select! {
                started = start => started.inspect_err(|_| shared.stopper.stop()),
                () = shared.stopper.stopped() => Ok(()),
            }
        };
        let admit = async { door.admit(listener).await.inspect_err(|_| shared.stopper.stop()) };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        let (started, admitted) = runtime.block_on(async { tokio::join!(start_or_stop, admit) });
        // Whatever still computes has nobody to answer.
        runtime.shutdown_background();
        started.and(admitted.map_err(failed))
    }
}

/// Lets a bounded number of connections in.
struct Door {
    shared: Arc<Shared>,
    places: usize,
    free: Arc<Semaphore>,
}

impl Door {
    fn new(shared: Arc<Shared>, places: usize) -> Self {
        Self { shared, places, free: Arc::new(Semaphore::new(places)) }
    }

    /// Returns once the service is stopped and its last connection is closed.
    async fn admit(&self, listener: TcpListener) -> io::Result<()> {
        let listener = tokio::net::TcpListener::from_std(listener)?;
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                () = self.shared.stopper.stopped() => break,
            };
            if let Err(why) = accepted.and_then(|(stream, peer)| self.start(stream.into_std()?, peer)) {
                (self.shared.log)(&format!("cannot accept a connection: {why}"));
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
        // Connections that the system has already accepted are in hand too.
        let listener = listener.into_std()?;
        for (stream, peer) in std::iter::from_fn(|| listener.accept().ok()).take(SPARE_CONNECTIONS) {
            stream.set_nonblocking(true).and_then(|()| self.start(stream, peer)).ok();
        }
        drop(listener);
        self.free.acquire_many(self.places as u32).await.map(drop).map_err(io::Error::other)
    }

    fn start(&self, mut stream: TcpStream, peer: SocketAddr) -> io::Result<()> {
        let Ok(place) = self.free.clone().try_acquire_owned() else {
            let reply = Reply::unavailable("too many connections are open");
            self.shared.record_refusal(peer, reply.status(), reply.cause());
            stream.write_all(&reply.into_parting()).ok();
            return Ok(());
        };
        let stream = tokio::net::TcpStream::from_std(stream)?;
        let shared = self.shared.clone();
        tokio::spawn(async move {
            shared.serve(stream, peer).await;
            drop(place);
        });
        Ok(())
    }
}
