//! Who may ask for what, and what answers each request.

use std::sync::Arc;

use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};
use tokio::sync::SetOnce;

use super::Stopper;
use super::body::Body;
use super::evaluator::Evaluator;
use super::metrics::{self, Metrics};
use super::reply::{Outcome, Reply};

const ROUTES: &str = "the routes are /v1/health, /v1/ready, /v1/client, /v1/keys, /v1/eval, /v1/eval/KEYS and /metrics";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Route<'a> {
    Health,
    Ready,
    Metrics,
    Client,
    Keys,
    EvalWithKeys,
    EvalByName(&'a str),
    Unknown,
}

impl<'a> Route<'a> {
    pub fn of(path: &'a str) -> Self {
        let fixed = [Self::Health, Self::Ready, Self::Metrics, Self::Client, Self::Keys, Self::EvalWithKeys];
        let fixed = fixed.into_iter().find(|route| route.label() == path);
        fixed.or(path.strip_prefix("/v1/eval/").map(Self::EvalByName)).unwrap_or(Self::Unknown)
    }

    /// Its path, without anything that the client chose.
    pub fn label(self) -> &'static str {
        match self {
            Self::Health => "/v1/health",
            Self::Ready => "/v1/ready",
            Self::Metrics => "/metrics",
            Self::Client => "/v1/client",
            Self::Keys => "/v1/keys",
            Self::EvalWithKeys => "/v1/eval",
            Self::EvalByName(_) => "/v1/eval/KEYS",
            Self::Unknown => "other",
        }
    }

    fn check_method(self, method: &Method) -> Outcome<()> {
        let allowed = match self {
            Self::Health | Self::Ready | Self::Metrics | Self::Client => ["GET", "HEAD"],
            // `curl -T` sends PUT.
            Self::Keys | Self::EvalWithKeys | Self::EvalByName(_) => ["POST", "PUT"],
            Self::Unknown => return Ok(()),
        };
        if allowed.contains(&method.as_str()) {
            return Ok(());
        }
        let listed = allowed.join(", ");
        let refusal = Reply::text(StatusCode::METHOD_NOT_ALLOWED, format_args!("this route takes {listed}"));
        Err(refusal.with(header::ALLOW, &listed))
    }
}

pub(super) struct Routes {
    /// Hashes compare in constant time.
    token: Option<blake3::Hash>,
    stopper: Stopper,
    pub metrics: Arc<Metrics>,
    /// Is set once the program is loaded.
    pub evaluator: SetOnce<Evaluator>,
}

fn bearer(head: &Parts) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"bearer ";
    let (scheme, token) = head.headers.get(header::AUTHORIZATION)?.as_bytes().split_at_checked(SCHEME.len())?;
    scheme.eq_ignore_ascii_case(SCHEME).then(|| token.trim_ascii())
}

impl Routes {
    pub fn new(token: Option<&str>, stopper: Stopper) -> Self {
        let token = token.map(|token| blake3::hash(token.as_bytes()));
        Self { token, stopper, metrics: Arc::default(), evaluator: SetOnce::new() }
    }

    pub async fn answer(&self, route: Route<'_>, head: &Parts, body: &mut Body) -> Outcome {
        if !matches!(route, Route::Health | Route::Ready) {
            self.authorize(head)?;
        }
        route.check_method(&head.method)?;
        match route {
            Route::Health => Ok(Reply::text(StatusCode::OK, "ok")),
            Route::Ready => self.readiness(),
            Route::Metrics => Ok(self.metrics()),
            Route::Client => Ok(self.loaded().await?.client_file()),
            Route::Keys => self.loaded().await?.keep_keys(body).await,
            Route::EvalWithKeys => self.loaded().await?.evaluate_with_keys(body).await,
            Route::EvalByName(name) => self.loaded().await?.evaluate_by_name(name, body).await,
            Route::Unknown => Err(Reply::text(StatusCode::NOT_FOUND, ROUTES)),
        }
    }

    fn authorize(&self, head: &Parts) -> Outcome<()> {
        let refusal = |text| Reply::text(StatusCode::UNAUTHORIZED, text).with(header::WWW_AUTHENTICATE, "Bearer");
        match (self.token, bearer(head)) {
            (Some(_), None) => Err(refusal("this server needs a bearer token")),
            (Some(token), Some(given)) if blake3::hash(given) != token => Err(refusal("the bearer token is wrong")),
            // Any web page can reach loopback through its visitor's browser.
            (None, _) if head.headers.contains_key(header::ORIGIN) => {
                Err(Reply::text(StatusCode::FORBIDDEN, "a server without a token does not answer web pages"))
            }
            _ => Ok(()),
        }
    }

    fn readiness(&self) -> Outcome {
        if self.stopper.is_stopped() {
            Err(Reply::unavailable("the server is stopping"))
        } else if self.evaluator.initialized() {
            Ok(Reply::text(StatusCode::OK, "ready"))
        } else {
            Err(Reply::unavailable("the server is loading its program"))
        }
    }

    fn metrics(&self) -> Reply {
        let load = self.evaluator.get().map(Evaluator::load).unwrap_or_default();
        let text = self.metrics.render(self.readiness().is_ok(), &load);
        Reply::new(StatusCode::OK, metrics::CONTENT_TYPE, text.into_bytes())
    }

    /// A request that comes early waits for the program.
    async fn loaded(&self) -> Outcome<&Evaluator> {
        tokio::select! {
            biased;
            evaluator = self.evaluator.wait() => Ok(evaluator),
            () = self.stopper.stopped() => Err(Reply::unavailable("the server is stopping")),
        }
    }
}
