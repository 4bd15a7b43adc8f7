//! Seeded random programs, compiled and compared with their meaning at every stage.
//!
//! `CHET_SEEDS=all` tries all of each test's seeds, as CI does, and `CHET_SEEDS=FROM..TO` tries others.

mod attention;
mod deep;
mod instructions;
mod networks;
mod orders;
mod simulator;
mod tensor;

use chet_dialects::{Module, Stage};
use chet_ir::{Source, parse_pipeline};
use chet_passes::{Context, Options, PASSES, PassManager, Samples, compile_pipeline};
use chet_runtime::{Backend, Session};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// Without `CHET_SEEDS` a test takes one in this many of its seeds, which keeps a first run of all tests short.
const QUICK_SHARE: u64 = 4;

fn seeds(all: u64) -> std::ops::Range<u64> {
    match std::env::var("CHET_SEEDS").as_deref() {
        Err(_) => 0..all.div_ceil(QUICK_SHARE),
        Ok("all") => 0..all,
        Ok(range) => {
            let (from, to) = range.split_once("..").expect("CHET_SEEDS is `all` or FROM..TO");
            from.parse().unwrap()..to.parse().unwrap()
        }
    }
}

fn samples(rng: &mut StdRng, sizes: &[usize], count: usize) -> Samples {
    (0..count)
        .map(|_| sizes.iter().map(|&size| (0..size).map(|_| rng.random_range(-1.0..1.0)).collect()).collect())
        .collect()
}

fn outputs(module: &Module, samples: &Samples, backend: Backend) -> Vec<f64> {
    let run = Session::load(module, &chet_runtime::Options::new(backend)).and_then(|session| session.run(samples));
    run.unwrap_or_else(|error| panic!("{error}")).outputs.into_iter().flatten().flatten().collect()
}

fn assert_close(got: &[f64], want: &[f64], tolerance: f64, what: &str) {
    assert_eq!(got.len(), want.len(), "{what}");
    let error = got.iter().zip(want).map(|(a, b)| (a - b).abs()).max_by(f64::total_cmp).unwrap();
    assert!(error <= tolerance, "{what}: error {error:e}, tolerance {tolerance:e}");
}

fn assert_round_trip(module: &Module, what: &str) {
    let text = module.to_string();
    let parsed = Module::parse(Source::new("printed", &text), None).unwrap_or_else(|error| panic!("{what}: {error}"));
    assert!(parsed.to_string() == text, "{what}: the text changes when it is read back");
}

fn check_network(network: fn(&mut StdRng) -> Module, seed: u64, policy: &str) {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut module = network(&mut rng);
    let sizes: Vec<usize> = module.args.iter().map(|(arg, _)| module.ty(*arg).elements()).collect();
    let calibration = samples(&mut rng, &sizes, 24);
    let inputs = calibration[..3].to_vec();
    let want = outputs(&module, &inputs, Backend::Plain);
    let largest = want.iter().fold(1f64, |largest, value| largest.max(value.abs()));

    // Around the input's size, so that some tensors just fit a ciphertext and others just do not.
    let slots = (sizes[0].next_power_of_two() << rng.random_range(0..5)).div_ceil(4).max(8);
    let mut options = Options::default();
    let keys = ["exact", "exact", "pow2"][rng.random_range(0..3)];
    let batch = ["1", "1", "3"][rng.random_range(0..3)];
    let (slots, error) = (slots.to_string(), (largest * 1e-3).to_string());
    for (name, value) in
        [("layout", policy), ("slots", &slots), ("max-error", &error), ("rotation-keys", keys), ("batch", batch)]
    {
        options.set(name, value).unwrap();
    }
    let (what, context) = (format!("seed {seed}, {policy}, {slots} slots"), Context::new(options, calibration));
    let compiled =
        PassManager::new(PASSES, &compile_pipeline(&module), &context).unwrap().run(&mut module, |pass, module, _| {
            let what = format!("{what}, after {pass}");
            assert_close(&outputs(module, &inputs, Backend::Plain), &want, largest * 1e-9, &what);
            if Stage::of(module) != Stage::Hisa || pass == "liveness" {
                assert_round_trip(module, &what);
            }
        });
    compiled.unwrap_or_else(|error| panic!("{what}: {error}"));
    assert_close(&outputs(&module, &inputs, Backend::Noise), &want, largest * 1e-3, &format!("{what}, noise"));
    if seed.is_multiple_of(16) {
        let count = want.len() / inputs.len();
        assert_close(
            &outputs(&module, &inputs[..1].to_vec(), Backend::Ckks),
            &want[..count],
            largest * 1e-3,
            &format!("{what}, ckks"),
        );
    }
    apply(&mut module, "expand-fused");
    assert_close(&outputs(&module, &inputs, Backend::Plain), &want, largest * 1e-9, &format!("{what}, expanded"));
}

