//! Masks of a softmax, against the softmax of the scores that are seen.

use super::writer::{Message, assert_close, graph, node};
use crate::{Backend, CompileOptions, Program, RunOptions, Sample, Session};

const INT64: i64 = 7;
const BOOL: i64 = 9;
const TOKENS: usize = 3;

/// `y` mixes the tokens `x` by the softmax of `masked`, which these nodes make from the scores `s` and the mask `m`.
fn attention(masking: &[Message], mask_type: i64) -> Program {
    let before = ["row Transpose x", "s MatMul x row"].map(node);
    let after = ["p Softmax masked", "y MatMul p x"].map(node);
    let model =
        graph([&before[..], masking, &after].concat(), "y").input("x", &[3, 1]).typed_input("m", mask_type, &[1, 3]);
    let numbers = [("zero", 0.0), ("one", 1.0), ("least", f32::MIN), ("none", f32::NEG_INFINITY), ("low", -1e4)];
    let model = numbers.into_iter().fold(model, |model, (name, value)| model.floats(name, &[], &[value]));
    let model = model.floats("causal", &[3, 3], &[1.0, 0.0, 0.0, 1.0, 1.0, 0.0, 1.0, 1.0, 1.0]);
    Program::from_onnx(&model.list("nought", &[0]).list("positions", &[0, 1, 2]).model(17)).unwrap()
}

fn cast(text: &str, to: i64) -> Message {
    node(text).with("to", &[to])
}

fn additive(fill: &str) -> Vec<Message> {
    vec![cast("f Cast m", 1), node("h Sub one f"), node(&format!("a Mul h {fill}")), node("masked Add s a")]
}

/// What a query gets from the keys that it sees.
fn mixed(x: &[f64], query: usize, is_seen: impl Fn(usize) -> bool) -> f64 {
    let weight = |key: usize| f64::from(is_seen(key)) * (x[query] * x[key]).exp();
    (0..TOKENS).map(|key| weight(key) * x[key]).sum::<f64>() / (0..TOKENS).map(weight).sum::<f64>()
}

fn expected(x: &[f64], is_seen: impl Fn(usize) -> bool) -> Vec<f64> {
    (0..TOKENS).map(|query| mixed(x, query, &is_seen)).collect()
}

fn answer(program: &Program, backend: Backend, x: &[f64], mask: &[f64]) -> Result<Vec<f64>, String> {
    let session = Session::new(program, &RunOptions::new().backend(backend)).unwrap();
    let outputs = session.run(&[vec![x.to_vec(), mask.to_vec()]]).map_err(|error| error.to_string())?;
    Ok(outputs.concat().concat())
}

const X: [f64; TOKENS] = [0.5, -0.9, 0.8];
const MASKS: [[f64; TOKENS]; 4] = [[1.0, 1.0, 1.0], [1.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 1.0, 1.0]];

#[test]
fn every_spelling_of_a_padding_mask_hides_the_same_scores() {
    let inverted = [cast("f Cast m", 1), node("h Sub one f"), cast("b Cast h", BOOL), node("a Where b least h")];
    let spellings = [
        additive("least"),
        additive("low"),
        vec![cast("b Cast m", BOOL), node("a Where b zero none"), node("masked Add s a")],
        vec![node("b Equal m nought"), node("masked Where b none s")],
        vec![node("b Equal m nought"), node("masked Where b low s")],
        [&inverted[..], &[node("sum Add a s"), node("masked Max sum least")]].concat(),
    ];
    for spelling in spellings {
        let program = attention(&spelling, INT64);
        assert_eq!(program.interface.inputs[1].port.padding, Some(0.0));
        for mask in MASKS {
            assert_close(
                &answer(&program, Backend::Plain, &X, &mask).unwrap(),
                &expected(&X, |key| mask[key] == 1.0),
                1e-12,
            );
        }
        assert!(answer(&program, Backend::Plain, &X, &[1.0, 2.0, 0.0]).unwrap_err().contains("from 0 to 1"));
    }
    let hiding = attention(&[node("masked Where m none s")], BOOL);
    assert_eq!(hiding.interface.inputs[1].port.padding, Some(1.0));
}

#[test]
fn a_row_that_padding_on_the_left_hides_whole_is_as_in_float32() {
    let mean = X.iter().sum::<f64>() / TOKENS as f64;
    for (fill, first) in [("none", 0.0), ("least", mean), ("low", mixed(&X, 0, |_| true))] {
        let seen = [cast("b Cast m", BOOL), cast("c Cast causal", BOOL), node("seen And b c")];
        let hidden = [node(&format!("a Where seen zero {fill}")), node("masked Add s a")];
        let program = attention(&[&seen[..], &hidden].concat(), INT64);
        let expected = [first, X[1], mixed(&X, 2, |key| key > 0)];
        assert_close(&answer(&program, Backend::Plain, &X, &MASKS[3]).unwrap(), &expected, 1e-9);
    }
}

#[test]
fn an_input_that_hides_no_score_keeps_all_its_values() {
    let program = attention(&[node("masked Add s m")], 1);
    assert_close(&answer(&program, Backend::Plain, &X, &[7.5; TOKENS]).unwrap(), &expected(&X, |_| true), 1e-12);
}

#[test]
fn a_program_answers_padded_rows_though_no_sample_is_padded() {
    let sample = |at: usize| -> Sample {
        vec![(0..TOKENS).map(|token| ((at * TOKENS + token) as f64).powi(2).sin()).collect(), vec![1.0; TOKENS]]
    };
    let options = CompileOptions::new().calibrate((0..80).map(sample).collect()).max_error(0.02);
    let program = attention(&additive("low"), INT64).compile(&options).unwrap();
    for mask in MASKS {
        assert_close(
            &answer(&program, Backend::Noise, &X, &mask).unwrap(),
            &expected(&X, |key| mask[key] == 1.0),
            0.02,
        );
    }
}

#[test]
fn a_mean_over_the_tokens_that_are_seen_stays_on_the_server() {
    let pooling =
        ["p Softmax masked", "w Mul p f", "sum ReduceSum w", "count ReduceSum f", "y Div sum count"].map(node);
    let nodes = [&[node("s Mul x x")], &additive("least")[..], &pooling].concat();
    let model = graph(nodes, "y").input("x", &[1, 3]).typed_input("m", INT64, &[1, 3]);
    let program =
        Program::from_onnx(&model.floats("one", &[], &[1.0]).floats("least", &[], &[f32::MIN]).model(17)).unwrap();
    assert!(program.interface.outputs[0].port.finish.is_none());
    assert_close(&answer(&program, Backend::Plain, &X, &MASKS[1]).unwrap(), &[0.5], 1e-12);
}
