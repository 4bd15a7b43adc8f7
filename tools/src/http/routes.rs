//! What the server answers to each request.

use std::io::Read;
use std::sync::Arc;

use chet_ir::Diagnostic;
use chet_runtime::{EvalKeys, Progress, Server, Sizes};

use super::ServiceOptions;
use super::connection::{Connection, Head, Reply};
use super::limits::{Cache, Permit, Permits};

/// By default a request may hold this many evaluations, as far as they fit in [`DEFAULT_REQUEST_BYTES`].
const DEFAULT_EVALUATIONS: u64 = 16;
const DEFAULT_REQUEST_BYTES: u64 = 64 << 20;
const DEFAULT_KEY_SETS: u64 = 32;
const UPLOAD_THREADS: usize = 4;
/// Each evaluation spreads over all threads. A second fills the gaps of the first, and more would only take memory.
const EVALUATIONS_AT_ONCE: usize = 2;

pub(super) struct Routes<'a> {
    server: &'a Server,
    sizes: Sizes,
    /// Hashes compare in constant time.
    token: Option<blake3::Hash>,
    max_request: u64,
    keys: Cache<EvalKeys>,
    /// One for each set of keys that is in memory but not in the cache.
    uploads: Permits,
    /// One for each request that is being read, is waiting or is being evaluated.
    queue: Permits,
    workers: Permits,
}

type Outcome<T = Reply> = Result<T, Reply>;

fn within(head: &Head, limit: u64, help: &str) -> Outcome<()> {
    let length = head.length;
    let text = || format!("the body has {length} bytes, and this program needs at most {limit}\n  = help: {help}");
    if length <= limit { Ok(()) } else { Err(Reply::text(413, text())) }
}

const OTHER_PROGRAM: &str = "these keys may be for the wrong program; fetch this one's client file from /v1/client";

impl<'a> Routes<'a> {
    pub fn new(server: &'a Server, options: &ServiceOptions) -> Self {
        let sizes = server.sizes();
        let usual_request = (DEFAULT_EVALUATIONS * sizes.public_request).min(DEFAULT_REQUEST_BYTES);
        // As many sets again may be on their way in, so this takes at most half of the free memory.
        let key_sets =
            options.key_cache.unwrap_or_else(|| (server.room_for_keys() / 4).clamp(1, DEFAULT_KEY_SETS) as usize);
        Self {
            server,
            sizes,
            token: options.token.as_ref().map(|token| blake3::hash(token.as_bytes())),
            max_request: options.max_request.unwrap_or(usual_request).max(sizes.public_request),
            keys: Cache::new(key_sets),
            uploads: Permits::new(key_sets),
            queue: Permits::new(options.queue),
            workers: Permits::new(rayon::current_num_threads().min(EVALUATIONS_AT_ONCE)),
        }
    }

    pub fn answer(&self, head: &Head, body: &mut Connection) -> Outcome {
        let allow = |methods: &[&str]| {
            let listed = methods.join(", ");
            let refusal = || Reply::text(405, format_args!("this route takes {listed}")).with("Allow", &listed);
            methods.contains(&&*head.method).then_some(()).ok_or_else(refusal)
        };
        if head.path == "/v1/health" {
            return allow(&["GET", "HEAD"]).map(|()| Reply::text(200, "ok"));
        }
        self.authorize(head)?;
        match (&*head.path, head.path.strip_prefix("/v1/eval/")) {
            ("/v1/client", _) => {
                allow(&["GET", "HEAD"]).map(|()| Reply::text(200, self.server.client_file().trim_end()))
            }
            ("/v1/keys", _) => allow(&["POST", "PUT"]).and_then(|()| self.keep_keys(head, body)),
            ("/v1/eval", _) => allow(&["POST"]).and_then(|()| self.evaluate_with_keys(head, body)),
            (_, Some(name)) => allow(&["POST"]).and_then(|()| self.evaluate_by_name(name, head, body)),
            _ => Err(Reply::text(404, "the routes are /v1/health, /v1/client, /v1/keys, /v1/eval and /v1/eval/KEYS")),
        }
    }

