//! The noise backend against real encryption, on compiled random networks. `scripts/check_simulator.sh` runs many.

use super::*;

/// The keys under which the simulator runs. Its mean over them is the error that it holds to be fixed.
const KEYS: u64 = 8;
/// How far the real error may be from that mean, in the simulator's deviations. A network may have one output, whose
/// error is a product of normals that one key fixes in part.
const MAX_DEVIATIONS: f64 = 8.0;
const FRESH_SAMPLES: usize = 4;

fn rms(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(|value| value * value).sum::<f64>() / count).sqrt()
}

/// The errors of all outputs under each of some keys, before any rounding.
fn errors(module: &Module, inputs: &Samples, want: &[f64], backend: Backend, keys: u64) -> Vec<Vec<f64>> {
    let mut options = chet_runtime::Options::new(backend);
    options.public_key = true;
    let mut session = Session::load(module, &options).unwrap();
    let under = |key| {
        if key > 0 {
            session.rekey(key).unwrap();
        }
        let found = session.run_raw(inputs).unwrap().outputs.into_iter().flatten().flatten();
        found.zip(want).map(|(found, wanted)| found - wanted).collect()
    };
    (0..keys).map(under).collect()
}

/// How one network came out under encryption.
struct Finding {
    /// The worst error, as a share of the tolerance. It is 0 where the precision was fixed and nothing was promised.
    share: f64,
    /// The distance of the error from the simulator's mean, in its deviations.
    deviations: f64,
}

fn check(seed: u64) -> Finding {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut module = if seed.is_multiple_of(2) { networks::pooled(&mut rng) } else { networks::random(&mut rng) };
    let sizes: Vec<usize> = module.args.iter().map(|(arg, _)| module.ty(*arg).elements()).collect();
    let calibration = samples(&mut rng, &sizes, 64);
    let inputs = samples(&mut rng, &sizes, FRESH_SAMPLES);
    let model = Session::load(&module, &chet_runtime::Options::new(Backend::Plain)).unwrap();
    let want: Vec<f64> = model.run_raw(&inputs).unwrap().outputs.into_iter().flatten().flatten().collect();
    let tolerance =
        want.iter().fold(1f64, |largest, value| largest.max(value.abs())) * [1e-2, 1e-3][rng.random_range(0..2)];

    // With coarse weights and fine ciphertexts, nearly all of the error is the fixed one.
    let is_fixed = seed.is_multiple_of(3);
    let mut options = Options::default();
    if is_fixed {
        options.set("input-bits", "32").unwrap();
        options.set("weight-bits", "20").unwrap();
    } else {
        options.set("max-error", &tolerance.to_string()).unwrap();
    }
    options.set("batch", ["1", "1", "4"][rng.random_range(0..3)]).unwrap();
    let manager = PassManager::new(PASSES, &compile_pipeline(&module), &Context::new(options, calibration)).unwrap();
    manager.run(&mut module, |_, _, _| {}).unwrap_or_else(|error| panic!("seed {seed}: {error}"));

    let real = errors(&module, &inputs, &want, Backend::Ckks, 1).remove(0);
    let simulated = errors(&module, &inputs, &want, Backend::Noise, KEYS);
    let mean = |at: usize| simulated.iter().map(|errors| errors[at]).sum::<f64>() / KEYS as f64;
    let distance = |errors: &Vec<f64>| rms(errors.iter().enumerate().map(|(at, error)| error - mean(at)));
    // Doubles, and the sixteen bits to which the simulator keeps an error, set a floor.
    let floor = 1e-9 * tolerance + 1e-3 * rms(real.iter().copied());
    let worst = real.iter().fold(0f64, |worst, error| worst.max(error.abs()));
    Finding {
        share: if is_fixed { 0.0 } else { worst / tolerance },
        deviations: distance(&real) / rms(simulated.iter().map(distance)).max(floor),
    }
}

#[test]
fn the_simulator_predicts_the_errors_of_real_encryption() {
    let findings: Vec<_> = seeds(8).map(|seed| (seed, check(seed))).collect();
    let worst = |measure: fn(&Finding) -> f64| findings.iter().map(|(_, finding)| measure(finding)).fold(0.0, f64::max);
    println!(
        "{} networks: errors reach {:.2} of the tolerance, and {:.1} deviations from the simulator's mean",
        findings.len(),
        worst(|finding| finding.share),
        worst(|finding| finding.deviations)
    );
    let is_sound = |finding: &Finding| finding.share <= 1.0 && finding.deviations <= MAX_DEVIATIONS;
    let faults = findings.iter().filter(|(_, finding)| !is_sound(finding));
    let faults =
        faults.map(|(seed, it)| format!("seed {seed}: {:.2} tolerances, {:.1} deviations", it.share, it.deviations));
    assert_eq!(faults.collect::<Vec<_>>(), [""; 0]);
}
