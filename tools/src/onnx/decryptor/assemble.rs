//! Joins the recipes of the values that the decryptor takes into one finish.

use std::collections::HashMap;

use chet_dialects::{Finish, FinishOp, Step};
use chet_ir::{Result, Value};

use super::recipe::Recipe;
use crate::onnx::builder::Builder;

#[derive(Default)]
struct Assembly {
    steps: Vec<Step>,
    /// The number by which steps read each value.
    numbers: HashMap<Value, usize>,
}

impl Assembly {
    /// Adds a step, and returns the number of its result.
    fn push(&mut self, mut step: Step) -> usize {
        if step.inputs == [self.steps.len()] {
            step.inputs.clear();
        }
        self.steps.push(step);
        self.steps.len()
    }

    /// The scores. Several tensors are sent as one, and the first steps cut them apart again.
    fn scores(&mut self, builder: &mut Builder<'_>, sources: &[Value]) -> Result<Value> {
        if let &[only] = sources {
            self.numbers.insert(only, 0);
            return Ok(only);
        }
        let mut parts = Vec::new();
        let mut count = 0;
        for &source in sources {
            let tensor = builder.tensor(source);
            let number = self.push(Step { inputs: vec![0], count, ..Step::new(FinishOp::Slice, tensor.shape()) });
            self.numbers.insert(source, number);
            count += tensor.count();
            parts.push(builder.reshape(&tensor, &[tensor.count()])?);
        }
        let joined = builder.concat(&parts.iter().collect::<Vec<_>>(), 0)?;
        builder.lift(&joined)
    }

    /// Adds the steps of a value. `is_only_reader` tells whether nothing else reads its operand.
    fn add(&mut self, value: Value, recipe: &Recipe, is_only_reader: bool) {
        let mut local: Vec<usize> = recipe.operands.iter().map(|operand| self.numbers[operand]).collect();
        // A step can give its result in any shape, unless the shape is what it broadcasts to.
        let before = local[0].checked_sub(1).map(|at| &mut self.steps[at]);
        match before.filter(|step| recipe.reshapes() && is_only_reader && step.op != FinishOp::Broadcast) {
            Some(step) => step.shape = recipe.steps[0].shape.clone(),
            None => {
                for step in &recipe.steps {
                    let inputs = step.inputs.iter().map(|&input| local[input]).collect();
                    local.push(self.push(Step { inputs, ..step.clone() }));
                }
            }
        }
        self.numbers.insert(value, local[local.len() - 1]);
    }
}

/// The scores that the server returns, and the finish that turns them into the last of these values, which are in order.
pub(super) fn assemble(builder: &mut Builder<'_>, recipes: &[(Value, &Recipe)]) -> Result<(Value, Finish)> {
    let mut readers: HashMap<Value, usize> = HashMap::new();
    for operand in recipes.iter().flat_map(|(_, recipe)| &recipe.operands) {
        *readers.entry(*operand).or_default() += 1;
    }
    let is_taken = |value: &Value| recipes.binary_search_by_key(value, |(own, _)| *own).is_ok();
    let mut sources: Vec<Value> = readers.keys().copied().filter(|value| !is_taken(value)).collect();
    sources.sort_unstable();
    let mut assembly = Assembly::default();
    let scores = assembly.scores(builder, &sources)?;
    for (value, recipe) in recipes {
        assembly.add(*value, recipe, readers[&recipe.operands[0]] == 1);
    }
    Ok((scores, Finish { steps: assembly.steps }))
}
