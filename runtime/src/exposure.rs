//! Finds results that come out unencrypted.
//!
//! A ciphertext times zero has no mask left, and nor has a constant that the server encrypts. Whoever sees such a
//! result can read it without the key.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Interface, Module, Op, Stage};
use chet_ir::{Result, Sparse, Value};

/// What is known of a value before any input is.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Content {
    Zero,
    Public,
    Masked,
}

fn is_zero(vector: &Sparse) -> bool {
    vector.values().iter().all(|&value| value == 0.0)
}

fn of_sum(terms: impl Iterator<Item = Content>) -> Content {
    terms.fold(Content::Zero, |sum, term| if term > sum { term } else { sum })
}

/// The content of result `index` of an op.
fn content(op: &Op, index: usize, of: impl Fn(Value) -> Content) -> Content {
    let operands = || op.operands.iter().map(|&value| of(value));
    match op.kind.hisa() {
        Some(HisaOp::Encode { values: Some(values) }) if is_zero(values) => Content::Zero,
        None | Some(HisaOp::Encode { .. } | HisaOp::Encrypt) => Content::Public,
        Some(HisaOp::MulScalar { value: 0.0, .. }) => Content::Zero,
        Some(HisaOp::Sub) if op.operands[0] == op.operands[1] => Content::Zero,
        Some(HisaOp::Mul | HisaOp::MulNoRelin | HisaOp::MulPlain) if operands().any(|x| x == Content::Zero) => {
            Content::Zero
        }
        Some(HisaOp::AddScalar { .. } | HisaOp::SubScalar { .. }) => of_sum(operands().chain([Content::Public])),
        Some(HisaOp::WeightedSum { weights, .. }) => {
            of_sum(operands().zip(weights).filter(|(_, weight)| **weight != 0.0).map(|(term, _)| term))
        }
        Some(HisaOp::Linear { terms, .. }) => {
            let own = terms.iter().filter(|term| term.output == index && !is_zero(&term.weights));
            of_sum(own.map(|term| of(op.operands[term.input])))
        }
        Some(HisaOp::Server { .. }) => Content::Masked,
        Some(_) => of_sum(operands()),
    }
}

/// A warning for each output of a verified module of which some ciphertext can be read without the key.
pub fn exposure_warnings(module: &Module) -> Result<Vec<String>> {
    if Stage::of(module) != Stage::Hisa {
        return Ok(Vec::new());
    }
    let mut contents = vec![Content::Masked; module.value_count()];
    for op in &module.ops {
        for (index, result) in op.results.iter().enumerate() {
            contents[result.index()] = content(op, index, |value| contents[value.index()]);
        }
    }
    let mut warnings = Vec::new();
    for output in Interface::of(module)?.without_guards().outputs {
        let exposed = output.values.iter().filter(|value| contents[value.index()] != Content::Masked).count();
        if exposed > 0 {
            let part = if exposed < output.values.len() { "part of " } else { "" };
            warnings.push(format!(
                "{part}output `{}` does not depend on any input, and so is not encrypted: anyone who sees a response can read it",
                output.name.escape_debug()
            ));
        }
    }
    Ok(warnings)
}
