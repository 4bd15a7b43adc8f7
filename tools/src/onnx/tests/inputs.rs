//! Symbolic sizes, and inputs that are looked up.

use super::writer::{Message, assert_refused, graph, node, result};
use crate::{Backend, CompileOptions, ImportOptions, Program, RunOptions, Session};

const INT64: i64 = 7;
const STRING: i64 = 8;

fn answers(program: &Program, backend: Backend, sample: &[f64]) -> Result<Vec<f64>, String> {
    let session = Session::new(program, &RunOptions::new().backend(backend)).unwrap();
    session.run(&[vec![sample.into()]]).map(|outputs| outputs.concat().concat()).map_err(|error| error.to_string())
}

#[test]
fn a_symbolic_size_is_a_batch_only_on_the_first_axis() {
    let model = |shape| graph([node("y Neg x")], "y").input("x", shape).model(13);
    assert_eq!(result(&model(&[0, 2]), &[1.0, 2.0]), [-1.0, -2.0]);
    assert_refused(&model(&[1, 0]), "input `x`: axis 1 has no fixed size");
    let sized = |name| Program::from_onnx_with(&model(&[1, 0]), &ImportOptions::new().size(name, 3));
    assert_eq!(sized("n").unwrap().inputs()[0].shape, [1, 3]);
    assert_eq!(sized("x:1").unwrap().inputs()[0].shape, [1, 3]);
    assert!(sized("x:0").unwrap_err().to_string().contains("it leaves open `n`"));
}

#[test]
fn a_model_that_mixes_its_symbolic_first_axis_needs_its_size() {
    let model = |nodes: &[Message]| graph(nodes.to_vec(), "y").input("x", &[0, 2]).list("zero", &[0]).model(13);
    let mixing = [
        vec![node("y ReduceSum x zero")],
        vec![node("y ReduceMean x")],
        vec![node("y Softmax x").with("axis", &[0])],
        vec![node("y ArgMax x")],
        vec![node("t Transpose x"), node("y MatMul t x")],
        vec![node("t Transpose x"), node("y MatMul x t")],
        vec![node("f Flatten x").with("axis", &[0]), node("y Softmax f")],
        vec![node("first Gather x zero"), node("y Sub x first")],
    ];
    mixing.iter().for_each(|nodes| assert_refused(&model(nodes), "--size n=N"));
    let sized = Program::from_onnx_with(&model(&mixing[0]), &ImportOptions::new().size("n", 2)).unwrap();
    assert_eq!(answers(&sized, Backend::Plain, &[1.0, 2.0, 10.0, 20.0]).unwrap(), [11.0, 22.0]);
    let apart = [node("t Transpose x"), node("y ReduceSum t zero")];
    assert_eq!(result(&model(&apart), &[1.0, 2.0]), [3.0]);
}

#[test]
fn a_token_is_encrypted_one_hot_and_one_out_of_range_is_refused() {
    let table = [0.25, 1.5, -2.0, 3.0, 7.75, 0.5];
    let model =
        graph([node("y Gather table x")], "y").typed_input("x", INT64, &[1, 2]).floats("table", &[3, 2], &table);
    let samples = vec![vec![vec![0.0, 1.0]], vec![vec![2.0, 0.0]]];
    let options = CompileOptions::new().calibrate(samples).max_error(1e-3);
    let program = Program::from_onnx(&model.model(13)).unwrap().compile(&options).unwrap();
    assert_eq!(program.inputs()[0].shape, [1, 2]);
    assert!(!program.client().unwrap().to_string().contains("7.75"));
    let got = answers(&program, Backend::Ckks, &[1.0, -1.0]).unwrap();
    assert!(got.iter().zip(&table[2..]).all(|(got, &wanted)| (got - f64::from(wanted)).abs() <= 1e-3), "{got:?}");
    for stranger in [3.0, -4.0, 0.5] {
        let error = answers(&program, Backend::Plain, &[0.0, stranger]).unwrap_err();
        assert!(error.contains("element 1 of input `x`") && error.contains("from 0 to 2"), "{error}");
    }
}

#[test]
fn an_index_must_be_an_input() {
    let model = |nodes: [Message; 2]| {
        graph(nodes, "y").typed_input("x", INT64, &[2]).floats("table", &[2], &[1.0, 2.0]).model(13)
    };
    assert_refused(&model([node("i Mul x x"), node("y Gather table i")]), "only an input itself can be an index");
    assert_refused(&graph([node("y Identity x")], "y").typed_input("x", STRING, &[1]).model(13), "holds text");
}

#[test]
fn categories_of_text_are_read_from_a_table() {
    let words = Message::default().bytes(1, "cats_strings").bytes(9, "Oslo").bytes(9, "São Paulo");
    let model = |zeros| {
        let encoder = node("y OneHotEncoder city").bytes(7, "ai.onnx.ml").bytes(5, &words.0).with("zeros", &[zeros]);
        Program::from_onnx(&graph([encoder], "y").typed_input("city", STRING, &[0, 1]).model(13)).unwrap()
    };
    let table = "id,City\n1,São Paulo\n2,Oslo\n3,Rome\n";
    let samples = crate::data::tests::read_bytes("file", table.as_bytes(), &model(1).interface.inputs).unwrap().samples;
    let encoded = |zeros, at: usize| answers(&model(zeros), Backend::Plain, &samples[at][0]);
    assert_eq!([0, 1, 2].map(|at| encoded(1, at).unwrap()), [[0.0, 1.0], [1.0, 0.0], [0.0, 0.0]]);
    assert!(encoded(0, 2).unwrap_err().contains("one of `Oslo`, `São Paulo`"));
}
