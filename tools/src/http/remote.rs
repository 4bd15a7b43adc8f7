//! The client's side of HTTP: sends requests, uploads keys where a server lacks them, and tries again when it is busy.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use chet_ir::{Diagnostic, ErrorKind, Result, bail, ensure, error};
use chet_runtime::{Answers, Client, Progress, Sample, SecretKey};
use ureq::http::{Response, Uri};
use ureq::{Agent, Body, SendBody};

use super::retry::{Pauses, Setback};
use super::token::{check_token, token_warning};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The most that is read of a server's explanation.
const MAX_TEXT_BYTES: u64 = 2000;
/// Larger buffers cost a query more in fresh pages than they save in calls.
const BUFFER_BYTES: usize = 32 << 10;

/// A server somewhere else.
pub struct Remote {
    agent: Agent,
    url: String,
    token: Option<String>,
    timeout: Duration,
    /// Whether others can read what is sent: it leaves this machine, and without TLS.
    is_exposed: bool,
}

/// What a query gave.
#[derive(Default)]
pub struct Answer {
    /// The outputs of each sample, and the refusals.
    pub answers: Answers,
    /// The seconds that the server states for each evaluation.
    pub eval_seconds: Vec<f64>,
    /// How often the evaluation keys had to be sent.
    pub uploads: usize,
}

/// Why one attempt gave no response.
enum Miss {
    NoKeys,
    /// It may go better after a pause.
    Passing(Setback, Diagnostic),
    Lasting(Diagnostic),
}

/// The file of evaluation keys. Reading it reports progress.
struct Upload<'a> {
    file: File,
    name: String,
    length: u64,
    sent: u64,
    progress: &'a Progress,
}

impl Read for Upload<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.progress.proceed().map_err(io::Error::other)?;
        let count = self.file.read(buffer)?;
        if count > 0 {
            self.sent += count as u64;
            self.progress.report("uploading keys", self.sent >> 10, self.length >> 10);
        }
        Ok(count)
    }
}

fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.to_canonical().is_loopback())
}

