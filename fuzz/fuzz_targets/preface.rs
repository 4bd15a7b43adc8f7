//! The client file at the start of a response. A server writes it, and the decryptor follows it.
#![no_main]

use chet_fuzz::stored::{CHECKSUM, HEADER, LENGTH_FIELD, PREFACED_RESPONSE, SIDES, repair};
use chet_fuzz::{mutate_text, shown};

/// The stored response, with this text for its preface.
fn response(text: &[u8]) -> Vec<u8> {
    let old_length = u64::from_le_bytes(PREFACED_RESPONSE[LENGTH_FIELD].try_into().expect("eight bytes"));
    let mut file = [&PREFACED_RESPONSE[..HEADER], text, &[0; CHECKSUM]].concat();
    let length = file.len();
    file[LENGTH_FIELD].copy_from_slice(&(length as u64).to_le_bytes());
    repair(&mut file, &[0..HEADER - CHECKSUM, HEADER - CHECKSUM..length - CHECKSUM]);
    file.extend(&PREFACED_RESPONSE[old_length as usize..]);
    file
}

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    shown(SIDES.client.decrypt_keep_going(&SIDES.secret, &response(text)[..]));
});

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    mutate_text(data, size, max_size, seed)
});
