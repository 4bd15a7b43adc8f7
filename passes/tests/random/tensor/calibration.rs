use chet_dialects::tensor::{Batch, TensorOp, evaluate};
use chet_dialects::{Module, Range};
use chet_passes::{Samples, calibration_sample_count};

use super::random::{self, Builder};
use super::{context, largest, run};

fn analyze(module: &Module, options: &[(&str, &str)], samples: Samples) -> (Module, Vec<String>) {
    let context = context(options, samples);
    (run(module, &["analyze-ranges"], &context).unwrap(), context.take_notices())
}

fn close(a: f64, b: f64) -> bool {
    (a - b).abs() <= 2e-3 * a.abs().max(b.abs()) + 1e-7
}

/// Dense layers with a function between them.
pub fn network(seed: u64, widths: &[usize], function: &TensorOp) -> Module {
    let (mut builder, mut x) = Builder::new(seed, &[1, widths[0]]);
    for (layer, pair) in widths.windows(2).enumerate() {
        if layer > 0 {
            x = builder.push(function.clone(), &[x]).unwrap();
        }
        let size = 3.0 / (pair[0] as f64).sqrt();
        let (weights, bias) = (builder.constant(pair, -size, size), builder.constant(&pair[1..], -0.5, 0.5));
        x = builder.push(TensorOp::MatMul, &[x, weights, bias]).unwrap();
    }
    builder.finish(&[x])
}

fn squares(seed: u64, widths: &[usize]) -> Module {
    network(seed, widths, &TensorOp::Poly { coefficients: vec![0.0, 0.7, 0.1] })
}

#[test]
fn notes_match_the_evaluator_and_finite_differences() {
    let mut checked = 0;
    for seed in 0..300 {
        let module = random::module(seed, true);
        // With two distinct samples, both are among the hardest.
        let distinct = random::samples(&module, 2, seed);
        let samples: Samples = distinct.iter().cycle().take(67).cloned().collect();
        // Within a stated range, the only rows that are added are those that wake a flat function.
        let seen = distinct.iter().flatten().flatten().map(|&x| Range::point(x)).reduce(Range::join).unwrap();
        let range = format!("{},{}", seen.low, seen.high);
        let options = [("max-error", "0.01"), ("input-range", &range)];
        let (noted, _) = analyze(&module, &options, samples.clone());
        let context = context(&options, samples);
        let has_made_rows = calibration_sample_count(&module, &context).unwrap() > context.samples.len();
        if has_made_rows || largest(&random::outputs(&module, &distinct)) > 1e4 {
            continue;
        }
        let observe = |op: &chet_dialects::Op, batch: &Batch| {
            let wanted = batch.data.iter().map(|&x| Range { low: x, high: x }).reduce(Range::join).unwrap();
            let rms = |at| (batch.sample(at).iter().map(|x| x * x).sum::<f64>() * 2.0 / batch.data.len() as f64).sqrt();
            let range = op.notes.range.unwrap();
            assert!(close(range.low, wanted.low) && close(range.high, wanted.high), "seed {seed}\n{noted}");
            assert!(close(op.notes.rms.unwrap(), rms(0).max(rms(1))), "seed {seed}\n{noted}");
        };
        evaluate(&noted, &random::batches(&distinct), observe).unwrap();

        let longest_row = |sample: &[f64]| {
            let slopes = |element: usize| {
                let [up, down] = [1e-6, -1e-6].map(|step| {
                    let mut moved = sample.to_vec();
                    moved[element] += step;
                    random::outputs(&module, &vec![vec![moved]])
                });
                Vec::from_iter(up.iter().zip(down).map(|(up, down)| ((up - down) / 2e-6).powi(2)))
            };
            let squares = (0..sample.len()).map(slopes).reduce(|a, b| a.iter().zip(b).map(|(a, b)| a + b).collect());
            (largest(squares.as_ref().unwrap()).sqrt(), squares.unwrap().len())
        };
        let ((first, rows), (second, _)) = (longest_row(&distinct[0][0]), longest_row(&distinct[1][0]));
        let (mut wanted, gain) = (first.max(second), noted.args[0].1.gain.unwrap());
        // Where the brink of a blow-up is far steeper, its inputs are the probes, and the gain is theirs.
        if gain > 2.0 * wanted {
            let probes = noted.args[0].1.probes.as_ref().unwrap();
            wanted = probes.data().chunks(probes.shape()[1]).map(|probe| longest_row(probe).0).fold(0.0, f64::max);
        }
        if rows <= 256 {
            assert!(close(gain, wanted), "seed {seed}: {gain} is not {wanted}");
            checked += 1;
        }
    }
    assert!(checked > 200);
}

