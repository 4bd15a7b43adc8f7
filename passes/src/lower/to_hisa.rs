//! Lowers `ctensor` to unplaced `hisa`.

use chet_dialects::ctensor::{CipherOp, is_slotwise};
use chet_dialects::hisa::Ct;
use chet_dialects::tensor::TensorOp;
use chet_dialects::{Kind, Module, Noted, Op, Port, Stage, Type};
use chet_ir::{Loc, Result, Value, bail, ensure};

use super::emitter::Emitter;
use super::kernels::{Input, Job};
use super::polynomial::{self, Argument};
use crate::Context;
use crate::cost::Prices;
use crate::depth::Depths;
use crate::linear::Matrices;
use crate::precision::{Precision, notes_by_value};

/// The most that a layer's ciphertexts times its degree may be. The instructions grow with both.
const MAX_POLYNOMIAL_TERMS: usize = 1 << 22;

struct Lowering<'a> {
    module: &'a Module,
    matrices: Matrices<'a>,
    notes: Vec<Noted>,
    /// The ciphertexts of each computed tensor.
    values: Vec<Vec<Value>>,
}

pub(crate) fn run(module: &mut Module, context: &Context) -> Result<()> {
    match Stage::of(module) {
        Stage::Tensor => {
            bail!("lower-to-hisa needs a ctensor module"; help: "run --assign-layouts and --lower-to-ctensor first")
        }
        Stage::Hisa => return Ok(()),
        Stage::Cipher => {}
    }
    let (matrices, notes) = (Matrices::new(module)?, notes_by_value(module));
    let depths = Depths::guess(&matrices, &notes, &|value| matches!(module.ty(value), Type::Fused(_)));
    let ring = depths.ring(module.header.slots.unwrap_or(1) * module.header.lanes(), context);
    let mut lowering = Lowering { module, matrices, notes, values: vec![Vec::new(); module.value_count()] };
    let mut emitter = Emitter { module: module.blank(), slots: module.header.slots.unwrap_or(1), loc: Loc::default() };
    let packed = |value: Value, port: &Port| match module.ty(value) {
        Type::Cipher(packing) => Port { packing: Some(packing.clone()), gain: None, ..port.clone() },
        _ => port.clone(),
    };
    for (arg, port) in &module.args {
        let count = lowering.input(*arg).map_or(0, |input| input.layout.ciphertexts());
        lowering.values[arg.index()] =
            (0..count).map(|_| emitter.module.add_arg(Type::Ct(Ct::default()), Port::default())).collect();
        emitter.module.header.inputs.push(packed(*arg, port));
    }
    for op in &module.ops {
        if let Kind::Cipher(cipher) = &op.kind {
            emitter.loc = op.loc.clone();
            let (prices, start) = (ring.prices(depths.entering(op)), emitter.module.ops.len());
            let values =
                lowering.op(&mut emitter, op, cipher, prices).map_err(|error| module.error_at(&op.loc, error))?;
            emitter.note_bits(start, &values, op.notes.bits);
            if let Type::Cipher(packing) = module.ty(op.results[0]) {
                let is_linear = !is_slotwise(&cipher.op, op.operands.iter().map(|&value| module.ty(value)));
                emitter.note_tensor(start, &values, packing, is_linear.then_some(&cipher.schedule));
            }
            lowering.values[op.results[0].index()] = values;
        }
    }
    for (value, port) in &module.results {
        emitter.module.results.extend(lowering.values[value.index()].iter().map(|&value| (value, Port::default())));
        emitter.module.header.outputs.push(packed(*value, port));
    }
    *module = emitter.module;
    Ok(())
}

impl Lowering<'_> {
    fn input(&self, value: Value) -> Option<Input<'_>> {
        let Type::Cipher(cipher) = self.module.ty(value) else { return None };
        Some(Input { layout: &cipher.layout, values: &self.values[value.index()], notes: &self.notes[value.index()] })
    }

    fn op(&self, emitter: &mut Emitter, op: &Op, cipher: &CipherOp, prices: Prices) -> Result<Vec<Value>> {
        let Some(output) = self.input(op.results[0]).map(|result| result.layout) else { return Ok(Vec::new()) };
        let inputs = |values: &[Value]| values.iter().filter_map(|&value| self.input(value)).collect::<Vec<_>>();
        let operands = inputs(&op.operands);
        if is_slotwise(&cipher.op, op.operands.iter().map(|&value| self.module.ty(value))) {
            let junk = slotwise_junk(&cipher.op, operands.iter().map(|operand| operand.layout.junk));
            ensure!(output.junk || !junk, "{} leaves junk in this result's unused slots", op.kind; help: "add `junk` to its layout");
            return slotwise(emitter, op, &cipher.op, &operands);
        }
        if let (TensorOp::Reshape { .. } | TensorOp::Identity, [x]) = (&cipher.op, &operands[..])
            && x.layout.places_like(output)
            && x.layout.junk <= output.junk
        {
            return Ok(x.values.to_vec());
        }
        let matrix = self.matrices.matrix(op, &|value| matches!(self.module.ty(value), Type::Fused(_)))?;
        let inputs = inputs(&matrix.inputs);
        let loudest =
            inputs.iter().map(|input| Precision::of(&op.notes, input.notes)).max_by(|a, b| a.rms.total_cmp(&b.rms));
        let (precision, result_precision) = (loudest.unwrap_or_default(), Precision::of(&op.notes, &op.notes));
        Job { matrix: &matrix, inputs, output, precision, result_precision, prices }.lower(emitter, &cipher.schedule)
    }
}

/// Whether an op that works slot by slot leaves junk, given whether each operand has some.
pub(crate) fn slotwise_junk(op: &TensorOp, mut operands: impl Iterator<Item = bool>) -> bool {
    matches!(op, TensorOp::Chebyshev { .. }) || polynomial::degree(op) > 2 || operands.all(|junk| junk)
}

fn slotwise(emitter: &mut Emitter, op: &Op, kind: &TensorOp, operands: &[Input<'_>]) -> Result<Vec<Value>> {
    let x = operands[0];
    if let [_, y] = operands {
        return x.values.iter().zip(y.values).map(|(&a, &b)| emitter.mul(a, b, op.notes.bits)).collect();
    }
    let (count, degree) = (x.values.len(), polynomial::degree(kind));
    ensure!(count * degree <= MAX_POLYNOMIAL_TERMS, "a polynomial of degree {degree} on {count} ciphertexts is past the limit of 2^22 terms";
        help: "use more slots, or a lower degree");
    let lower = |(&value, used): (&Value, Vec<u32>)| {
        polynomial::lower(emitter, kind, Argument { value, used: &used, notes: [x.notes, &op.notes] })
    };
    x.values.iter().zip(x.used_slots(&x.layout.copy_offsets())).map(lower).collect()
}
