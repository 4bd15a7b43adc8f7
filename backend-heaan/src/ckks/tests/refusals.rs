use super::*;

#[track_caller]
fn refused<T: std::fmt::Debug>(result: Result<T>, words: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(words), "`{message}` does not say `{words}`");
}

#[test]
fn bad_parameters_are_named() {
    let good = ParametersLiteral::from_sizes(RingKind::Real, 13, &[50.0, 40.0, 40.0], &[50.0]).unwrap();
    let with = |change: &dyn Fn(&mut ParametersLiteral)| {
        let mut literal = good.clone();
        change(&mut literal);
        Parameters::new(literal)
    };
    assert!(with(&|_| ()).is_ok());
    refused(
        with(&|p| p.security = Security::Bits192),
        "is 180.00, but 192-bit security at log N 13 allows at most 147",
    );
    refused(with(&|p| p.log_n = 12), "at most 106");
    refused(with(&|p| p.log_n = 10), "log N 10 is insecure");
    refused(with(&|p| p.log_n = 99), "log N is 99");
    refused(with(&|p| p.data_primes.clear()), "no data prime");
    refused(with(&|p| p.data_primes[1] = 32769), "32769 is not prime");
    refused(with(&|p| p.data_primes[1] = 0), "0 is not prime");
    refused(with(&|p| p.data_primes[1] = 40961), "is 8193 modulo 32768");
    refused(with(&|p| p.data_primes[1] = u64::MAX), "not below 2^50");
    refused(with(&|p| p.data_primes[1] = p.special_primes[0]), "appears twice");
    for digits in [&[][..], &[2], &[3, 0], &[usize::MAX, 4]] {
        refused(with(&|p| p.digits = digits.to_vec()), "sum to the 3 data primes");
    }
    // The special primes count: these data primes alone would pass.
    refused(ParametersLiteral::from_sizes(RingKind::Real, 12, &[50.0, 40.0], &[20.0]).unwrap().check(), "insecure");
}

#[test]
fn bad_operands_are_named_and_left_unchanged() {
    let party = Party::new(literal(RingKind::Real, 6));
    let (c, keys) = (&party.context, party.keys([1], 1));
    let (mut a, low) = (party.encrypt(&[1.0], SCALE, 2), party.encrypt(&[1.0], SCALE, 1));
    let (before, mut square) = (bytes_of(c, &a), c.mul_no_relin(&a, &a).unwrap());
    refused(c.add_assign(&mut a, &low), "levels 2 and 1");
    refused(c.add_assign(&mut a, &party.encrypt(&[1.0], SCALE * (1.0 + 1e-8), 2)), "have scales");
    assert!(c.add(&a, &party.encrypt(&[1.0], SCALE * (1.0 + 1e-10), 2)).is_ok());
    refused(c.add_plain_assign(&mut a, &c.encode(&[1.0], 2.0, 2).unwrap()), "have scales");
    refused(c.mul_plain_assign(&mut a, &c.encode(&[1.0], 2.0, 1).unwrap()), "plaintext reaches only level 1");
    refused(c.mul_scalar_assign(&mut a, f64::NAN, 1.0), "not finite");
    refused(c.mul_scalar_assign(&mut a, 1.0, 1e300), "scale is inf");
    refused(c.rescale_assign(&mut a, 3), "by 3 prime(s) at level 2");
    refused(c.drop_to_level_assign(&mut a, 3), "ciphertext reaches only level 2");
    refused(c.rotate_assign(&mut a, 2, &keys), "no key for a left rotation by 2");
    refused(c.rotate_assign(&mut a, 1, &keys), "evaluation key reaches only level 1");
    refused(c.mul_assign(&mut a, &square, &keys), "relinearize it first");
    refused(c.relinearize_assign(&mut square, &EvaluationKeys::new()), "no relinearization key");
    refused(c.rotate(&square, 1, &keys), "relinearize it first");
    refused(c.sum_of_scalar_products(&[]), "at least one term");
    assert!(bytes_of(c, &a) == before && a.scale() == SCALE && square.degree() == 2);

    refused(c.encode(&[], SCALE, 0), "0 values");
    refused(c.encode(&[0.0; 3], SCALE, 0), "3 values");
    refused(c.encode(&[0.0; 128], SCALE, 0), "64 slots");
    refused(c.encode(&[0.0, f64::NAN], SCALE, 0), "slot 1");
    refused(c.encode(&[f64::INFINITY], SCALE, 0), "slot 0");
    refused(c.encode(&[1e300], SCALE, 0), "overflow");
    refused(c.encode(&[1.0], -1.0, 0), "positive");
    refused(c.encode(&[1.0], SCALE, TOP + 1), "reaches only level 5");
    refused(c.encode_complex(&[Complex::default()], SCALE, 0), "this ring is real");
    refused(c.generate_switching_key(&party.secret, KeyKind::Conjugate, 0), "no conjugation");

    let other = Party::new(literal(RingKind::Real, 7));
    refused(c.decrypt(&other.secret, &a), "secret key was made under other parameters");
    refused(other.context.neg(&a), "ciphertext was made under other parameters");
    refused(c.rotate(&a, 1, &other.keys([1], 2)), "evaluation key was made under other parameters");
}

#[test]
fn bad_linear_maps_are_named() {
    let party = Party::new(literal(RingKind::Real, 6));
    let (c, keys, a) = (&party.context, party.keys([1], 2), party.encrypt(&[1.0], SCALE, 2));
    let map = |giant, terms| c.linear(&[&a], &[vec![Group { giant, terms }]], 1, &keys);
    let term = |input, baby, scale| Term { input, baby, weight: Weight::Scalar { value: 1.0, scale } };
    refused(c.linear(&[], &[], 0, &keys), "at least one input");
    refused(map(0, vec![]), "output 0 of a linear map has no term");
    refused(map(0, vec![term(1, 0, 1.0)]), "reads input 1");
    refused(map(0, vec![term(0, 0, 1.0), term(0, 1, 2.0)]), "have scales");
    refused(map(0, vec![term(0, 2, 1.0)]), "rotation by 2");
    refused(map(3, vec![term(0, 1, 1.0)]), "rotation by 3");
    let plain = c.encode(&[1.0], SCALE, TOP).unwrap();
    refused(map(0, vec![Term { input: 0, baby: 1, weight: Weight::Encoded(&plain) }]), "encode_extended");
    let weight = Weight::OnDemand { values: Box::new(|| vec![1.0; 3]), scale: SCALE };
    refused(map(0, vec![Term { input: 0, baby: 1, weight }]), "3 values");
}

#[test]
fn a_secret_is_not_printed_and_everything_crosses_threads() {
    fn shared<T: Send + Sync>() {}
    shared::<(Context, SecretKey, PublicKey, EvaluationKeys, Plaintext, Ciphertext, Group, Error)>();
    assert_eq!(format!("{:?}", Party::new(literal(RingKind::Real, 5)).secret), "SecretKey { .. }");
}
