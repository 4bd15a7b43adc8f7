//! Where a model is cut between the server and the decryptor.

use chet_dialects::Module;
use chet_dialects::tensor::TensorOp;

use super::writer::{graph, node};
use crate::ImportOptions;

/// A model in which `z` is a layer with weights.
fn import(nodes: &[&str], on_server: bool) -> Module {
    let nodes = ["z MatMul x w"].iter().chain(nodes).map(|text| node(text));
    let model = graph(nodes, "y").input("x", &[1, 2]).floats("w", &[2, 2], &[1.0, 2.0, 3.0, 4.0]);
    let model = model.floats("two", &[], &[2.0]).floats("tiny", &[], &[1e-12]).floats("least", &[], &[f32::MIN]);
    let model = model.floats("blind", &[2], &[0.0, f32::NEG_INFINITY]);
    let model = model.floats("gains", &[2], &[0.5, 3.0]).floats("half", &[], &[0.5]).model(13);
    crate::onnx::import_bytes(&model, &ImportOptions::new().last_step_on_server(on_server)).unwrap().module
}

/// How many activations the server has, and the decryptor's steps.
fn cut(nodes: &[&str], on_server: bool) -> (usize, String) {
    let module = import(nodes, on_server);
    let activations = module.ops.iter().filter(|op| matches!(op.kind.tensor(), Some(TensorOp::Activation { .. })));
    let steps = module.results[0].1.finish.iter().flat_map(|finish| &finish.steps);
    (activations.count(), steps.map(|step| step.op.word()).collect::<Vec<_>>().join(" "))
}

#[test]
fn the_decryptor_takes_what_needs_no_weights_and_no_more() {
    let cases: [(&[&str], usize, &str); 13] = [
        (&["h Mul z half", "y Sigmoid h"], 0, "activation"),
        (&["p Tanh z", "f Flatten p", "y Mul f half"], 0, "activation affine"),
        (&["p Sigmoid z", "y Mul z p"], 0, "activation mul"),
        (&["p Softmax z", "y Log p"], 0, "log_softmax"),
        (&["p Softmax z", "y ArgMax p"], 0, "softmax argmax"),
        (&["p Exp z", "s ReduceSum p", "y Greater p s"], 0, "activation sum affine add sign activation"),
        (&["y Mul z z"], 0, ""),
        (&["p Sigmoid z", "y Mul p gains"], 1, ""),
        (&["p Tanh z", "y ReduceSum p"], 1, ""),
        (&["p Sigmoid z", "y ReduceMean p"], 0, "activation sum affine"),
        (&["v MatMul z w", "p Sigmoid z", "q Sigmoid v", "y Add p q"], 0, "slice slice activation activation add"),
        (&["v MatMul z w", "p Sigmoid z", "y Add p v"], 1, ""),
        (&["h Relu z", "branch MatMul h w", "sum Add h branch", "y Relu sum"], 1, "activation"),
    ];
    for (nodes, activations, steps) in cases {
        assert_eq!(cut(nodes, false), (activations, steps.into()), "{nodes:?}");
    }
}

#[test]
fn a_last_step_stays_on_the_server_if_it_is_asked_to_and_can() {
    assert_eq!(cut(&["y Sigmoid z"], true), (1, "".into()));
    assert_eq!(cut(&["p Sigmoid z", "y ArgMax p"], true), (1, "argmax".into()));
}

#[test]
fn a_norm_or_a_masked_softmax_that_is_spelled_out_becomes_one_op() {
    let centre = ["mean ReduceMean z", "d Sub z mean"];
    let cases: [(&[&[&str]], &str); 6] = [
        (&[&["s Mul z z", "m ReduceMean s", "v Add m half", "r Sqrt v", "i Reciprocal r", "y Mul i z"]], "normalize"),
        (&[&centre, &["s Pow d two", "m ReduceMean s", "v Add m half", "r Sqrt v", "y Div d r"]], "normalize"),
        (&[&["n ReduceL2 z", "c Clip n tiny", "size Shape z", "e Expand c size", "y Div z e"]], "lp_normalize"),
        (&[&["m ReduceMax z", "d Sub z m", "e Exp d", "s ReduceSum e", "y Div e s"]], "softmax"),
        (&[&["m Add z blind", "y Softmax m"]], "softmax"),
        (&[&["seen Less gains two", "m Where seen z least", "y Softmax m"]], "softmax"),
    ];
    for (nodes, op) in cases {
        let module = import(&nodes.concat(), true);
        let computed = module.ops.iter().filter(|op| module.ty(op.results[0]).is_secret());
        let names: Vec<_> = computed.filter_map(|op| Some(op.kind.tensor()?.info().name)).collect();
        assert_eq!(names, ["matmul", op], "{nodes:?}");
    }
}
