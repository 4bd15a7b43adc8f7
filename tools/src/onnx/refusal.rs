//! Why nodes cannot be imported, gathered into one error.

use std::collections::HashSet;

use chet_ir::{Diagnostic, Result};

use super::proto::NodeProto;
use crate::data::quoted;

/// The nodes that an error lists one by one. No real model has more, and the rest are counted.
const MAX_LISTED: usize = 1000;

#[derive(Default)]
pub(super) struct Refusals {
    seen: HashSet<String>,
    entries: Vec<(String, Diagnostic)>,
}

impl Refusals {
    pub fn add(&mut self, title: &str, why: Diagnostic) {
        if self.seen.insert(title.into()) && self.entries.len() < MAX_LISTED {
            self.entries.push((title.into(), why));
        }
    }

    /// Fails if any node was refused. Nodes that are refused for one reason share a line.
    pub fn check(&self) -> Result<()> {
        let mut groups: Vec<(Vec<&str>, &Diagnostic)> = Vec::new();
        for (title, why) in &self.entries {
            match groups
                .iter_mut()
                .find(|(_, other)| (other.message(), other.advice()) == (why.message(), why.advice()))
            {
                Some((titles, _)) => titles.push(title),
                None => groups.push((vec![title], why)),
            }
        }
        let advice = |why: &Diagnostic| why.advice().unwrap_or("check the model with onnx.checker").to_owned();
        match &self.entries[..] {
            [] => Ok(()),
            [(title, why)] => Err(Diagnostic::new(format!("cannot import {title}: {}", why.message()))
                .help(format!("{}; see docs/reference/models.md", advice(why)))),
            _ => {
                let mut error = Diagnostic::new(format!("cannot import {} parts of the model", self.seen.len()));
                for (titles, why) in groups {
                    error = error.note(format!("{}: {}; {}", titles.join(", "), why.message(), advice(why)));
                }
                if self.seen.len() > MAX_LISTED {
                    error = error.note(format!("and {} more", self.seen.len() - MAX_LISTED));
                }
                Err(error.help("docs/reference/models.md lists what is supported"))
            }
        }
    }
}

/// For a choice, such as an argmax or a comparison, whose result goes on to a layer with weights.
pub(super) fn not_final() -> Diagnostic {
    Diagnostic::new("it can only be a model's last step, which the decryptor takes, but its result is used further")
        .help("end the model at this node, or retrain with a continuous function in its place")
}

/// For a cast of encrypted values to a type that may not hold them.
pub(super) fn rounds() -> Diagnostic {
    Diagnostic::new("it would round or wrap encrypted values")
        .help("keep the model in floats, and round after decryption")
}

/// For minus infinity, anywhere but in the mask of a softmax.
pub(super) fn infinite() -> Diagnostic {
    Diagnostic::new("it computes with minus infinity, which only the mask of a softmax may hold")
        .help("use a finite number")
}

/// For an op that has no encrypted form.
pub(super) fn unsupported(node: &NodeProto<'_>) -> Diagnostic {
    const UNSUPPORTED: &str = "it is not supported";
    let (why, help) = match node.op_type {
        _ if !matches!(node.domain, "" | "ai.onnx.ml") => {
            return Diagnostic::new(format!("it is from the domain {}, not from ONNX's own", quoted(node.domain)))
                .help(
                    "export without custom or fused ops, and expand functions with onnx.inliner.inline_local_functions",
                );
        }
        "LpPool" => (UNSUPPORTED, "write it with Abs, Pow, AveragePool and Mul"),
        "GlobalLpPool" => (UNSUPPORTED, "write it with ReduceL1 or ReduceL2, or with Abs, Pow and ReduceSum"),
        "MaxUnpool" => ("it places values by encrypted indices", "retrain with Resize or ConvTranspose"),
        "LRN" => (UNSUPPORTED, "write it with Mul, Pad, AveragePool, Add, Pow and Div"),
        "Tan" => (UNSUPPORTED, "write it as Sin divided by Cos, or apply it before encryption or after decryption"),
        "Hardmax" => ("it compares encrypted values", "end the model in ArgMax, which the decryptor takes"),
        "Floor" | "Ceil" | "Round" | "Mod" | "NonZero" | "NonMaxSuppression" => (
            "it compares or rounds encrypted values",
            "do it before encryption or after decryption, or retrain with a continuous function",
        ),
        "Loop" | "Scan" => ("it is a loop", "unroll it for a fixed length before export"),
        "QuantizeLinear"
        | "DequantizeLinear"
        | "DynamicQuantizeLinear"
        | "QLinearConv"
        | "QLinearMatMul"
        | "ConvInteger"
        | "MatMulInteger" => ("it rounds encrypted values", "export the model before quantization"),
        "TreeEnsemble" | "TreeEnsembleClassifier" | "TreeEnsembleRegressor" => {
            ("trees are not supported", "train a linear model or a small neural network")
        }
        "CategoryMapper" | "DictVectorizer" | "TfIdfVectorizer" => {
            ("it looks up encrypted values", "encode the features before encryption")
        }
        "Einsum" => (UNSUPPORTED, "write it with MatMul, Mul and ReduceSum"),
        _ => (UNSUPPORTED, "rewrite the layer with supported ops"),
    };
    Diagnostic::new(why).help(help)
}
