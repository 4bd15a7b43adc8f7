//! `hisa.bootstrap` under encryption, at secure parameters, and the `noise` backend against it.

use chet_backend_heaan::{BootstrapDesign, BootstrapRequest};
use chet_dialects::hisa::BootstrapParams;
use chet_runtime::{Client, Session, Sizes, bootstrap_params, bootstrap_plan, client_module};

use super::files::{Exchange, KEYS, RESPONSE};
use super::*;

const BITS: f64 = 7.0;
/// In slots of the ring.
const PERIOD: usize = 4096;

/// Bootstraps values of up to 1, `count` times over.
fn program(slots: usize, batch: usize, period: usize, count: usize) -> Module {
    program_with(0, slots, batch, period, count)
}

fn program_with(ring_doublings: u32, slots: usize, batch: usize, period: usize, count: usize) -> Module {
    let mut request = BootstrapRequest::new(15, BITS, &[PERIOD], 1);
    request.ring_doublings = ring_doublings;
    let design = BootstrapDesign::new(&request).unwrap();
    let sizes = [design.bottom_bits(), vec![30.0]].concat();
    let params = ParametersLiteral::from_sizes(RingKind::Real, 15, &sizes, &[]).unwrap();
    let literal = design.literal(&params).unwrap();
    let from = format!("!hisa.ct<level {}, scale 2^{}>", literal.input_level, literal.magnitude_bits);
    let to = format!("!hisa.ct<level {}, scale 2^40>", params.max_level());
    let ops: String =
        (0..count).map(|at| format!("%y{at} = hisa.bootstrap %x {{period = {period}}} : {to}\n")).collect();
    let attributes =
        format!("slots = {slots}, batch = {batch}, params = {{log_n = 15, primes = {:?}}}", params.data_primes);
    let mut module = parse(&attributes, &format!("(%x: {from}) {{\n{ops}return %y0\n}}"));
    module.header.params.as_mut().unwrap().bootstrap = Some(bootstrap_params(&literal));
    Module::parse(Source::new("test.chet", module.to_string()), None).unwrap()
}

fn change(module: &Module, edit: impl FnOnce(&mut BootstrapParams)) -> Module {
    let mut module = module.clone();
    edit(module.header.params.as_mut().unwrap().bootstrap.as_mut().unwrap());
    module
}

#[test]
fn the_noise_backend_has_the_real_distortion_aliasing_and_noise() {
    let module = program_with(1, 2 * PERIOD, 1, PERIOD, 1);
    let error = bootstrap_plan(module.header.params.as_ref().unwrap()).unwrap().unwrap().error(PERIOD);
    // The replicas differ, and a few slots are far too large.
    let mut values = random(1, 2 * PERIOD);
    for (slot, value) in [(5, 3.0), (900, -error.alias), (3000, 2.3 * error.alias)] {
        (values[slot], values[PERIOD + slot]) = (value, value);
    }
    let [plain, noise, ckks] = BACKENDS.map(|backend| {
        let session = Session::load(&module, &Options::new(backend)).unwrap();
        session.run_raw(&[vec![values.clone()]]).unwrap().outputs.remove(0).remove(0)
    });
    let means: Vec<_> = (0..2 * PERIOD).map(|slot| (values[slot] + values[slot ^ PERIOD]) / 2.0).collect();
    assert_close(&plain, &means, 1e-15, "plain");
    assert_close(&noise, &ckks, (-BITS).exp2(), "noise against ckks");
    assert!((ckks[900] + 1.0).abs() < 0.01, "the alias comes back as {}", ckks[900]);

    let [noise, ckks] = [noise, ckks].map(|found| {
        let sines = means.iter().map(|mean| error.amplitude * (mean / error.amplitude).sin());
        let mut errors: Vec<f64> = found.iter().zip(sines).map(|(a, b)| (a - b).abs()).collect();
        errors.sort_by(f64::total_cmp);
        ((errors.iter().map(|e| e * e).sum::<f64>() / errors.len() as f64).sqrt(), errors[errors.len() * 99 / 100])
    });
    assert!(
        (0.8..1.25).contains(&(noise.0 / ckks.0)) && (0.66..1.5).contains(&(noise.1 / ckks.1)),
        "{noise:?}, not {ckks:?}"
    );
}

#[test]
fn a_batch_is_bootstrapped_between_a_client_and_a_server() {
    // The program's period is shorter than the bootstrap's, and the server has encoded nothing ahead.
    let module = program(256, 3, 128, 1);
    let samples: Vec<Sample> = (0..3).map(|seed| vec![random(seed, 128).repeat(2)]).collect();
    let exchange = Exchange::new(&module, &samples);
    assert_eq!(exchange.files[KEYS].len() as u64, Sizes::of(&module).unwrap().eval_keys);
    let outputs = exchange.client.decrypt(&exchange.secret, &exchange.files[RESPONSE][..]).unwrap().outputs;
    for (output, sample) in outputs.iter().zip(&samples) {
        assert_close(&output[0], &sample[0], (-BITS).exp2(), "a lane");
    }
}

#[test]
fn a_long_key_to_the_sparse_secret_is_refused_by_every_backend_and_by_the_client() {
    let module = program(8, 1, 8, 1);
    let long = ParametersLiteral::from_sizes(RingKind::Real, 15, &[45.0, 45.0], &[]).unwrap().data_primes;
    let lengthen = |module| change(module, |bootstrap| bootstrap.sparse_special = long.clone());
    for backend in BACKENDS {
        assert_refused(run(&lengthen(&module), &[vec![vec![0.0; 8]]], backend), &["sparse secret", "at most 111"]);
    }
    assert_refused(Client::new(&lengthen(&client_module(&module).unwrap())), &["sparse secret", "at most 111"]);
}

#[test]
fn too_many_bootstraps_for_the_range_are_refused() {
    let module = program(8, 1, 8, 100);
    assert_refused(Session::load(&module, &Options::new(Backend::Noise)), &["in its 100 bootstraps", "2^-40"]);
}

#[test]
fn the_fingerprint_covers_the_bootstrap() {
    let fingerprint =
        |module: &Module| chet_dialects::hisa::served_program(&client_module(module).unwrap()).unwrap().to_owned();
    let module = program(8, 1, 8, 1);
    assert_ne!(fingerprint(&module), fingerprint(&program(8, 1, 4, 1)));
    assert_ne!(fingerprint(&module), fingerprint(&change(&module, |bootstrap| bootstrap.baby_steps = 8)));
    assert_ne!(fingerprint(&module), fingerprint(&change(&module, |bootstrap| bootstrap.ratio.0 += 0.5)));
}
