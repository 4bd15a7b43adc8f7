//! The routes that need the loaded program, and the bounds on the requests in hand.

use std::sync::Arc;

use chet_runtime::Server;
use hyper::StatusCode;
use hyper::header::HeaderName;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::body::Body;
use super::keys::{KeyStore, Lease};
use super::metrics::{Load, Metrics};
use super::reply::{Outcome, Reply};
use super::work::apart;
use super::{Log, ServiceOptions};

/// By default a request may hold this many evaluations, as far as they fit in [`DEFAULT_REQUEST_BYTES`].
const DEFAULT_EVALUATIONS: u64 = 16;
const DEFAULT_REQUEST_BYTES: u64 = 64 << 20;
/// Each evaluation spreads over all threads. A second fills the gaps of the first, and more would only take memory.
const EVALUATIONS_AT_ONCE: usize = 2;

const SERVER_TIMING: HeaderName = HeaderName::from_static("server-timing");
const OTHER_PROGRAM: &str = "these keys may be for the wrong program; fetch this one's client file from /v1/client";
const FEWER_SAMPLES: &str = "send fewer samples at a time, unless this request is for the wrong program";
const UNKNOWN_KEYS: &str =
    "this server does not have these keys; send them to /v1/keys, or before the request to /v1/eval";

/// A fixed number of permits, given in the order in which they are asked for.
struct Permits {
    count: usize,
    free: Arc<Semaphore>,
}

impl Permits {
    fn new(count: usize) -> Self {
        Self { count, free: Arc::new(Semaphore::new(count)) }
    }

    fn taken(&self) -> usize {
        self.count - self.free.available_permits()
    }
}

pub(super) struct Evaluator {
    server: Arc<Server>,
    keys: Arc<KeyStore>,
    key_bytes: u64,
    max_request: u64,
    /// One for each request that is being read, is waiting or is being evaluated.
    queue: Permits,
    workers: Permits,
    metrics: Arc<Metrics>,
}

impl Evaluator {
    pub fn new(server: Server, options: ServiceOptions, metrics: Arc<Metrics>, log: Log) -> Self {
        let sizes = server.sizes();
        let usual_request = (DEFAULT_EVALUATIONS * sizes.public_request).min(DEFAULT_REQUEST_BYTES);
        let at_once = (server.room_for_evaluations().clamp(1, EVALUATIONS_AT_ONCE as u64)) as usize;
        let server = Arc::new(server);
        Self {
            keys: Arc::new(KeyStore::new(server.clone(), options.key_cache, options.key_folder, log)),
            server,
            key_bytes: sizes.eval_keys,
            max_request: options.max_request.unwrap_or(usual_request).max(sizes.public_request),
            queue: Permits::new(options.queue),
            workers: Permits::new(rayon::current_num_threads().min(at_once)),
            metrics,
        }
    }

    pub fn load(&self) -> Load {
        Load { requests: self.queue.taken(), evaluations: self.workers.taken(), key_sets: self.keys.cached() }
    }

    pub fn client_file(&self) -> Reply {
        Reply::text(StatusCode::OK, self.server.client_file().trim_end())
    }

    fn enqueue(&self) -> Outcome<OwnedSemaphorePermit> {
        let place = self.queue.free.clone().try_acquire_owned();
        place.map_err(|_| Reply::busy(StatusCode::TOO_MANY_REQUESTS, "the queue is full"))
    }

    async fn upload(&self, body: &mut Body) -> Outcome<Lease> {
        self.keys.upload(body).await.inspect(|_| self.metrics.count_upload())
    }

    pub async fn keep_keys(&self, body: &mut Body) -> Outcome {
        body.allow(self.key_bytes, OTHER_PROGRAM)?;
        let lease = self.upload(body).await?;
        // A body in chunks may go on past the keys, and so past its limit.
        body.rest().await?;
        if !lease.is_cached() {
            return Err(Reply::unavailable("the cache is full of keys that are in use"));
        }
        Ok(Reply::text(StatusCode::OK, lease.keys().name()))
    }

    pub async fn evaluate_with_keys(&self, body: &mut Body) -> Outcome {
        body.allow(self.key_bytes.saturating_add(self.max_request), OTHER_PROGRAM)?;
        let place = self.enqueue()?;
        let lease = self.upload(body).await?;
        self.evaluate(lease, place, body).await
    }

    pub async fn evaluate_by_name(&self, name: &str, body: &mut Body) -> Outcome {
        body.allow(self.max_request, FEWER_SAMPLES)?;
        let lease = self.keys.find(name).await?.ok_or_else(|| Reply::text(StatusCode::CONFLICT, UNKNOWN_KEYS))?;
        self.evaluate(lease, self.enqueue()?, body).await
    }

    /// The request is read whole before it takes a worker, so that a slow client holds none.
    async fn evaluate(&self, lease: Lease, place: OwnedSemaphorePermit, body: &mut Body) -> Outcome {
        let request = body.rest().await?;
        let worker = self.workers.free.clone().acquire_owned().await;
        let server = self.server.clone();
        let keys = self.keys.clone();
        let outcome = apart(move |progress| {
            let _permits = (place, worker);
            let mut response = Vec::new();
            keys.mark_used(&lease);
            server.evaluate(lease.keys(), &request[..], &mut response, &progress).map(|seconds| (response, seconds))
        });
        let (response, seconds) = outcome.await?.map_err(|error| Reply::bad_request(&error))?;
        seconds.iter().for_each(|&seconds| self.metrics.count_evaluation(seconds));
        let timing = format!("eval;dur={:.3}", seconds.iter().sum::<f64>() * 1e3);
        Ok(Reply::new(StatusCode::OK, "application/octet-stream", response).with(SERVER_TIMING, &timing))
    }
}
