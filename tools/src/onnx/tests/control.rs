//! Loops, sequences and a model's own functions.

use super::writer::{Message, assert_close, assert_refused, graph, node, refusal, result};

/// Squares `x` a number of times. `y` is the last square, and `all` has each.
fn squaring(output: &str, steps: i64) -> Vec<u8> {
    let body = graph([node("next Mul own own")], "go").output("next").output("next");
    let body = body.input("step", &[]).input("go", &[]).input("own", &[]);
    let repeat = node("y Loop steps  x").bytes(2, "all").with_graph("body", body);
    graph([repeat], output).input("x", &[0, 1]).list("steps", &[steps]).model(17)
}

#[test]
fn a_loop_of_a_known_length_is_unrolled() {
    assert_eq!(result(&squaring("y", 3), &[2.0]), [256.0]);
    assert_eq!(result(&squaring("all", 3), &[2.0]), [4.0, 16.0, 256.0]);
    assert_refused(&squaring("y", i64::MAX), "unrolls past the limit");
}

#[test]
fn a_sequence_is_split_edited_and_joined() {
    let nodes = [
        node("parts SplitToSequence x"),
        node("last SequenceAt parts back"),
        node("more SequenceInsert parts last zero"),
        node("y ConcatFromSequence more").with("axis", &[0]),
    ];
    let model = graph(nodes, "y").input("x", &[3]).list("back", &[-1]).list("zero", &[0]).model(17);
    assert_eq!(result(&model, &[1.0, 2.0, 3.0]), [3.0, 1.0, 2.0, 3.0]);
}

/// A model with a function `f(a) = b` of these nodes, whose attribute `slope` is a half unless a call gives it.
fn with_function(calls: &[Message], body: &[Message]) -> Vec<u8> {
    let slope = Message::default().bytes(1, "slope").bytes(7, 0.5f32.to_le_bytes());
    let function = Message::default().bytes(1, "f").bytes(10, "own").bytes(4, "a").bytes(5, "b").bytes(11, slope.0);
    let function = body.iter().fold(function, |function, node| function.bytes(7, &node.0));
    Message(graph(calls.to_vec(), "y").input("x", &[2]).model(17)).bytes(25, function.0).0
}

#[test]
fn a_function_takes_the_attributes_of_each_call() {
    let reference = Message::default().bytes(1, "alpha").ints(20, &[1]).bytes(21, "slope");
    let body = [node("h LeakyRelu a").bytes(5, reference.0), node("b Add h h")];
    let calls = [node("h f x").bytes(7, "own"), node("y f h").bytes(7, "own").with_float("slope", 0.25)];
    assert_close(&result(&with_function(&calls, &body), &[1.0, -8.0]), &[4.0, -4.0], 0.0);
}

#[test]
fn a_function_that_calls_itself_is_refused() {
    let model = with_function(&[node("y f x").bytes(7, "own")], &[node("b f a").bytes(7, "own")]);
    assert_refused(&model, "past the limit");
}

#[test]
fn an_error_names_only_the_first_few_of_many_nodes() {
    let nodes = (0..300).map(|at| node(&format!("v{} Unknown v{at}", at + 1)));
    let error = refusal(&graph(nodes, "v300").input("v0", &[1]).model(17));
    assert!(error.contains("`v4` (Unknown) and 296 more") && error.len() < 400, "{error}");
}

#[test]
fn einsum_follows_numpy() {
    let cases: [(&str, &str, &[f64]); 6] = [
        ("ij,jk->ik", "x w", &[21.0, 210.0, 43.0, 430.0]),
        ("ij,kj", "x w", &[21.0, 210.0, 43.0, 430.0]),
        ("ii", "x", &[5.0]),
        ("ba", "x", &[1.0, 3.0, 2.0, 4.0]),
        ("...i,...i->...", "x x", &[5.0, 25.0]),
        ("ii,ij,jk->k", "x x w", &[193.0, 1930.0]),
    ];
    for (equation, operands, expected) in cases {
        let einsum = node(&format!("y Einsum {operands}")).with_text("equation", equation);
        let model = graph([einsum], "y").input("x", &[2, 2]).floats("w", &[2, 2], &[1.0, 10.0, 10.0, 100.0]).model(17);
        assert_close(&result(&model, &[1.0, 2.0, 3.0, 4.0]), expected, 0.0);
    }
}
