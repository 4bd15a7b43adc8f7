//! A server as its operator sees it: starting, stopping, keeping keys, dropping work, and counting.

use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use super::served::*;
use super::*;

/// A folder whose program rotates by each of these steps in turn.
fn rotating(slots: usize, steps: impl Iterator<Item = usize>) -> Folder {
    let ops: Vec<_> =
        steps.zip(0..).map(|(by, at)| format!("%{} = hisa.rot_left %{at} {{by = {by}}}", at + 1)).collect();
    let (body, last) = (ops.join("\n"), ops.len());
    let function = format!("(%0: !hisa.ct {{range = [-1, 1]}}) {{ {body}\n return %{last} }}");
    let source = format!("module attributes {{slots = {slots}}} {{ func @main{function} }}");
    Folder::compiled(&source, &["--insert-rescale", "--select-params", "--select-rotation-keys"])
}

#[test]
fn health_is_answered_while_the_program_loads() {
    let server = Folder::server(0.0);
    let mut command = server.command("serve /dev/stdin --listen 0");
    command.stdin(Stdio::piped());
    let mut served = Served::spawn(command, "health checks are answered at");
    assert_reply(served.call("GET /v1/health", b""), 200, "ok");
    assert_reply(served.call("GET /v1/ready", b""), 503, "loading");
    assert_eq!(served.metric("chet_ready"), 0.0);
    let early = served.open("GET /v1/client HTTP/1.1\r\n\r\n");
    served.process.stdin.take().unwrap().write_all(&server.read("source.chet")).unwrap();
    assert_eq!(reply(&early), (200, server.read("client.chet")));
    assert_reply(served.call("GET /v1/ready", b""), 200, "ready");
    assert_eq!(served.metric("chet_ready"), 1.0);
}

#[test]
#[cfg(target_os = "linux")]
fn a_server_without_room_for_one_set_of_keys_does_not_start() {
    let server = rotating(1 << 15, 1..4000);
    let script = "ulimit -v 1000000; exec \"$0\" serve program.chet --listen 0 --threads 1";
    let mut command = Command::new("sh");
    let output = command.args(["-c", script, env!("CARGO_BIN_EXE_chet-run")]).current_dir(&server.0).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && said.contains("evaluation keys") && said.contains("memory"), "{said}");
    assert!(!said.contains("listening on"), "{said}");
}

#[test]
fn sigterm_finishes_the_request_in_hand_and_waits_for_no_idle_connection() {
    let server = Folder::server(0.0);
    let (mut served, client) = (Served::start(&server, "--timeout 1000000"), Folder::client(&server, 1));
    let (route, request) = served.prepare(&client);
    let [_silent, _half_a_head, kept_alive] =
        ["", "GET /v1/he", "GET /v1/health HTTP/1.1\r\n\r\n"].map(|head| served.open(head));
    assert_reply(reply(&kept_alive), 200, "ok");
    let mut held = served.begin(&route, request.len());
    served.terminate();
    served.await_line("stopping");
    // The idle connections are closed first, and that spares the busy one.
    assert_eq!(kept_alive.peek(&mut [0]).unwrap(), 0);
    held.write_all(&request).unwrap();
    check_response(&client, reply(&held), 1);
    assert!(served.process.wait().unwrap().success());
}

#[test]
fn a_log_that_nobody_reads_stops_neither_the_answers_nor_sigterm() {
    let server = Folder::server(0.0);
    let mut served = Served::start(&server, "");
    let mut stream = served.open("");
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    // These lines would fill a pipe twice over.
    for _ in 0..2000 {
        stream.write_all(b"GET /v1/health HTTP/1.1\r\n\r\n").unwrap();
        assert_reply(reply(&stream), 200, "ok");
    }
    served.terminate();
    assert!(served.process.wait().unwrap().success());
}

#[track_caller]
fn await_metric(served: &Served, name: &str, wanted: f64) {
    for _ in 0..2000 {
        if served.metric(name) == wanted {
            return;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("{name} never became {wanted}");
}

#[test]
fn the_work_of_clients_that_have_left_is_dropped() {
    // Each request would take minutes.
    let server = rotating(SLOTS, std::iter::repeat_n(1, 10_000));
    let (served, client) = (Served::start(&server, "--max-request 1GB --threads 1"), Folder::client(&server, 100));
    let (route, request) = served.prepare(&client);
    let mut streams = [(); 3].map(|()| served.begin(&route, request.len()));
    streams.iter_mut().for_each(|stream| stream.write_all(&request).unwrap());
    await_metric(&served, "chet_evaluations_running", 1.0);
    assert_eq!(served.metric("chet_requests_in_hand"), 3.0);
    drop(streams);
    await_metric(&served, "chet_requests_in_hand", 0.0);
    assert_eq!(served.metric("chet_evaluations_running"), 0.0);
    assert_eq!(served.metric("chet_evaluation_seconds_count"), 0.0);
}

#[test]
fn a_folder_keeps_keys_across_restarts_within_its_limit() {
    let server = Folder::server(0.0);
    let clients = [(); 3].map(|()| Folder::client(&server, 1));
    let flags = format!("--key-dir keys --key-dir-limit {} --key-cache 1", 2 * clients[0].read("ek").len());
    let uploads = |order: &[usize]| {
        let served = Served::start(&server, &flags);
        order.iter().map(|&at| query(&clients[at], &served.address, 1)).collect::<Vec<_>>()
    };
    assert_eq!(uploads(&[0, 1]), [1, 1]);
    fs::write(server.path("keys/notes.ek"), "not ours").unwrap();
    assert_eq!(uploads(&[1, 0, 2, 0, 1]), [0, 0, 1, 0, 1]);
    let stored = fs::read_dir(server.path("keys")).unwrap().map(|entry| entry.unwrap().path());
    let stored: Vec<_> = stored.filter(|path| !path.ends_with("notes.ek")).collect();
    assert_eq!((stored.len(), server.read("keys/notes.ek")), (2, b"not ours".into()));
    // One file is torn, and the other holds keys that are not those of its name.
    fs::write(&stored[0], &clients[0].read("ek")[..1000]).unwrap();
    fs::write(&stored[1], clients[2].read("ek")).unwrap();
    assert_eq!(uploads(&[0, 1, 0]), [1, 1, 0]);
    server.refuses("serve program.chet --listen 0 --key-dir client.chet", 1, "cannot keep keys in client.chet");
}

#[test]
fn requests_are_counted_and_logged_with_their_time() {
    let server = Folder::server(0.0);
    let (mut served, client) = (Served::start(&server, ""), Folder::client(&server, 3));
    query(&client, &served.address, 3);
    served.call("GET /nowhere", b"");
    for (name, wanted) in [
        ("chet_requests_total{route=\"/v1/eval/KEYS\",status=\"409\"}", 1.0),
        ("chet_requests_total{route=\"/v1/eval/KEYS\",status=\"200\"}", 2.0),
        ("chet_requests_total{route=\"/v1/eval\",status=\"200\"}", 1.0),
        ("chet_requests_total{route=\"other\",status=\"404\"}", 1.0),
        ("chet_key_uploads_total", 1.0),
        ("chet_key_sets", 1.0),
        ("chet_evaluation_seconds_bucket{le=\"1000\"}", 3.0),
        ("chet_evaluation_seconds_count", 3.0),
    ] {
        assert_eq!(served.metric(name), wanted, "{name}");
    }
    let line = served.await_line("");
    let (time, rest) = line.split_once(' ').unwrap();
    assert!(humantime::parse_rfc3339(time).is_ok() && rest.contains(" POST /v1/eval/"), "{line}");
}
