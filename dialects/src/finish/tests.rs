use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Finish, FinishOp, Step};
use crate::tensor::Function;

const SHAPE: [usize; 2] = [2, 3];

fn step(op: FinishOp, alpha: f64) -> Step {
    Step { alpha, ..Step::along(op, 1, &SHAPE) }
}

fn activation(function: Function, alpha: f64) -> Step {
    Step { function: Some(function), beta: 1.5, ..step(FinishOp::Activation, alpha) }
}

fn finish(steps: impl Into<Vec<Step>>) -> Finish {
    let finish = Finish { steps: steps.into() };
    finish.verify(&SHAPE).unwrap();
    finish
}

/// Each row over its Euclidean length.
fn normalisation() -> Finish {
    let sum = Step::along(FinishOp::Sum, 1, &[2, 1]);
    let inverse = Step { alpha: -0.5, ..Step::new(FinishOp::Power, &[2, 1]) };
    finish([step(FinishOp::Power, 2.0), sum, inverse, Step { inputs: vec![0, 3], ..step(FinishOp::Mul, 0.0) }])
}

fn all_kinds() -> Vec<Finish> {
    use FinishOp::*;
    let mut single = vec![step(Softmax, 0.0), step(LogSoftmax, 0.0), step(Log, 0.0)];
    single.extend([0.5, 0.3, 1.5, 2.0, 3.0, -1.0, -0.5, -2.0].map(|exponent| step(Power, exponent)));
    single.push(Step { count: 2, ..Step::along(TopK, 1, &[2, 2]) });
    for alpha in [0.2, -0.7, 1.3] {
        single.extend(
            Function::ALL
                .iter()
                .filter(|function| !function.is_singular())
                .map(|&function| activation(function, alpha)),
        );
    }
    let chains = [
        normalisation(),
        finish([activation(Function::Sigmoid, 0.0), step(Affine, -40.0), activation(Function::Exp, 0.0)]),
        finish([step(Softmax, 0.0), step(Log, 0.0), Step { inputs: vec![2, 0], ..step(Add, 0.0) }]),
    ];
    single.into_iter().map(|step| finish([step])).chain(chains).collect()
}

#[test]
fn no_scores_within_the_error_give_a_result_outside_the_bounds() {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    for finish in all_kinds() {
        let mut compared = 0;
        for _ in 0..300 {
            let size = 10f64.powf(random.random_range(-2.0..1.0));
            let error = 10f64.powf(random.random_range(-5.0..0.0));
            let lowest = if random.random() { 0.0 } else { -size };
            let exact: Vec<f64> = (0..6).map(|_| random.random_range(lowest..size)).collect();
            let seen: Vec<f64> =
                exact.iter().map(|x| x + error * random.random_range(-2.0..2f64).clamp(-1.0, 1.0)).collect();
            let (Ok(truth), Ok(given)) =
                (finish.apply(&SHAPE, &exact, 0.0), finish.apply(&SHAPE, &seen, error * 1.000001))
            else {
                continue;
            };
            let off = truth
                .values
                .iter()
                .zip(&given.values)
                .map(|(a, b)| (a - b).abs() - 1e-12 * a.abs())
                .fold(0.0, f64::max);
            assert!(off <= given.error + 1e-14, "{finish:?} on {exact:?}: {off} is past {}", given.error);
            assert!(given.error <= finish.worst_error(&SHAPE, error * 1.00001), "{finish:?} on {exact:?}");
            compared += 1;
        }
        assert!(compared > 50, "{finish:?}");
    }
}

#[test]
fn a_root_answers_a_distance_of_zero_whatever_the_samples() {
    let root = finish([step(FinishOp::Power, 0.5)]);
    let tolerance = root.tolerance(&SHAPE, &[&[2.0; 6]], 1e-3, 1e-8);
    assert!((5e-7..=1e-6).contains(&tolerance), "{tolerance}");
    let given = root.apply(&SHAPE, &[-tolerance / 2.0; 6], tolerance).unwrap();
    assert!(given.values == [0.0; 6] && given.error <= 1e-3);
    assert_eq!(root.apply(&SHAPE, &[-2.0 * tolerance; 6], tolerance).unwrap_err().op, FinishOp::Power);
}

#[test]
fn a_normalisation_covers_short_vectors_and_shows_those_that_are_too_short() {
    let finish = normalisation();
    let scaled = |factor: f64| [3.0, 0.0, 4.0, 1.0, 2.0, 2.0].map(|x| x * factor);
    // A zero vector among the samples cannot be answered, and does not set the tolerance.
    let tolerance = finish.tolerance(&SHAPE, &[&scaled(1.0), &scaled(0.0)], 1e-3, 1e-8);
    let given = |factor| finish.apply(&SHAPE, &scaled(factor), tolerance).unwrap();
    assert!(tolerance > 1e-5 && given(0.1).error < 1e-3 && given(0.001).error > 1e-3);
    assert!((given(0.1).values[2] - 0.8).abs() < 1e-12);
}

#[test]
fn a_flat_function_is_judged_by_its_steepest_slope() {
    assert_eq!(finish([activation(Function::Sigmoid, 0.0)]).tolerance(&SHAPE, &[&[30.0; 6]], 0.01, 1e-8), 0.04);
    let exp = finish([activation(Function::Exp, 0.0)]);
    let tolerance = exp.tolerance(&SHAPE, &[&[-30.0; 6]], 0.01, 1e-8);
    assert!(exp.apply(&SHAPE, &[0.0; 6], tolerance).unwrap().error < 0.01);
}

#[test]
fn minus_one_is_told_from_the_whole_numbers_that_can_be_given() {
    let label = |labels: &[f64]| Step { labels: labels.into(), ..Step::along(FinishOp::ArgMax, 1, &[2]) };
    let holds = || vec![step(FinishOp::Sign, 0.0), activation(Function::Relu, 0.0)];
    let then_affine = |alpha, beta| [holds(), vec![Step { beta, ..step(FinishOp::Affine, alpha) }]].concat();
    let cases = [
        (vec![label(&[])], false),
        (vec![label(&[-2.0, 0.0, 7.0])], false),
        (vec![label(&[-1.0, 0.0, 1.0])], true),
        (vec![step(FinishOp::Sign, 0.0)], true),
        (holds(), false),
        (then_affine(-1.0, 1.0), false),
        (then_affine(2.0, -1.0), true),
    ];
    for (steps, wanted) in cases {
        let finish = Finish { steps };
        assert!(finish.is_whole(), "{finish:?}");
        assert_eq!(finish.may_give_minus_one(), wanted, "{finish:?}");
    }
}