#[test]
fn a_freak_is_named_and_changes_nothing() {
    let module = squares(1, &[30, 20, 20, 5]);
    for count in [5, 20, 200] {
        let mut samples = random::samples(&module, count, 1);
        let (plain, notices) = analyze(&module, &[], samples.clone());
        assert_eq!(notices, Vec::<String>::new());
        for factor in [255.0, 1e200] {
            samples.insert(3, vec![samples[0][0].iter().map(|x| x * factor).collect()]);
            let (noted, notices) = analyze(&module, &[], samples.clone());
            assert!(matches!(&notices[..], [notice] if notice.contains("sample 3 is left out")), "{notices:?}");
            assert_eq!(noted.to_string(), plain.to_string());
            samples.remove(3);
        }
    }
}

#[test]
fn unsound_samples_are_errors_by_index() {
    let module = squares(1, &[4, 3]);
    let mut samples = random::samples(&module, 9, 1);
    let error = |samples: &Samples| run(&module, &["analyze-ranges"], &context(&[], samples.clone())).unwrap_err();
    samples[7][0][2] = f64::NAN;
    assert!(error(&samples).message().contains("sample 7 holds NaN at element 2"));
    samples[4][0].pop();
    assert!(error(&samples).message().contains("sample 4 has 3 values"));
}

#[test]
fn unseen_inputs_stay_near_the_range_with_few_samples_or_none() {
    for seed in 0..40 {
        let module = squares(seed, &[24, 16, 16, 1 + seed as usize % 2 * 7]);
        let unseen = largest(&random::outputs(&module, &random::samples(&module, 500, 99)));
        for (options, count) in [(&[][..], 1), (&[], 3), (&[], 20), (&[("input-range", "-1,1")], 0)] {
            let (noted, _) = analyze(&module, options, random::samples(&module, count, seed));
            let range = noted.results[0].1.range.unwrap().magnitude();
            assert!(
                unseen < 4.0 * range && range < 20.0 * unseen,
                "seed {seed}, {count} samples: {unseen} and {range}"
            );
        }
    }
}

#[test]
fn a_range_alone_finds_the_extremes_of_a_linear_model() {
    let module = squares(5, &[100, 1]);
    let unit = |at: usize| vec![(0..100).map(|other| f64::from(at == other)).collect()];
    let outputs = random::outputs(&module, &(0..=100).map(unit).collect());
    let (bias, weights) = outputs.split_last().unwrap();
    let reach: f64 = weights.iter().map(|weight| (weight - bias).abs()).sum();
    let range = analyze(&module, &[("input-range", "-1,1")], vec![]).0.results[0].1.range.unwrap();
    assert!(close(range.low, bias - reach) && close(range.high, bias + reach), "{range}");
}

#[test]
fn a_deep_polynomial_is_probed_on_the_brink_of_blowing_up() {
    let mut found = 0;
    for seed in 0..20 {
        let module = squares(seed, &[16, 16, 16, 16, 16, 16, 4]);
        let mut samples = random::samples(&module, 100, seed);
        // As in images, most values lie well within the range, so more contrast still gives a valid input.
        samples.iter_mut().flatten().flatten().for_each(|x| *x = x.powi(3));
        let (analyzed, _) = analyze(&module, &[], samples.clone());
        let (input, output) = (&analyzed.args[0].1, &analyzed.results[0].1);
        let probe = input.probes.as_ref().unwrap().data()[..16].to_vec();
        if samples.iter().any(|sample| sample[0] == probe) {
            continue;
        }
        let outputs = |x: Vec<f64>| random::outputs(&module, &vec![vec![x]]);
        let (at_probe, mut squared) = (outputs(probe.clone()), [0.0; 4]);
        for moved in 0..16 {
            let nudged = outputs((0..16).map(|at| probe[at] + if at == moved { 1e-7 } else { 0.0 }).collect());
            (0..4).for_each(|row| squared[row] += ((nudged[row] - at_probe[row]) / 1e-7).powi(2));
        }
        let reach = largest(&at_probe) / output.range.unwrap().magnitude();
        assert!(reach < chet_runtime::OVERFLOW_FACTOR, "seed {seed}: the probe's outputs would be refused");
        assert!(input.gain.unwrap() >= 0.99 * largest(&squared).sqrt(), "seed {seed}: the gain misses the probe");
        found += usize::from(reach > 1.5);
    }
    assert!(found >= 5, "{found}");
}
