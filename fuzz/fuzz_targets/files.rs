//! Key and ciphertext files. Each is read as it is, and with its checksums repaired so that it reaches the decoders.
#![no_main]

use std::sync::LazyLock;

use chet::{Client, EvalKeys, Program, Result, RunOptions, SecretKey, Server};
use chet_fuzz::shown;

macro_rules! stored {
    ($name:literal) => {
        include_bytes!(concat!("../../runtime/tests/version-1/", $name)).as_slice()
    };
}

/// One file of each kind, in the order of the kinds' codes.
const FILES: [&[u8]; 6] = [
    stored!("test.sk"),
    stored!("test.pk"),
    stored!("test.ek"),
    stored!("request.ct"),
    stored!("public-request.ct"),
    stored!("response.ct"),
];
const HEADER: usize = 128;
const CHECKSUM: usize = 32;

struct Sides {
    client: Client,
    server: Server,
    secret: SecretKey,
    keys: EvalKeys,
}

static SIDES: LazyLock<Sides> = LazyLock::new(|| {
    let program = Program::parse(&String::from_utf8_lossy(stored!("program.chet"))).unwrap();
    let client = Client::new(&Program::parse(&String::from_utf8_lossy(stored!("client.chet"))).unwrap()).unwrap();
    let server = Server::new(&program, &RunOptions::new()).unwrap();
    Sides {
        secret: client.read_secret_key(FILES[0]).unwrap(),
        keys: server.read_eval_keys(FILES[2]).unwrap(),
        client,
        server,
    }
});

/// The sizes of the records in each kind of file, found from where the checksums of the stored files match.
static RECORDS: LazyLock<[Vec<usize>; 6]> = LazyLock::new(|| {
    FILES.map(|file| {
        let (mut sizes, mut start) = (Vec::new(), HEADER);
        while start < file.len() {
            let mut hasher = blake3::Hasher::new();
            hasher.update(&file[start - CHECKSUM..start]);
            let mut ends = start + 1..=file.len() - CHECKSUM;
            let end = ends.find(|&end| hasher.update(&file[end - 1..end]).finalize() == file[end..end + CHECKSUM]);
            let end = end.expect("a stored file is intact");
            sizes.push(end - start);
            start = end + CHECKSUM;
        }
        sizes
    })
});

fn repair(file: &mut [u8], kind: usize) {
    let (mut start, mut end) = (0, HEADER - CHECKSUM);
    for size in RECORDS[kind].iter().cycle() {
        if end + CHECKSUM > file.len() {
            return;
        }
        let checksum = blake3::hash(&file[start..end]);
        file[end..end + CHECKSUM].copy_from_slice(checksum.as_bytes());
        (start, end) = (end, end + CHECKSUM + size);
    }
}

/// Reads a file, and uses what it holds.
fn read(file: &[u8], kind: usize) -> Result<()> {
    let Sides { client, server, secret, keys } = &*SIDES;
    let answer = |keys, request| {
        let mut response = Vec::new();
        server.evaluate(keys, request, &mut response)?;
        client.decrypt(secret, &response[..]).map(drop)
    };
    match kind {
        0 => client.decrypt(&client.read_secret_key(file)?, FILES[5]).map(drop),
        1 => client.encrypt_public(&client.read_public_key(file)?, &[vec![vec![0.5; 4]]], std::io::sink()),
        2 => answer(&server.read_eval_keys(file)?, FILES[3]),
        3 | 4 => answer(keys, file),
        _ => client.decrypt(secret, file).map(drop),
    }
}

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&RECORDS); }, |bytes: &[u8]| {
    let kind = bytes.get(12).map_or(0, |&code| (usize::from(code) + FILES.len() - 1) % FILES.len());
    shown(read(bytes, kind));
    let mut file = bytes.to_vec();
    repair(&mut file, kind);
    shown(read(&file, kind));
    // Few mutations keep the length, so the input is also laid over a whole file.
    if bytes.len() != FILES[kind].len() {
        file.truncate(FILES[kind].len());
        file.extend(&FILES[kind][file.len()..]);
        repair(&mut file, kind);
        shown(read(&file, kind));
    }
});
