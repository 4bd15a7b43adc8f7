//! What the searches for layouts work from, and what they give.

use chet_dialects::ctensor::Layout;
use chet_dialects::hisa::MAX_SLOTS;
use chet_dialects::tensor::Comparisons;
use chet_dialects::{KeptInput, Module, Noted, Op};
use chet_ir::{Result, Value};

use super::fusion::Roles;
use crate::kernels::Choice;
use crate::linear::Matrices;
use crate::model::depth::Depths;
use crate::model::estimate::Layers;
use crate::model::noise::notes_by_value;

/// Padding and copies can put this many slots to use for each entry of the largest matrix.
const SLOTS_PER_ENTRY: f64 = 4.0;

/// By value: its choice. Fused values and constants have none.
pub(crate) type Assignment = Vec<Option<Choice>>;

pub(crate) struct Problem<'a> {
    pub module: &'a Module,
    pub matrices: Matrices<'a>,
    pub(super) roles: &'a Roles,
    /// For each argument, if the client has its layouts already.
    pub kept_inputs: &'a [KeptInput],
    notes: Vec<Noted>,
    /// The estimate before kernels are chosen.
    pub depths: Depths,
}

impl<'a> Problem<'a> {
    pub fn new(module: &'a Module, roles: &'a Roles) -> Result<Self> {
        let matrices = Matrices::new(module)?;
        let notes = notes_by_value(module);
        let depths = Layers::new(module, &matrices.constants, &notes).guess(&|value| roles.fused[value.index()]);
        Ok(Self { module, matrices, roles, kept_inputs: &[], notes, depths })
    }

    /// The estimate with the kernels of an assignment.
    pub fn depths_under(&self, assignment: &Assignment) -> Depths {
        let products = |value: Value| assignment[value.index()].as_ref().map_or(0, |choice| choice.products);
        Layers::new(self.module, &self.matrices.constants, &self.notes).depths(&products)
    }

    /// The layout in which the client packs an argument, if that is fixed.
    pub fn given_layout(&self, arg: Value) -> Option<Layout> {
        let mut given = self.module.args.iter().zip(self.kept_inputs);
        given.find(|((value, _), _)| *value == arg).map(|(_, input)| Layout::clone(&input.packing.layout))
    }

    pub fn fused(&self, value: Value) -> bool {
        self.roles.fused[value.index()]
    }

    /// The ops whose results are computed under encryption.
    pub fn computed(&self) -> impl Iterator<Item = &Op> {
        self.module.ops.iter().filter(|op| self.module.ty(op.results[0]).is_secret() && !self.fused(op.results[0]))
    }

    /// The slots that hold any computed tensor in one ciphertext, if each of its axes is padded to a power of two.
    pub fn filled_slots(&self) -> usize {
        let padded = |op: &Op| {
            let sizes = self.module.ty(op.results[0]).shape().iter().map(|size| size.next_power_of_two());
            sizes.fold(1, usize::saturating_mul)
        };
        self.computed().map(padded).max().unwrap_or(1)
    }

    /// More slots than this would stay empty.
    pub fn useful_slots(&self) -> usize {
        let entries = self.module.ops.iter().map(|op| {
            if let Some(comparisons) = op.kind.tensor().and_then(Comparisons::of) {
                return (comparisons.all_tests().count() * comparisons.float.block()) as f64;
            }
            self.module.ty(op.results[0]).elements() as f64 * self.matrices.map(op).map_or(1.0, |map| map.row_length())
        });
        let largest = entries
            .chain(self.module.args.iter().map(|(arg, _)| self.module.ty(*arg).elements() as f64))
            .fold(1.0, f64::max);
        ((SLOTS_PER_ENTRY * largest).min(MAX_SLOTS as f64) as usize).next_power_of_two()
    }
}