    fn authorize(&self, head: &Head) -> Outcome<()> {
        match self.token {
            Some(token) if head.bearer.as_deref().map(blake3::hash) != Some(token) => {
                let text = if head.bearer.is_some() {
                    "the bearer token is wrong"
                } else {
                    "this server needs a bearer token"
                };
                Err(Reply::text(401, text).with("WWW-Authenticate", "Bearer"))
            }
            // Any web page can reach loopback through its visitor's browser.
            None if head.has_origin => Err(Reply::text(403, "a server without a token does not answer web pages")),
            _ => Ok(()),
        }
    }

    fn enqueue(&self) -> Outcome<Permit<'_>> {
        self.queue.try_take().ok_or_else(|| Reply::busy(429, "the queue is full"))
    }

    /// Reads keys from the body. Keys for which the cache has no room come with the permit that they hold instead.
    fn upload(&self, body: &mut Connection) -> Outcome<(Arc<EvalKeys>, Option<Permit<'_>>)> {
        let permit = self.uploads.try_take().ok_or_else(|| Reply::busy(503, "too many keys are being uploaded"))?;
        // In the shared pool, each small piece of this work could wait for a whole evaluation.
        let pool =
            rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads().min(UPLOAD_THREADS)).build();
        let pool = pool.map_err(|_| Reply::busy(503, "the server is out of threads"))?;
        let keys = pool.install(|| self.server.read_eval_keys(body.take(self.sizes.eval_keys), &Progress::default()));
        let keys = keys.map_err(|error| refuse(body, error))?;
        Ok(self.keys.insert(keys.name(), keys).map_or_else(|keys| (Arc::new(keys), Some(permit)), |kept| (kept, None)))
    }

    fn keep_keys(&self, head: &Head, body: &mut Connection) -> Outcome {
        within(head, self.sizes.eval_keys, OTHER_PROGRAM)?;
        match self.upload(body)? {
            (keys, None) => Ok(Reply::text(200, keys.name())),
            _ => Err(Reply::busy(503, "the cache is full of keys that are in use")),
        }
    }

    fn evaluate_with_keys(&self, head: &Head, body: &mut Connection) -> Outcome {
        within(head, self.sizes.eval_keys.saturating_add(self.max_request), OTHER_PROGRAM)?;
        let _place = self.enqueue()?;
        let (keys, _permit) = self.upload(body)?;
        self.evaluate(&keys, head.length - self.sizes.eval_keys, body)
    }

    fn evaluate_by_name(&self, name: &str, head: &Head, body: &mut Connection) -> Outcome {
        within(head, self.max_request, "send fewer samples at a time, unless this request is for the wrong program")?;
        let unknown = || {
            Reply::text(
                409,
                "this server does not have these keys; send them to /v1/keys, or before the request to /v1/eval",
            )
        };
        let keys = self.keys.get(name).ok_or_else(unknown)?;
        let _place = self.enqueue()?;
        self.evaluate(&keys, head.length, body)
    }

    /// The request is read whole before it takes a worker, so that a slow client holds none.
    fn evaluate(&self, keys: &EvalKeys, length: u64, body: &mut Connection) -> Outcome {
        let (mut request, mut response) = (Vec::new(), Vec::new());
        request.try_reserve_exact(length as usize).map_err(|_| Reply::busy(503, "the server is out of memory"))?;
        body.read_to_end(&mut request).map_err(|why| refuse(body, format!("cannot read the request: {why}").into()))?;
        let _worker = self.workers.take();
        let seconds = self.server.evaluate(keys, &request[..], &mut response, &Progress::default());
        let milliseconds = seconds.map_err(|error| Reply::text(400, error.message()))?.iter().sum::<f64>() * 1e3;
        Ok(Reply::binary(response).with("Server-Timing", format_args!("eval;dur={milliseconds:.3}")))
    }
}

/// Only an error's first line is sent. The rest may quote the program's text.
fn refuse(body: &Connection, error: Diagnostic) -> Reply {
    body.too_slow().unwrap_or_else(|| Reply::text(400, error.message()))
}
