//! Evaluates `tensor` and `ctensor` modules in the clear, on many samples at once.

use std::sync::Arc;

use chet_ir::{Dense, Diagnostic, Result, Value, bail, ensure};
use rayon::prelude::*;

use super::{BilinearMap, Comparisons, LinearMap, OpKind, TensorOp, decomposed};
use crate::{Module, Op};

/// The most multiplications that one op may need for one sample.
const MAX_TERMS: f64 = (1u64 << 32) as f64;

/// One tensor's values for several samples. The samples of an element lie together, so each weight is fetched once.
#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    /// The number of samples, at least one.
    pub samples: usize,
    /// Element `e` of sample `s` is at `e * samples + s`.
    pub data: Arc<Vec<f64>>,
}

impl Batch {
    /// From one row-major tensor for each sample. There is at least one, and all are equally long.
    pub fn from_samples(samples: &[impl AsRef<[f64]>]) -> Self {
        let elements = 0..samples[0].as_ref().len();
        let data = elements.flat_map(|element| samples.iter().map(move |sample| sample.as_ref()[element]));
        Self { samples: samples.len(), data: Arc::new(data.collect()) }
    }

    /// One sample's tensor.
    pub fn sample(&self, sample: usize) -> Vec<f64> {
        self.data.iter().skip(sample).step_by(self.samples).copied().collect()
    }

    /// One element's value in each sample.
    pub fn element(&self, element: usize) -> &[f64] {
        &self.data[element * self.samples..][..self.samples]
    }
}

/// The value of every public tensor of a verified module, indexed by value.
pub fn constants(module: &Module) -> Result<Vec<Option<Dense>>> {
    let mut constants = vec![None; module.value_count()];
    for op in &module.ops {
        let (Some(kind), &[result]) = (op.kind.tensor(), &op.results[..]) else { continue };
        if let TensorOp::Constant { value } = kind {
            constants[result.index()] = Some(value.clone());
        } else if !module.ty(result).is_secret() {
            let data = evaluate_op(module, op, &constants, &[], 1)?.data;
            let value = Dense::new(module.ty(result).shape().to_vec(), &data[..]);
            constants[result.index()] = Some(value.map_err(|why| module.error_at(&op.loc, why))?);
        }
    }
    Ok(constants)
}

/// Evaluates one op that is no constant. `values` holds its secret operands, and `constants` the others, by value.
pub fn evaluate_op(
    module: &Module,
    op: &Op,
    constants: &[Option<Dense>],
    values: &[Option<Batch>],
    samples: usize,
) -> Result<Batch> {
    let Some(kind) = op.kind.tensor() else { bail!("{} is not a tensor op", op.kind) };
    let result = module.ty(op.results[0]);
    let operand = |value: &Value| match &constants[value.index()] {
        Some(constant) => constant.data(),
        None => values[value.index()].as_ref().map_or(&[][..], |batch| &batch.data),
    };
    let operands: Vec<&[f64]> = op.operands.iter().map(operand).collect();
    let mut data = vec![0.0; result.elements() * samples];
    let rows = data.par_chunks_mut(samples).with_min_len(64).enumerate();
    match kind.kind(op.operands.iter().map(|&value| module.ty(value))) {
        OpKind::Linear => {
            let Some(map) = LinearMap::of(module, op, constants) else { bail!("{} has no matrix", op.kind) };
            if map.row_length() * result.elements() as f64 > MAX_TERMS {
                let error = format!("{} is past the limit of 2^32 multiplications for one op", op.kind);
                return Err(module.error_at(&op.loc, error));
            }
            rows.for_each_init(Vec::new, |entries, (row, out)| {
                entries.clear();
                out.fill(map.row(row, entries));
                for entry in entries {
                    let read = &operands[entry.operand as usize][entry.index as usize * samples..][..samples];
                    out.iter_mut().zip(read).for_each(|(sum, x)| *sum += entry.weight * x);
                }
            });
        }
        OpKind::Bilinear => {
            let Some(map) = BilinearMap::of(module, op) else { bail!("{} is no product", op.kind) };
            rows.for_each(|(row, out)| {
                let starts = map.starts(row);
                for term in 0..map.terms {
                    let [a, b] = [0, 1].map(|at| &operands[at][(starts[at] + term * map.steps[at]) * samples..]);
                    out.iter_mut().zip(a.iter().zip(b)).for_each(|(sum, (a, b))| *sum += a * b);
                }
            });
        }
        OpKind::Slotwise => rows.for_each(|(row, out)| {
            let read = &operands[0][row * samples..];
            out.iter_mut().zip(read).for_each(|(y, &x)| *y = kind.apply(x).map_or(f64::NAN, |(value, _)| value));
        }),
        OpKind::Comparison => {
            let Some(comparisons) = Comparisons::of(kind) else { bail!("{} compares nothing", op.kind) };
            let of_sample = |sample: usize| comparisons.apply(|operand, at| operands[operand][at * samples + sample]);
            return Ok(Batch::from_samples(&(0..samples).into_par_iter().map(of_sample).collect::<Vec<_>>()));
        }
        OpKind::Decomposed => {
            let of_sample = |sample: usize| {
                let own = |(value, data): (&Value, &&[f64])| match constants[value.index()] {
                    Some(_) => data.to_vec(),
                    None => data.iter().skip(sample).step_by(samples).copied().collect(),
                };
                decomposed::evaluate(module, op, &Vec::from_iter(op.operands.iter().zip(&operands).map(own)))
            };
            let results: Vec<Vec<f64>> = (0..samples).into_par_iter().map(of_sample).collect::<Result<_>>()?;
            return Ok(Batch::from_samples(&results));
        }
    }
    Ok(Batch { samples, data: Arc::new(data) })
}

/// Evaluates a verified module on one batch for each argument, and returns one for each result, before any `finish`.
/// `observe` sees the result of each secret op. Layouts do not change what an op computes, so they play no part.
pub fn evaluate(module: &Module, inputs: &[Batch], mut observe: impl FnMut(&Op, &Batch)) -> Result<Vec<Batch>> {
    let (constants, mut uses) = (constants(module)?, module.use_counts());
    let samples = inputs.first().map_or(1, |input| input.samples);
    ensure!(
        inputs.len() == module.args.len(),
        "the program takes {} inputs, but is given {}",
        module.args.len(),
        inputs.len()
    );
    let mut values = vec![None; module.value_count()];
    for ((arg, _), input) in module.args.iter().zip(inputs) {
        let elements = module.ty(*arg).elements();
        ensure!(
            input.data.len() == elements * samples,
            "an input needs {elements} values for each of {samples} samples"
        );
        values[arg.index()] = Some(input.clone());
    }
    for op in module.ops.iter().filter(|op| op.results.iter().any(|&result| module.ty(result).is_secret())) {
        let batch = evaluate_op(module, op, &constants, &values, samples)?;
        observe(op, &batch);
        values[op.results[0].index()] = Some(batch);
        for operand in &op.operands {
            uses[operand.index()] -= 1;
            values[operand.index()].take_if(|_| uses[operand.index()] == 0);
        }
    }
    let result = |(value, _): &(Value, _)| {
        let constant =
            || constants[value.index()].as_ref().map(|constant| Batch::from_samples(&vec![constant.data(); samples]));
        values[value.index()].clone().or_else(constant).ok_or_else(|| Diagnostic::new("a result is not a tensor"))
    };
    module.results.iter().map(result).collect()
}
