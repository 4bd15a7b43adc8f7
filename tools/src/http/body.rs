//! A request's body, of stated length or in chunks, within a limit on its size and on its slowness.

use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body as _, Bytes, Incoming};

use super::patience::Patience;
use super::reply::{Outcome, Reply};

pub(super) struct Body {
    incoming: Incoming,
    patience: Patience,
    /// Received, and not yet handed out.
    held: Bytes,
    received: u64,
    ended: bool,
    limit: u64,
    /// The way out for a client that is past the limit.
    help: &'static str,
}

impl Body {
    /// Nothing can be read until [`Self::allow`] is called.
    pub fn new(incoming: Incoming, timeout: Duration) -> Self {
        let patience = Patience::new(timeout);
        Self { incoming, patience, held: Bytes::new(), received: 0, ended: false, limit: 0, help: "" }
    }

    /// Sets the most bytes that the body may have. One that states more is refused before any is read.
    pub fn allow(&mut self, limit: u64, help: &'static str) -> Outcome<()> {
        (self.limit, self.help) = (limit, help);
        self.check_size(self.incoming.size_hint().lower(), "")
    }

    fn check_size(&self, bytes: u64, qualifier: &str) -> Outcome<()> {
        let Self { limit, help, .. } = self;
        if bytes <= *limit {
            return Ok(());
        }
        let text = format!("the body has {qualifier}{bytes} bytes, and this program needs at most {limit}");
        Err(Reply::text(StatusCode::PAYLOAD_TOO_LARGE, format_args!("{text}\n  = help: {help}")))
    }

    /// Whether the client has nothing more to send.
    pub fn is_finished(&self) -> bool {
        self.ended || self.incoming.is_end_stream()
    }

    /// The next bytes, up to `most` of them. `None` at the end.
    pub async fn next(&mut self, most: u64) -> Outcome<Option<Bytes>> {
        while self.held.is_empty() {
            if self.is_finished() {
                return Ok(None);
            }
            self.receive().await?;
        }
        Ok(Some(self.held.split_to(most.min(self.held.len() as u64) as usize)))
    }

    async fn receive(&mut self) -> Outcome<()> {
        let start = Instant::now();
        let frame = tokio::time::timeout(self.patience.left(), self.incoming.frame()).await;
        let Some(frame) = frame.map_err(|_| Reply::too_slow())? else {
            self.ended = true;
            return Ok(());
        };
        let frame = frame.map_err(|error| {
            let why = std::error::Error::source(&error).unwrap_or(&error);
            Reply::text(StatusCode::BAD_REQUEST, format_args!("the body is truncated or malformed: {why}"))
        })?;
        self.held = frame.into_data().unwrap_or_default();
        self.received += self.held.len() as u64;
        self.patience.count(start.elapsed(), self.held.len());
        self.check_size(self.received, "at least ")
    }

    /// All that is left.
    pub async fn rest(&mut self) -> Outcome<Vec<u8>> {
        let no_memory = |_| Reply::unavailable("the server is out of memory");
        let mut bytes = Vec::new();
        let stated = self.held.len() + self.incoming.size_hint().lower() as usize;
        bytes.try_reserve_exact(stated).map_err(no_memory)?;
        while let Some(more) = self.next(u64::MAX).await? {
            bytes.try_reserve(more.len()).map_err(no_memory)?;
            bytes.extend_from_slice(&more);
        }
        Ok(bytes)
    }
}
