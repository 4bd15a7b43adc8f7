//! Key and ciphertext files. Each is read as it is, and with its checksums repaired so that it reaches the decoders.
#![no_main]

use std::ops::Range;
use std::sync::LazyLock;

use chet::Result;
use chet_fuzz::shown;
use chet_fuzz::stored::*;

const FILES: [&[u8]; 9] = [
    SECRET_KEY,
    PUBLIC_KEY,
    EVAL_KEYS,
    REQUEST,
    PUBLIC_REQUEST,
    RESPONSE,
    KEEP_GOING_REQUEST,
    PREFACED_RESPONSE,
    BOUND_SECRET_KEY,
];
/// Where a header has its version and its kind.
const VERSION: usize = 8;
const KIND: usize = 12;

static SPANS: LazyLock<[Vec<Range<usize>>; 9]> = LazyLock::new(|| FILES.map(checked_spans));

/// The stored file that an input stands for: one of its kind, and if possible of its version.
fn model_of(bytes: &[u8]) -> usize {
    let likeness = |&at: &usize| [KIND, VERSION].map(|field| bytes.get(field) == FILES[at].get(field));
    (0..FILES.len()).max_by_key(likeness).expect("a file")
}

/// Reads a file as one of a kind, and uses what it holds.
fn read(file: &[u8], kind: u8) -> Result<()> {
    let Sides { client, secret, servers } = &*SIDES;
    let answer = |server: &chet::Server, keys: &chet::EvalKeys, request: &[u8]| {
        let mut response = Vec::new();
        server.evaluate(keys, request, &mut response)?;
        client.decrypt_keep_going(secret, client.check_response(request, &response[..])?).map(drop)
    };
    let (first_server, _) = &servers[0];
    match kind {
        1 => client.decrypt(&client.read_secret_key(file)?, RESPONSE).map(drop),
        2 => client.encrypt_public(&client.read_public_key(file)?, &[vec![vec![0.5; 4]]], std::io::sink()),
        3 => answer(first_server, &first_server.read_eval_keys(file)?, REQUEST),
        4 | 5 => servers.iter().try_for_each(|(server, keys)| answer(server, keys, file)),
        _ => client.decrypt(secret, file).map(drop),
    }
}

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&SPANS); }, |bytes: &[u8]| {
    let model = model_of(bytes);
    let (whole, spans) = (FILES[model], &SPANS[model]);
    shown(read(bytes, whole[KIND]));
    let mut file = bytes.to_vec();
    repair(&mut file, spans);
    shown(read(&file, whole[KIND]));
    // Few mutations keep the length, so the input is also laid over a whole file.
    if bytes.len() != whole.len() {
        file.truncate(whole.len());
        file.extend(&whole[file.len()..]);
        repair(&mut file, spans);
        shown(read(&file, whole[KIND]));
    }
});
