//! What hides a secret. Results would still be right without any of it, so no other test would miss it.

use super::*;
use crate::ring::Automorphism;
use crate::ring::buffer::Buffer;
use crate::ring::compact::Compact;
use crate::ring::kernels::Op;
use crate::ring::poly::{Limb, Poly};

fn coefficients(party: &Party, limb: &Limb) -> Vec<f64> {
    let mut values = vec![0.0; limb.len()];
    party.context.scheme().ring.inverse(limb.prime, Some(limb), &mut values, 1);
    values
}

/// Checks that each of `draws` has this variance, and that no two are correlated, to seven deviations.
#[track_caller]
fn assert_independent(draws: &[Vec<f64>], variance: f64) {
    for (i, a) in draws.iter().enumerate() {
        for (j, b) in draws[..=i].iter().enumerate() {
            let n = a.len() as f64;
            let correlation = a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>() / n / variance;
            assert!((correlation - f64::from(i == j)).abs() < 7.0 * (2.0 / n).sqrt(), "{i} and {j}: {correlation}");
        }
    }
}

#[test]
fn every_row_of_a_key_and_every_encryption_has_its_own_error_and_mask() {
    for ring in RINGS {
        let party = Party::new(literal(ring, 13));
        let (c, secret, scheme) = (&party.context, &party.secret, party.context.scheme());
        // Modulo a special prime, a key's row is an encryption of zero.
        let mut rows = Vec::new();
        let widen = |row: &[Poly<Compact>; 2]| {
            let widen = |part: &Poly<Compact>| part.limbs.iter().map(|limb| scheme.ring.widen_limb(limb)).collect();
            row.iter().map(|part| Poly { limbs: widen(part) }).collect::<Vec<_>>()
        };
        for step in [0, 0, 1, 1] {
            let kind = if step == 0 { KeyKind::Relinearize } else { KeyKind::Rotate(step) };
            let key = c.generate_switching_key(secret, kind, TOP).unwrap();
            let back = Automorphism::Rotate((c.slots() - step as usize) % c.slots());
            let hiding = scheme.ring.permute(back, scheme.extended(secret).limb(TOP + 1));
            rows.extend(key.rows.rows.iter().map(|row| (widen(row), hiding.clone())));
        }
        for _ in 0..2 {
            let public = c.generate_public_key(secret, TOP).unwrap();
            rows.push((widen(&public.0.rows[0]), scheme.extended(secret).limb(TOP + 1).clone()));
            rows.push((party.encrypt(&[0.0], SCALE, TOP).parts, secret.poly.limb(0).clone()));
        }
        let (mut errors, mut masks) = (Vec::new(), Vec::new());
        for (row, mut error) in rows {
            let prime = error.prime;
            scheme.ring.apply_limb(Op::Mul, &mut error, row[1].limb(prime));
            scheme.ring.apply_limb(Op::Add, &mut error, row[0].limb(prime));
            errors.push(coefficients(&party, &error));
            masks.extend(row[1].limbs.iter().map(|limb| limb[..2048].iter().map(|x| x.signum()).collect()));
        }
        assert_independent(&errors, 10.5);
        assert_independent(&masks, 1.0);
    }
}

#[test]
fn a_public_encryption_has_a_fresh_mask_and_an_error_in_each_part() {
    const KEY: f64 = 1024.0;
    for ring in RINGS {
        let party = Party::new(ParametersLiteral::from_sizes(ring, 13, &[40.0], &[]).unwrap());
        let c = &party.context;
        // Under a key whose halves are both this constant, a part is its error less the mask times the constant.
        let (mut key, mut constant) = (c.generate_public_key(&party.secret, 0).unwrap(), Buffer::new(1 << 13));
        constant.fill(KEY);
        let half = c.scheme().ring.compact(&Poly { limbs: vec![Limb::new(0, constant)] });
        key.0.rows[0] = [half.clone(), half];
        let (mut errors, mut masks) = (Vec::new(), Vec::new());
        for _ in 0..2 {
            let cipher = c.encrypt_public(&key, &c.encode(&[0.0], SCALE, 0).unwrap()).unwrap();
            let parts = [0, 1].map(|part| coefficients(&party, cipher.parts[part].limb(0)));
            let mask: Vec<f64> = parts[0].iter().map(|x| (x / KEY).round()).collect();
            assert!(mask.iter().all(|u| u.abs() <= 1.0));
            errors.extend(parts.map(|part| part.iter().zip(&mask).map(|(x, u)| x - u * KEY).collect()));
            masks.push(mask);
        }
        assert_independent(&errors, 10.5);
        assert_independent(&masks, 2.0 / 3.0);
    }
}

#[test]
fn keys_and_decryptions_are_marked_for_wiping() {
    let party = Party::new(literal(RingKind::Real, 6));
    let (c, mut stored) = (&party.context, Vec::new());
    c.write_secret_key(&party.secret, &mut stored).unwrap();
    let (read, plain) = (
        c.read_secret_key(&stored[..]).unwrap(),
        c.decrypt(&party.secret, &party.encrypt(&[1.0], SCALE, TOP)).unwrap(),
    );
    assert!(party.secret.coefficients.is_secret() && read.coefficients.is_secret());
    for limb in [
        party.context.scheme().extended(&party.secret),
        &read.poly,
        &plain.poly.widen(&party.context.scheme().ring, plain.level),
    ]
    .into_iter()
    .flat_map(|poly| &poly.limbs)
    {
        // A square and a permutation of the key go into evaluation keys.
        let (ring, mut square) = (&c.scheme().ring, limb.clone());
        ring.apply_limb(Op::Mul, &mut square, limb);
        let moved = ring.permute(Automorphism::Rotate(1), limb);
        assert!([limb, &square, &moved].iter().all(|limb| limb.scratch().is_secret()));
    }
}

#[test]
fn secret_values_take_the_same_work_whatever_they_are() {
    for party in Party::each() {
        let (context, slots) = (&party.context, party.context.slots());
        let tiny: Vec<_> = random(slots, 1).iter().map(|value| value * 1e-310).collect();
        let huge: Vec<_> = random(slots, 2).iter().map(|value| value * 1e9).collect();
        for values in [vec![0.0; slots], vec![0.25; slots], tiny, huge, random(slots, 3)] {
            let before = context.work().ntts;
            let plain = context.encode_secret(&values, SCALE, TOP).unwrap();
            assert_eq!(context.work().ntts - before, TOP as u64 + 1);
            assert_eq!(plain.memory_bytes(), (8 * (TOP + 1)) << context.params().log_n);
            party.expect(context.encrypt(&party.secret, &plain), |j| values[j]);
        }
        assert!(context.encode_secret(&[1.0, f64::NAN], SCALE, TOP).is_err());
        assert!(context.encode_secret(&[1.0; 3], SCALE, TOP).is_err());
    }
}
