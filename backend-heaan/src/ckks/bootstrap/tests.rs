//! The bootstrap's parts against plain arithmetic, and the whole on small insecure rings.

use std::f64::consts::TAU;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::factor::Factor;
use super::literal::factor_counts;
use super::matrix::{Direction, Matrix};
use super::sine::Sine;
use crate::ring::ntt::powers_of_five;
use crate::ring::sample;
use crate::*;

/// The caller's primes, above those that the bootstrap asks for.
const OWN_BITS: [f64; 5] = [45.0, 30.0, 38.0, 50.0, 33.0];

fn random(len: usize, seed: u64) -> Vec<f64> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    (0..len).map(|_| rng.random_range(-1.0..1.0)).collect()
}

fn chain(design: &BootstrapDesign, log_n: u32, own: &[f64]) -> ParametersLiteral {
    ParametersLiteral::from_sizes(RingKind::Real, log_n, &[&design.bottom_bits(), own].concat(), &[50.0]).unwrap()
}

struct Party {
    context: Context,
    secret: SecretKey,
    bootstrapper: Bootstrapper,
    keys: Vec<BootstrapKey>,
}

impl Party {
    fn new(request: &BootstrapRequest) -> Self {
        let design = BootstrapDesign::within(request, 1300.0).unwrap();
        let params = chain(&design, request.log_n, &OWN_BITS);
        let plan = BootstrapPlan::ignoring_security(&params, design.literal(&params).unwrap()).unwrap();
        let context = Context::new(Parameters::insecure_for_tests(params).unwrap());
        let secret = context.generate_secret_key().unwrap();
        let bootstrapper = Bootstrapper::new(&context, plan).unwrap();
        let keys = bootstrapper.generate_keys(&secret).unwrap().map(Result::unwrap).collect();
        Self { context, secret, bootstrapper, keys }
    }

    fn plan(&self) -> &BootstrapPlan {
        self.bootstrapper.plan()
    }

    /// Values of 1 fill the magnitude.
    fn encrypt(&self, values: &[f64]) -> Ciphertext {
        let literal = self.plan().literal();
        let plain = self.context.encode(values, literal.magnitude_bits.exp2(), literal.input_level).unwrap();
        self.context.encrypt(&self.secret, &plain).unwrap()
    }

    fn decrypt(&self, x: &Ciphertext) -> Vec<f64> {
        self.context.decode(&self.context.decrypt(&self.secret, x).unwrap()).unwrap()
    }

    fn refresh(&self, x: &Ciphertext, period: usize) -> Ciphertext {
        let scale = x.scale() * self.plan().literal().gain_bits.exp2();
        self.bootstrapper.bootstrap(x, period, self.context.params().max_level(), scale, &self.keys).unwrap()
    }
}

/// The largest and the root mean square difference from periodic `expected`.
fn errors(actual: &[f64], expected: &[f64]) -> (f64, f64) {
    let errors: Vec<f64> = actual.iter().zip(expected.iter().cycle()).map(|(a, b)| (a - b).abs()).collect();
    let mean_square = errors.iter().map(|error| error * error).sum::<f64>() / errors.len() as f64;
    (errors.into_iter().fold(0.0, f64::max), mean_square.sqrt())
}

/// The factor's product with `x`, from its diagonals.
fn multiply(factor: Factor, direction: Direction, x: &[f64]) -> Vec<f64> {
    let (matrix, n) = (Matrix::new(factor, direction), x.len());
    let mut sum = vec![0.0; n];
    for index in 0..factor.diagonals() {
        for (slot, entry) in matrix.diagonal(index, 0).into_iter().enumerate() {
            sum[slot] += entry * x[(slot + n + index * factor.stride - factor.shift()) % n];
        }
    }
    sum
}

#[test]
fn the_factors_decode_a_signed_permutation_of_the_coefficients_and_invert_it() {
    for (n, count) in [16, 64, 128].into_iter().flat_map(|n| factor_counts(n).map(move |count| (n, count))) {
        let (factors, x) = (Factor::cut(n, count, 4), random(n, 1));
        let slots = factors.iter().fold(x.clone(), |x, &factor| multiply(factor, Direction::ToCoefficients, &x));
        // A coefficient is the mean of the slots times its cosine.
        let coefficient = |k: usize| {
            let angles = powers_of_five(n).into_iter().map(|power| TAU * (k * power as usize) as f64 / (4 * n) as f64);
            angles.zip(&slots).map(|(angle, slot)| angle.cos() * slot).sum::<f64>() * (2.0 / n as f64).sqrt()
        };
        let sizes = |mut values: Vec<f64>| {
            values.iter_mut().for_each(|value| *value = value.abs());
            values.sort_by(f64::total_cmp);
            values
        };
        assert!(errors(&sizes((0..n).map(coefficient).collect()), &sizes(x.clone())).0 < 1e-12, "{n} in {count}");
        let back = factors.iter().rev().fold(slots, |x, &factor| multiply(factor, Direction::ToSlots, &x));
        assert!(errors(&back, &x).0 < 1e-12, "{n} in {count}");
    }
}

