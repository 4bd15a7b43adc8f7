//! Joins runs of steps that a backend does faster as one.

use chet_ir::Value;

use super::action::{Action, Operand, Step};

struct Fuser {
    /// The steps so far. One that a later step has taken in leaves a gap.
    steps: Vec<Option<Step>>,
    /// By value: the step that gives it.
    givers: Vec<Option<usize>>,
    /// By value: how often it is read, returned or watched.
    uses: Vec<u32>,
}

/// The values that a step reads.
fn values(step: &Step) -> impl Iterator<Item = Value> {
    step.operands.iter().filter_map(|operand| match operand {
        Operand::Value(value) => Some(*value),
        Operand::Constant(_) => None,
    })
}

/// The same work in fewer steps. `watched` has an entry for each value.
pub(super) fn fuse(steps: Vec<Step>, results: &[Value], watched: &[bool]) -> Vec<Step> {
    let mut uses: Vec<u32> = watched.iter().map(|&is_watched| u32::from(is_watched)).collect();
    steps.iter().flat_map(values).chain(results.iter().copied()).for_each(|value| uses[value.index()] += 1);
    let mut fuser = Fuser { steps: Vec::with_capacity(steps.len()), givers: vec![None; uses.len()], uses };
    for mut step in steps {
        if let Action::Divide(rescale) = step.action {
            fuser.take_relinearization(&mut step, rescale);
        }
        step.results.iter().for_each(|(value, _)| fuser.givers[value.index()] = Some(fuser.steps.len()));
        fuser.steps.push(Some(step));
    }
    fuser.steps.into_iter().flatten().collect()
}

impl Fuser {
    /// The step that gives a value, with its place and its operand, if the value has one use.
    fn giver(&self, value: Value) -> Option<(usize, &Step, Value)> {
        let at = self.givers[value.index()].filter(|_| self.uses[value.index()] == 1)?;
        let step = self.steps[at].as_ref()?;
        Some((at, step, values(step).next()?))
    }

    /// Lets a division share that of a relinearisation, where only a product with a number stands between them.
    fn take_relinearization(&mut self, step: &mut Step, rescale: usize) -> Option<()> {
        let (product, &Step { action: Action::MulScalar(value, scale), .. }, x) = self.giver(values(step).next()?)?
        else {
            return None;
        };
        let (first, Step { action: Action::Relinearize { rescale: 0 }, name, loc, .. }, x) = self.giver(x)? else {
            return None;
        };
        step.action = Action::ScaledRelinearize { value, scale, rescale };
        step.operands = vec![Operand::Value(x)];
        step.name = name;
        step.loc = loc.clone();
        self.steps[product] = None;
        self.steps[first] = None;
        Some(())
    }
}
