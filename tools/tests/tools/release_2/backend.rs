//! The `chet-backend-heaan` crate.

use std::fmt::Debug;

use chet_backend_heaan::noise::{EncodingErrors, Noise};
use chet_backend_heaan::{
    BootstrapCost, BootstrapDesign, BootstrapError, BootstrapKey, BootstrapLiteral, BootstrapPlan, BootstrapRequest,
    Bootstrapper, Context, Error, EvaluationKeys, Group, KeyKind, Parameters, ParametersLiteral, Result, RingKind,
    Security, Term, Weight,
};

use super::{assert_near, has};

const SCALE: f64 = (1u64 << 30) as f64;
const LOG_N: u32 = 15;
const PERIOD: usize = 256;

#[test]
fn a_tier_folds_and_takes_horners_rule() -> Result<()> {
    let literal = ParametersLiteral::from_sizes(RingKind::Real, 13, &[45.0, 30.0, 30.0], &[45.0])?;
    let lower =
        ParametersLiteral::new(RingKind::Real, 13, literal.data_primes[..2].to_vec(), literal.special_primes.clone());
    let _: [u64; 2] = [lower.switching_key_memory_bytes(1), lower.plaintext_memory_bytes(4, 1, true)];
    let top = Context::new(Parameters::new(literal)?);
    let tier = top.tier(Parameters::new(lower)?)?;
    let secret = top.generate_secret_key()?;
    let lowered = top.transfer_secret_key(&secret, &tier)?;
    let keys: EvaluationKeys = [tier.generate_switching_key(&lowered, KeyKind::Rotate(1), 1)?].into_iter().collect();
    let x = top.transfer(top.encrypt(&secret, &top.encode_secret(&[1.0, -2.0, 0.5, 0.0], SCALE, 1)?)?, &tier)?;

    let ones = tier.compact(tier.encode(&[1.0; 4], SCALE, 1)?)?;
    let group = |giant| Group { giant, terms: vec![Term { input: 0, baby: 0, weight: Weight::Encoded(&ones) }] };
    let by_horner = tier.linear_by_horner(&[&x], &[vec![group(1), group(2)]], 1, &keys)?.remove(0);
    for (result, wanted) in [(tier.rotate_and_add(&x, &[1i64], 0, &keys)?, [-1.0, -1.5]), (by_horner, [-1.5, 0.5])] {
        assert_near(&top.decode(&top.decrypt(&secret, &tier.transfer(result, &top)?)?)?, &wanted);
    }
    let errors: Vec<f64> = EncodingErrors::new(top.slots()).of(&[0.1, 0.2], SCALE);
    assert!(errors.len() == 2 && errors.iter().all(|error| error.abs() <= 1.5), "{errors:?}");
    Ok(())
}

fn planned() -> Result<(BootstrapDesign, ParametersLiteral, BootstrapPlan)> {
    let design = BootstrapDesign::new(&BootstrapRequest::new(LOG_N, 7.0, &[PERIOD], 1))?;
    let params =
        ParametersLiteral::from_sizes(RingKind::Real, LOG_N, &[design.bottom_bits(), vec![30.0]].concat(), &[])?;
    let plan = BootstrapPlan::new(&params, design.literal(&params)?)?;
    Ok((design, params, plan))
}

#[test]
fn a_bootstrap_is_designed_and_described() -> Result<()> {
    has!(BootstrapRequest, BootstrapLiteral, BootstrapPlan: Clone + Debug + PartialEq);
    has!(BootstrapCost, BootstrapError: Copy + Debug + PartialEq);
    has!(BootstrapLiteral, BootstrapCost: Default);
    has!(BootstrapDesign, BootstrapKey: Clone + Debug);
    has!(Bootstrapper, BootstrapKey: Send + Sync);

    let request = BootstrapRequest::new(LOG_N, 7.0, &[PERIOD], 1);
    let _: ([u32; 2], f64, &[usize]) = ([request.log_n, request.ring_doublings], request.bits, &request.periods);
    let _: [usize; 4] = [request.count, request.to_coefficients, request.to_slots, request.baby_steps];
    assert_eq!(request.security, Security::Bits128);

    let (design, params, plan) = planned()?;
    let _: [f64; 4] = [design.top_bits(), design.room_bits(), design.magnitude_bits(), design.gain_bits()];
    assert!(design.periods().contains(&plan.period(PERIOD)?) && plan.log_qp() <= 868.0 && plan.failure() < 1e-12);
    for BootstrapError { deviation, noise, leak, distortion, amplitude, alias, .. } in
        [design.error(PERIOD), plan.error(PERIOD)]
    {
        let _: (Noise, [f64; 4]) = (noise, [leak, distortion, amplitude, alias]);
        assert!(deviation < 0.01);
    }
    let BootstrapCost { ntts, streamed, converted, pointwise, .. } = plan.cost(PERIOD, params.max_level());
    assert!([ntts, streamed, converted, pointwise].iter().all(|&count: &f64| count > 0.0));
    assert_eq!(plan.key_sizes().iter().sum::<u64>(), plan.key_bytes());
    assert_eq!(plan.key_memory_sizes().iter().sum::<u64>(), plan.key_memory_bytes());
    let _: [u64; 3] = [plan.period_bytes(PERIOD), plan.diagonal_bytes(), plan.working_bytes()];

    let mut it: BootstrapLiteral = plan.literal().clone();
    let _: [usize; 6] = [it.input_level, it.to_coefficients, it.range, it.degree, it.double_angles, it.baby_steps];
    let _: [f64; 4] = [it.magnitude_bits, it.gain_bits, it.ratio_bits, it.sine_scale_bits];
    let _: [&Vec<usize>; 3] = [&it.periods, &it.digits, &it.return_digits];
    let _: [&Vec<u64>; 4] = [&it.carriers, &it.special, &it.low_special, &it.return_special];
    let _: ([&Vec<Vec<u64>>; 2], u64, u32) = ([&it.to_slots, &it.sine], it.sparse_prime, it.ring_doublings);
    it.sparse_special = ParametersLiteral::from_sizes(RingKind::Real, LOG_N, &[45.0, 45.0], &[])?.data_primes;
    assert!(matches!(BootstrapPlan::new(&params, it), Err(Error::InsecureSparseKey { log_n: LOG_N, weight: 32, .. })));
    Ok(())
}

#[test]
fn a_value_is_bootstrapped_under_stored_keys() -> Result<()> {
    let (_, params, plan) = planned()?;
    let context = Context::new(Parameters::new(params)?);
    let bootstrapper = Bootstrapper::new(&context, plan)?;
    let secret = context.generate_secret_key()?;
    let mut keys: Vec<BootstrapKey> = bootstrapper.generate_keys(&secret)?.collect::<Result<_>>()?;
    let mut stored = Vec::new();
    bootstrapper.write_key(&keys[0], &mut stored)?;
    keys[0] = bootstrapper.read_key(0, &stored[..])?;
    bootstrapper.prepare(PERIOD)?;

    let literal = bootstrapper.plan().literal();
    let x =
        context.encrypt(&secret, &context.encode(&[0.5, -1.0], literal.magnitude_bits.exp2(), literal.input_level)?)?;
    let scale = x.scale() * literal.gain_bits.exp2();
    let fresh = bootstrapper.bootstrap(&x, PERIOD, context.params().max_level(), scale, &keys)?;
    assert_near(&context.decode(&context.decrypt(&secret, &fresh)?)?, &[0.5, -1.0]);
    Ok(())
}