#[test]
fn the_circuit_is_a_sine_over_its_whole_range() {
    for (degree, double_angles, stages, tolerance) in
        [(31, 2, 8, 1e-8), (15, 4, 9, 1e-10), (20, 3, 9, 1e-7), (16, 4, 10, 1e-10)]
    {
        let sine = Sine::new(23, degree, double_angles);
        assert_eq!(sine.stages(), stages);
        for turns in random(500, 2).into_iter().map(|x| x * 23.25) {
            let error = sine.values(turns).pop().unwrap() - (TAU * turns).sin();
            assert!(error.abs() < tolerance, "degree {degree} is off by {error} at {turns}");
        }
    }
}

#[test]
fn the_sparse_secret_has_its_weight_anywhere_but_in_the_constant() {
    let mut counts = [[0.0f64; 2]; 256];
    for _ in 0..800 {
        let secret = sample::sparse(256, 32).unwrap();
        assert_eq!(secret.iter().filter(|&&value| value != 0.0).count(), 32);
        for (count, value) in counts.iter_mut().zip(secret.iter()).filter(|(_, value)| value.abs() == 1.0) {
            count[usize::from(*value > 0.0)] += 1.0;
        }
    }
    // Each count has a mean of 50 and a deviation of 7.
    assert_eq!(counts[0], [0.0; 2]);
    assert!(counts[1..].as_flattened().iter().all(|count| (8.0..105.0).contains(count)));
}

#[test]
fn every_precision_and_period_is_met_and_predicted() {
    for (log_n, bits, periods, baby_steps) in [
        (11, 6.0, &[2048][..], 4),
        (10, 8.0, &[64, 256], 2),
        (12, 12.0, &[256, 1024, 4096], 4),
        (11, 16.0, &[512, 2048], 8),
        (10, 20.0, &[1024], 16),
        (10, 22.0, &[512], 4),
    ] {
        let party = Party::new(&BootstrapRequest { baby_steps, ..BootstrapRequest::new(log_n, bits, periods, 100) });
        for &period in periods {
            let (values, predicted) = (random(period, 3), party.plan().error(period));
            let x = party.encrypt(&values);
            let actual = party.decrypt(&party.refresh(&x, period));
            let (worst, _) = errors(&actual, &values);
            assert!(worst < (-bits).exp2(), "{bits} bits, period {period}: the worst slot keeps {}", -worst.log2());
            let sines: Vec<_> = values.iter().map(|v| predicted.amplitude * (v / predicted.amplitude).sin()).collect();
            let ratio = errors(&actual, &sines).1 / predicted.deviation;
            assert!((0.65..1.35).contains(&ratio), "{bits} bits, period {period}: {ratio} times the predicted error");
        }
    }
}

#[test]
fn the_result_has_any_level_and_any_larger_scale_and_can_be_bootstrapped_again() {
    let party = Party::new(&BootstrapRequest::new(9, 14.0, &[128], 10));
    let (context, literal) = (&party.context, party.plan().literal());
    let values = random(128, 4);
    // The operand is at a higher level than it need be, and at a scale of its own.
    let scale = literal.magnitude_bits.exp2() / 1.37;
    let x =
        context.encrypt(&party.secret, &context.encode(&values, scale, context.params().max_level()).unwrap()).unwrap();
    for level in 1..=context.params().max_level() {
        let scale = scale * literal.gain_bits.exp2() * (1.0 + 3.3 * (level - 1) as f64);
        party.bootstrapper.prepare(128).unwrap();
        let before = context.work().ntts;
        let y = party.bootstrapper.bootstrap(&x, 128, level, scale, &party.keys).unwrap();
        assert_eq!((context.work().ntts - before) as f64, party.plan().cost(128, level).ntts);
        assert_eq!((y.level(), y.scale()), (level, scale));
        assert!(errors(&party.decrypt(&y), &values).0 < 2f64.powi(-14), "level {level}");
    }
    let mut y = party.refresh(&x, 128);
    context.mul_scalar_assign(&mut y, -1.0, OWN_BITS[4].exp2() / literal.gain_bits.exp2()).unwrap();
    context.rescale_assign(&mut y, 1).unwrap();
    let negated: Vec<_> = values.iter().map(|value| -value).collect();
    assert!(errors(&party.decrypt(&party.refresh(&y, 128)), &negated).0 < 2f64.powi(-13));
}

