//! `serve` and `query`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, ChildStderr, Stdio};
use std::thread;

use super::*;

/// A running `chet-run serve`.
struct Served {
    process: Child,
    log: BufReader<ChildStderr>,
    address: String,
}

impl Served {
    fn start(server: &Folder, flags: &str) -> Self {
        let mut command = server.command(&format!("serve program.chet --listen 127.0.0.1:0 {flags}"));
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut served = Self { log: BufReader::new(process.stderr.take().unwrap()), process, address: String::new() };
        served.address = served.await_line("listening on http://").trim().into();
        served
    }

    /// What follows `words` in the next line of the log that has them.
    fn await_line(&mut self, words: &str) -> String {
        (&mut self.log).lines().find_map(|line| Some(line.unwrap().split_once(words)?.1.into())).expect(words)
    }

    fn open(&self, head: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.write_all(head.as_bytes()).unwrap();
        stream
    }

    fn call(&self, route: &str, body: &[u8]) -> (u16, Vec<u8>) {
        let mut stream = self.open(&format!("{route} HTTP/1.1\r\nContent-Length: {}\r\n\r\n", body.len()));
        stream.write_all(body).unwrap();
        reply(stream)
    }

    /// Sends a head, and returns once the server has taken the request in hand and waits for its body.
    fn begin(&self, route: &str, length: usize) -> TcpStream {
        let mut stream =
            self.open(&format!("{route} HTTP/1.1\r\nContent-Length: {length}\r\nExpect: 100-continue\r\n\r\n"));
        let mut interim = [0; 25];
        stream.read_exact(&mut interim).unwrap();
        assert_eq!(&interim, b"HTTP/1.1 100 Continue\r\n\r\n");
        stream
    }

