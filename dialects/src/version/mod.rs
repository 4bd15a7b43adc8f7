//! The format version that a module is written as: the oldest that can hold it.
//!
//! The [`vocabulary`] of each released version is frozen. An op, an attribute or a word that is in none of them gives a
//! module the newest version with no more said. Only a new meaning for old words, or a new kind of value for an old
//! attribute, needs a line in [`of_meaning`].

mod vocabulary;

use chet_ir::{Attr, Attrs, Dialect, FORMAT_VERSION, Record};
use vocabulary::{HEADER, INSTRUCTIONS, NOTES, Names, PORT, SCHEDULE, TENSOR_OPS};

use crate::tensor::TensorOp;
use crate::{Chet, Kind, Module, Op, Port, Type};

const FIRST: i64 = 1;

fn newest(versions: impl IntoIterator<Item = i64>) -> i64 {
    versions.into_iter().max().unwrap_or(FIRST)
}

/// The version that added a name.
fn of_name(name: &str, known: Names) -> i64 {
    let added = (FIRST..).zip(known).find(|(_, names)| names.split(' ').any(|known| known == name));
    added.map_or(FORMAT_VERSION, |(version, _)| version)
}

fn of_value(attribute: &str, value: &Attr, known: Names) -> i64 {
    match value {
        Attr::Word(word) => of_name(word, known),
        Attr::List(items) => newest(items.iter().map(|item| of_value(attribute, item, known))),
        Attr::Dict(attrs) => of_attributes(attribute, attrs, &[known]),
        _ => FIRST,
    }
}

/// `owner` is the attribute that holds these, or is empty. Each name may be from any of the `known` lists.
fn of_attributes(owner: &str, attrs: &Attrs, known: &[Names]) -> i64 {
    newest(attrs.iter().map(|(name, value)| {
        let added = known.iter().map(|&names| of_name(name, names)).fold(FORMAT_VERSION, i64::min);
        added.max(of_value(name, value, vocabulary::contents(owner, name)))
    }))
}

fn of_record(record: &impl Record, known: Names) -> i64 {
    let mut attrs = Attrs::default();
    record.put(&mut attrs);
    of_attributes("", &attrs, &[known])
}

/// For an op that is spelled as in an older version, which would refuse or misread it: the version that means it so.
fn of_meaning(module: &Module, op: &Op) -> i64 {
    let is_secret = |operand: usize| !matches!(module.ty(op.operands[operand]), Type::Public(_));
    match op.kind.tensor() {
        Some(TensorOp::MatMul) if is_secret(0) && is_secret(1) => 2,
        Some(TensorOp::Conv { .. }) if (1..op.operands.len()).any(is_secret) => 2,
        Some(TensorOp::Softmax { .. }) if op.operands.len() > 2 || (1..op.operands.len()).any(is_secret) => 3,
        _ => FIRST,
    }
}

fn of_op(module: &Module, op: &Op) -> i64 {
    let name = Chet::op_info(&op.kind).name;
    let (ops, attributes) = match &op.kind {
        Kind::Tensor(_) | Kind::Cipher(_) => (TENSOR_OPS, vocabulary::tensor_attributes(name)),
        Kind::Hisa(_) | Kind::Assign(_) => (INSTRUCTIONS, vocabulary::hisa_attributes(name)),
    };
    let mut attrs = Attrs::default();
    Chet::write_op(&op.kind, &mut attrs);
    newest([
        of_name(name, ops),
        of_attributes("", &attrs, &[attributes, SCHEDULE]),
        of_record(&*op.notes, NOTES),
        of_meaning(module, op),
    ])
}

/// Version 1 knows a softmax and an argmax, but no list of them.
fn of_steps(port: &Port) -> i64 {
    if port.finish.as_ref().is_some_and(|finish| finish.steps.len() > 1) { 2 } else { FIRST }
}

pub(crate) fn oldest_version(module: &Module) -> i64 {
    let ports = || module.args.iter().chain(&module.results).map(|(_, port)| port);
    newest([
        of_record(&module.header, HEADER),
        newest(ports().map(|port| of_record(port, PORT))),
        newest(ports().chain(&module.header.outputs).map(of_steps)),
        newest(module.ops.iter().map(|op| of_op(module, op))),
    ])
}

#[cfg(test)]
mod tests {
    use chet_ir::{record, words};

    use super::*;

    words! {
        enum Step {
            Softmax = "softmax",
            Sign = "sign",
            Later = "later",
        }
    }

    record! {
        struct LaterFinish {
            op: Step,
            count: usize = 0,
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
    fn a_word_or_field_at_any_depth_takes_the_version_that_added_it() {
        let version =
            |op, count, later, axis| of_record(&LaterPort { finish: LaterFinish { op, count, later }, axis }, PORT);
        assert_eq!(version(Step::Softmax, 0, 0, 0), 1);
        assert_eq!(version(Step::Sign, 0, 0, 0), 2);
        assert_eq!(version(Step::Softmax, 1, 0, 0), 2);
        assert_eq!(version(Step::Later, 0, 0, 0), 3);
        assert_eq!(version(Step::Sign, 1, 1, 0), 3);
        assert_eq!(version(Step::Softmax, 0, 0, 1), 3, "`axis` is known, but not on a port");
    }

    #[test]
    fn an_op_takes_the_version_that_added_it() {
        assert_eq!(["conv", "max_pool", "later", "max_"].map(|op| of_name(op, TENSOR_OPS)), [1, 2, 3, 3]);
    }
}
