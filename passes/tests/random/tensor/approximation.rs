use chet_dialects::tensor::{Function, TensorOp};

use super::calibration::network;
use super::random::{self, Builder};
use super::{context, distance, run};

const PASSES: &[&str] = &["analyze-ranges", "approximate"];

fn activation(function: Function) -> TensorOp {
    TensorOp::Activation { function, alpha: 0.3, beta: 0.5 }
}

#[test]
fn every_function_holds_the_promised_error_over_its_input_range() {
    for &function in Function::ALL {
        let (mut builder, x) = Builder::new(0, &[1]);
        let y = builder.push(activation(function), &[x]).unwrap();
        let module = builder.finish(&[y]);
        let low = if function.is_singular() { 0.5 } else { -3.0 };
        let context = context(&[("input-range", &format!("{low},5")), ("max-error", "0.001")], vec![]);
        let result = run(&module, PASSES, &context).unwrap();
        let grid = (0..=4000).map(|at| vec![vec![low + (5.0 - low) * f64::from(at) / 4000.0]]).collect();
        let (error, port) =
            (distance(&random::outputs(&result, &grid), &random::outputs(&module, &grid)), &result.results[0].1);
        assert!(error <= 1.1 * port.approximation_error.unwrap(), "{function} is off by {error}\n{result}");
        assert!(1.05 * port.approximation_error.unwrap() < port.tolerance.unwrap());
        assert_eq!(port.tolerance, Some(0.001), "{function}");
    }
}

#[test]
fn networks_hold_their_tolerance_on_unseen_inputs() {
    for (seed, function) in (0..).zip([Function::Silu, Function::Tanh, Function::Gelu, Function::Sigmoid]) {
        let module = network(seed, &[32, 16, 16, 4], &activation(function));
        let unseen = random::samples(&module, 1000, 99);
        for (count, tolerance) in [(200, "0.01"), (200, "0.00001"), (8, "0.01"), (2, "0.01")] {
            let context = context(&[("max-error", tolerance)], random::samples(&module, count, seed));
            let result = run(&module, PASSES, &context).unwrap();
            let error = distance(&random::outputs(&result, &unseen), &random::outputs(&module, &unseen));
            assert!(error <= 0.7 * tolerance.parse::<f64>().unwrap(), "{function}, {count} samples: off by {error}");
        }
    }
}

#[test]
fn random_modules_are_approximated_or_refused() {
    let mut approximated = 0;
    for seed in 0..120 {
        let module = random::module(seed, false);
        let samples = random::samples(&module, 64, seed);
        let context = context(&[("accept-error", "true")], samples.clone());
        let Ok(result) = run(&module, PASSES, &context) else { continue };
        let Some(tolerance) = result.results.iter().map(|(_, port)| port.tolerance.unwrap()).reduce(f64::max) else {
            continue;
        };
        if context.take_notices().iter().all(|notice| !notice.contains("left out")) {
            assert!(distance(&random::outputs(&result, &samples), &random::outputs(&module, &samples)) <= tolerance);
            approximated += usize::from(result.results[0].1.approximation_error.is_some());
        }
    }
    assert!(approximated > 30);
}
