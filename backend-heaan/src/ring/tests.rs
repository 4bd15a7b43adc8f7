//! Every kernel on every instruction set, against 128-bit integers; and the samplers' distributions.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::buffer::Buffer;
use super::dot::{Product, Start};
use super::integers::Integers;
use super::kernels::Target;
use super::primes::nearest_prime;
use super::*;

const KINDS: [RingKind; 2] = [RingKind::Real, RingKind::Complex];

/// The extremes, and both sides of the line between narrow and wide.
fn primes(kind: RingKind, log_n: u32) -> Vec<u64> {
    let mut primes = Vec::new();
    for bits in [50.0, 14.0, 47.99999, 48.00001, 27.0, 49.3] {
        primes.push(nearest_prime(kind, log_n, bits, &primes).unwrap());
    }
    primes
}

/// Whole numbers within `bound`: uniform, or all of the largest size with random signs, or all the largest.
fn values(rng: &mut ChaCha8Rng, len: usize, bound: u64, style: usize) -> Vec<f64> {
    let bound = bound as i64;
    let value = |_| match style % 3 {
        0 => rng.random_range(-bound..=bound),
        1 => (bound - rng.random_range(0..3)) * if rng.random() { 1 } else { -1 },
        _ => bound,
    };
    (0..len).map(value).map(|x| x as f64).collect()
}

fn reduced(rng: &mut ChaCha8Rng, len: usize, q: u64, style: usize) -> Vec<f64> {
    values(rng, len, q / 2 + 2, style)
}

#[track_caller]
fn assert_residues(q: u64, slack: u64, actual: &[f64], expected: impl Fn(usize) -> i128) {
    for (i, &x) in actual.iter().enumerate() {
        assert!(x.fract() == 0.0 && x.abs() <= (q / 2 + slack) as f64, "{x} is not reduced modulo {q}");
        assert_eq!((x as i128 - expected(i)) % i128::from(q), 0, "position {i} modulo {q}");
    }
}

/// The value that belongs at `position`, from the definition.
fn evaluate(kind: RingKind, m: Modulus, a: &[f64], position: usize) -> i128 {
    let slots = kind.slots(a.len().ilog2());
    let exponent = primes::pow_mod(5, reverse_bits(position % slots, slots.ilog2()) as u64, 4 * slots as u64);
    let point = m.pow(ntt::primitive_root(m, 4 * slots as u64), exponent);
    let horner = |x: u64| a.iter().rev().fold(0, |sum, &a| (sum * i128::from(x) + a as i128) % i128::from(m.q));
    match kind {
        RingKind::Real => horner(point) + horner(m.inverse(point)) - a[0] as i128,
        RingKind::Complex => horner(if position < slots { point } else { m.inverse(point) }),
    }
}

#[test]
fn transforms_evaluate_and_interpolate() {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    for (kind, isa) in KINDS.into_iter().flat_map(|kind| Isa::all().map(move |isa| (kind, isa))) {
        let ring = RnsRing::new(isa, kind, 17, &primes(kind, 17)[..4]);
        for (prime, log_n) in (0..4).flat_map(|prime| [5, 6, 7, 8, 10, 11, 12, 13, 16, 17].map(|log_n| (prime, log_n)))
        {
            let (m, n) = (ring.modulus(prime), 1 << log_n);
            for style in if log_n > 13 { 1..2 } else { 0..3 } {
                let (a, scale) = (values(rng, n, (1 << 50) + (1 << 47), style), rng.random_range(1..m.q));
                let mut image = vec![0.0; n];
                ring.forward(prime, Some(&a), &mut image, scale);
                for position in [0, n - 1, rng.random_range(0..n), rng.random_range(0..n)] {
                    assert_residues(m.q, 2, &[image[position]], |_| evaluate(kind, m, &a, position) * scale as i128);
                }
                ring.inverse(prime, None, &mut image, m.inverse(scale));
                assert_residues(m.q, 0, &image, |i| a[i] as i128);

                let extreme = reduced(rng, n, m.q, style);
                ring.inverse(prime, Some(&extreme), &mut image, 1);
                ring.forward(prime, None, &mut image, 1);
                assert_residues(m.q, 2, &image, |i| extreme[i] as i128);
            }
        }
    }
}