#[test]
fn an_oversized_slot_goes_through_the_sine_and_leaves_the_others_alone() {
    let party = Party::new(&BootstrapRequest::new(10, 8.0, &[1024], 1));
    let error = party.plan().error(1024);
    let mut values = random(1024, 5);
    (values[0], values[77], values[500]) = (error.alias, -9.0, 2.1 * error.alias);
    let actual = party.decrypt(&party.refresh(&party.encrypt(&values), 1024));
    let sines: Vec<_> = values.iter().map(|v| error.amplitude * (v / error.amplitude).sin()).collect();
    assert!(errors(&actual, &sines).0 < 2f64.powi(-8));
    assert!((actual[0] - 1.0).abs() < 0.01, "the alias comes back as {}", actual[0]);
}

#[test]
fn replicas_that_differ_give_their_mean() {
    let party = Party::new(&BootstrapRequest::new(9, 12.0, &[128], 1));
    let values = random(512, 6);
    let means: Vec<_> = (0..128).map(|slot| values[slot..].iter().step_by(128).sum::<f64>() / 4.0).collect();
    assert!(errors(&party.decrypt(&party.refresh(&party.encrypt(&values), 32)), &means).0 < 2f64.powi(-12));
}

#[test]
fn keys_are_stored_at_the_planned_size_and_read_back() {
    let mut party = Party::new(&BootstrapRequest::new(9, 10.0, &[64, 256], 1));
    let stored = |key| {
        let mut bytes = Vec::new();
        party.bootstrapper.write_key(key, &mut bytes).map(|()| bytes).unwrap()
    };
    let files: Vec<_> = party.keys.iter().map(stored).collect();
    assert_eq!(files.iter().map(|bytes| bytes.len() as u64).collect::<Vec<_>>(), party.plan().key_sizes());
    // Another party to the same plan reads them.
    party.bootstrapper = Bootstrapper::new(&party.context, party.plan().clone()).unwrap();
    let read = |(index, bytes): (usize, &Vec<u8>)| party.bootstrapper.read_key(index, &bytes[..]).unwrap();
    party.keys = files.iter().enumerate().map(read).collect();
    let values = random(64, 7);
    assert!(errors(&party.decrypt(&party.refresh(&party.encrypt(&values), 64)), &values).0 < 2f64.powi(-10));
    assert_refused(party.bootstrapper.read_key(0, &files[0][..100]), "truncated");
    assert_refused(party.bootstrapper.read_key(files.len(), &files[0][..]), "has no key");
}

#[track_caller]
fn assert_refused<T>(result: Result<T>, words: &str) {
    let message = result.err().expect("a refusal").to_string();
    assert!(message.contains(words), "{message}");
}

#[test]
fn unfit_operands_and_foreign_keys_are_refused() {
    let party = Party::new(&BootstrapRequest::new(9, 10.0, &[128], 1));
    let (x, bootstrapper, keys) = (party.encrypt(&[0.5]), &party.bootstrapper, &party.keys);
    let scale = x.scale() * party.plan().literal().gain_bits.exp2();
    assert_refused(bootstrapper.bootstrap(&x, 256, 1, scale, keys), "the periods are [128]");
    assert_refused(bootstrapper.bootstrap(&x, 128, 99, scale, keys), "level 99 is needed");
    assert_refused(bootstrapper.bootstrap(&x, 128, 1, scale / 2.0, keys), "or more");
    let spent = party.context.drop_to_level(&x, 0).unwrap();
    assert_refused(bootstrapper.bootstrap(&spent, 128, 1, scale, keys), "reaches only level 0");
    let square = party.context.mul_no_relin(&x, &x).unwrap();
    assert_refused(bootstrapper.bootstrap(&square, 128, 1, scale, keys), "relinearize");
    assert_refused(bootstrapper.bootstrap(&x, 128, 1, scale, &keys[1..]), "keys in order");
    let other = Party::new(&BootstrapRequest::new(9, 11.0, &[128], 1));
    assert_refused(bootstrapper.bootstrap(&x, 128, 1, scale, &other.keys), "other parameters");
    assert_refused(bootstrapper.generate_keys(&other.secret), "other parameters");
    assert_refused(Bootstrapper::new(&party.context, other.plan().clone()), "other parameters");
}

fn secure(log_n: u32, bits: f64, count: usize) -> (ParametersLiteral, BootstrapLiteral) {
    let design = BootstrapDesign::new(&BootstrapRequest::new(log_n, bits, &[4096, 16384], count)).unwrap();
    let params = chain(&design, log_n, &[35.0, 35.0]);
    let literal = design.literal(&params).unwrap();
    (params, literal)
}