    /// Uploads a client's keys, and returns the route for its requests, and one request.
    fn prepare(&self, client: &Folder) -> (String, Vec<u8>) {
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

fn reply(mut stream: TcpStream) -> (u16, Vec<u8>) {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    let body = bytes.windows(4).position(|four| four == b"\r\n\r\n").unwrap() + 4;
    (String::from_utf8_lossy(&bytes[9..12]).parse().unwrap(), bytes[body..].into())
}

#[track_caller]
fn assert_reply((status, body): (u16, Vec<u8>), wanted: u16, words: &str) {
    let text = String::from_utf8_lossy(&body);
    assert!(status == wanted && text.contains(words), "{status}: {text}");
}

fn query_line(address: &str) -> String {
    format!("query client.chet --server http://{address} --secret-key sk --eval-keys ek --input x.csv --output y.csv")
}

/// Runs a query, checks its results, and returns how often it uploaded the keys.
fn query(client: &Folder, address: &str, samples: usize) -> u64 {
    client.run(&format!("{} --report report.json", query_line(address)));
    client.check_results(samples);
    let report: serde_json::Value = serde_json::from_slice(&client.read("report.json")).unwrap();
    assert_eq!(report["eval_seconds"].as_array().unwrap().len(), samples);
    report["key_uploads"].as_u64().unwrap()
}

#[track_caller]
fn check_response(client: &Folder, (status, response): (u16, Vec<u8>), samples: usize) {
    assert_eq!(status, 200);
    fs::write(client.path("y.ct"), response).unwrap();
    client.run("decrypt client.chet --secret-key sk --input y.ct --output y.csv");
    client.check_results(samples);
}

#[test]
fn keys_are_uploaded_once_and_again_after_they_are_dropped() {
    let server = Folder::server(0.0);
    let (served, clients) = (Served::start(&server, "--key-cache 1"), [(); 2].map(|()| Folder::client(&server, 2)));
    assert_eq!([0, 0, 1, 0].map(|at| query(&clients[at], &served.address, 2)), [1, 0, 1, 1]);
    assert_eq!(server.names(), ["client.chet", "program.chet", "program.chet.safetensors", "source.chet"]);
    Folder::client(&Folder::server(0.5), 1).refuses(&query_line(&served.address), 1, "wrong program");
}

#[test]
fn the_routes_answer_as_documented() {
    let server = Folder::server(0.0);
    let (served, client) = (Served::start(&server, ""), Folder::client(&server, 3));
    assert_reply(served.call("GET /v1/health", b""), 200, "ok");
    assert_eq!(served.call("HEAD /v1/health?probe=1", b""), (200, Vec::new()));
    assert_eq!(served.call("GET /v1/client", b""), (200, server.read("client.chet")));
    let (route, request) = served.prepare(&client);
    check_response(&client, served.call(&route, &request), 3);
    check_response(&client, served.call("POST /v1/eval", &[client.read("ek"), request].concat()), 3);
}

fn send_bad_requests(served: &Served, client: &Folder, route: &str, request: &[u8]) {
    let (keys, mut flipped) = (client.read("ek"), request.to_vec());
    flipped[500] ^= 1;
    assert_reply(served.call(route, &flipped), 400, "damaged");
    assert_reply(served.call(route, &request[..999]), 400, "truncated");
    assert_reply(served.call(route, &keys), 400, "wrong kind of file");
    assert_reply(served.call("POST /v1/keys", request), 400, "wrong kind of file");
    assert_reply(served.call("POST /v1/eval", &keys[..999]), 400, "truncated");
    assert_reply(served.call("POST /v1/keys", &[&keys[..], b"!"].concat()), 413, "at most");
    assert_reply(served.call("POST /v1/eval/0123", request), 409, "does not have these keys");
    assert_reply(served.call("GET /v1/keys", b""), 405, "POST");
    assert_reply(served.call("GET /", b""), 404, "/v1/health");
    let headed = |headers: &str| reply(served.open(&format!("{route} HTTP/1.1\r\n{headers}\r\n\r\n")));
    assert_reply(headed("Content-Length: 999999999999"), 413, "at most");
    assert_reply(headed("Content-Length: -1"), 400, "Content-Length");
    assert_reply(headed("Content-Length: 1\r\nContent-Length: 2"), 400, "Content-Length");
    assert_reply(headed("Transfer-Encoding: chunked"), 411, "Content-Length");
    assert_reply(headed("Origin: null"), 403, "web pages");
    assert_reply(headed(&format!("Cookie: {}", "a".repeat(40_000))), 431, "limit");
    assert_reply(reply(served.open("\x16\x03\x01")), 400, "not plain HTTP");
    let abandoned = served.begin(route, request.len());
    abandoned.shutdown(Shutdown::Write).unwrap();
    assert_reply(reply(abandoned), 400, "empty");
}

#[test]
fn eight_clients_are_answered_among_bad_requests() {
    let server = Folder::server(0.0);
    let (served, careless) = (Served::start(&server, ""), Folder::client(&server, 1));
    let (route, request) = served.prepare(&careless);
    thread::scope(|scope| {
        let clients = [(); 8].map(|()| scope.spawn(|| query(&Folder::client(&server, 25), &served.address, 25)));
        (0..3).for_each(|_| send_bad_requests(&served, &careless, &route, &request));
        assert_eq!(clients.map(|client| client.join().unwrap()), [1; 8]);
    });
}

#[test]
fn a_token_is_checked_and_is_needed_off_loopback() {
    let server = Folder::server(0.0);
    server.refuses("serve program.chet --listen 0.0.0.0:0", 1, "needs a bearer token");
    fs::write(server.path("token"), "open-sesame\r\n").unwrap();
    let (served, client) = (Served::start(&server, "--token-file token"), Folder::client(&server, 1));
    assert_reply(served.call("GET /v1/health", b""), 200, "ok");
    assert_reply(served.call("GET /v1/client", b""), 401, "needs a bearer token");
    fs::write(client.path("token"), "open-barley").unwrap();
    client.refuses(&format!("{} --token-file token", query_line(&served.address)), 1, "token is wrong");
    succeeded(client.command(&query_line(&served.address)).env("CHET_TOKEN", "open-sesame").output().unwrap());
    client.check_results(1);
}

#[test]
fn a_full_queue_refuses_and_query_waits_for_room() {
    let server = Folder::server(0.0);
    let (mut served, client) = (Served::start(&server, "--queue 1 --key-cache 1"), Folder::client(&server, 1));
    let ((route, request), other) = (served.prepare(&client), Folder::client(&server, 1));
    let mut held = served.begin(&route, request.len());
    let waiting = other.command(&query_line(&served.address)).stderr(Stdio::piped()).spawn().unwrap();
    served.await_line(" 429 ");
    assert_reply(served.call(&route, &request), 429, "queue is full");
    assert_reply(served.call("POST /v1/keys", &other.read("ek")), 503, "in use");
    let upload = served.begin("POST /v1/keys", 1000);
    assert_reply(served.call("POST /v1/keys", &other.read("ek")), 503, "too many keys");
    drop(upload);
    held.write_all(&request).unwrap();
    check_response(&client, reply(held), 1);
    succeeded(waiting.wait_with_output().unwrap());
    other.check_results(1);
}

#[test]
fn slow_clients_time_out() {
    let served = Served::start(&Folder::server(0.0), "--timeout 0.3");
    let (silent, stalled) = (served.open("GET /v1/he"), served.begin("POST /v1/keys", 1000));
    let mut dripping = served.begin("POST /v1/keys", 1000);
    for _ in 0..10 {
        dripping.write_all(b"x").ok();
        thread::sleep(std::time::Duration::from_millis(50));
    }
    [silent, stalled, dripping].into_iter().for_each(|stream| assert_reply(reply(stream), 408, "too slowly"));
}

#[test]
fn sigterm_finishes_the_request_in_hand() {
    let server = Folder::server(0.0);
    let (mut served, client) = (Served::start(&server, ""), Folder::client(&server, 1));
    let (route, request) = served.prepare(&client);
    let mut held = served.begin(&route, request.len());
    succeeded(Command::new("sh").args(["-c", &format!("kill -TERM {}", served.process.id())]).output().unwrap());
    served.await_line("stopping");
    held.write_all(&request).unwrap();
    check_response(&client, reply(held), 1);
    assert!(served.process.wait().unwrap().success());
}

/// Passes a connection on to a server, both ways.
fn forward(mut from: TcpStream, server: &Served) {
    let mut to = server.open("");
    let (mut back_from, mut back_to) = (to.try_clone().unwrap(), from.try_clone().unwrap());
    let back = thread::spawn(move || {
        std::io::copy(&mut back_from, &mut back_to).and_then(|_| back_to.shutdown(Shutdown::Write))
    });
    std::io::copy(&mut from, &mut to).ok();
    back.join().unwrap().ok();
}

#[test]
fn a_query_gets_through_a_strict_rotation_of_servers_and_a_lost_connection() {
    let server = Folder::server(0.0);
    let (servers, client) = ([(); 2].map(|()| Served::start(&server, "")), Folder::client(&server, 3));
    let balancer = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = balancer.local_addr().unwrap().to_string();
    // The first server never gets the keys, so each of the three samples takes two connections.
    let rotation = thread::spawn(move || {
        let streams = balancer.incoming().map(Result::unwrap).skip(1).take(6);
        streams.zip(servers.iter().cycle()).for_each(|(stream, server)| forward(stream, server));
    });
    assert_eq!(query(&client, &address, 3), 3);
    rotation.join().unwrap();
}
