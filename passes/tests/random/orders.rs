//! Passes in random orders, over every program of the suites and examples that verifies.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use chet_dialects::{Endpoint, Interface, Module};
use chet_ir::{PassCall, Result, Source};
use chet_passes::{Context, Options, PASSES, PassManager, Samples, compile_pipeline};
use chet_runtime::{Backend, Session};
use rand::prelude::*;

fn files(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let paths = paths.into_iter().flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] });
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "chet")).collect()
}

fn samples(module: &Module, rng: &mut StdRng) -> Samples {
    let inputs = Interface::of(module).unwrap().inputs;
    let mut tensor = |input: &Endpoint| {
        let (low, high) = input.port.range.map_or((-1.0, 1.0), |range| (range.low, range.high));
        // A comparison has a meaning only on the digits of some number.
        let has_digits = input.port.one_hot.as_ref().is_some_and(|one_hot| one_hot.digits.is_some());
        let shape = if has_digits { input.given_shape() } else { &input.shape };
        let shares = (0..shape.iter().product()).map(|_| rng.random::<f64>());
        let drawn = Vec::from_iter(shares.map(|share| low * (1.0 - share) + high * share));
        if has_digits { input.encode(&drawn).into_owned() } else { drawn }
    };
    (0..3).map(|_| inputs.iter().map(&mut tensor).collect()).collect()
}

fn values(module: &Module, samples: &Samples, backend: Backend) -> Result<Vec<f64>> {
    let run = Session::load(module, &chet_runtime::Options::new(backend))?.run_raw(samples)?;
    // Lowering merges the guards, so only the answers before them stay as they are.
    let answers = Interface::of(module)?.without_guards().outputs.len();
    Ok(run.outputs.into_iter().flat_map(|sample| sample.into_iter().take(answers)).flatten().collect())
}

/// Runs a compilation with passes dropped and added, skipping those that refuse. Returns the comparisons made.
fn check(mut module: Module, rng: &mut StdRng, done: &mut Vec<String>) -> usize {
    let samples = samples(&module, rng);
    let (context, mut calls) = (Context::new(Options::default(), samples.clone()), compile_pipeline(&module));
    calls.retain(|_| rng.random_ratio(5, 6));
    for _ in 0..5 {
        calls.insert(rng.random_range(0..=calls.len()), PassCall::new(PASSES.choose(rng).unwrap().name));
    }
    let exact = |module: &Module| values(module, &samples, Backend::Plain);
    let (mut want, mut compared) = (exact(&module).ok(), 0);
    for call in calls {
        done.push(call.name.clone());
        let mut next = module.clone();
        let manager = PassManager::new(PASSES, std::slice::from_ref(&call), &context).unwrap();
        if let Err(error) = manager.run(&mut next, |_, _, _| {}) {
            assert!(!error.to_string().contains("found after pass"), "a pass broke the module: {error}");
            done.pop();
            continue;
        }
        module = next;
        match &want {
            // They alone are meant to change values.
            _ if ["approximate", "drop-rounding"].contains(&call.name.as_str()) => want = exact(&module).ok(),
            Some(want) if want.iter().all(|value| value.is_finite()) => {
                let largest = want.iter().fold(1f64, |largest, value| largest.max(value.abs()));
                let got = exact(&module).unwrap_or_else(|error| panic!("{error}"));
                super::assert_close(&got, want, 1e-8 * largest, "plain");
                compared += 1;
            }
            _ => {}
        }
    }
    // It may refuse, but not panic.
    drop(values(&module, &samples, Backend::Noise));
    compared
}

#[test]
fn passes_in_any_order_keep_the_meaning() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let (mut compared, mut failures) = (0, Vec::new());
    for path in [files(&root.join("test")), files(&root.join("examples"))].concat() {
        for (part, text) in std::fs::read_to_string(&path).unwrap().split("// -----").enumerate() {
            let Ok(module) = Module::parse(Source::new("part", text), None) else { continue };
            let values = module.args.iter().map(|(arg, _)| arg).chain(module.ops.iter().flat_map(|op| &op.results));
            // The few large programs would take most of the time.
            if values.map(|&value| module.ty(value).elements()).sum::<usize>() > 4096 {
                continue;
            }
            for seed in super::seeds(2) {
                let (mut rng, mut done) = (StdRng::seed_from_u64(seed << 32 | text.len() as u64), Vec::new());
                match catch_unwind(AssertUnwindSafe(|| check(module.clone(), &mut rng, &mut done))) {
                    Ok(count) => compared += count,
                    Err(_) => {
                        failures.push(format!("{}, part {part}, seed {seed}: {}", path.display(), done.join(",")))
                    }
                }
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(compared > 500, "only {compared} results were compared");
}
