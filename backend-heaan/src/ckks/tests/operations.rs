use super::*;

#[test]
fn encoding_round_trips_at_every_period_and_scale() {
    for Party { context, .. } in Party::each() {
        for period in (0..=context.slots().ilog2()).map(|bits| 1 << bits) {
            let values = random(period, 1);
            for bits in [36.5, 49.0, 53.0, 85.0, 147.0, 220.0] {
                let plain = context.encode(&values, f64::exp2(bits), TOP).unwrap();
                let tolerance = if bits < 53.0 { 1e-8 } else { 1e-13 };
                assert_close(&context.decode(&plain).unwrap(), |j| values[j % period], tolerance);
            }
            let repeated = context.encode(&values.repeat(context.slots() / period), SCALE, 0).unwrap();
            let coefficients = if context.params().ring == RingKind::Real { period } else { 2 * period };
            assert_eq!(repeated.memory_bytes(), 8 * coefficients.max(32));
        }
    }
}

#[test]
fn an_encoding_may_wrap_as_long_as_the_sum_does_not() {
    for party in Party::each() {
        let (context, x) = (&party.context, random(16, 2));
        let huge = context.encode(&[1e80], SCALE, 1).unwrap();
        let wrapped = context.add_plain(&party.encrypt(&x, SCALE, 1), &huge).unwrap();
        party.expect(context.sub_scalar(&wrapped, 1e80), |j| at(&x, j, 0));
    }
}

#[test]
fn both_encryptions_decrypt_at_every_level() {
    let plain_only = ParametersLiteral { special_primes: vec![], digits: vec![], ..literal(RingKind::Real, 6) };
    for party in Party::each().chain([Party::new(plain_only)]) {
        let (context, x) = (&party.context, random(party.context.slots(), 3));
        let public = context.generate_public_key(&party.secret, TOP).unwrap();
        for level in 0..=TOP {
            let plain = context.encode_extended(&x, SCALE, level).unwrap();
            party.expect(context.encrypt(&party.secret, &plain), |j| x[j]);
            party.expect(context.encrypt_public(&public, &plain), |j| x[j]);
        }
    }
}

#[test]
fn arithmetic_with_plaintexts_and_scalars() {
    for party in Party::each() {
        let (c, x) = (&party.context, random(party.context.slots(), 4));
        let a = party.encrypt(&x, SCALE, 4);
        for period in [1, 8, c.slots() / 8, c.slots() / 4, c.slots() / 2, c.slots()] {
            let y = random(period, 5);
            let plain = c.encode(&y, SCALE, TOP).unwrap();
            party.expect(c.add_plain(&a, &plain), |j| x[j] + y[j % period]);
            party.expect(c.sub_plain(&a, &plain), |j| x[j] - y[j % period]);
            party.expect(c.mul_plain(&a, &plain), |j| x[j] * y[j % period]);
        }
        party.expect(c.neg(&a), |j| -x[j]);
        party.expect(c.add_scalar(&a, 0.3), |j| x[j] + 0.3);
        for (value, scale) in [(0.25, 4.0), (-0.5, 2.0), (0.0, 1.0), (-0.7, 1e9), (0.7, 1e30)] {
            party.expect(c.mul_scalar(&a, value, scale), |j| x[j] * value);
        }
        party.expect(c.sub(&a, &a), |_| 0.0);
        party.expect(c.drop_to_level(&a, 0), |j| x[j]);
        party.expect(Ok(a), |j| x[j]);
    }
}

#[test]
fn products_relinearize_and_rescale_at_every_level() {
    for party in Party::each() {
        let (c, keys) = (&party.context, party.keys([], TOP));
        let (x, y) = (random(c.slots(), 6), random(c.slots(), 7));
        for level in 1..=TOP {
            let (a, b) = (party.encrypt(&x, SCALE, level), party.encrypt(&y, SCALE, level));
            party.expect(c.mul(&a, &b, &keys), |j| x[j] * y[j]);
            party.expect(c.mul_no_relin(&a, &a), |j| x[j] * x[j]);
            for primes in 1..=level {
                let divisor: f64 =
                    c.params().data_primes[level + 1 - primes..=level].iter().map(|&q| q as f64).product();
                let scale = (divisor * SCALE * 1024.0).sqrt();
                let product =
                    c.mul_no_relin(&party.encrypt(&x, scale, level), &party.encrypt(&y, scale, level)).unwrap();
                let tolerance = 1e-5 + 1e4 / scale;
                for result in [c.rescale(&product, primes), c.relinearize_rescale(&product, primes, &keys)] {
                    let result = result.unwrap();
                    assert_eq!(result.level(), level - primes);
                    assert_close(&party.decrypt(&result), |j| x[j] * y[j], tolerance);
                }
            }
        }
    }
}

