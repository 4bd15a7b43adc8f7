//! Lowers `ctensor` to unplaced `hisa`.

use chet_dialects::ctensor::{CipherOp, Layout};
use chet_dialects::hisa::Ct;
use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Kind, Module, Noted, Op, Port, RingPlan, Stage, Type};
use chet_ir::{Loc, Result, Value, bail, ensure};

use super::guards::{self, Guard};
use crate::context::{Context, Pass};
use crate::kernels::matmul::{self, Space};
use crate::kernels::{Emitter, Input, Job, compare, emit_linear, polynomial, product};
use crate::linear::Matrices;
use crate::model::cost::Prices;
use crate::model::estimate::Layers;
use crate::model::noise::{Precision, budget, notes_by_value};

pub(crate) const PASS: Pass = Pass {
    name: "lower-to-hisa",
    doc: "Lowers ctensor to hisa, through each op's kernel. All guards become one result. There are no levels or \
          scales yet.",
    options: &["security", "bootstrap"],
    run: lower,
};

struct Lowering<'a> {
    module: &'a Module,
    matrices: Matrices<'a>,
    notes: Vec<Noted>,
    /// The ciphertexts of each computed tensor.
    values: Vec<Vec<Value>>,
}

pub(crate) fn lower(module: &mut Module, context: &Context) -> Result<()> {
    match Stage::of(module) {
        Stage::Tensor => {
            bail!("lower-to-hisa needs a ctensor module"; help: "run --assign-layouts and --lower-to-ctensor first")
        }
        Stage::Hisa => return Ok(()),
        Stage::Cipher => {}
    }
    let planned = module.header.plan.ring.take();
    let matrices = Matrices::new(module)?;
    let notes = notes_by_value(module);
    let slots = module.header.slots.unwrap_or(1);
    let is_fused = |value: Value| matches!(module.ty(value), Type::Fused(_));
    let depths = Layers::new(module, &matrices.constants, &notes).guess(&is_fused);
    let ring = planned.unwrap_or_else(|| {
        let width = module.header.width();
        let deep = context.deep_ring(&depths, width);
        let log_n = deep.unwrap_or_else(|| depths.least_log_n(width, 1.0, context.security()));
        RingPlan { log_n, bootstraps: deep.is_some() }
    });
    let params = context.likely_params(&depths, ring);
    let mut lowering = Lowering { module, matrices, notes, values: vec![Vec::new(); module.value_count()] };
    let mut emitter = Emitter { module: module.blank(), slots, loc: Loc::default() };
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
            let prices = params.prices(depths.entering(op));
            let start = emitter.module.ops.len();
            let values =
                lowering.op(&mut emitter, op, cipher, prices).map_err(|error| module.error_at(&op.loc, error))?;
            emitter.note_bits(start, &values, op.notes.bits);
            if let Type::Cipher(packing) = module.ty(op.results[0]) {
                let is_linear = OpKind::of(module, op) == Some(OpKind::Linear);
                emitter.note_tensor(start, &values, packing, op.notes.range, is_linear.then_some(&cipher.schedule));
            }
            lowering.values[op.results[0].index()] = values;
        }
    }
    let definitions = module.definitions();
    let mut guards = Vec::new();
    for (value, port) in &module.results {
        let op = definitions[value.index()].map(|at| &module.ops[at as usize]);
        if let Some(guard) = op.zip(lowering.input(*value)).and_then(|(op, terms)| Guard::of(op, terms, port)) {
            guards.push(guard);
            continue;
        }
        emitter.module.results.extend(lowering.values[value.index()].iter().map(|&value| (value, Port::default())));
        emitter.module.header.outputs.push(packed(*value, port));
    }
    guards::merge(&mut emitter, &guards, ring.bootstraps)?;
    *module = emitter.module;
    Ok(())
}

impl Lowering<'_> {
    fn input(&self, value: Value) -> Option<Input<'_>> {
        let Type::Cipher(cipher) = self.module.ty(value) else { return None };
        Some(Input { layout: &cipher.layout, values: &self.values[value.index()], notes: &self.notes[value.index()] })
    }

    /// Those of some values that are computed.
    fn inputs(&self, values: &[Value]) -> Vec<Input<'_>> {
        values.iter().filter_map(|&value| self.input(value)).collect()
    }

    /// The error that a value may have, if the program does nothing with it but reshape and return it.
    fn tolerance(&self, value: Value) -> Option<f64> {
        let mut same = vec![value];
        for op in &self.module.ops {
            if op.operands.iter().any(|operand| same.contains(operand)) {
                let only_moves = matches!(op.kind.tensor(), Some(TensorOp::Reshape { .. } | TensorOp::Identity));
                same.push(only_moves.then_some(op.results[0])?);
            }
        }
        let ports = self.module.results.iter().map(|(_, port)| port);
        budget(ports.filter(|port| !port.guard))
    }

    fn op(&self, emitter: &mut Emitter, op: &Op, cipher: &CipherOp, prices: Prices) -> Result<Vec<Value>> {
        let Some(output) = self.input(op.results[0]).map(|result| result.layout) else { return Ok(Vec::new()) };
        let operands = self.inputs(&op.operands);
        let layouts: Vec<&Layout> = operands.iter().map(|operand| operand.layout).collect();
        let check_junk = |junk: bool| {
            ensure!(output.junk || !junk, "{} leaves junk in this result's unused slots", op.kind; help: "add `junk` to its layout");
            Ok(())
        };
        match cipher.op.kind(op.operands.iter().map(|&value| self.module.ty(value))) {
            OpKind::Linear => self.linear(emitter, op, cipher, output, prices),
            OpKind::Slotwise => {
                check_junk(layouts[0].junk)?;
                polynomial::emit(emitter, &cipher.op, operands[0], &op.notes)
            }
            OpKind::Bilinear if cipher.op == TensorOp::MatMul => {
                let space = Space::of(self.module, op);
                matmul::emit(emitter, &space, [operands[0], operands[1]], output, Precision::of(&op.notes, &op.notes))
            }
            OpKind::Bilinear => {
                check_junk(product::leaves_junk(&layouts))?;
                product::emit(emitter, [operands[0], operands[1]], op.notes.bits)
            }
            OpKind::Comparison => {
                let result = Input { layout: output, values: &[], notes: &op.notes };
                let tolerance = self.tolerance(op.results[0]);
                compare::Task::of(self.module, op)?.emit(emitter, &operands, result, tolerance, prices)
            }
            OpKind::Decomposed => bail!("{} has no encrypted form", op.kind; help: "run --decompose first"),
        }
    }

    fn linear(
        &self,
        emitter: &mut Emitter,
        op: &Op,
        cipher: &CipherOp,
        output: &Layout,
        prices: Prices,
    ) -> Result<Vec<Value>> {
        if let (TensorOp::Reshape { .. } | TensorOp::Identity, [x]) = (&cipher.op, &self.inputs(&op.operands)[..])
            && x.layout.places_like(output)
            && x.layout.junk <= output.junk
        {
            return Ok(x.values.to_vec());
        }
        let matrix = self.matrices.matrix(op, &|value| matches!(self.module.ty(value), Type::Fused(_)))?;
        let inputs = self.inputs(&matrix.inputs);
        let loudest =
            inputs.iter().map(|input| Precision::of(&op.notes, input.notes)).max_by(|a, b| a.rms.total_cmp(&b.rms));
        let precision = loudest.unwrap_or_default();
        let result_precision = Precision::of(&op.notes, &op.notes);
        let job = Job { matrix: &matrix, inputs, output, precision, result_precision, prices };
        emit_linear(emitter, &job, &cipher.schedule)
    }
}
