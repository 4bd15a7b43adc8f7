//! Ops on constants are computed at import, and constant indices move encrypted elements.

use super::writer::{Message, assert_close, graph, node, result};

/// `y` is `x` plus `c`, which these nodes compute. They may read `x` too.
fn sum(nodes: &[Message], x: &[f64]) -> Vec<f64> {
    let last = [node("f Cast c").with("to", &[1]), node("flat Reshape f all"), node("y Add x flat")];
    let model = graph([nodes, &last].concat(), "y").input("x", &[3]).floats("k", &[3], &[0.5, 4.0, -2.0]);
    let model = model.list("all", &[-1]).list("zero", &[0]).list("three", &[3]).list("picks", &[2, 0, -1]);
    result(&model.model(18), x)
}

#[test]
fn an_op_with_no_encrypted_form_is_computed_on_constants() {
    let cases: [(Vec<Message>, [f64; 3]); 8] = [
        (vec![node("c ArgMax k")], [1.0; 3]),
        (vec![node("values TopK k three").bytes(2, "c")], [1.0, 0.0, 2.0]),
        (vec![node("c Hardmax k")], [0.0, 1.0, 0.0]),
        (vec![node("c Atan k")], [0.5, 4.0, -2.0].map(f64::atan)),
        (vec![node("c NonZero k")], [0.0, 1.0, 2.0]),
        (vec![node("c Unique picks")], [-1.0, 0.0, 2.0]),
        (vec![node("c BitwiseAnd picks three")], [2.0, 0.0, 3.0]),
        (vec![node("c HannWindow three")], [0.0, 0.75, 0.75]),
    ];
    for (nodes, expected) in cases {
        assert_close(&sum(&nodes, &[0.0; 3]), &expected, 1e-6);
    }
}

#[test]
fn indexing_gives_the_same_on_a_constant_and_on_an_input() {
    let values = [0.5, 4.0, -2.0];
    for operand in ["k", "x"] {
        let cases = [
            (node(&format!("c GatherElements {operand} picks")), [-2.0, 0.5, -2.0]),
            (node(&format!("c ScatterElements k picks {operand}")).with_text("reduction", "add"), [4.5, 4.0, -3.5]),
            (node(&format!("c CumSum {operand} zero")).with("reverse", &[1]).with("exclusive", &[1]), [2.0, -2.0, 0.0]),
        ];
        for (node, expected) in cases {
            let added: Vec<f64> = expected.iter().zip(values).map(|(own, value)| own + value).collect();
            assert_eq!(sum(&[node], &values), added);
        }
    }
}