#[test]
fn each_modulus_is_checked_against_its_own_limit() {
    for (log_n, limit) in [(15, 111), (16, 121)] {
        let (params, literal) = secure(log_n, 8.0, 1);
        assert!(BootstrapPlan::new(&params, literal.clone()).is_ok());
        let primes =
            |count| ParametersLiteral::from_sizes(RingKind::Real, log_n, &vec![49.5; count], &[]).unwrap().data_primes;
        let plan = |literal| BootstrapPlan::new(&params, literal);
        // Far within the limit for a dense secret.
        let long = plan(BootstrapLiteral { sparse_special: primes(2), ..literal.clone() });
        assert_refused(long, &format!("a weight of 32 at log N {log_n} allows at most {limit}"));
        assert_refused(plan(BootstrapLiteral { special: primes(30), ..literal.clone() }), "128-bit security");
        assert_refused(plan(BootstrapLiteral { low_special: primes(36), ..literal.clone() }), "128-bit security");
        let stronger = ParametersLiteral { security: Security::Bits192, ..params.clone() };
        assert_refused(BootstrapPlan::new(&stronger, literal), "128-bit security only");
    }
}

#[test]
fn a_damaged_literal_is_refused() {
    let (params, literal) = secure(16, 12.0, 1);
    let changes: [fn(&mut BootstrapLiteral); 14] = [
        |literal| literal.periods.clear(),
        |literal| literal.periods[0] = 3,
        |literal| literal.periods[0] = 1024,
        |literal| literal.input_level = 0,
        |literal| literal.input_level = 11,
        |literal| literal.to_slots.truncate(1),
        |literal| literal.sine[0].clear(),
        |literal| literal.sine[0][0] += 2,
        |literal| literal.degree = 40,
        |literal| literal.double_angles = usize::MAX,
        |literal| literal.baby_steps = 3,
        |literal| literal.digits.push(usize::MAX),
        |literal| literal.gain_bits = f64::NAN,
        |literal| literal.sine_scale_bits = 10.0,
    ];
    for change in changes {
        let mut literal = literal.clone();
        change(&mut literal);
        assert_refused(BootstrapPlan::new(&params, literal), "invalid CKKS parameters");
    }
}

#[test]
fn a_design_can_be_completed_with_all_its_room_and_keeps_its_word() {
    for (log_n, bits) in [(15, 6.0), (15, 12.0), (16, 8.0), (16, 16.0), (16, 20.0), (16, 22.0), (17, 16.0)] {
        let period = 1 << (log_n - 1);
        let design = BootstrapDesign::new(&BootstrapRequest::new(log_n, bits, &[period], 500)).unwrap();
        let count = (design.room_bits() / 45.0).ceil();
        let params = chain(&design, log_n, &vec![design.room_bits() / count; count as usize]);
        let plan = BootstrapPlan::new(&params, design.literal(&params).unwrap()).unwrap();
        assert!(500.0 * plan.failure() < 2f64.powi(-40));
        let ratio = plan.error(period).deviation / design.error(period).deviation;
        assert!((0.7..1.2).contains(&ratio), "{bits} bits at log N {log_n}: {ratio}");
    }
    assert_refused(BootstrapDesign::new(&BootstrapRequest::new(14, 8.0, &[1024], 1)), "log N from 15");
    assert_refused(BootstrapDesign::new(&BootstrapRequest::new(15, 22.0, &[32768], 1)), "leaves no modulus");
    assert_refused(BootstrapDesign::new(&BootstrapRequest::new(16, 30.0, &[1024], 1)), "from 6 to 22 bits");
}

#[test]
fn the_chance_of_failure_matches_a_count() {
    // A range so narrow that failures are common, in the clear: the sums that a raise makes of uniform numbers.
    let (n, range, trials) = (256, 8, 1500);
    let rng = &mut ChaCha8Rng::seed_from_u64(8);
    let fails = |_: &usize| {
        let secret = sample::sparse(n, 32).unwrap();
        let support: Vec<_> = (1..n).filter(|&j| secret[j] != 0.0).collect();
        let mask: Vec<f64> = (0..n).map(|_| rng.random_range(-0.5..0.5)).collect();
        let at = |k: usize| {
            if k == n {
                0.0
            } else if k < n {
                mask[k]
            } else {
                -mask[2 * n - k]
            }
        };
        let turns = |k: usize| support.iter().map(|&j| secret[j] * (at(k + j) + at(k.abs_diff(j)))).sum::<f64>();
        (0..n).any(|k| turns(k).round().abs() > range as f64)
    };
    let rate = (0..trials).filter(fails).count() as f64 / trials as f64;
    let bound = super::failure::failure(range, n);
    assert!(rate < bound && rate > bound / 5.0, "{rate} against a bound of {bound}");
}
