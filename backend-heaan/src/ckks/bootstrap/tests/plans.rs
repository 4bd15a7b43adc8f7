//! Designs and plans at secure parameters, which build no tables.

use super::*;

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
fn the_key_back_from_a_larger_ring_is_held_to_the_limit_of_the_smaller() {
    let request = BootstrapRequest { ring_doublings: 1, ..BootstrapRequest::new(15, 14.0, &[16384], 1) };
    let design = BootstrapDesign::new(&request).unwrap();
    let count = (design.room_bits() / 45.0).ceil();
    let params = chain(&design, 15, &vec![design.room_bits() / count; count as usize]);
    let mut literal = design.literal(&params).unwrap();
    assert!(BootstrapPlan::new(&params, literal.clone()).unwrap().log_qp() > 1200.0);
    literal.return_special.push(nearest_prime(RingKind::Real, 16, 49.0, &literal.carriers).unwrap());
    literal.return_special.push(nearest_prime(RingKind::Real, 16, 48.5, &literal.carriers).unwrap());
    assert!(matches!(BootstrapPlan::new(&params, literal), Err(Error::Insecure { log_n: 15, limit: 868, .. })));
}

#[test]
fn a_damaged_literal_is_refused() {
    let (params, literal) = secure(16, 12.0, 1);
    let changes: [fn(&mut BootstrapLiteral); 21] = [
        |literal| literal.periods.clear(),
        |literal| literal.periods[0] = 3,
        |literal| literal.periods[0] = 1024,
        |literal| literal.to_coefficients = 0,
        |literal| literal.input_level = 0,
        |literal| literal.sparse_prime = 0,
        |literal| literal.ring_doublings = 1,
        |literal| literal.ring_doublings = u32::MAX,
        |literal| literal.input_level = 11,
        |literal| literal.to_slots.truncate(1),
        |literal| literal.sine[0].clear(),
        |literal| literal.sine[0][0] += 2,
        |literal| literal.carriers.clear(),
        |literal| literal.carriers.truncate(1),
        |literal| literal.carriers[0] = literal.sine[0][0],
        |literal| literal.degree = 40,
        |literal| literal.double_angles = usize::MAX,
        |literal| literal.baby_steps = 3,
        |literal| literal.digits.push(usize::MAX),
        |literal| literal.gain_bits = f64::NAN,
        |literal| literal.sine_scale_bits = 10.0,
    ];
    let empty = ParametersLiteral { data_primes: Vec::new(), ..params.clone() };
    assert_refused(BootstrapPlan::new(&empty, BootstrapLiteral { input_level: 0, ..literal.clone() }), "input level");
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
