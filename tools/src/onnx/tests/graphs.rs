use super::writer::{Message, assert_refused, graph, node, refusal, result, tensor};

use crate::onnx::names;
use crate::onnx::proto::NodeProto;

#[test]
fn one_error_lists_every_node_in_the_way_and_no_other() {
    let nodes = [
        "pool1 LpPool x",
        "size Shape pool1",
        "half Floor size",
        "act Relu pool1",
        "product MatMul x x",
        "weights Sign product",
        "mixed Mul weights gains",
        "pool2 LpPool act",
        "root Tan pool2",
        "unused Loop root",
        "sum Add root mixed",
        "y Reshape sum half",
    ];
    let error = refusal(
        &graph(nodes.map(node), "y").input("x", &[1, 1, 4, 4]).floats("gains", &[4], &[1.0, 2.0, 3.0, 4.0]).model(17),
    );
    assert!(error.starts_with("cannot import 4 parts"), "{error}");
    for part in ["`pool1` (LpPool), `pool2` (LpPool)", "AveragePool", "`weights` (Sign)", "`root` (Tan)"] {
        assert!(error.contains(part), "{error}");
    }
}

#[test]
fn what_would_change_the_answer_is_refused() {
    let refused = |nodes: &[_], cause| {
        let graph = graph(nodes.iter().cloned(), "y")
            .input("x", &[2, 2])
            .list("one", &[1])
            .list("zero", &[0])
            .list("pair", &[1, 2]);
        assert_refused(&graph.model(17), cause);
    };
    refused(&[node("y Cast x").with("to", &[7])], "round or wrap");
    refused(&[node("y Div x zero")], "divides by zero");
    refused(&[node("y Pow zero x")], "cast the base");
    refused(&[node("y Dropout x  one")], "training mode");
    refused(&[node("y BatchNormalization x one one one one").with("training_mode", &[1])], "training mode");
    refused(&[node("y Relu x").bytes(7, "com.example")], "domain `com.example`");
    refused(
        &[node("s MatMul x x"), node("p Greater s zero"), node("f Cast p").with("to", &[1]), node("y MatMul f pair")],
        "`p` (Greater): it can only be a model's last step",
    );
    refused(&[node("p Softmax x"), node("y Cast p").with("to", &[7])], "round or wrap");
}

#[test]
fn nodes_may_come_in_any_order_but_must_form_a_graph() {
    let model = |nodes: [&str; 2]| graph(nodes.map(node), "y").input("x", &[1]).model(13);
    assert_eq!(result(&model(["y Mul a x", "a Neg x"]), &[3.0]), [-9.0]);
    assert_refused(&model(["y Neg a", "a Neg y"]), "cycle");
    assert_refused(&model(["y Neg x", "y Abs x"]), "defines `y` twice");
    assert_refused(&model(["y Neg b", "a Neg x"]), "uses `b`, but does not define it");
}

#[test]
fn a_long_chain_needs_no_deep_stack() {
    let nodes = (0..50_000).rev().map(|at| node(&format!("v{} Neg v{at}", at + 1)));
    assert_eq!(result(&graph(nodes, "v50000").input("v0", &[1]).model(13), &[2.0]), [2.0]);
}

#[test]
fn an_if_on_a_shape_takes_its_branch() {
    let branch = |text| graph([node(text)], "z");
    let choice =
        node("y If same").with_graph("then_branch", branch("z Neg x")).with_graph("else_branch", branch("z Mul x x"));
    let nodes = [node("size Shape x"), node("same Equal size two"), choice];
    let model = |size| graph(nodes.clone(), "y").input("x", &[size]).list("two", &[2]).model(13);
    assert_eq!(result(&model(2), &[3.0, 4.0]), [-3.0, -4.0]);
    assert_eq!(result(&model(1), &[3.0]), [9.0]);
}

#[test]
fn operator_set_6_broadcasts_from_an_axis() {
    let bias = tensor("b", 1, &[2]).bytes(4, [10f32, 20.0].map(f32::to_le_bytes).concat());
    let add = node("y Add x b").with("broadcast", &[1]).with("axis", &[0]);
    let model = graph([add], "y").input("x", &[2, 2]).input("b", &[2]).weight(bias);
    assert_eq!(result(&model.clone().model(6), &[1.0, 2.0, 3.0, 4.0]), [11.0, 12.0, 23.0, 24.0]);
    assert_refused(&model.model(5), "operator set 5");
}

#[test]
fn a_dilated_pool_keeps_its_size_under_same_padding() {
    let same = Message::default().bytes(1, "auto_pad").bytes(4, "SAME_UPPER");
    let pool = node("y AveragePool x").with("kernel_shape", &[2]).with("dilations", &[2]).bytes(5, same.0);
    let model = graph([pool], "y").input("x", &[1, 1, 4]).model(19);
    assert_eq!(result(&model, &[1.0, 2.0, 4.0, 8.0]), [2.0, 2.5, 5.0, 4.0]);
}

#[test]
fn layers_are_named_after_the_exporters_modules() {
    let cases = [
        ("node_conv2d_1", "conv2d_1"),
        ("/layer1/layer1.0/conv1/Conv", "layer1.0.conv1"),
        ("/Mul_1", "Mul_1"),
        ("StatefulPartitionedCall/sequential_1/dense_1/MatMul", "dense_1"),
        ("", "Conv_7"),
    ];
    for (name, layer) in cases {
        assert_eq!(names::layer(&NodeProto { name, op_type: "Conv", ..NodeProto::default() }, 7), layer);
    }
}