impl Remote {
    /// The server at `url`, such as `http://127.0.0.1:8080`. Each request may wait `timeout` for its response.
    pub fn new(url: &str, token: Option<&str>, timeout: Duration) -> Result<Self> {
        token.map_or(Ok(()), check_token)?;
        let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let uri = url
            .parse::<Uri>()
            .ok()
            .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none());
        let Some((uri, host)) = uri.as_ref().and_then(|uri| Some((uri, uri.host().filter(|host| !host.is_empty())?)))
        else {
            bail!("`{}` is not a server's URL", url.escape_debug(); help: "write it as http://HOST:PORT")
        };
        ensure!(cfg!(feature = "tls") || uri.scheme_str() == Some("http"), "this build of CHET does not speak https";
            help: "install it with `--features tls`, or reach the server through a local TLS tunnel");
        let is_local = is_loopback(host);
        let is_exposed = !is_local && uri.scheme_str() == Some("http");
        let mut config = Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .input_buffer_size(BUFFER_BYTES)
            .output_buffer_size(BUFFER_BYTES)
            .max_response_header_size(BUFFER_BYTES)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            // A server that is still loading reads nothing, so a write may wait as long as a response.
            .timeout_per_write(Some(timeout))
            .timeout_recv_response(Some(timeout))
            .timeout_recv_body(Some(timeout));
        if is_local {
            config = config.proxy(None);
        }
        #[cfg(feature = "tls")]
        let config = {
            use ureq::tls::{RootCerts, TlsConfig};
            #[allow(
                deprecated,
                reason = "it lacks post-quantum key exchange, but what it carries is encrypted already"
            )]
            let provider = rustls::crypto::ring::default_provider().into();
            let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider);
            config.tls_config(tls.root_certs(RootCerts::PlatformVerifier).build())
        };
        let url = url.trim_end_matches('/').into();
        Ok(Self { agent: config.build().into(), url, token: token.map(Into::into), timeout, is_exposed })
    }

    /// What the user should know of the token before anything is sent.
    pub fn warnings(&self) -> Vec<String> {
        let Some(token) = &self.token else { return Vec::new() };
        let exposed =
            || format!("the token goes to {} in the clear, for anyone on the way to read; use https", self.url);
        token_warning(token).into_iter().chain(self.is_exposed.then(exposed)).collect()
    }

    /// Has the samples evaluated, one request for each evaluation. The keys in the file `eval_keys` go along with any
    /// request that finds the server without them.
    pub fn query(
        &self,
        client: &Client,
        secret: &SecretKey,
        eval_keys: &Path,
        samples: &[Sample],
        progress: &Progress,
    ) -> Result<Answer> {
        let shown = eval_keys.display().to_string();
        let file = File::open(eval_keys).map_err(|why| error!(Io: "cannot read {shown}: {why}"))?;
        let (name, sizes) =
            (client.eval_keys_name(secret, &file).map_err(|error| error.context(&shown))?, client.sizes());
        let (mut keys, mut answer) =
            (Upload { file, name, length: sizes.eval_keys, sent: 0, progress }, Answer::default());
        let send = |request: &[u8]| {
            self.exchange(&mut keys, request, client.response_limit(), &mut answer)
                .map_err(|error| error.of(ErrorKind::Server))
        };
        let answers = client.query(secret, samples, progress, send)?;
        Ok(Answer { answers, ..answer })
    }

    fn exchange(&self, keys: &mut Upload, request: &[u8], expected: u64, answer: &mut Answer) -> Result<Vec<u8>> {
        let mut pauses = Pauses::new(self.timeout);
        let mut with_keys = false;
        loop {
            let sent = if with_keys { self.post_with_keys(keys, request) } else { self.post_by_name(keys, request) };
            keys.progress.proceed()?;
            match sent.and_then(|reply| self.receive(reply, expected, answer)) {
                Ok(response) => {
                    answer.uploads += usize::from(with_keys);
                    return Ok(response);
                }
                // Keys and request go together, since a load balancer might send two requests to two servers.
                Err(Miss::NoKeys) if !with_keys => with_keys = true,
                Err(Miss::NoKeys) => bail!("the server at {} asks for keys that it was just sent", self.url),
                Err(Miss::Passing(setback, error)) => {
                    std::thread::sleep(pauses.after(setback).ok_or(error)?);
                    // The keys may have arrived meanwhile, and asking costs far less than sending them.
                    with_keys = false;
                }
                Err(Miss::Lasting(error)) => return Err(error),
            }
        }
    }

    fn post(&self, route: &str) -> ureq::RequestBuilder<ureq::typestate::WithBody> {
        let post = self.agent.post(format!("{}{route}", self.url)).content_type("application/octet-stream");
        self.token.iter().fold(post, |post, token| post.header("Authorization", format!("Bearer {token}")))
    }

    fn post_by_name(&self, keys: &Upload, request: &[u8]) -> Result<Response<Body>, Miss> {
        self.post(&format!("/v1/eval/{}", keys.name)).send(request).map_err(|why| self.broken(why))
    }

    fn post_with_keys(&self, keys: &mut Upload, request: &[u8]) -> Result<Response<Body>, Miss> {
        keys.sent = 0;
        keys.file.rewind().map_err(|why| Miss::Lasting(format!("cannot read the evaluation keys: {why}").into()))?;
        let post = self.post("/v1/eval").header("Content-Length", keys.length + request.len() as u64);
        post.header("Expect", "100-continue")
            .send(SendBody::from_reader(&mut keys.chain(request)))
            .map_err(|why| self.broken(why))
    }

    fn broken(&self, why: ureq::Error) -> Miss {
        use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionRefused, ConnectionReset, UnexpectedEof};
        const CHECK_URL: &str = "check the URL, and that `chet-run serve` runs there";
        let error = |why: &dyn std::fmt::Display, help| {
            Diagnostic::new(format!("no answer from the server at {}: {why}", self.url)).help(help)
        };
        match &why {
            ureq::Error::Io(why) => match why.kind() {
                ConnectionRefused => Miss::Passing(Setback::Absent, error(why, CHECK_URL)),
                BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof => {
                    let help = "the server may have stopped, or a proxy may refuse bodies this large";
                    Miss::Passing(Setback::Absent, error(why, help))
                }
                _ => Miss::Lasting(error(why, CHECK_URL)),
            },
            ureq::Error::Timeout(ureq::Timeout::RecvResponse) => Miss::Lasting(error(&why, "raise --timeout")),
            _ => Miss::Lasting(error(&why, CHECK_URL)),
        }
    }

    fn receive(&self, reply: Response<Body>, expected: u64, answer: &mut Answer) -> Result<Vec<u8>, Miss> {
        let ((head, body), mut bytes) = (reply.into_parts(), Vec::new());
        let (status, header) = (head.status, |name| head.headers.get(name).and_then(|value| value.to_str().ok()));
        let limit = if status == 200 { expected + 1 } else { MAX_TEXT_BYTES };
        let read = body.into_reader().take(limit).read_to_end(&mut bytes);
        if status == 200 {
            read.map_err(|why| self.broken(why.into()))?;
            let milliseconds =
                header("server-timing").and_then(|timing| timing.strip_prefix("eval;dur=")?.parse::<f64>().ok());
            answer.eval_seconds.extend(milliseconds.map(|milliseconds| milliseconds / 1e3));
            return Ok(bytes);
        }
        // A proxy's page says no more than its status does. What a server says is kept from driving the terminal.
        let is_ours = header("content-type").is_some_and(|kind| kind.starts_with("text/plain"));
        let text = String::from_utf8_lossy(&bytes).trim_end().replace(|c: char| c.is_control() && c != '\n', " ");
        let said = if is_ours { format!(": {text}") } else { String::new() };
        let error = Diagnostic::new(format!("the server at {} answered {status}{said}", self.url));
        Err(match status.as_u16() {
            409 => Miss::NoKeys,
            429 | 503 => Miss::Passing(Setback::Busy, error),
            502 => Miss::Passing(Setback::Absent, error),
            400 if text.starts_with("wrong program") => {
                let help = "fetch its client file from /v1/client, and make keys from that";
                Miss::Lasting(error.help(help).of(ErrorKind::Mismatch))
            }
            401 => Miss::Lasting(error.help("set CHET_TOKEN, or give --token-file")),
            413 if !is_ours => Miss::Lasting(error.help("let the proxy take bodies as large as the evaluation keys")),
            _ => Miss::Lasting(error),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Making a `Remote` opens no connection.
    fn warnings(url: &str, token: Option<&str>) -> String {
        Remote::new(url, token, Duration::from_secs(1)).unwrap().warnings().concat()
    }

    #[test]
    fn a_token_that_is_short_or_would_travel_in_the_clear_is_warned_of() {
        let good = Some("0123456789abcdef");
        for url in ["http://127.0.0.1:1", "LocalHost:1", "http://[::1]:1", "http://[::ffff:127.0.0.1]", "127.8.9.1"] {
            assert_eq!(warnings(url, good), "", "{url}");
            assert!(warnings(url, Some("abc")).contains("could be guessed"), "{url}");
        }
        for url in ["http://chet.invalid", "chet.invalid:8080", "http://localhost.invalid", "http://127.0.0.1.invalid"]
        {
            assert!(warnings(url, good).contains("in the clear"), "{url}");
            assert_eq!(warnings(url, None), "", "{url}");
        }
        if cfg!(feature = "tls") {
            assert_eq!(warnings("https://chet.invalid", good), "");
        }
    }
}