#[test]
fn pointwise_kernels_match_integers() {
    let rng = &mut ChaCha8Rng::seed_from_u64(2);
    for (isa, q) in Isa::all().flat_map(|isa| primes(KINDS[0], 5).into_iter().map(move |q| (isa, q))) {
        for style in 0..30 {
            let (m, n, stretch) = (Modulus::new(q), 128, style / 3 % 8);
            let [a, b, c, d] = [(); 4].map(|()| reduced(rng, n, q, style));
            for op in [Op::Add, Op::Sub, Op::Mul, Op::Neg, Op::SubMul(d[0]), Op::SubProduct] {
                let mut out = c.clone();
                kernels::pointwise(isa, m, op, Some(&a), &b[..n >> stretch], &mut out);
                assert_residues(q, 2, &out, |i| match (op, a[i] as i128, b[i >> stretch] as i128) {
                    (Op::Add, a, b) => a + b,
                    (Op::Sub, a, b) => a - b,
                    (Op::Mul, a, b) => a * b,
                    (Op::Neg, a, _) => -a,
                    (Op::SubMul(factor), a, b) => (a - b) * factor as i128,
                    (Op::SubProduct, a, b) => c[i] as i128 - a * b,
                });
            }
            for (other, [x, y]) in [(None, [&a, &b]), (Some([&c[..], &d]), [&c, &d])] {
                let mut out = [(); 3].map(|()| vec![0.0; n]);
                kernels::tensor(isa, m, [&a, &b], other, out.each_mut().map(|out| &mut out[..]));
                let product = |a: &[f64], b: &[f64], i: usize| a[i] as i128 * b[i] as i128;
                assert_residues(q, 2, &out[0], |i| product(&a, x, i));
                assert_residues(q, 2, &out[1], |i| product(&a, y, i) + product(&b, x, i));
                assert_residues(q, 2, &out[2], |i| product(&b, y, i));
            }
        }
    }
}

fn compact(isa: Isa, m: Modulus, values: &[f64], n: usize) -> Compact {
    let mut buffer = Buffer::new(values.len());
    buffer.copy_from_slice(values);
    Compact::new(isa, m, &buffer, n)
}

#[test]
fn residues_of_every_width_are_compacted_exactly() {
    let rng = &mut ChaCha8Rng::seed_from_u64(6);
    // The largest numbers of each width that could be one of our primes.
    for q in (12..=50).map(|bits| (1 << bits) - 63) {
        for (isa, style) in Isa::all().flat_map(|isa| (0..3).map(move |style| (isa, style))) {
            let values = reduced(rng, 32, q, style);
            let compact = compact(isa, Modulus::new(q), &values, 32);
            let bits = q.ilog2() as usize + 1;
            assert!([bits, bits.next_multiple_of(8)].contains(&(compact.bytes() * 8 / 32)));
            assert_eq!(*compact.widen(isa), values[..]);
        }
    }
}

