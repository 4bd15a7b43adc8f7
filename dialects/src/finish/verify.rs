//! Checks that the steps of a finish fit each other. A client file comes from the server, so nothing in it is trusted.

use chet_ir::{Result, bail, ensure, limits};

use super::{Finish, FinishOp, MAX_STEPS, Step};
use crate::tensor::{Function, broadcast_shapes};

/// The values that the steps of any output may compute for one sample.
const BASE_VALUES: usize = 1 << 24;
/// Further values that they may compute for each score.
const VALUES_PER_SCORE: usize = 32;

impl Step {
    /// The size of the step's axis in a shape.
    fn size_along(&self, shape: &[usize]) -> Result<usize> {
        let Some(axis) = self.axis else { bail!("`{}` needs an `axis`", self.op) };
        shape.get(axis).copied().ok_or_else(|| format!("`finish` names axis {axis}, which is not there").into())
    }

    fn joined_elements(&self, inputs: &[&[usize]]) -> Result<usize> {
        let mut elements = 0usize;
        for input in inputs {
            self.size_along(input)?;
            let agrees = |at: usize| Some(at) == self.axis || input[at] == inputs[0][at];
            ensure!(input.len() == inputs[0].len() && (0..input.len()).all(agrees), "cannot join {inputs:?}");
            elements = elements.saturating_add(input.iter().product());
        }
        Ok(elements)
    }

    /// The number of elements that the step gives for inputs of these shapes.
    fn elements(&self, inputs: &[&[usize]]) -> Result<usize> {
        use FinishOp::*;
        let wanted = if matches!(self.op, Add | Mul) { 2 } else { 1 };
        ensure!(self.op == Concat || inputs.len() == wanted, "`{}` takes {wanted} `inputs`", self.op);
        let shape = inputs[0];
        let elements: usize = shape.iter().product();
        let runs = || self.size_along(shape).map(|size| elements / size);
        Ok(match self.op {
            Sign | Round | Log | Power | Affine => elements,
            Activation if self.function.is_none_or(Function::is_singular) => {
                bail!("`activation` needs a `function`, and one that is no `power` or `log`")
            }
            Activation => elements,
            Softmax | LogSoftmax => runs().map(|_| elements)?,
            ArgMax | ArgMaxLast | Sum => runs()?,
            TopK | TopKIndices => {
                let size = self.size_along(shape)?;
                ensure!((1..=size).contains(&self.count), "`count` must be from 1 to {size}");
                runs()? * self.count
            }
            Add | Mul => match broadcast_shapes(shape, inputs[1]) {
                Some(common) => limits::element_count(&common)?,
                None => bail!("the shapes {inputs:?} do not broadcast"),
            },
            Concat => self.joined_elements(inputs)?,
            Gather => {
                let size = self.size_along(shape)?;
                ensure!(self.indices.iter().all(|&index| index < size), "`indices` must be below {size}");
                runs()?.saturating_mul(self.indices.len())
            }
            Transpose => {
                let has_all = (0..shape.len()).all(|axis| self.indices.contains(&axis));
                ensure!(has_all && self.indices.len() == shape.len(), "`indices` must list each axis once");
                elements
            }
            Broadcast => {
                let fits = broadcast_shapes(shape, &self.shape).is_some_and(|common| common == self.shape);
                ensure!(fits, "{shape:?} does not broadcast to {:?}", self.shape);
                limits::element_count(&self.shape)?
            }
            Slice => limits::element_count(&self.shape)?.min(elements.saturating_sub(self.count)),
        })
    }

    fn verify(&self, inputs: &[&[usize]]) -> Result<usize> {
        let given = self.elements(inputs)?;
        ensure!(limits::element_count(&self.shape)? == given, "the shape of `finish` must have {given} elements");
        if !self.labels.is_empty() {
            let classes = self.size_along(inputs[0])?;
            let fits = self.op.gives_indices() && self.labels.len() == classes;
            ensure!(fits, "`labels` needs an argmax, and {classes} values");
        }
        if !self.places.is_empty() {
            let is_last = self.axis.is_some_and(|axis| axis + 1 == inputs[0].len());
            let count = limits::element_count(inputs[0])?;
            let fits = self.op == FinishOp::ArgMax && is_last && self.labels.is_empty() && self.places.len() == count;
            ensure!(fits, "`places` needs an argmax along the last axis with no `labels`, and {count} values");
        }
        Ok(given)
    }
}

impl Finish {
    /// Checks the steps against the shape of the scores. The other methods rely on it.
    pub(crate) fn verify(&self, scores: &[usize]) -> Result<()> {
        ensure!((1..=MAX_STEPS).contains(&self.steps.len()), "`finish` must have from 1 to {MAX_STEPS} steps");
        let most = BASE_VALUES + VALUES_PER_SCORE * scores.iter().product::<usize>();
        let mut computed = 0;
        let mut shapes = vec![scores];
        for (at, step) in self.steps.iter().enumerate() {
            let inputs: Option<Vec<_>> = step.reads(at).iter().map(|&input| shapes.get(input).copied()).collect();
            let Some(inputs) = inputs else { bail!("step {} of `finish` reads a later one", at + 1) };
            computed += step.verify(&inputs).map_err(|error| match self.steps.len() {
                1 => error,
                _ => error.note(format!("in step {} of `finish`", at + 1)),
            })?;
            ensure!(computed <= most, "`finish` is past the limit of {most} values");
            shapes.push(&step.shape);
        }
        Ok(())
    }
}
