//! Whole bootstraps on small insecure rings.

mod parts;
mod plans;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::design::Limits;
use crate::*;

/// No secure ring is this small, so these only decide the digits.
pub(super) const LIMITS: Limits = Limits { callers: 800.0, raised: 1300.0 };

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
        let design = BootstrapDesign::within(request, LIMITS).unwrap();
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

#[test]
fn every_precision_and_period_is_met_and_predicted() {
    for (log_n, ring_doublings, bits, periods, baby_steps) in [
        (11, 0, 6.0, &[2048][..], 4),
        (10, 0, 8.0, &[64, 256], 2),
        (12, 0, 12.0, &[256, 1024, 4096], 4),
        (11, 0, 16.0, &[512, 2048], 8),
        (10, 0, 20.0, &[1024], 16),
        (10, 0, 22.0, &[512], 4),
        (11, 1, 13.0, &[128, 512, 2048], 8),
        (10, 1, 21.0, &[1024], 4),
        (10, 2, 10.0, &[256, 1024], 4),
    ] {
        let usual = BootstrapRequest::new(log_n, bits, periods, 100);
        let party = Party::new(&BootstrapRequest { ring_doublings, baby_steps, ..usual });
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
    for ring_doublings in [0, 1] {
        check_levels_and_scales(&Party::new(&BootstrapRequest {
            ring_doublings,
            ..BootstrapRequest::new(9, 14.0, &[128], 10)
        }));
    }
}

fn check_levels_and_scales(party: &Party) {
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
    let small: Vec<_> = values.iter().map(|value| value / 64.0).collect();
    let lowest =
        party.bootstrapper.bootstrap(&party.encrypt(&small), 128, 0, literal.magnitude_bits.exp2() * 2.0, &party.keys);
    assert!(errors(&party.decrypt(&lowest.unwrap()), &small).0 < 2f64.powi(-14));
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
    let mut party =
        Party::new(&BootstrapRequest { ring_doublings: 1, ..BootstrapRequest::new(9, 10.0, &[64, 256], 1) });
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

/// Keys made by the release that added bootstrapping. If this fails, stored keys no longer work.
#[test]
fn the_stored_keys_are_frozen() {
    let sizes = [&[33.0, 33.0, 30.0][..], &[32.0; 7], &[28.0; 2], &[43.0; 3], &[50.0; 9], &[24.0]].concat();
    let primes = ParametersLiteral::from_sizes(RingKind::Real, 9, &sizes, &[]).unwrap().data_primes;
    let params = ParametersLiteral::new(RingKind::Real, 8, primes[..3].to_vec(), Vec::new());
    let stages = |primes: &[u64]| primes.chunks(1).map(<[u64]>::to_vec).collect();
    let literal = BootstrapLiteral {
        periods: vec![128],
        input_level: 1,
        to_coefficients: 2,
        magnitude_bits: 22.0,
        gain_bits: 8.0,
        ratio_bits: 6.0,
        sine_scale_bits: 33.0,
        range: 23,
        degree: 27,
        double_angles: 2,
        baby_steps: 2,
        sine: stages(&primes[3..10]),
        to_slots: stages(&primes[10..12]),
        carriers: primes[12..15].to_vec(),
        special: primes[15..24].to_vec(),
        digits: vec![12],
        low_special: primes[15..17].to_vec(),
        sparse_prime: primes[24],
        sparse_special: primes[15..16].to_vec(),
        ring_doublings: 1,
        return_special: primes[15..18].to_vec(),
        return_digits: vec![3],
    };
    let plan = BootstrapPlan::ignoring_security(&params, literal).unwrap();
    let context = Context::new(Parameters::insecure_for_tests(params).unwrap());
    let count = plan.key_sizes().len();
    let bootstrapper = Bootstrapper::new(&context, plan).unwrap();
    let mut file = &include_bytes!("keys.bin")[..];
    let secret = context.read_secret_key(&mut file).unwrap();
    let keys = (0..count).map(|index| bootstrapper.read_key(index, &mut file).unwrap()).collect();
    assert!(file.is_empty());
    let (party, values) = (Party { context, secret, bootstrapper, keys }, random(128, 9));
    assert!(errors(&party.decrypt(&party.refresh(&party.encrypt(&values), 128)), &values).0 < 0.01);
}
