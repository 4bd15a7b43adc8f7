//! One client's connection, from its first request to its close, and the log of what it asked.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::body::Body;
use super::reply::Reply;
use super::routes::{Route, Routes};
use super::socket::{Activity, Socket};
use super::{Log, Stopper};

const MAX_HEAD_BYTES: usize = 32 << 10;
/// The most that is read from a socket at once.
const BUFFER_BYTES: usize = 128 << 10;
/// How long a refused client may pause while the rest of its body is thrown away.
const LINGER_PAUSE: Duration = Duration::from_secs(1);
/// Once the server is stopping, a connection has this long to deliver a request that was already on its way.
const GRACE: Duration = Duration::from_millis(100);
/// What is logged for a request whose client left before the answer, as nginx does.
const CLIENT_LEFT: u16 = 499;

/// What all connections share.
pub(super) struct Shared {
    pub routes: Routes,
    pub stopper: Stopper,
    pub timeout: Duration,
    pub log: Log,
}

/// A request's line in the log and its count in the metrics. It is written when dropped, so that none is missed.
struct Record<'a> {
    shared: &'a Shared,
    /// Who asked, and for what.
    request: String,
    route: &'static str,
    start: Instant,
    status: u16,
    cause: String,
}

impl Record<'_> {
    fn end(mut self, status: StatusCode, cause: &str) {
        (self.status, self.cause) = (status.as_u16(), cause.into());
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        let Self { shared, request, route, start, status, cause } = self;
        shared.routes.metrics.count_request(route, *status);
        let seconds = start.elapsed().as_secs_f64();
        (shared.log)(format!("{} {status} {seconds:.3}s {cause}", request.escape_debug()).trim_end());
    }
}

impl Shared {
    fn record(&self, request: String, route: Route<'_>) -> Record<'_> {
        let cause = "the client left, and its work was dropped".into();
        Record { shared: self, request, route: route.label(), start: Instant::now(), status: CLIENT_LEFT, cause }
    }

    /// Records a refusal that came before any request was read.
    pub fn record_refusal(&self, peer: SocketAddr, status: StatusCode, cause: &str) {
        self.record(format!("{peer} -"), Route::Unknown).end(status, cause);
    }

    /// Answers requests until the client leaves, or until the server is stopping and none is in hand.
    pub async fn serve(&self, mut stream: TcpStream, peer: SocketAddr) {
        let activity = Activity::default();
        let talk = async {
            stream.set_nodelay(true).ok();
            self.talk(&mut stream, peer, &activity).await;
            timeout(self.timeout, linger(&mut stream)).await.ok();
        };
        let idle_at_the_end = async {
            self.stopper.stopped().await;
            loop {
                sleep(GRACE).await;
                if activity.is_idle() {
                    break;
                }
            }
        };
        tokio::select! {
            biased;
            () = talk => {}
            () = idle_at_the_end => {}
        }
    }

    async fn talk(&self, stream: &mut TcpStream, peer: SocketAddr, activity: &Activity) {
        // When the client leaves, hyper drops this future, and with it the request's work.
        let service = service_fn(|request| {
            Box::pin(async move {
                let _busy = activity.begin();
                Ok::<_, Infallible>(self.exchange(request, peer).await.into_response())
            })
        });
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.timeout)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(BUFFER_BYTES)
            .title_case_headers(true)
            .serve_connection(TokioIo::new(Socket::new(stream, activity, self.timeout)), service);
        let Err(error) = std::future::poll_fn(|cx| connection.poll_without_shutdown(cx)).await else { return };
        let head_has_begun = !connection.into_parts().read_buf.is_empty();
        if error.is_timeout() && head_has_begun {
            let reply = Reply::too_slow();
            self.record_refusal(peer, reply.status(), reply.cause());
            stream.try_write(&reply.into_parting()).ok();
        } else if error.is_parse_too_large() {
            let cause = format!("the request's head is past the limit of {MAX_HEAD_BYTES} bytes");
            self.record_refusal(peer, StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, &cause);
        } else if error.is_parse() {
            self.record_refusal(peer, StatusCode::BAD_REQUEST, &format!("this is not plain HTTP/1.1: {error}"));
        }
    }

    async fn exchange(&self, request: Request<Incoming>, peer: SocketAddr) -> Reply {
        let (head, incoming) = request.into_parts();
        let route = Route::of(head.uri.path());
        // This much of the path shows the start of the keys' name.
        let record = self.record(format!("{peer} {:.16} {:.17}", head.method.as_str(), head.uri.path()), route);
        let mut body = Body::new(incoming, self.timeout);
        let (Ok(reply) | Err(reply)) = self.routes.answer(route, &head, &mut body).await;
        record.end(reply.status(), reply.cause());
        let can_go_on = body.is_finished() && !self.stopper.is_stopped();
        if can_go_on { reply } else { reply.with(header::CONNECTION, "close") }
    }
}

/// Closes gently. Closing on unread data would reset the connection, and the client might lose its reply.
async fn linger(stream: &mut TcpStream) {
    stream.shutdown().await.ok();
    let mut scrap = vec![0; BUFFER_BYTES];
    while let Ok(Ok(1..)) = timeout(LINGER_PAUSE, stream.read(&mut scrap)).await {}
}
