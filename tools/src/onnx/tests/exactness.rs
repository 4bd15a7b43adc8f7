//! No rewriting drops a small term or takes a large one for infinite.

use super::writer::{Message, assert_close, graph, node, result};
use crate::{Backend, CompileOptions, ImportOptions, Program, RunOptions, Session};

fn model(nodes: &[Message], constants: &[(&str, &[f32])]) -> Vec<u8> {
    let add = |model: Message, (name, values): &(&str, &[f32])| model.floats(name, &[values.len() as i64], values);
    constants.iter().fold(graph(nodes.to_vec(), "y").input("x", &[1, 2]), add).list("last", &[1]).model(23)
}

/// Checks a model as it is imported, and as it is compiled with no step left to the decryptor.
#[track_caller]
fn check(model: &[u8], sample: impl Fn(f64) -> [f64; 2], truth: impl Fn([f64; 2]) -> [f64; 2]) {
    let samples = Vec::from_iter((0..100).map(|at| vec![sample(f64::from(at) / 99.0).to_vec()]));
    let program = Program::from_onnx_with(model, &ImportOptions::new().last_step_on_server(true)).unwrap();
    let program = program.compile(&CompileOptions::new().calibrate(samples).max_error(0.01)).unwrap();
    let session = Session::new(&program, &RunOptions::new().backend(Backend::Plain)).unwrap();
    for x in [0.1, 0.5, 0.9].map(sample) {
        assert_close(&result(model, &x), &truth(x), 1e-6);
        assert_close(&session.run(&[vec![x.to_vec()]]).unwrap()[0][0], &truth(x), 0.01);
    }
}

#[test]
fn a_large_bias_is_no_mask() {
    let model = model(&[node("s Add x bias"), node("y Softmax s")], &[("bias", &[0.0, -12120.0])]);
    let shares = |[a, b]: [f64; 2]| [b - 12120.0 - a, a + 12120.0 - b].map(|lead| 1.0 / (1.0 + lead.exp()));
    check(&model, |share| [share, 12117.0 + 6.0 * share], shares);
}

#[test]
fn an_epsilon_or_a_floor_beside_a_small_length_is_kept() {
    let sample = |share: f64| [1e-8 * (0.5 + share), 0.5e-8];
    let over = |bound: &str| {
        let nodes = [node("n ReduceL2 x last"), node(&format!("d {bound} n small")), node("y Div x d")];
        model(&nodes, &[("small", &[1e-8])])
    };
    check(&over("Add"), sample, |[a, b]| [a, b].map(|x| x / (a.hypot(b) + 1e-8)));
    check(&over("Max"), sample, |[a, b]| [a, b].map(|x| x / a.hypot(b).max(1e-8)));
}

#[test]
fn a_mean_that_is_rectified_centres_no_norm() {
    let nodes =
        ["m ReduceMean x last", "r Relu m", "d Sub x r", "s Mul d d", "v ReduceMean s last", "n Sqrt v", "y Div d n"];
    assert_close(&result(&model(&nodes.map(node), &[]), &[-1.0, -7.0]), &[-0.2, -1.4], 1e-12);
}

#[test]
fn a_far_bound_or_branch_does_not_absorb_a_value() {
    let constants: [(&str, &[f32]); 2] = [("far", &[-1e30]), ("zero", &[0.0])];
    assert_eq!(result(&model(&[node("y Max x far")], &constants), &[1.5, -2.0]), [1.5, -2.0]);
    let choice = [node("c Greater x zero"), node("y Where c x far")];
    assert_eq!(result(&model(&choice, &constants), &[1.5, -2.0]), [1.5, f64::from(-1e30f32)]);
}

#[test]
fn mean_variance_normalization_adds_its_epsilon_to_the_deviation() {
    let normalization = node("y MeanVarianceNormalization x").with("axes", &[1]).with_float("epsilon", 0.5);
    assert_close(&result(&model(&[normalization], &[]), &[1.0, 4.0]), &[-0.75, 0.75], 1e-12);
}

#[test]
fn attention_ignores_a_negative_cap_and_pads_a_short_mask() {
    let answer = |attention: Message| {
        let model = graph([attention], "y").input("x", &[1, 1, 2, 1]).floats("first", &[2, 1], &[0.0, 0.0]);
        result(&model.model(23), &[1.0, 2.0])
    };
    let uncapped = [1.0, 2.0].map(|query: f64| 1.0 + 1.0 / (1.0 + (-query).exp()));
    assert_close(&answer(node("y Attention x x x").with_float("softcap", -1.0)), &uncapped, 1e-12);
    assert_close(&answer(node("y Attention x x x first")), &[1.0, 1.0], 1e-12);
}

#[test]
fn rounding_is_dropped_and_counted_and_clipping_is_kept() {
    let nodes = ["q QuantizeLinear x step", "d DequantizeLinear q step", "y Mul d gains"].map(node);
    let model = model(&nodes, &[("step", &[0.125]), ("gains", &[1.0, 2.0])]);
    assert_eq!(result(&model, &[0.3, -1.0]), [0.25, 0.0]);
    let samples = Vec::from_iter((0..100).map(|at| vec![vec![f64::from(at).sin(), f64::from(at).cos()]]));
    let compile = |error| {
        Program::from_onnx(&model).unwrap().compile(&CompileOptions::new().calibrate(samples.clone()).max_error(error))
    };
    assert!(compile(0.1).unwrap_err().to_string().contains("without the model's rounding"));
    let program = compile(0.25).unwrap();
    let port = &program.interface.outputs[0].port;
    assert!(port.rounding_error.unwrap() > 0.12 && port.rounding_error.unwrap() + port.tolerance.unwrap() <= 0.2501);
    let session = Session::new(&program, &RunOptions::new().backend(Backend::Plain)).unwrap();
    assert_close(&session.run(&[vec![vec![0.3, -0.9]]]).unwrap()[0][0], &[0.3, 0.0], 0.07);
}

#[test]
fn a_long_recurrence_holds_its_weights_once() {
    const SIZE: i64 = 256;
    let weights = vec![0.01; (4 * SIZE * SIZE) as usize];
    let model = graph([node("y LSTM x w r")], "y").input("x", &[100, 1, SIZE]);
    let model = model.floats("w", &[1, 4 * SIZE, SIZE], &weights).floats("r", &[1, 4 * SIZE, SIZE], &weights);
    let module = super::import_bytes(&model.model(14)).unwrap().module;
    assert_eq!(module.ops.iter().filter(|op| op.operands.is_empty()).count(), 8);
}

#[test]
fn a_comparison_of_tokens_with_a_range_is_their_one_hot_form() {
    let nodes = [node("hot Equal x range"), node("f Cast hot").with("to", &[1]), node("y MatMul f table")];
    let model = graph(nodes, "y").typed_input("x", 7, &[3, 1]).list("range", &[0, 1, 2]).floats(
        "table",
        &[3],
        &[5.0, 6.0, 7.0],
    );
    assert_eq!(result(&model.model(17), &[2.0, 0.0, 9.0]), [7.0, 5.0, 0.0]);
}
