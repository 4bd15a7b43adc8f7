//! `serve` and `query`.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Stdio;
use std::thread;

use super::served::*;
use super::*;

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
    let headed = |headers: &str| reply(&served.open(&format!("{route} HTTP/1.1\r\n{headers}\r\n\r\n")));
    assert_reply(headed("Content-Length: 999999999999"), 413, "at most");
    assert_reply(headed("Content-Length: -1"), 400, "");
    assert_reply(headed("Content-Length: 1\r\nContent-Length: 2"), 400, "");
    assert_reply(headed("Transfer-Encoding: chunked\r\n\r\nnot a size"), 400, "malformed");
    assert_reply(headed("Origin: null"), 403, "web pages");
    assert_reply(headed(&format!("Cookie: {}", "a".repeat(40_000))), 431, "");
    assert_reply(reply(&served.open("\x16\x03\x01")), 400, "");
    let abandoned = served.begin(route, request.len());
    abandoned.shutdown(Shutdown::Write).unwrap();
    assert_reply(reply(&abandoned), 400, "truncated");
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
    assert_reply(served.call("GET /v1/ready", b""), 200, "ready");
    assert_reply(served.call("GET /metrics", b""), 401, "needs a bearer token");
    assert_reply(served.call("GET /v1/health", b""), 200, "ok");
    assert_reply(served.call("GET /v1/client", b""), 401, "needs a bearer token");
    fs::write(client.path("token"), "open-barley").unwrap();
    client.refuses(&format!("{} --token-file token", query_line(&served.address)), 1, "token is wrong");
    let said =
        succeeded(client.command(&query_line(&served.address)).env("CHET_TOKEN", "open-sesame").output().unwrap());
    assert!(said.contains("warning: the token is shorter than 16") && !said.contains("in the clear"), "{said}");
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
    check_response(&client, reply(&held), 1);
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
    [silent, stalled, dripping].into_iter().for_each(|stream| assert_reply(reply(&stream), 408, "too slowly"));
}

fn send_in_chunks(mut stream: &TcpStream, route: &str, body: &[u8]) {
    let mut bytes = format!("{route} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n").into_bytes();
    for chunk in body.chunks(7001).chain([&[][..]]) {
        bytes.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
    }
    stream.write_all(&bytes).unwrap();
}

#[test]
fn one_connection_carries_several_bodies_in_chunks() {
    let server = Folder::server(0.0);
    let (served, client) = (Served::start(&server, ""), Folder::client(&server, 2));
    let (route, request) = served.prepare(&client);
    let (stream, keys) = (served.open(""), client.read("ek"));
    send_in_chunks(&stream, "PUT /v1/keys", &keys);
    let (head, name) = read_reply(&stream);
    assert!(head.contains("\r\nDate: ") && route.ends_with(String::from_utf8(name).unwrap().trim()), "{head}");
    send_in_chunks(&stream, &route.replace("POST", "PUT"), &request);
    check_response(&client, reply(&stream), 2);
    send_in_chunks(&stream, "POST /v1/eval", &[&keys[..], &request].concat());
    check_response(&client, reply(&stream), 2);
    for (route, body) in [("PUT /v1/keys", [&keys[..], b"!"].concat()), (&route, request.repeat(40))] {
        let stream = served.open("");
        send_in_chunks(&stream, route, &body);
        assert_reply(reply(&stream), 413, "at most");
    }
}

#[test]
fn query_tries_again_while_nothing_listens() {
    let server = Folder::server(0.0);
    let client = Folder::client(&server, 1);
    let door = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = door.local_addr().unwrap().to_string();
    let waiting = client.command(&query_line(&address)).stderr(Stdio::piped()).spawn().unwrap();
    // After its first attempt the client meets a closed port, for longer than its first pauses.
    drop((door.accept().unwrap(), door));
    thread::sleep(std::time::Duration::from_millis(200));
    let _served = Served::spawn(server.command(&format!("serve program.chet --listen {address}")), "listening on");
    succeeded(waiting.wait_with_output().unwrap());
    client.check_results(1);
}

/// Passes one request on to a server, and its reply back.
fn forward(from: TcpStream, server: &Served) {
    let (mut from, mut first_line) = (BufReader::new(from), String::new());
    from.read_line(&mut first_line).unwrap();
    let mut to = server.open(&format!("{first_line}Connection: close\r\n"));
    let (mut back_from, mut back_to) = (to.try_clone().unwrap(), from.get_ref().try_clone().unwrap());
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
