//! The runtime's tests, in one binary.

mod bootstrap;
mod client;
mod conformance;
mod files;
mod interpreter;
mod noise;
mod progress;
mod refusals;
mod secrecy;

use chet_backend_heaan::{ParametersLiteral, RingKind};
use chet_dialects::Module;
use chet_ir::Source;
use chet_runtime::{Backend, Options, Sample};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const BACKENDS: [Backend; 3] = [Backend::Plain, Backend::Noise, Backend::Ckks];

/// The place of most arguments.
const CT: &str = "!hisa.ct<level 2, scale 2^36>";

/// `params` at log N 13, and its data primes.
fn params(ring: &str, data: &[f64], special: &[f64], digits: &str) -> (String, Vec<u64>) {
    let kind = if ring == "real" { RingKind::Real } else { RingKind::Complex };
    let ParametersLiteral { data_primes, special_primes, .. } =
        ParametersLiteral::from_sizes(kind, 13, data, special).unwrap();
    let lists = format!("primes = {data_primes:?}, special = {special_primes:?}, digits = [{digits}]");
    (format!("params = {{ring = {ring}, log_n = 13, {lists}}}"), data_primes)
}

fn usual_params() -> String {
    params("real", &[49.0, 36.0, 36.0], &[49.0], "").0
}

fn parse(attributes: &str, function: &str) -> Module {
    let text = format!("module attributes {{{attributes}}} {{\nfunc @main{function}\n}}");
    Module::parse(Source::new("test.chet", text), None).unwrap_or_else(|error| panic!("{error}"))
}

fn random(seed: u64, count: usize) -> Vec<f64> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    (0..count).map(|_| rng.random_range(-1.0..1.0)).collect()
}

/// A sparse constant's text.
fn sparse(values: &[f64]) -> String {
    format!("sparse<{}, {:?}, {values:?}>", values.len(), (0..values.len()).collect::<Vec<_>>())
}

fn run(module: &Module, samples: &[Sample], backend: Backend) -> Result<Vec<Sample>, String> {
    chet_runtime::run(module, samples, &Options::new(backend)).map(|run| run.outputs).map_err(|error| error.to_string())
}

#[track_caller]
fn assert_close(found: &[f64], wanted: &[f64], tolerance: f64, what: &str) {
    assert_eq!(found.len(), wanted.len(), "{what}");
    for (at, (found, wanted)) in found.iter().zip(wanted).enumerate() {
        assert!((found - wanted).abs() <= tolerance, "{what}: element {at} is {found}, not {wanted}");
    }
}

#[track_caller]
fn assert_refused<T>(result: Result<T, impl ToString>, words: &[&str]) {
    let Err(error) = result.map_err(|error| error.to_string()) else { panic!("{words:?}: it was accepted") };
    assert!(words.iter().all(|word| error.contains(word)), "{words:?}: {error}");
}
