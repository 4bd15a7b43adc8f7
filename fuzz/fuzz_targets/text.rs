//! `.chet` text. What verifies must read back from its print, and make no pass or backend panic.
#![no_main]

use chet_dialects::Module;
use chet_fuzz::{assert_round_trip, exercise, mutate_text, rng_of, shown};
use chet_ir::Source;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(module) = shown(Source::decode("input", bytes.into()).and_then(|source| Module::parse(source, None))) {
        assert_round_trip(&module);
        exercise(module, &mut rng_of(bytes));
    }
});

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    mutate_text(data, size, max_size, seed)
});
