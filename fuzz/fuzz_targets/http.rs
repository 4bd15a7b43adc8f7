//! What a client sends over HTTP, to a server within this process. It must answer or hang up, and never with a 500.
//!
//! The files are too large to mutate well, and the target `files` does that. Here words such as `@KEYS` stand for them.
#![no_main]

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::LazyLock;
use std::time::Duration;

use chet_fuzz::mutate_text;
use chet_fuzz::stored::{CHECKSUM, EVAL_KEYS, KEEP_GOING_REQUEST, PUBLIC_REQUEST, REQUEST, successor};

const TOKEN: &str = "0123456789abcdef";
/// The server hangs up on a silent client after this long, which ends most inputs.
const TIMEOUT: Duration = Duration::from_millis(5);
/// An input with more words than this would only take time.
const MAX_WORDS: usize = 24;
const FILES: [(&str, &[u8]); 4] =
    [("@KEYS", EVAL_KEYS), ("@REQUEST", REQUEST), ("@PUBLIC", PUBLIC_REQUEST), ("@KEEP_GOING", KEEP_GOING_REQUEST)];

static ADDRESS: LazyLock<SocketAddr> =
    LazyLock::new(|| chet::serve_for_fuzzing(&successor(), TOKEN, TIMEOUT).expect("a server"));

fn find(bytes: &[u8], word: &str) -> Option<usize> {
    bytes.windows(word.len()).position(|window| window == word.as_bytes())
}

fn replace(bytes: &[u8], word: &str, with: &[u8]) -> Vec<u8> {
    let Some(at) = find(bytes, word) else { return bytes.to_vec() };
    [&bytes[..at], with, &replace(&bytes[at + word.len()..], word, with)].concat()
}

/// `@CHUNK` before a file makes it a chunk, and `@LENGTH` is the length of all that follows the first head.
fn expand(input: &[u8]) -> Vec<u8> {
    let name: String = EVAL_KEYS[EVAL_KEYS.len() - CHECKSUM..].iter().map(|byte| format!("{byte:02x}")).collect();
    let mut bytes = replace(&replace(input, "@TOKEN", TOKEN.as_bytes()), "@NAME", name.as_bytes());
    for (word, file) in FILES {
        let chunk = [format!("{:x}\r\n", file.len()).as_bytes(), file, b"\r\n"].concat();
        bytes = replace(&replace(&bytes, &format!("@CHUNK{word}"), &chunk), word, file);
    }
    let body = find(&bytes, "\r\n\r\n").map_or(0, |at| bytes.len() - at - 4);
    replace(&bytes, "@LENGTH", body.to_string().as_bytes())
}

/// All that the server sends before it hangs up.
fn exchange(request: &[u8]) -> Vec<u8> {
    let mut stream = TcpStream::connect(*ADDRESS).expect("the server listens");
    let mut reply = Vec::new();
    // It may refuse a request before it has read it all.
    stream.write_all(request).ok();
    stream.read_to_end(&mut reply).ok();
    reply
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if input.iter().filter(|&&byte| byte == b'@').count() <= MAX_WORDS {
        let reply = exchange(&expand(input));
        assert!(reply.is_empty() || reply.starts_with(b"HTTP/1."), "the reply is not HTTP");
        assert!(reply.get(9..12) != Some(b"500"), "{}", String::from_utf8_lossy(&reply));
    }
});

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    mutate_text(data, size, max_size, seed)
});
