//! The format version that a module is written as: the oldest that can hold it.
//!
//! The vocabulary of version 1 is frozen here. An op, an attribute or a word that is not in it makes a module version
//! 2 with no more said. Only a new meaning for old words needs a line in [`has_new_meaning`].

use chet_ir::{Attr, Attrs, Dialect, Record};

use crate::tensor::TensorOp;
use crate::{Chet, Kind, Module, Op, Port, Type};

type Names = &'static [&'static str];

const HEADER: Names = &["slots", "batch", "layout", "params", "keys", "inputs", "outputs"];
const PORT: Names =
    &["name", "packing", "range", "tolerance", "approximation_error", "finish", "guard", "gain", "bits", "probes"];
const NOTES: Names = &["range", "gain", "rms", "bits", "weight_bits", "packing", "parts", "schedule"];
const SCHEDULE: Names = &["kernel", "fold"];

/// The attributes that version 1 knows on a `tensor` op, or `None` if it lacks the op.
fn tensor_attributes(op: &str) -> Option<Names> {
    Some(match op {
        "identity" | "matmul" | "add" | "sub" | "mul" => &[],
        "constant" => &["value"],
        "conv" => &["strides", "pads", "dilations", "groups"],
        "conv_transpose" => &["strides", "pads", "dilations", "output_padding", "groups"],
        "avg_pool" => &["window", "strides", "pads", "dilations", "ceil_mode", "count_include_pad"],
        "batch_norm" => &["epsilon"],
        "poly" => &["coefficients"],
        "chebyshev" => &["coefficients", "domain"],
        "activation" => &["function", "alpha", "beta"],
        "reshape" | "broadcast" => &["shape"],
        "transpose" => &["permutation"],
        "concat" => &["axis"],
        "gather" => &["axis", "indices"],
        "pad" => &["pads", "value"],
        "sum" => &["axes"],
        _ => return None,
    })
}

/// As [`tensor_attributes`], for an instruction.
fn hisa_attributes(op: &str) -> Option<Names> {
    Some(match op {
        "encrypt" | "decrypt" | "copy" | "free" | "decode" | "relinearize" | "bootstrap" => &[],
        "add" | "add_plain" | "sub" | "sub_plain" | "mul" | "mul_plain" | "mul_no_relin" => &[],
        "encode" => &["values"],
        "rot_left" | "rot_right" | "rot_many" | "div_scalar" => &["by"],
        "add_scalar" | "sub_scalar" => &["value"],
        "mul_scalar" => &["value", "scale"],
        "max_scalar_div" => &["bound"],
        "rescale" => &["count"],
        "drop_level" => &["to"],
        "weighted_sum" => &["weights", "scale"],
        "linear" => &["outputs", "scale", "terms"],
        "server" => &["program"],
        _ => return None,
    })
}

/// The fields, or the words, that version 1 knows inside an attribute.
fn contents(attribute: &str) -> Names {
    match attribute {
        "inputs" | "outputs" => PORT,
        "schedule" => SCHEDULE,
        "params" => &["ring", "log_n", "security", "primes", "special", "digits", "modulus_bits"],
        "keys" => &["rotations", "levels", "relin"],
        "finish" => &["op", "axis", "shape", "labels"],
        "terms" => &["output", "giant", "input", "baby", "weights"],
        "ring" => &["real", "complex"],
        "kernel" => &["diagonal", "shift", "reduce", "replicate"],
        "op" => &["softmax", "log_softmax", "argmax", "argmax_last"],
        "guard" | "ceil_mode" | "count_include_pad" => &["true", "false"],
        "function" => &[
            "sigmoid",
            "tanh",
            "silu",
            "gelu",
            "gelu_tanh",
            "softplus",
            "softsign",
            "mish",
            "exp",
            "erf",
            "elu",
            "celu",
            "selu",
            "relu",
            "leaky_relu",
            "hard_sigmoid",
            "hard_swish",
            "clip",
            "abs",
            "sin",
            "cos",
        ],
        _ => &[],
    }
}

/// Whether an op is spelled as in version 1, but means what that version refuses.
fn has_new_meaning(module: &Module, op: &Op) -> bool {
    let is_secret = |operand: usize| !matches!(module.ty(op.operands[operand]), Type::Public(_));
    match op.kind.tensor() {
        Some(TensorOp::MatMul) => is_secret(0) && is_secret(1),
        Some(TensorOp::Conv { .. }) => (1..op.operands.len()).any(is_secret),
        _ => false,
    }
}

fn is_old_value(attr: &Attr, known: Names) -> bool {
    match attr {
        Attr::Word(word) => known.contains(&word.as_str()),
        Attr::List(items) => items.iter().all(|item| is_old_value(item, known)),
        Attr::Dict(attrs) => are_old(attrs, &[known]),
        _ => true,
    }
}

fn are_old(attrs: &Attrs, known: &[Names]) -> bool {
    attrs
        .iter()
        .all(|(name, attr)| known.iter().any(|names| names.contains(&name)) && is_old_value(attr, contents(name)))
}

fn is_old_record(record: &impl Record, known: Names) -> bool {
    let mut attrs = Attrs::default();
    record.put(&mut attrs);
    are_old(&attrs, &[known])
}

fn is_old_op(module: &Module, op: &Op) -> bool {
    let known = match &op.kind {
        Kind::Tensor(_) | Kind::Cipher(_) => tensor_attributes(Chet::op_info(&op.kind).name),
        Kind::Hisa(instruction) | Kind::Assign(instruction) => hisa_attributes(instruction.info().name),
    };
    let mut attrs = Attrs::default();
    Chet::write_op(&op.kind, &mut attrs);
    known.is_some_and(|known| are_old(&attrs, &[known, SCHEDULE]))
        && is_old_record(&*op.notes, NOTES)
        && !has_new_meaning(module, op)
}

pub(crate) fn oldest_version(module: &Module) -> i64 {
    let values = module.args.iter().chain(&module.results).map(|(_, port)| port);
    // Version 1 knows a softmax and an argmax, but no list of them.
    let has_one_step = |port: &Port| port.finish.as_ref().is_none_or(|finish| finish.steps.len() == 1);
    let is_old = is_old_record(&module.header, HEADER)
        && values.chain(&module.header.outputs).all(has_one_step)
        && module.args.iter().chain(&module.results).all(|(_, port)| is_old_record(port, PORT))
        && module.ops.iter().all(|op| is_old_op(module, op));
    if is_old { 1 } else { 2 }
}

#[cfg(test)]
mod tests {
    use chet_ir::{record, words};

    use super::*;

    words! {
        enum Step {
            Softmax = "softmax",
            Later = "later",
        }
    }

    record! {
        struct LaterFinish {
            op: Step,
            later: usize = 0,
        }
    }

    record! {
        struct LaterPort {
            finish: LaterFinish,
            axis: usize = 0,
        }
    }

    #[test]
    fn a_new_word_or_field_at_any_depth_is_not_version_1() {
        let is_old = |op, later, axis| is_old_record(&LaterPort { finish: LaterFinish { op, later }, axis }, PORT);
        assert!(is_old(Step::Softmax, 0, 0));
        assert!(!is_old(Step::Later, 0, 0));
        assert!(!is_old(Step::Softmax, 1, 0));
        assert!(!is_old(Step::Softmax, 0, 1), "`axis` is known, but not on a port");
    }
}