#[test]
fn sums_of_products_match_integers() {
    let rng = &mut ChaCha8Rng::seed_from_u64(3);
    let primes = primes(KINDS[0], 5);
    for (isa, &q) in Isa::all().flat_map(|isa| primes.iter().map(move |q| (isa, q))) {
        for (count, style) in [1, 2, 5, 8, 9, 16, 27].into_iter().flat_map(|count| (0..18).map(move |s| (count, s))) {
            let (m, n, stretch) = (Modulus::new(q), 64, style / 3);
            let rows: Vec<_> = (0..count).map(|_| [(); 3].map(|()| reduced(rng, n, q, style))).collect();
            let (first, mut out) = (reduced(rng, n, q, style), [(); 2].map(|()| vec![0.0; n]));
            let sum = |p: usize, i: usize, stretch: usize| {
                rows.iter().map(|r| r[0][i >> stretch] as i128 * r[p][i] as i128).sum::<i128>()
            };
            let terms = rows.iter().map(|[x, a, b]| Product { factor: &x[..n >> stretch], pair: [&a[..], b] });
            dot::wide(isa, m, Start::Zero, &terms.collect::<Vec<_>>(), out.each_mut().map(|out| &mut out[..]));
            (0..2).for_each(|p| assert_residues(q, 2, &out[p], |i| sum(1 + p, i, stretch)));

            let stored = |[x, a, b]: &[Vec<f64>; 3]| {
                [(x, n << stretch), (a, n), (b, n)].map(|(values, n)| compact(isa, m, values, n))
            };
            let stored: Vec<_> = rows.iter().map(stored).collect();
            let terms = rows.iter().zip(&stored);
            let weights = terms
                .clone()
                .map(|([_, a, b], [x, ..])| Product { factor: x.tile(0, n >> stretch), pair: [&a[..], b] });
            dot::weights(isa, m, Start::Output, &weights.collect::<Vec<_>>(), out.each_mut().map(|out| &mut out[..]));
            (0..2).for_each(|p| assert_residues(q, 2, &out[p], |i| 2 * sum(1 + p, i, stretch)));

            let keys = terms.map(|([x, ..], [_, a, b])| Product { factor: &x[..], pair: [a.tile(0, n), b.tile(0, n)] });
            let start = [Start::From(&first), Start::Zero];
            dot::keys(isa, m, start, &keys.collect::<Vec<_>>(), None, out.each_mut().map(|out| &mut out[..]));
            assert_residues(q, 2, &out[0], |i| first[i] as i128 + sum(1, i, 0));
            assert_residues(q, 2, &out[1], |i| sum(2, i, 0));

            // Digits come from other primes, which may be far larger.
            let digits: Vec<_> = (0..=count).map(|_| reduced(rng, n, primes[0], style)).collect();
            let weights = values(rng, count, q / 2, style);
            let terms: Vec<_> = digits[1..].iter().map(Vec::as_slice).zip(weights).collect();
            kernels::combine(isa, m, Some(&digits[0]), &terms, true, &mut out[0]);
            let sum = |i: usize| terms.iter().map(|(x, c)| x[i] as i128 * *c as i128).sum::<i128>();
            assert_residues(q, 0, &out[0], |i| digits[0][i] as i128 + sum(i));

            let (xs, weights): (Vec<_>, Vec<_>) = terms.iter().copied().unzip();
            let [a, b] = &mut out;
            let targets = [
                Target { m: Modulus::new(primes[0]), weights: &weights, out: a },
                Target { m, weights: &weights, out: b },
            ];
            kernels::combine_twice(isa, &digits[0], &xs, targets);
            assert_residues(primes[0], 2, a, |i| digits[0][i] as i128 + sum(i));
            assert_residues(q, 2, b, |i| digits[0][i] as i128 + sum(i));
        }
    }
}

#[test]
fn a_change_of_basis_is_exact_up_to_the_very_edge() {
    let rng = &mut ChaCha8Rng::seed_from_u64(4);
    for isa in Isa::all() {
        let primes = primes(KINDS[0], 6);
        let ring = RnsRing::new(isa, KINDS[0], 6, &primes);
        for basis in [&[0][..], &[1, 2], &[0, 1, 5], &[2, 3, 4]] {
            let half = basis.iter().map(|&i| i128::from(primes[i])).product::<i128>() / 2;
            let mut x: Vec<_> = (0..64).map(|_| rng.random_range(-half..=half)).collect();
            x[..7].copy_from_slice(&[half, -half, half - 1, 1 - half, 0, 1, -1]);
            let limb = |&prime: &usize| {
                let (mut values, q) = (Buffer::new(64), i128::from(primes[prime]));
                ring.forward(prime, Some(&x.iter().map(|x| (x % q) as f64).collect::<Vec<_>>()), &mut values, 1);
                Limb::new(prime, values)
            };
            let integers = Integers::from_limbs(&ring, &basis.iter().map(limb).collect::<Vec<_>>(), |_| 1);
            for (prime, &q) in primes.iter().enumerate() {
                let mut values = integers.transform(&ring, prime, 1);
                ring.inverse(prime, None, &mut values, 1);
                assert_residues(q, 0, &values, |i| x[i]);
            }
            assert!(integers.into_doubles().iter().zip(&x).all(|(a, &x)| (a - x as f64).abs() <= 1e-15 * a.abs()));
        }
    }
}

