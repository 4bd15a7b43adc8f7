//! What the fuzz targets share.

pub mod stored;

use chet_dialects::{Interface, Module};
use chet_ir::{PassCall, Source};
use chet_passes::{Context, Options, PASSES, PassManager, Samples, compile_pipeline};
use chet_runtime::Backend;
use rand::prelude::*;

/// A generator that follows from the input, so that a crash can be replayed.
pub fn rng_of(bytes: &[u8]) -> StdRng {
    StdRng::from_seed(*blake3::hash(bytes).as_bytes())
}

/// Shows an error as the tools would, which must not panic either.
pub fn shown<T>(result: Result<T, impl ToString>) -> Option<T> {
    result.map_err(|error| error.to_string()).ok()
}

/// Asserts that the module's text reads back as the same text.
pub fn assert_round_trip(module: &Module) {
    let text = module.to_string();
    let parsed = Module::parse(Source::new("printed", &text), None).unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(parsed.to_string(), text, "the text changes when it is read back");
}

/// Whether honest work on the module is quick, so that a timeout is a fault.
pub fn is_small(module: &Module) -> bool {
    let values = module.args.iter().map(|(arg, _)| arg).chain(module.ops.iter().flat_map(|op| &op.results));
    let elements: usize = values.map(|&value| module.ty(value).elements()).sum();
    elements <= 2048 && module.ops.len() <= 200 && module.header.slots.unwrap_or(0) <= 4096
}

/// Two samples within the inputs' ranges.
pub fn samples(module: &Module, rng: &mut StdRng) -> Samples {
    let inputs = Interface::of(module).expect("a verified module has an interface").inputs;
    let mut tensor = |input: &chet_dialects::Endpoint| {
        let (low, high) = input.port.range.map_or((-1.0, 1.0), |range| (range.low, range.high));
        let shares = (0..input.shape.iter().product()).map(|_| rng.random::<f64>());
        shares.map(|share| low * (1.0 - share) + high * share).collect()
    };
    (0..2).map(|_| inputs.iter().map(&mut tensor).collect()).collect()
}

/// Runs the module on the backends that do not encrypt. They may refuse it.
pub fn simulate(module: &Module, samples: &Samples) {
    for backend in [Backend::Plain, Backend::Noise] {
        shown(chet_runtime::run(module, samples, &chet_runtime::Options::new(backend)));
    }
}

/// Runs a small module, then passes in a random order, then the result. The order leans to that of a compilation.
pub fn exercise(mut module: Module, rng: &mut StdRng) {
    if !is_small(&module) {
        return;
    }
    let samples = samples(&module, rng);
    simulate(&module, &samples);
    let mut options = Options::default();
    let layout = ["auto", "auto", "hw", "chw"].choose(rng).expect("a choice");
    options.set("layout", layout).expect("a policy");
    let context = Context::new(options, samples.clone());
    let mut calls = compile_pipeline(&module);
    calls.retain(|_| rng.random_ratio(5, 6));
    calls.truncate(rng.random_range(0..=calls.len()));
    for _ in 0..rng.random_range(0..4) {
        calls.insert(rng.random_range(0..=calls.len()), PassCall::new(PASSES.choose(rng).expect("a pass").name));
    }
    for call in calls {
        let (manager, mut next) = (PassManager::new(PASSES, &[call], &context).expect("a pass"), module.clone());
        if shown(manager.run(&mut next, |_, _, _| {})).is_some() {
            module = next;
        }
        if !is_small(&module) {
            return;
        }
    }
    assert_round_trip(&module);
    simulate(&module, &samples);
}

const EDGES: &str = "0 1 2 3 4 5 7 8 16 -1 -2 31 63 64 65 1000 4096 65536 134217728 2147483648 4294967296 \
                     9223372036854775807 -9223372036854775808 18446744073709551615 0.0 -0.0 0.5 1e-30 1e30 1e-320 1e308 -1e308";

/// Mutates text. Most changes of single bytes do not parse, so it mostly swaps numbers, words and lines.
pub fn mutate_text(data: &mut [u8], size: usize, max_size: usize, seed: u32) -> usize {
    let (rng, text) = (&mut StdRng::seed_from_u64(seed.into()), data[..size].to_vec());
    let mode = rng.random_range(0..8);
    let inside = |byte: u8| match mode {
        0..3 => byte.is_ascii_digit() || b".-".contains(&byte),
        3..5 => byte.is_ascii_alphanumeric() || b"%._".contains(&byte),
        _ => byte != b'\n',
    };
    let mut pieces: Vec<&[u8]> = text.chunk_by(|&a, &b| inside(a) == inside(b)).collect();
    let fits = |piece: &[u8]| inside(piece[0]) && (mode >= 3 || piece.iter().any(u8::is_ascii_digit));
    let Some(at) = (0..pieces.len()).filter(|&at| fits(pieces[at])).choose(rng).filter(|_| mode < 6) else {
        return libfuzzer_sys::fuzzer_mutate(data, size, max_size);
    };
    let other = match mode {
        0..3 => EDGES.split(' ').map(str::as_bytes).choose(rng),
        3..5 => pieces.iter().copied().filter(|piece| piece[0] == pieces[at][0]).choose(rng),
        _ => None,
    };
    pieces[at] = other.unwrap_or_default();
    let changed = pieces.concat();
    let size = changed.len().min(max_size);
    data[..size].copy_from_slice(&changed[..size]);
    size
}
