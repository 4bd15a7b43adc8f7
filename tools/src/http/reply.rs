//! What the server answers with.

use std::fmt::Display;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{Response, StatusCode};

/// The error is a refusal, which is sent like any other reply.
pub(super) type Outcome<T = Reply> = Result<T, Reply>;

pub(super) struct Reply(Box<Response<Bytes>>);

impl Reply {
    pub fn new(status: StatusCode, content_type: &str, body: Vec<u8>) -> Self {
        let mut response = Response::new(body.into());
        *response.status_mut() = status;
        Self(Box::new(response))
            .with(header::CONTENT_TYPE, content_type)
            .with(header::CACHE_CONTROL, "no-store")
            .with(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
    }

    pub fn text(status: StatusCode, text: impl Display) -> Self {
        Self::new(status, "text/plain; charset=utf-8", format!("{text}\n").into_bytes())
    }

    /// Only an error's first line is sent. The rest may quote the program's text.
    pub fn bad_request(error: &chet_ir::Diagnostic) -> Self {
        Self::text(StatusCode::BAD_REQUEST, error.message())
    }

    /// A refusal that will pass.
    pub fn busy(status: StatusCode, text: &str) -> Self {
        Self::text(status, format_args!("{text}; try again shortly")).with(header::RETRY_AFTER, "1")
    }

    pub fn unavailable(text: &str) -> Self {
        Self::busy(StatusCode::SERVICE_UNAVAILABLE, text)
    }

    pub fn too_slow() -> Self {
        Self::text(StatusCode::REQUEST_TIMEOUT, "the request came too slowly")
    }

    pub fn with(mut self, name: HeaderName, value: &str) -> Self {
        self.0.headers_mut().extend(HeaderValue::from_str(value).map(|value| (name, value)));
        self
    }

    pub fn status(&self) -> StatusCode {
        self.0.status()
    }

    /// The first line of a refusal, for the log.
    pub fn cause(&self) -> &str {
        let text = if self.status().is_success() { "" } else { str::from_utf8(self.0.body()).unwrap_or_default() };
        text.lines().next().unwrap_or_default()
    }

    pub fn into_response(self) -> Response<Full<Bytes>> {
        self.0.map(Full::new)
    }

    /// The last bytes of a connection that never got as far as a request, and so has none for hyper to answer.
    pub fn into_parting(self) -> Vec<u8> {
        let (head, body) = self.with(header::CONNECTION, "close").0.into_parts();
        let line = |(name, value): (&HeaderName, &HeaderValue)| format!("{name}: {}\r\n", value.to_str().unwrap_or(""));
        let headers: String = head.headers.iter().map(line).collect();
        let head = format!("HTTP/1.1 {}\r\n{headers}content-length: {}\r\n\r\n", head.status, body.len());
        [head.as_bytes(), &body].concat()
    }
}
