//! One HTTP/1.1 exchange on a socket: a request of stated length, a reply, and then the connection closes.

use std::fmt::Display;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

const MAX_HEAD_BYTES: usize = 32 << 10;
const MAX_HEADERS: usize = 100;
/// A client that keeps up this many bytes a second never times out.
const MIN_RATE: f64 = (16 << 10) as f64;
/// How long a refused client may pause while the rest of its body is thrown away.
const LINGER_PAUSE: Duration = Duration::from_secs(1);

/// What the routes need of a request's head.
#[derive(Default)]
pub(super) struct Head {
    pub method: String,
    /// Without any query.
    pub path: String,
    pub length: u64,
    pub bearer: Option<Vec<u8>>,
    /// Whether a web page sent it.
    pub has_origin: bool,
    expects_continue: bool,
}

pub(super) struct Reply {
    pub status: u16,
    headers: String,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn text(status: u16, text: impl Display) -> Self {
        let reply = Self { status, headers: String::new(), body: format!("{text}\n").into_bytes() };
        reply.with("Content-Type", "text/plain; charset=utf-8")
    }

    pub fn binary(body: Vec<u8>) -> Self {
        Self { status: 200, headers: String::new(), body }.with("Content-Type", "application/octet-stream")
    }

    /// A refusal that will pass.
    pub fn busy(status: u16, text: &str) -> Self {
        Self::text(status, format_args!("{text}; try again shortly")).with("Retry-After", "1")
    }

    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    pub fn head(&self) -> String {
        let reason = ureq::http::StatusCode::from_u16(self.status).ok().and_then(|status| status.canonical_reason());
        let fixed = "Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\nConnection: close";
        let Self { status, headers, body } = self;
        format!(
            "HTTP/1.1 {status} {}\r\n{headers}Content-Length: {}\r\n{fixed}\r\n\r\n",
            reason.unwrap_or(""),
            body.len()
        )
    }
}

fn read_head(request: &httparse::Request) -> Result<Head, Reply> {
    let path = request.path.unwrap_or("").split('?').next().unwrap_or("").into();
    let (mut head, mut length) = (Head { method: request.method.unwrap_or("").into(), path, ..Head::default() }, None);
    for header in request.headers.iter() {
        let value = header.value.trim_ascii();
        match &*header.name.to_ascii_lowercase() {
            "content-length" => {
                let digits = str::from_utf8(value).ok().filter(|_| value.iter().all(u8::is_ascii_digit));
                let stated =
                    digits.and_then(|digits| digits.parse().ok()).filter(|&n| length.is_none_or(|old| old == n));
                length = Some(stated.ok_or_else(|| Reply::text(400, "Content-Length must be one whole number"))?);
            }
            "transfer-encoding" => return Err(Reply::text(411, "send the body with a Content-Length, not in chunks")),
            "authorization" => {
                let parts = value
                    .split_at_checked("bearer ".len())
                    .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "));
                head.bearer = parts.map(|(_, token)| token.trim_ascii().into());
            }
            "expect" => {
                head.expects_continue = request.version == Some(1) && value.eq_ignore_ascii_case(b"100-continue")
            }
            "origin" => head.has_origin = true,
            _ => {}
        }
    }
    Ok(Head { length: length.unwrap_or(0), ..head })
}

/// Reading it gives the request's body.
pub(super) struct Connection {
    stream: TcpStream,
    timeout: Duration,
    /// How much longer the client may keep us waiting. Waiting uses it up, and each byte earns some back.
    patience: Duration,
    /// The start of the body, which came with the head.
    early: io::Cursor<Vec<u8>>,
    /// The body's bytes that have not been read, once the head is known.
    unread: Option<u64>,
    owes_continue: bool,
}

impl Connection {
    pub fn new(stream: TcpStream, timeout: Duration) -> io::Result<Self> {
        stream.set_nonblocking(false).and_then(|()| stream.set_nodelay(true))?;
        Ok(Self {
            stream,
            timeout,
            patience: timeout,
            early: io::Cursor::default(),
            unread: None,
            owes_continue: false,
        })
    }

