//! A client's socket, which gives up on a client that does not read its response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Sleep;

use super::patience::Patience;

/// What a connection has in hand. It has work for as long as anything holds a [`Busy`].
#[derive(Default)]
pub(super) struct Activity(Arc<()>);

pub(super) struct Busy {
    _counted: Arc<()>,
}

impl Activity {
    pub fn begin(&self) -> Busy {
        Busy { _counted: self.0.clone() }
    }

    pub fn is_idle(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }
}

/// A write that waits for the client.
struct Stall {
    since: Instant,
    deadline: Pin<Box<Sleep>>,
    _busy: Busy,
}

pub(super) struct Socket<'a> {
    stream: &'a mut TcpStream,
    activity: &'a Activity,
    patience: Patience,
    stall: Option<Stall>,
}

impl<'a> Socket<'a> {
    pub fn new(stream: &'a mut TcpStream, activity: &'a Activity, timeout: Duration) -> Self {
        Self { stream, activity, patience: Patience::new(timeout), stall: None }
    }
}

impl AsyncRead for Socket<'_> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket<'_> {
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, activity, patience, stall } = self.get_mut();
        if let Poll::Ready(count) = Pin::new(stream).poll_write_vectored(cx, slices)? {
            patience.count(stall.take().map_or(Duration::ZERO, |stall| stall.since.elapsed()), count);
            return Poll::Ready(Ok(count));
        }
        let stall = stall.get_or_insert_with(|| Stall {
            since: Instant::now(),
            deadline: Box::pin(tokio::time::sleep(patience.left())),
            _busy: activity.begin(),
        });
        ready!(stall.deadline.as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
