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
                .help(format!("{}; see docs/models.md", advice(why)))),
            _ => {
                let mut error = Diagnostic::new(format!("cannot import {} parts of the model", self.seen.len()));
                for (titles, why) in groups {
                    error = error.note(format!("{}: {}; {}", titles.join(", "), why.message(), advice(why)));
                }
                if self.seen.len() > MAX_LISTED {
                    error = error.note(format!("and {} more", self.seen.len() - MAX_LISTED));
                }
                Err(error.help("docs/models.md lists what is supported"))
            }
        }
    }
}

/// For a softmax or an argmax whose result the model goes on to use.
pub(super) fn not_final() -> Diagnostic {
    Diagnostic::new("it can only be a model's last step, which the decryptor takes, but its result is used further")
        .help("end the model at this node, or retrain with a polynomial in its place")
}

/// For an op that has no encrypted form.
pub(super) fn unsupported(node: &NodeProto<'_>) -> Diagnostic {
    const NO_POLYNOMIAL: &str = "it has no polynomial form";
    let (why, help) = match node.op_type {
        _ if !matches!(node.domain, "" | "ai.onnx.ml") => {
            return Diagnostic::new(format!("it is from the domain {}, not from ONNX's own", quoted(node.domain)))
                .help(
                    "export without custom or fused ops, and expand functions with onnx.inliner.inline_local_functions",
                );
        }
        "MaxPool" | "LpPool" | "MaxUnpool" => (NO_POLYNOMIAL, "retrain with AveragePool"),
        "GlobalMaxPool" | "GlobalLpPool" | "ReduceMax" | "ReduceMin" => (NO_POLYNOMIAL, "retrain with an average"),
        "LayerNormalization"
        | "InstanceNormalization"
        | "GroupNormalization"
        | "RMSNormalization"
        | "LRN"
        | "LpNormalization"
        | "MeanVarianceNormalization" => ("it divides by an encrypted value", "retrain with BatchNormalization"),
        "Sqrt" | "Log" | "Reciprocal" | "Tan" | "ReduceL2" | "ReduceLogSum" | "ReduceLogSumExp" => {
            (NO_POLYNOMIAL, "apply it before encryption or after decryption, or retrain without it")
        }
        "Equal" | "Less" | "LessOrEqual" | "Greater" | "GreaterOrEqual" | "Not" | "And" | "Or" | "Xor" | "Sign"
        | "Floor" | "Ceil" | "Round" | "Mod" | "TopK" | "Hardmax" | "NonZero" | "IsNaN" | "IsInf" | "Binarizer"
        | "ThresholdedRelu" | "Shrink" | "NonMaxSuppression" => (
            "it compares or rounds encrypted values",
            "do it before encryption or after decryption, or retrain with a smooth function",
        ),
        "LSTM" | "GRU" | "RNN" | "Loop" | "Scan" => ("it is a loop", "unroll it for a fixed length before export"),
        "QuantizeLinear"
        | "DequantizeLinear"
        | "DynamicQuantizeLinear"
        | "QLinearConv"
        | "QLinearMatMul"
        | "ConvInteger"
        | "MatMulInteger" => ("it rounds encrypted values", "export the model before quantization"),
        "TreeEnsemble" | "TreeEnsembleClassifier" | "TreeEnsembleRegressor" | "SVMClassifier" | "SVMRegressor" => {
            ("trees and kernel machines are not supported", "train a linear model or a small neural network")
        }
        "OneHot" | "OneHotEncoder" | "LabelEncoder" | "CategoryMapper" | "DictVectorizer" | "TfIdfVectorizer" => {
            ("it looks up encrypted values", "encode the features before encryption")
        }
        "Einsum" => ("it is not supported", "write it with MatMul, Mul and ReduceSum"),
        _ => ("it is not supported", "rewrite the layer with supported ops"),
    };
    Diagnostic::new(why).help(help)
}
