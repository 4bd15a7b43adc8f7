//! Tries a choice out on a copy of the module.

use chet_dialects::Module;
use chet_ir::{ErrorKind, Result};

use crate::context::Context;
use crate::generic::{cse, dce};
use crate::hisa::relin;
use crate::lower::{to_ctensor, to_hisa};

/// The instructions that a `tensor` module with layouts will have when its precision is searched.
pub(super) fn lower(mut module: Module, context: &Context) -> Result<Module> {
    to_ctensor::lower(&mut module)?;
    to_hisa::lower(&mut module, context)?;
    cse::merge_equal_ops(&mut module);
    dce::remove_dead_ops(&mut module);
    relin::relinearize_late(&mut module)?;
    Ok(module)
}

/// The outcome of an option that the planner can do without. If it has failed, the user is told why.
pub(super) fn or_notice<T>(outcome: Result<T>, consequence: &str, context: &Context) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() != ErrorKind::Cancelled => {
            context.notice(format!("{consequence}: {}", error.message()));
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}
