//! Why nodes cannot be imported, gathered into one error.

use std::collections::HashSet;

use chet_ir::{Diagnostic, Result};

use super::proto::NodeProto;
use crate::data::quoted;

/// The reasons that an error gives, and the nodes that it names for each. The rest are counted.
const MAX_REASONS: usize = 12;
const MAX_TITLES: usize = 4;

#[derive(Default)]
pub(super) struct Refusals {
    seen: HashSet<String>,
    /// Each reason, after the nodes that are refused for it.
    reasons: Vec<(Vec<String>, Diagnostic)>,
}

fn advice(why: &Diagnostic) -> &str {
    why.advice().unwrap_or("check the model with onnx.checker")
}

impl Refusals {
    pub fn add(&mut self, title: &str, why: Diagnostic) {
        if !self.seen.insert(title.into()) {
            return;
        }
        let is_same = |other: &Diagnostic| other.message() == why.message() && other.advice() == why.advice();
        match self.reasons.iter().position(|(_, other)| is_same(other)) {
            Some(at) => self.reasons[at].0.push(title.into()),
            None if self.reasons.len() < MAX_REASONS => self.reasons.push((vec![title.into()], why)),
            None => {}
        }
    }

    pub fn is_empty(&self) -> bool {
        self.seen.is_empty()
    }

    /// Fails if any node was refused. Nodes that are refused for one reason share a line.
    pub fn check(&self) -> Result<()> {
        let Some((titles, why)) = self.reasons.first() else { return Ok(()) };
        if self.seen.len() == 1 {
            return Err(Diagnostic::new(format!("cannot import {}: {}", titles[0], why.message()))
                .help(format!("{}; see docs/reference/models.md", advice(why))));
        }
        let mut error = Diagnostic::new(format!("cannot import {} parts of the model", self.seen.len()));
        let mut left = self.seen.len();
        for (titles, why) in &self.reasons {
            let mut named = titles[..titles.len().min(MAX_TITLES)].join(", ");
            if titles.len() > MAX_TITLES {
                named += &format!(" and {} more", titles.len() - MAX_TITLES);
            }
            error = error.note(format!("{named}: {}; {}", why.message(), advice(why)));
            left -= titles.len();
        }
        if left > 0 {
            error = error.note(format!("and {left} more, for other reasons"));
        }
        Err(error.help("docs/reference/models.md lists what is supported"))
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
                .help("export without custom or fused ops");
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
        "Scan" => ("it is a loop", "unroll it for a fixed length before export"),
        "CategoryMapper" | "DictVectorizer" | "TfIdfVectorizer" => {
            ("it looks up encrypted values", "encode the features before encryption")
        }
        _ => (UNSUPPORTED, "rewrite the layer with supported ops"),
    };
    Diagnostic::new(why).help(help)
}
