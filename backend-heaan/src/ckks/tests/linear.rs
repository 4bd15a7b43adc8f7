use std::collections::BTreeSet;

use super::*;
use crate::ckks::linear::{Budget, Giants};

const STEPS: [i64; 6] = [0, 1, -2, 7, 13, 1027];

/// A term as plain data: input, baby step, weights.
type PlainTerm = (usize, i64, Vec<f64>);

fn random_output(rng: &mut ChaCha8Rng, slots: usize, steps: usize) -> Vec<(i64, Vec<PlainTerm>)> {
    let group = |first: bool, rng: &mut ChaCha8Rng| {
        let babies = rng.random_range(1..=steps);
        let terms = (0..rng.random_range(usize::from(first)..20)).map(|_| {
            let period = (slots >> rng.random_range(0..5).max(rng.random_range(-30..15))).max(1);
            (rng.random_range(0..3), STEPS[rng.random_range(0..babies)], random(period, rng.random()))
        });
        let terms = terms.collect();
        (STEPS[rng.random_range(0..steps)], terms)
    };
    (0..3).map(|index| group(index == 0, rng)).collect()
}

#[test]
fn random_maps_match_plain_arithmetic_under_every_schedule() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let keyless = ParametersLiteral { special_primes: vec![], digits: vec![], ..literal(RingKind::Real, 7) };
    for party in Party::each().chain([Party::new(keyless)]) {
        let (c, rotates) = (&party.context, !party.context.params().special_primes.is_empty());
        let keys = if rotates { party.keys(STEPS, TOP) } else { EvaluationKeys::new() };
        let (level, rescale, product_scale) = (4, 2, f64::exp2(108.0));
        let (scales, x) = ([SCALE, SCALE * 1.7, SCALE * 64.0], [1, 2, 3].map(|seed| random(c.slots(), seed)));
        let inputs = [0, 1, 2].map(|i| party.encrypt(&x[i], scales[i], level));
        let map = [(); 2].map(|()| random_output(&mut rng, c.slots(), if rotates { STEPS.len() } else { 1 }));
        let all_terms = || map.iter().flatten().flat_map(|(_, terms)| terms);
        let encode = |(input, baby, values): &PlainTerm| match baby {
            0 => c.encode(values, product_scale / scales[*input], level).unwrap(),
            _ => c.encode_extended(values, product_scale / scales[*input], TOP).unwrap(),
        };
        let some_compact = |(index, plain)| if index % 3 == 0 { plain } else { c.compact(plain).unwrap() };
        let plains: Vec<_> = all_terms().map(encode).enumerate().map(some_compact).collect();
        let mut terms = all_terms().zip(&plains).map(|((input, baby, values), plain)| {
            let weight = match values[..] {
                [value] => Weight::Scalar { value, scale: plain.scale() },
                _ if rng.random() => Weight::OnDemand { values: Box::new(|| values.clone()), scale: plain.scale() },
                _ => Weight::Encoded(plain),
            };
            Term { input: *input, baby: *baby, weight }
        });
        let mut group =
            |(giant, plain): &(_, Vec<_>)| Group { giant: *giant, terms: terms.by_ref().take(plain.len()).collect() };
        let outputs: Vec<Vec<_>> = map.iter().map(|groups| groups.iter().map(&mut group).collect()).collect();

        let results = c.linear(&inputs.each_ref(), &outputs, rescale, &keys).unwrap();
        // Horner's rule gets the keys of the baby steps and of the distances between the giant steps, and no others.
        let distances = |groups: &Vec<Group>| {
            let present = groups.iter().filter(|group| !group.terms.is_empty());
            let mut giants: Vec<i64> =
                present.map(|group| group.giant.rem_euclid(c.slots() as i64)).chain([0]).collect();
            giants.sort_unstable();
            giants.windows(2).map(|pair| pair[1] - pair[0]).collect::<Vec<_>>()
        };
        let steps = outputs.iter().flat_map(distances).chain(all_terms().map(|(_, baby, _)| *baby));
        let few_keys = if rotates { party.keys(steps.collect::<BTreeSet<_>>(), level) } else { EvaluationKeys::new() };
        let chained = c.linear_by_horner(&inputs.each_ref(), &outputs, rescale, &few_keys).unwrap();
        let least = Budget { batch: 1, babies: 0 };
        let batched = c.linear_within(least, Giants::Horner, &inputs.each_ref(), &outputs, rescale, &few_keys).unwrap();
        for (result, groups) in [&results, &chained, &batched].into_iter().flat_map(|all| all.iter().zip(&map)) {
            assert_eq!(result.level(), level - rescale);
            party.expect(Ok(result.clone()), |j| {
                let terms = groups.iter().flat_map(|(giant, terms)| terms.iter().map(move |term| (giant, term)));
                terms.map(|(giant, (input, baby, w))| at(w, j, *giant) * at(&x[*input], j, giant + baby)).sum()
            });
        }
        for (batch, babies, threads) in [(1, usize::MAX, 1), (1, 1 << 18, 3), (1 << 20, 0, 1)] {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            let run = || {
                c.linear_within(Budget { batch, babies }, Giants::Apart, &inputs.each_ref(), &outputs, rescale, &keys)
            };
            for (batched, whole) in pool.install(run).unwrap().iter().zip(&results) {
                assert!(bytes_of(c, batched) == bytes_of(c, whole));
            }
        }
    }
}

#[test]
fn a_sum_of_rotations_matches_plain_arithmetic() {
    for party in Party::each() {
        let (c, x) = (&party.context, random(party.context.slots(), 5));
        let cipher = party.encrypt(&x, SCALE * 2f64.powi(30), 2);
        let mut transforms = Vec::new();
        // The second set has the key for the sum of the second pair.
        for keys in [party.keys([1, -4, 7, 2], TOP), party.keys([1, -4, 7, 2, 3], TOP)] {
            let before = c.work().ntts;
            let sum = c.rotate_and_add(&cipher, &[1, 0, -4, 7, 2], 1, &keys).unwrap();
            transforms.push(c.work().ntts - before);
            assert_eq!(sum.level(), 1);
            let offsets = || [0, 1, -4, -3, 7, 8, 3, 4].into_iter().flat_map(|step| [step, step + 2]);
            party.expect(Ok(sum), |j| 2.0 * offsets().map(|step| at(&x, j, step)).sum::<f64>());
            assert!(matches!(c.rotate_and_add(&cipher, &[1, 5], 0, &keys), Err(Error::MissingKey { .. })));
        }
        assert!(transforms[1] < transforms[0]);
    }
}
