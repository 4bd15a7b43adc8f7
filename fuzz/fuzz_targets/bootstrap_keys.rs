//! A bootstrap's keys, at secure parameters. One that is read must be written back as the same bytes.
//!
//! A key has megabytes. So the first byte chooses a key, and the rest is tried alone and at either end of zeros.
#![no_main]

use std::sync::LazyLock;

use chet_backend_heaan::{Bootstrapper, Context, Parameters};
use chet_dialects::Module;
use chet_fuzz::shown;
use chet_ir::Source;
use chet_runtime::{bootstrap_plan, literal};

const PROGRAM: &str = include_str!("../../test/ir/inputs/version-2-bootstrap.chet");

static BOOTSTRAPPER: LazyLock<Bootstrapper> = LazyLock::new(|| {
    let module = Module::parse(Source::new("stored", PROGRAM), None).expect("a stored program");
    let params = module.header.params.expect("its parameters");
    let context = Context::new(Parameters::new(literal(&params)).expect("they are secure"));
    let plan = bootstrap_plan(&params).expect("they are sound").expect("they bootstrap");
    Bootstrapper::new(&context, plan).expect("they fit")
});

/// The place and size of one key of each size, the smallest first.
static KEYS: LazyLock<Vec<(usize, u64)>> = LazyLock::new(|| {
    let mut keys: Vec<_> = BOOTSTRAPPER.plan().key_sizes().into_iter().enumerate().collect();
    keys.sort_by_key(|&(_, size)| size);
    keys.dedup_by_key(|&mut (_, size)| size);
    keys
});

fn read(index: usize, bytes: &[u8]) {
    if let Some(key) = shown(BOOTSTRAPPER.read_key(index, bytes)) {
        let mut written = Vec::new();
        BOOTSTRAPPER.write_key(&key, &mut written).expect("memory takes it");
        assert!(bytes.starts_with(&written), "key {index} changes when it is written back");
    }
}

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&KEYS); }, |input: &[u8]| {
    let Some((choice, bytes)) = input.split_first() else { return };
    // Each larger key is chosen half as often.
    let (index, size) = KEYS[choice.trailing_ones() as usize % KEYS.len()];
    read(index, bytes);
    let zeros = vec![0; (size as usize).saturating_sub(bytes.len())];
    read(index, &[bytes, &zeros].concat());
    read(index, &[&zeros, bytes].concat());
});
