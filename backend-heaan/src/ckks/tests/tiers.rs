//! Key switching under a tier's own special primes and digits.

use super::*;

/// The level of [`tier_of`].
const LOW: usize = 2;

fn tier_literal(party: &Party) -> ParametersLiteral {
    let params = party.context.params();
    let mut special = params.data_primes.clone();
    (0..3).for_each(|_| special.push(nearest_prime(params.ring, params.log_n, 44.0, &special).unwrap()));
    let special = special.split_off(params.data_primes.len());
    let literal = ParametersLiteral::new(params.ring, params.log_n, params.data_primes[..=LOW].to_vec(), special);
    ParametersLiteral { digits: vec![LOW + 1], ..literal }
}

fn tier_of(party: &Party) -> Party {
    let context = party.context.tier(Parameters::insecure_for_tests(tier_literal(party)).unwrap()).unwrap();
    Party { secret: party.context.transfer_secret_key(&party.secret, &context).unwrap(), context }
}

#[test]
fn a_ciphertext_is_rotated_and_squared_in_a_tier_and_decrypted_above_it() {
    for party in Party::each() {
        let (low, values) = (tier_of(&party), random(party.context.slots(), 1));
        let (top, tier, keys) = (&party.context, &low.context, low.keys([3], LOW));
        let x = top.transfer(party.encrypt(&values, SCALE, LOW), tier).unwrap();
        let product = tier.mul(&tier.rotate(&x, 3, &keys).unwrap(), &x, &keys).unwrap();
        party.expect(tier.transfer(product, top), |j| at(&values, j, 3) * values[j]);
    }
}

#[test]
fn what_a_tier_cannot_share_is_refused() {
    let party = Party::new(literal(RingKind::Real, 5));
    let (top, low) = (&party.context, tier_of(&party));
    let too_high = top.transfer(party.encrypt(&[1.0], SCALE, LOW + 1), &low.context);
    assert!(matches!(too_high, Err(Error::LevelTooHigh { .. })));

    let x = top.transfer(party.encrypt(&[1.0], SCALE, LOW), &low.context).unwrap();
    assert!(matches!(low.context.rotate(&x, 1, &party.keys([1], TOP)), Err(Error::ForeignParameters(_))));
    assert!(matches!(top.transfer(x, &low.context), Err(Error::ForeignParameters(_))));

    let mut reordered = tier_literal(&party);
    reordered.data_primes.swap(1, 2);
    assert!(top.tier(Parameters::insecure_for_tests(reordered).unwrap()).is_err());

    let strong = Party::new(ParametersLiteral { security: Security::Bits256, ..literal(RingKind::Real, 5) });
    let weakened = strong.context.transfer_secret_key(&strong.secret, &low.context);
    assert!(weakened.unwrap_err().to_string().contains("256-bit"));
}
