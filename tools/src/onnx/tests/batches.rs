//! A symbolic first axis is a batch only if each sample is treated as it would be alone.

use super::writer::{Message, assert_refused, graph, node, result};

/// `x` has two columns, `size` is the size of the batch, and `positions` counts its samples.
fn model(nodes: &[Message]) -> Vec<u8> {
    let measuring = ["shape Shape x", "size Gather shape zero", "positions Range zero size one"].map(node);
    let table = Vec::from_iter((0..16u8).map(f32::from));
    let graph = graph([&measuring[..], nodes].concat(), "y").input("x", &[0, 2]).floats("table", &[8, 2], &table);
    let graph = graph.list("zero", &[0]).list("one", &[1]).list("three", &[3]).list("back", &[-1]).list("far", &[-99]);
    graph.list("below", &[-3]).floats("twice", &[2], &[2.0, 1.0]).floats("row", &[1, 2], &[10.0, 20.0]).model(14)
}

#[test]
fn a_model_that_reads_or_mixes_the_axis_is_refused_at_that_node() {
    let cases = [
        vec![node("p Gather table positions"), node("at Add x p")],
        vec![node("third Div positions three"), node("p Gather table third"), node("at Add x p")],
        vec![node("at Slice x back far zero back")],
        vec![node("at Trilu x")],
        vec![node("at Trilu x below")],
        vec![node("at Resize x  twice").with_text("mode", "linear")],
        vec![node("count Cast size").with("to", &[1]), node("at Div x count")],
        vec![node("at Einsum x x").with_text("equation", "ai,bi->ai")],
    ];
    for nodes in cases {
        let model = model(&[&nodes[..], &[node("y Tanh at")]].concat());
        assert_refused(&model, "cannot import `at`");
        assert_refused(&model, "--size n=N");
    }
}

#[test]
fn a_model_that_only_carries_the_axis_along_is_imported() {
    let cases = [
        (vec![node("rows Expand row shape"), node("y Add x rows")], [11.0, 22.0]),
        (vec![node("y Gather x positions")], [1.0, 2.0]),
        (
            vec![node("f Slice x back far zero back"), node("g Neg f"), node("y Slice g back far zero back")],
            [-1.0, -2.0],
        ),
        (vec![node("t Transpose x"), node("y Mul t t")], [1.0, 4.0]),
        (vec![node("y Einsum x row").with_text("equation", "ni,ji->in")], [10.0, 40.0]),
    ];
    for (nodes, expected) in cases {
        assert_eq!(result(&model(&nodes), &[1.0, 2.0]), expected);
    }
}
