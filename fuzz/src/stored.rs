//! The stored files of each format version, and the client and server that they belong to.

use std::ops::Range;
use std::sync::LazyLock;

use chet::{Client, EvalKeys, Program, RunOptions, SecretKey, Server};

macro_rules! stored {
    ($name:literal) => {
        include_bytes!(concat!("../../runtime/tests/", $name)).as_slice()
    };
}

pub const SECRET_KEY: &[u8] = stored!("version-1/test.sk");
pub const PUBLIC_KEY: &[u8] = stored!("version-1/test.pk");
pub const EVAL_KEYS: &[u8] = stored!("version-1/test.ek");
pub const REQUEST: &[u8] = stored!("version-1/request.ct");
pub const PUBLIC_REQUEST: &[u8] = stored!("version-1/public-request.ct");
pub const RESPONSE: &[u8] = stored!("version-1/response.ct");
/// Version 2: it has a list of refusals.
pub const KEEP_GOING_REQUEST: &[u8] = stored!("version-2/request.ct");
/// Version 2: it has a preface and a refusal list.
pub const PREFACED_RESPONSE: &[u8] = stored!("version-2/response.ct");
/// Version 3: it is bound to its parameters.
pub const BOUND_SECRET_KEY: &[u8] = stored!("version-3/test.sk");

/// The bytes of a header, with its checksum. docs/reference/formats.md has its fields.
pub const HEADER: usize = 128;
pub const CHECKSUM: usize = 32;
pub const LENGTH_FIELD: Range<usize> = 88..96;
const MAGIC: &[u8] = b"\x89CHET\r\n\x1a";

/// Both ends of a deployment.
pub struct Sides {
    pub client: Client,
    pub secret: SecretKey,
    /// The program of version 1, and that of version 2 which keeps its client. Each has the client's keys.
    pub servers: [(Server, EvalKeys); 2],
}

pub static SIDES: LazyLock<Sides> = LazyLock::new(|| {
    let client = Client::new(&parse(stored!("version-1/client.chet"))).expect("a client file");
    let serve = |program: Program| {
        let server = Server::new(&program, &RunOptions::new()).expect("a compiled program");
        let keys = server.read_eval_keys(EVAL_KEYS).expect("its keys");
        (server, keys)
    };
    Sides {
        secret: client.read_secret_key(SECRET_KEY).expect("its key"),
        servers: [parse(stored!("version-1/program.chet")), successor()].map(serve),
        client,
    }
});

fn parse(text: &[u8]) -> Program {
    Program::parse(&String::from_utf8_lossy(text)).expect("a stored program")
}

/// The program of version 2.
pub fn successor() -> Program {
    parse(stored!("version-2/program.chet"))
}

/// The bytes that each checksum of an intact file covers. The checksum follows them.
pub fn checked_spans(file: &[u8]) -> Vec<Range<usize>> {
    let (mut spans, mut next) = (Vec::new(), 0);
    while next < file.len() {
        // A header starts a chain, and a record's checksum also covers the one before it.
        let start = if file[next..].starts_with(MAGIC) { next } else { next - CHECKSUM };
        let mut hasher = blake3::Hasher::new();
        let mut ends = start + 1..=file.len() - CHECKSUM;
        let end = ends.find(|&end| hasher.update(&file[end - 1..end]).finalize() == file[end..end + CHECKSUM]);
        let end = end.expect("a stored file is intact");
        spans.push(start..end);
        next = end + CHECKSUM;
    }
    spans
}

/// Writes the checksum of each span, as far as the file goes.
pub fn repair(file: &mut [u8], spans: &[Range<usize>]) {
    for span in spans {
        if span.end + CHECKSUM <= file.len() {
            let checksum = blake3::hash(&file[span.clone()]);
            file[span.end..][..CHECKSUM].copy_from_slice(checksum.as_bytes());
        }
    }
}
