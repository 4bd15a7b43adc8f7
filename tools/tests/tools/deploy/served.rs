//! A server's process, and a client that speaks HTTP byte by byte.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, ChildStderr, Stdio};

use super::*;

/// A running `chet-run serve`.
pub struct Served {
    pub process: Child,
    log: BufReader<ChildStderr>,
    pub address: String,
}

impl Served {
    pub fn start(server: &Folder, flags: &str) -> Self {
        Self::spawn(server.command(&format!("serve program.chet --listen 127.0.0.1:0 {flags}")), "listening on")
    }

    /// Returns once the log has `words` before the server's address.
    pub fn spawn(mut command: Command, words: &str) -> Self {
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut served = Self { log: BufReader::new(process.stderr.take().unwrap()), process, address: String::new() };
        served.address = served.await_line(&format!("{words} http://")).trim().into();
        served
    }

    pub fn terminate(&self) {
        succeeded(Command::new("sh").args(["-c", &format!("kill -TERM {}", self.process.id())]).output().unwrap());
    }

    /// The value of one sample of /metrics.
    pub fn metric(&self, name: &str) -> f64 {
        let text = String::from_utf8(self.call("GET /metrics", b"").1).unwrap();
        text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()).expect(name)
    }

    /// What follows `words` in the next line of the log that has them.
    pub fn await_line(&mut self, words: &str) -> String {
        (&mut self.log).lines().find_map(|line| Some(line.unwrap().split_once(words)?.1.into())).expect(words)
    }

    pub fn open(&self, head: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.write_all(head.as_bytes()).unwrap();
        stream
    }

    pub fn call(&self, route: &str, body: &[u8]) -> (u16, Vec<u8>) {
        let mut stream =
            self.open(&format!("{route} HTTP/1.1\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len()));
        stream.write_all(body).unwrap();
        reply(&stream)
    }

    /// Sends a head, and returns once the server has taken the request in hand and waits for its body.
    pub fn begin(&self, route: &str, length: usize) -> TcpStream {
        let mut stream =
            self.open(&format!("{route} HTTP/1.1\r\nContent-Length: {length}\r\nExpect: 100-continue\r\n\r\n"));
        let mut interim = [0; 25];
        stream.read_exact(&mut interim).unwrap();
        assert_eq!(&interim, b"HTTP/1.1 100 Continue\r\n\r\n");
        stream
    }

    /// Uploads a client's keys, and returns the route for its requests, and one request.
    pub fn prepare(&self, client: &Folder) -> (String, Vec<u8>) {
        client.run("encrypt client.chet --secret-key sk --input x.csv --output x.ct");
        let (status, name) = self.call("POST /v1/keys", &client.read("ek"));
        assert_eq!(status, 200);
        (format!("POST /v1/eval/{}", String::from_utf8(name).unwrap().trim()), client.read("x.ct"))
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}

/// The head and the body of the next reply.
pub fn read_reply(stream: &TcpStream) -> (String, Vec<u8>) {
    let mut reader = BufReader::new(stream);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(reader.read_line(&mut head).unwrap(), 0, "the connection closed after `{head}`");
    }
    let length = head.to_lowercase().lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = Vec::new();
    reader.take(length.unwrap()).read_to_end(&mut body).unwrap();
    (head, body)
}

pub fn reply(stream: &TcpStream) -> (u16, Vec<u8>) {
    let (head, body) = read_reply(stream);
    (head["HTTP/1.1 ".len()..][..3].parse().unwrap(), body)
}

#[track_caller]
pub fn assert_reply((status, body): (u16, Vec<u8>), wanted: u16, words: &str) {
    let text = String::from_utf8_lossy(&body);
    assert!(status == wanted && text.contains(words), "{status}: {text}");
}

pub fn query_line(address: &str) -> String {
    format!("query client.chet --server http://{address} --secret-key sk --eval-keys ek --input x.csv --output y.csv")
}

/// Runs a query, checks its results, and returns how often it uploaded the keys.
pub fn query(client: &Folder, address: &str, samples: usize) -> u64 {
    client.run(&format!("{} --report report.json", query_line(address)));
    client.check_results(samples);
    let report: serde_json::Value = serde_json::from_slice(&client.read("report.json")).unwrap();
    assert_eq!(report["eval_seconds"].as_array().unwrap().len(), samples);
    report["key_uploads"].as_u64().unwrap()
}

#[track_caller]
pub fn check_response(client: &Folder, (status, response): (u16, Vec<u8>), samples: usize) {
    assert_eq!(status, 200);
    fs::write(client.path("y.ct"), response).unwrap();
    client.run("decrypt client.chet --secret-key sk --input y.ct --output y.csv");
    client.check_results(samples);
}
