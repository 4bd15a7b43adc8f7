//! The rules for a `hisa` module as a whole: its keys, and the lives of its values.

use chet_ir::{Diagnostic, Result, Value, bail, ensure};

use super::{HisaOp, KeyTable, KeyUse, key_uses};
use crate::{Kind, Module, Op};

/// The fingerprint of the program that a verified module stands for, if it is a client file.
pub fn served_program(module: &Module) -> Option<&str> {
    if let HisaOp::Server { program } = module.ops.first()?.kind.hisa()? { Some(program) } else { None }
}

/// The value whose life an op ends.
pub fn consumed(op: &Op) -> Option<Value> {
    matches!(op.kind, Kind::Assign(_) | Kind::Hisa(HisaOp::Free)).then(|| op.operands[0])
}

pub(crate) struct Audit {
    /// The keys, once they are listed.
    listed: Option<KeyTable>,
    /// By value.
    dead: Vec<bool>,
}

impl Audit {
    pub fn new(module: &Module) -> Self {
        let listed = module.header.keys.is_some().then(|| KeyTable::of(module));
        Self { listed, dead: vec![false; module.value_count()] }
    }

    pub fn op(&mut self, module: &Module, op: &Op) -> Result<()> {
        let is_server = matches!(op.kind, Kind::Hisa(HisaOp::Server { .. }));
        ensure!(!is_server || module.ops.len() == 1, "hisa.server must be the only op of its module");
        op.operands.iter().try_for_each(|&value| self.check_alive(module, value))?;
        consumed(op).into_iter().for_each(|value| self.dead[value.index()] = true);
        self.check_keys(module, op)
    }

    pub fn finish(self, module: &Module) -> Result<()> {
        let check = |value| self.check_alive(module, value).map_err(|error| module.error_at_value(value, error));
        module.results.iter().try_for_each(|&(value, _)| check(value))
    }

    fn check_alive(&self, module: &Module, value: Value) -> Result<()> {
        let ender = || module.ops.iter().find(|op| consumed(op) == Some(value));
        let Some(Op { kind, .. }) = self.dead[value.index()].then(ender).flatten() else { return Ok(()) };
        bail!("{} is used after {kind} has ended its life", module.name(value);
            help: "use it earlier, or take a hisa.copy first")
    }

    fn check_keys(&self, module: &Module, op: &Op) -> Result<()> {
        let Some(listed) = &self.listed else { return Ok(()) };
        let (needed, level) = key_uses(module, op);
        if listed.tier_for(&needed, level).is_some() {
            return Ok(());
        }
        let lacking = match needed.iter().find(|&&key| listed.reach(&[key]) < Some(level)) {
            None => "no one tier with all the keys of this op".into(),
            Some(KeyUse::Relin) => "no key for relinearisation".into(),
            Some(KeyUse::Rotation(step)) => format!("no key for a left rotation by {step}"),
        };
        let error = Diagnostic::new(format!("`keys` has {lacking} at level {level}"));
        Err(error.help("list it, or leave `keys` out and run --select-rotation-keys"))
    }
}