    /// The refusal for a client that has been too slow, if it has.
    pub fn too_slow(&self) -> Option<Reply> {
        self.patience.is_zero().then(|| Reply::text(408, "the request came too slowly"))
    }

    /// One read or write, within the patience that is left.
    fn transfer(
        &mut self,
        mut call: impl FnMut(&mut TcpStream, Option<Duration>) -> io::Result<usize>,
    ) -> io::Result<usize> {
        while !self.patience.is_zero() {
            let start = Instant::now();
            let outcome = call(&mut self.stream, Some(self.patience));
            let earned = Duration::from_secs_f64(*outcome.as_ref().unwrap_or(&0) as f64 / MIN_RATE);
            self.patience = self.patience.saturating_sub(start.elapsed()).saturating_add(earned).min(self.timeout);
            let waited = |why: &io::Error| {
                matches!(why.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
            };
            if !outcome.as_ref().is_err_and(waited) {
                return outcome;
            }
        }
        Err(ErrorKind::TimedOut.into())
    }

    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.transfer(|stream, limit| stream.set_read_timeout(limit).and_then(|()| stream.read(buffer)))
    }

    fn send(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.transfer(|stream, limit| stream.set_write_timeout(limit).and_then(|()| stream.write(bytes)))? {
                0 => return Err(ErrorKind::WriteZero.into()),
                count => bytes = &bytes[count..],
            }
        }
        Ok(())
    }

    /// Reads the request's head. `None` if the client went away.
    pub fn head(&mut self) -> Result<Option<Head>, Reply> {
        let (mut bytes, mut filled) = (vec![0; MAX_HEAD_BYTES], 0);
        while filled < bytes.len() {
            match self.receive(&mut bytes[filled..]) {
                Ok(0) | Err(_) => return self.too_slow().map_or(Ok(None), Err),
                Ok(count) => filled += count,
            }
            let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
            let mut request = httparse::Request::new(&mut headers);
            let parsed = request
                .parse(&bytes[..filled])
                .map_err(|why| Reply::text(400, format_args!("this is not plain HTTP/1.1: {why}")));
            if let httparse::Status::Complete(end) = parsed? {
                let head = read_head(&request)?;
                self.early = io::Cursor::new(bytes[end..filled].into());
                (self.unread, self.owes_continue) = (Some(head.length), head.expects_continue);
                return Ok(Some(head));
            }
        }
        Err(Reply::text(431, format_args!("the request's head is past the limit of {MAX_HEAD_BYTES} bytes")))
    }

    /// Sends the reply and closes. A client that has gone cannot be told of a failure.
    pub fn reply(mut self, reply: &Reply, with_body: bool) {
        self.patience = self.timeout;
        let sent =
            self.send(reply.head().as_bytes()).and_then(|()| self.send(if with_body { &reply.body } else { &[] }));
        if sent.and_then(|()| self.stream.shutdown(Shutdown::Write)).is_ok() && self.unread != Some(0) {
            // Closing on unread data would reset the connection, and the client might lose the reply.
            let (start, mut scrap) = (Instant::now(), vec![0; 1 << 16]);
            while start.elapsed() < self.timeout {
                self.patience = LINGER_PAUSE;
                let Ok(1..) = self.receive(&mut scrap) else { break };
            }
        }
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let unread = self.unread.unwrap_or(0);
        let wanted = unread.min(buffer.len() as u64) as usize;
        if wanted == 0 {
            return Ok(0);
        }
        if std::mem::take(&mut self.owes_continue) {
            self.send(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        let count = match self.early.read(&mut buffer[..wanted])? {
            0 => self.receive(&mut buffer[..wanted])?,
            count => count,
        };
        self.unread = Some(unread - count as u64);
        Ok(count)
    }
}