fn apply(module: &mut Module, pipeline: &str) {
    let manager = PassManager::new(PASSES, &parse_pipeline(pipeline).unwrap(), &Context::default()).unwrap();
    manager.run(module, |_, _, _| {}).unwrap_or_else(|error| panic!("{pipeline}: {error}\n{module}"));
}

#[test]
fn networks_keep_their_meaning_under_auto() {
    seeds(60).for_each(|seed| check_network(networks::random, seed, "auto"));
}

#[test]
fn networks_keep_their_meaning_under_the_papers_policies() {
    for policy in ["hw", "chw", "hw-conv-chw-rest", "chw-fc-hw-before"] {
        seeds(20).for_each(|seed| check_network(networks::random, seed, policy));
    }
}

#[test]
fn products_of_secrets_keep_their_meaning() {
    seeds(40).for_each(|seed| check_network(attention::products, seed, "auto"));
    seeds(8).for_each(|seed| check_network(attention::products, seed, "chw"));
}

#[test]
fn decompositions_are_exact() {
    for seed in seeds(60) {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut module = attention::functions(&mut rng);
        let inputs = samples(&mut rng, &[module.ty(module.args[0].0).elements()], 3);
        let want = outputs(&module, &inputs, Backend::Plain);
        apply(&mut module, "decompose{input-range=-1,1}");
        assert_close(&outputs(&module, &inputs, Backend::Plain), &want, 1e-9, &format!("seed {seed}"));
    }
}

#[test]
fn softmaxes_norms_and_quotients_are_within_the_tolerance() {
    for seed in seeds(16) {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut module = attention::functions(&mut rng);
        let size = module.ty(module.args[0].0).elements();
        let (calibration, inputs) = (samples(&mut rng, &[size], 100), samples(&mut rng, &[size], 3));
        let want = outputs(&module, &inputs, Backend::Plain);
        let mut options = Options::default();
        options.set("max-error", "0.01").unwrap();
        let manager = PassManager::new(PASSES, &compile_pipeline(&module), &Context::new(options, calibration));
        manager.unwrap().run(&mut module, |_, _, _| {}).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert_close(&outputs(&module, &inputs, Backend::Noise), &want, 0.01, &format!("seed {seed}"));
    }
}

#[test]
fn any_instructions_can_be_placed() {
    for seed in seeds(150) {
        let mut rng = StdRng::seed_from_u64(seed);
        let unplaced = instructions::random(&mut rng);
        let inputs = samples(&mut rng, &[instructions::SLOTS; 2], 2);
        let want = outputs(&unplaced, &inputs, Backend::Plain);
        let tolerance = 1e-4 * want.iter().fold(1f64, |largest, value| largest.max(value.abs()));
        for (pipeline, given, encrypt) in [
            ("insert-rescale", false, false),
            ("insert-rescale", true, false),
            ("place-relin,select-params,select-rotation-keys,liveness", false, seed % 10 == 0),
            ("select-params,expand-fused,select-rotation-keys{rotation-keys=pow2},liveness", false, seed % 10 == 1),
        ] {
            let (mut module, what) = (unplaced.clone(), format!("seed {seed}, {pipeline}"));
            module.header.params = given.then(instructions::params);
            apply(&mut module, pipeline);
            assert_round_trip(&module, &what);
            assert_close(
                &outputs(&module, &inputs, if encrypt { Backend::Ckks } else { Backend::Noise }),
                &want,
                tolerance,
                &what,
            );
        }
    }
}

#[test]
fn a_running_sum_costs_no_more_modulus_for_more_terms() {
    let compiled = |count: usize| {
        let args: Vec<_> = (0..count).map(|at| format!("%x{at}: tensor<4, secret>")).collect();
        let mut text = format!("func @main({}) {{\n%s0 = tensor.identity %x0\n", args.join(", "));
        for at in 1..count {
            let sum =
                if at % 3 == 0 { format!("sub %t{at}, %s{}", at - 1) } else { format!("add %s{}, %t{at}", at - 1) };
            text += &format!("%t{at} = tensor.poly %x{at} {{coefficients = [0, 0.{at}3]}}\n%s{at} = tensor.{sum}\n");
        }
        let mut module = Module::parse(Source::new("sum", format!("{text}return %s{}\n}}", count - 1)), None).unwrap();
        let inputs = samples(&mut StdRng::seed_from_u64(0), &vec![4; count], 64);
        let (want, mut options) = (outputs(&module, &inputs, Backend::Plain), Options::default());
        options.set("max-error", "0.001").unwrap();
        let manager = PassManager::new(PASSES, &compile_pipeline(&module), &Context::new(options, inputs.clone()));
        manager.unwrap().run(&mut module, |_, _, _| {}).unwrap();
        assert_close(&outputs(&module, &inputs[..2].to_vec(), Backend::Ckks), &want[..8], 0.001, "a running sum");
        module.header.params.unwrap().log_qp()
    };
    let (few, many) = (compiled(4), compiled(40));
    assert!(many < few + 20.0, "{few} bits, and then {many}");
}