#[test]
fn doubles_of_any_size_reduce_exactly() {
    let rng = &mut ChaCha8Rng::seed_from_u64(5);
    let ring = RnsRing::new(Isa::selected(), KINDS[0], 6, &primes(KINDS[0], 6));
    for top in [0, 1, 45, 46, 200, 971] {
        let mut parts: Vec<_> =
            (0..64).map(|_| (rng.random_range(1 - (1i64 << 53)..1 << 53), rng.random_range(0..=top))).collect();
        parts[..3].copy_from_slice(&[((1 << 53) - 1, top), (1 << 49, 0), (-1, 0)]);
        let doubles: Vec<_> = parts.iter().map(|&(mantissa, exponent)| mantissa as f64 * 2f64.powi(exponent)).collect();
        let mut buffer = Buffer::new(64);
        buffer.copy_from_slice(&doubles);
        let integers = Integers::from_doubles(buffer, doubles[0]);
        for prime in 0..6 {
            let (m, mut values) = (ring.modulus(prime), integers.transform(&ring, prime, 1));
            let expected = |i: usize| i128::from(parts[i].0) * i128::from(m.pow(2, parts[i].1 as u64));
            ring.inverse(prime, None, &mut values, 1);
            assert_residues(m.q, 0, &values, expected);
            assert_residues(m.q, 0, &doubles.iter().map(|&x| m.residue(x)).collect::<Vec<_>>(), expected);
        }
    }
}

/// Each count is within seven deviations of its expectation. A sound sampler fails less than once in 10^9 runs.
#[track_caller]
fn assert_distribution(bins: impl Iterator<Item = usize>, probabilities: &[f64]) {
    let mut counts = vec![0.0; probabilities.len()];
    bins.for_each(|bin| counts[bin] += 1.0);
    let total: f64 = counts.iter().sum();
    for (bin, (count, p)) in counts.iter().zip(probabilities).enumerate() {
        assert!((count - total * p).abs() <= 7.0 * (total * p).sqrt() + 10.0, "bin {bin}: {count}, not {}", total * p);
    }
}

#[test]
fn secrets_are_uniform_ternary_and_independent() {
    let [a, b] = [(); 2].map(|()| sample::ternary(1 << 17).unwrap());
    let bin = |(x, y): (&f64, &f64)| (3.0 * x + y + 4.0) as usize;
    assert_distribution(a.iter().zip(b.iter()).map(bin), &[1.0 / 9.0; 9]);
    for lag in [1, 256] {
        assert_distribution(a.iter().zip(&a[lag..]).map(bin), &[1.0 / 9.0; 9]);
    }
}

#[test]
fn errors_are_binomial_with_deviation_above_3_2() {
    let errors: Vec<f64> = (0..8).flat_map(|_| sample::error(KINDS[1], 1 << 17).unwrap().to_vec()).collect();
    let binomial = |k: usize| (0..k).map(|i| (42 - i) as f64 / (i + 1) as f64).product::<f64>() / 2f64.powi(42);
    assert_distribution(errors.iter().map(|e| (e + 21.0) as usize), &(0..=42).map(binomial).collect::<Vec<_>>());
    let covariance =
        |lag: usize| errors.iter().zip(&errors[lag..]).map(|(a, b)| a * b).sum::<f64>() / errors.len() as f64;
    assert!(covariance(0).sqrt() > 3.2);
    assert!([1, 256, 1 << 17].into_iter().all(|lag| covariance(lag).abs() < 0.08));
    let first = (0..4000).map(|_| sample::error(KINDS[0], 32).unwrap()[0].powi(2)).sum::<f64>() / 4000.0;
    assert!((17.5..24.5).contains(&first), "the real ring's constant term has variance {first}");
}

#[test]
fn seeds_expand_to_uniform_independent_streams() {
    for q in primes(KINDS[0], 5) {
        let stream = |seed, stream| sample::uniform(Modulus::new(q), 1 << 16, &[seed; 32], stream);
        let quarter = |x: &f64| ((x / q as f64 + 0.5) * 4.0) as usize;
        let a = stream(1, 0);
        assert_residues(q, 0, &a, |i| a[i] as i128);
        for b in [stream(1, 1), stream(1, 1 << 32), stream(2, 0)] {
            assert_distribution(a.iter().zip(b.iter()).map(|(x, y)| 4 * quarter(x) + quarter(y)), &[1.0 / 16.0; 16]);
        }
    }
}
