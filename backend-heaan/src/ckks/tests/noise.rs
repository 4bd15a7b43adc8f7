use super::*;
use crate::noise::{self, Noise};

fn rms(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values.into_iter().fold((0.0, 0.0), |(sum, count), x| (sum + x * x, count + 1.0));
    (sum / count).sqrt()
}

#[track_caller]
fn assert_predicts(predicted: f64, measured: f64) {
    assert!((0.8..1.25).contains(&(measured / predicted)), "predicted {predicted}, measured {measured}");
}

/// The slots of an encryption of zero, as integers.
fn errors(party: &Party, cipher: Result<Ciphertext>) -> Vec<f64> {
    let mut cipher = cipher.unwrap();
    cipher.set_scale(1.0).unwrap();
    party.decrypt(&cipher)
}

#[test]
fn encoding_noise_goes_with_the_period() {
    for ring in RINGS {
        let context = Party::new(literal(ring, 10)).context;
        for period in [1, 2, 16, 512] {
            let errors = (0..300).flat_map(|seed| {
                let values = random(period, seed);
                let decoded = context.decode(&context.encode(&values, 1e6, 0).unwrap()).unwrap();
                values.into_iter().zip(decoded).map(|(a, b)| (a - b) * 1e6)
            });
            assert_predicts(noise::encoding(period).total(ring), rms(errors));
        }
    }
}

#[test]
fn encryption_rounding_and_key_switching_match_their_predictions() {
    for (ring, special) in RINGS.into_iter().flat_map(|ring| [&[][..], &[30.0], &[50.0, 49.0]].map(|p| (ring, p))) {
        let literal = ParametersLiteral::from_sizes(ring, 14, &[50.0, 30.0, 25.0, 49.0], special).unwrap();
        let party = Party::new(ParametersLiteral { digits: vec![1, 2, 1], ..literal });
        let (c, params) = (&party.context, party.context.params());
        let check = |parts: &[Noise], cipher| {
            let (errors, predicted) = (errors(&party, cipher), parts.iter().map(|part| part.total(ring).powi(2)));
            assert_predicts(predicted.sum::<f64>().sqrt(), rms(errors));
        };
        let (zero, public) = (party.encrypt(&[0.0], SCALE, 3), c.generate_public_key(&party.secret, 3).unwrap());
        check(&[noise::secret_encryption(params)], Ok(zero.clone()));
        check(&[noise::public_encryption(params)], c.encrypt_public(&public, &c.encode(&[0.0], SCALE, 3).unwrap()));
        check(&[noise::rounding(params, 1)], c.rescale(&zero, 1));
        check(&[noise::rounding(params, 1)], c.rescale(&zero, 3));
        let square = c.mul_no_relin(&zero, &zero).unwrap();
        check(&[noise::rounding(params, 2)], c.rescale(&square, 1));
        if !special.is_empty() {
            let keys = party.keys([1], 3);
            check(&[noise::rounding(params, 1)], c.relinearize_rescale(&square, 1, &keys));
            for level in 1..=3 {
                let parts =
                    [noise::secret_encryption(params), noise::key_switch(params, level), noise::rounding(params, 1)];
                check(&parts, c.rotate(&c.drop_to_level(&zero, level).unwrap(), 1, &keys));
            }
        }
    }
}

#[test]
fn rounding_noise_follows_the_secret_slot_by_slot() {
    let party = Party::new(literal(RingKind::Real, 13));
    let (c, predicted) = (&party.context, noise::rounding(party.context.params(), 1));
    let secret = Plaintext {
        fingerprint: party.secret.fingerprint,
        poly: crate::ring::poly::Stored::Wide(party.secret.poly.clone()),
        level: 0,
        scale: 1.0,
    };
    let z = c.decode(&secret).unwrap();
    let unit = rms(z.iter().copied());
    let draws = (0..20).flat_map(|_| errors(&party, c.rescale(&party.encrypt(&[0.0], SCALE, 1), 1)));
    let pairs: Vec<_> = z.iter().map(|z| z.abs() / unit).cycle().zip(draws).collect();
    // Where the secret is nearly zero only the direct part is left.
    for band in [0.0..0.005, 0.5..1.0, 2.0..9.0] {
        let in_band = pairs.iter().filter(|(z, _)| band.contains(z));
        assert_predicts(1.0, rms(in_band.map(|(z, e)| e / predicted.direct.hypot(predicted.times_secret * z))));
    }
}
