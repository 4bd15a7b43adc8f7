//! Fixed inputs, chosen outputs, and the advice on sizes.

use super::writer::{Message, assert_refused, graph, node};
use crate::data::tests::read_bytes;
use crate::{Array, ImportOptions, Program};

const INT64: i64 = 7;

/// `y` is `x` if `rate` is 16000, and else its opposite. Only `z` reads `other`.
fn load(options: ImportOptions) -> Result<Program, String> {
    let branch = |text| graph([node(text)], "own");
    let choice = node("y If is_usual")
        .with_graph("then_branch", branch("own Identity x"))
        .with_graph("else_branch", branch("own Neg x"));
    let model = graph([node("is_usual Equal rate usual"), choice, node("z Neg other")], "y").output("z");
    let model = model.input("x", &[0, 1]).typed_input("rate", INT64, &[1]).input("other", &[0, 1]);
    Program::from_onnx_with(&model.list("usual", &[16000]).model(17), &options).map_err(|error| error.to_string())
}

fn at_rate(rate: f64) -> ImportOptions {
    ImportOptions::new().fix("rate", Array { shape: Vec::new(), data: vec![rate] })
}

#[test]
fn a_fixed_input_is_a_constant_and_an_unwanted_output_goes_with_its_input() {
    assert!(load(ImportOptions::new()).unwrap_err().contains("--fix NAME=VALUE"));
    for (rate, expected) in [(16000.0, 3.0), (8000.0, -3.0)] {
        let program = load(at_rate(rate).only_output("y")).unwrap();
        assert_eq!(super::run(&program.module, &[vec![vec![3.0]]]), [[[expected]]]);
        assert_eq!(Program::parse(&program.to_string()).unwrap().fixed_inputs(), ["rate"]);
    }
    assert!(load(at_rate(0.5)).unwrap_err().contains("its type cannot hold"));
    assert!(load(at_rate(1.0).only_output("w")).unwrap_err().contains("its outputs are `y`, `z`"));
    let pair = Array { shape: vec![2], data: vec![1.0, 2.0] };
    assert!(load(ImportOptions::new().fix("rate", pair.clone())).unwrap_err().contains("not its own"));
    assert!(load(ImportOptions::new().fix("rat", pair)).unwrap_err().contains("no input `rat`"));
}

#[test]
fn a_file_may_hold_a_fixed_input_only_at_its_value() {
    let program = load(at_rate(16000.0).only_output("y")).unwrap();
    let read = |text: &str| read_bytes("file", text.as_bytes(), &program.interface.inputs);
    assert_eq!(read("rate,x\n16000,1\n16000,2\n").unwrap().samples, [[[1.0]], [[2.0]]]);
    assert_eq!(read("x\n1\n").unwrap().samples, [[[1.0]]]);
    let error = read("rate,x\n16000,1\n8000,2\n").unwrap_err().to_string();
    assert!(error.contains("input `rate` holds 8000, but is fixed at 16000"), "{error}");
}

#[test]
fn axes_that_share_a_mark_are_advised_by_their_places() {
    let axis = Message::default().bytes(2, "?");
    let shape = (0..3).fold(Message::default(), |shape, _| shape.bytes(1, &axis.0));
    let ty = Message::default().bytes(1, Message::default().ints(1, &[1]).bytes(2, shape.0).0);
    let model = graph([node("y Neg x")], "y").bytes(11, Message::default().bytes(1, "x").bytes(2, ty.0).0).model(13);
    assert_refused(&model, "--size x:1=N --size x:2=N");
    let program = Program::from_onnx_with(&model, &ImportOptions::new().size("x:1", 2).size("x:2", 3)).unwrap();
    assert_eq!(program.inputs()[0].shape, [1, 2, 3]);
}
