//! The rules that concern more than one op, checked in the verifier's one sweep over a module.

use chet_ir::{Result, ensure};

use crate::tensor::{Demand, TensorOp};
use crate::{Chet, Kind, Module, Notes, Op, Stage, hisa, interface};

/// What the verifier remembers of the ops that it has passed.
pub struct Audit {
    stage: Stage,
    demand: Demand,
    instructions: Option<hisa::Audit>,
}

impl chet_ir::Audit<Chet> for Audit {
    fn start(module: &Module) -> Result<Self> {
        // Checking a layout can take time in proportion to its tensor, so this comes first.
        let (demand, stage) = (Demand::of_arguments(module)?, Stage::of(module));
        interface::verify_inputs(module)?;
        Ok(Self { stage, demand, instructions: (stage == Stage::Hisa).then(|| hisa::Audit::new(module)) })
    }

    fn op(&mut self, module: &Module, op: &Op) -> Result<()> {
        let stage = self.stage;
        let own = match &op.kind {
            Kind::Tensor(TensorOp::Constant { .. }) => stage,
            Kind::Tensor(_) => Stage::Tensor,
            Kind::Cipher(_) => Stage::Cipher,
            Kind::Hisa(_) | Kind::Assign(_) => Stage::Hisa,
        };
        ensure!(own == stage, "{} cannot stand in a {stage} module", op.kind;
            help: "a module keeps to the dialect of its arguments, apart from tensor.constant");
        self.demand.add(module, op)?;
        interface::check_packing(module, op.notes.packing.as_ref())?;
        let Notes { bits, weight_bits, gain, rms, .. } = *op.notes;
        interface::check_notes(&[bits, weight_bits], &[gain, rms])?;
        self.instructions.as_mut().map_or(Ok(()), |instructions| instructions.op(module, op))
    }

    fn finish(self, module: &Module) -> Result<()> {
        interface::verify_outputs(module)?;
        self.instructions.map_or(Ok(()), |instructions| instructions.finish(module))
    }
}