#[test]
fn degrees_mix_in_sums() {
    for party in Party::each() {
        let (c, x) = (&party.context, random(party.context.slots(), 8));
        let a = party.encrypt(&x, SCALE, 3);
        let (square, linear) = (c.mul_no_relin(&a, &a).unwrap(), c.mul_scalar(&a, 1.0, SCALE).unwrap());
        party.expect(c.add(&linear, &square), |j| x[j] + x[j] * x[j]);
        party.expect(c.sub(&linear, &square), |j| x[j] - x[j] * x[j]);
        party.expect(c.sub(&square, &linear), |j| x[j] * x[j] - x[j]);
        let weights = random(19, 9);
        let mut terms: Vec<_> = weights.iter().map(|&w| (&a, w, SCALE)).collect();
        terms.push((&square, 3.0, 1.0));
        party.expect(c.sum_of_scalar_products(&terms), |j| x[j] * weights.iter().sum::<f64>() + 3.0 * x[j] * x[j]);
    }
}

#[test]
fn rotations_move_slots_left_with_keys_of_any_sufficient_level() {
    let many_digits = ParametersLiteral { digits: vec![1; TOP + 1], ..literal(RingKind::Complex, 14) };
    for party in Party::each().chain([Party::new(many_digits)]) {
        let (c, slots) = (&party.context, party.context.slots() as i64);
        let (x, steps) = (random(c.slots(), 10), [1, -1, 0, 5, slots / 4, slots / 2 + 3, slots, 3 * slots / 4, 5]);
        for (key_level, level) in [(TOP, TOP), (TOP, 2), (3, 3), (3, 0)] {
            let (keys, a) = (party.keys(steps, key_level), party.encrypt(&x, SCALE, level));
            for (rotated, step) in c.rotate_many(&a, &steps, &keys).unwrap().into_iter().zip(steps) {
                party.expect(Ok(rotated), |j| at(&x, j, step));
            }
            party.expect(c.rotate(&a, slots - 1, &keys), |j| at(&x, j, -1));
        }
    }
}

#[test]
fn complex_slots_multiply_and_conjugate() {
    let party = Party::new(literal(RingKind::Complex, 8));
    let (c, mut keys) = (&party.context, party.keys([], TOP));
    keys.insert(c.generate_switching_key(&party.secret, KeyKind::Conjugate, TOP).unwrap());
    let complex =
        |len, seed| random(2 * len, seed).chunks(2).map(|z| Complex { re: z[0], im: z[1] }).collect::<Vec<_>>();
    let (z, w) = (complex(c.slots(), 11), complex(4, 12));
    let a = c.encrypt(&party.secret, &c.encode_complex(&z, SCALE, TOP).unwrap()).unwrap();
    let product = c.mul_plain(&c.conjugate(&a, &keys).unwrap(), &c.encode_complex(&w, SCALE, TOP).unwrap()).unwrap();
    keys.insert(c.generate_switching_key(&party.secret, KeyKind::Rotate(1), TOP).unwrap());
    let extended = c.encode_complex_extended(&w, SCALE, TOP).unwrap();
    let group = Group { giant: 0, terms: vec![Term { input: 0, baby: 1, weight: Weight::Encoded(&extended) }] };
    let rotated = c.linear(&[&c.conjugate(&a, &keys).unwrap()], &[vec![group]], 0, &keys).unwrap();
    for (step, product) in [&product, &rotated[0]].into_iter().enumerate() {
        let slots = c.decode_complex(&c.decrypt(&party.secret, product).unwrap()).unwrap();
        for (j, slot) in slots.into_iter().enumerate() {
            let (z, w) = (z[(j + step) % z.len()], w[j % 4]);
            let expected = [z.re * w.re + z.im * w.im, z.re * w.im - z.im * w.re];
            assert_close(&[slot.re, slot.im], |part| expected[part], 1e-6);
        }
    }
}

#[test]
fn every_instruction_set_gives_the_same_bytes() {
    for ring in RINGS {
        let party = Party::new(literal(ring, 9));
        let (x, keys) = (random(party.context.slots(), 13), party.keys([3], TOP));
        let a = party.encrypt(&x, SCALE, TOP);
        let results = Isa::all().map(|isa| {
            let c = Context::with_isa(isa, party.context.params().clone());
            // Each holds its keys in its own form.
            let reread = |key: &SwitchingKey| {
                let mut bytes = Vec::new();
                party.context.write_switching_key(key, &mut bytes).unwrap();
                c.read_switching_key(key.kind(), TOP, &bytes[..]).unwrap()
            };
            let keys: EvaluationKeys = keys.iter().map(reread).collect();
            let weighted = c.mul_plain(&c.rotate(&a, 3, &keys).unwrap(), &c.encode(&x, 1e20, TOP).unwrap()).unwrap();
            bytes_of(&c, &c.relinearize_rescale(&c.mul_no_relin(&weighted, &a).unwrap(), 2, &keys).unwrap())
        });
        let results: Vec<_> = results.collect();
        assert!(results.iter().all(|bytes| *bytes == results[0]));
    }
}
