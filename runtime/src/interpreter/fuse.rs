//! Joins runs of steps that a backend does faster as one.

use chet_ir::Value;

use super::action::{Action, Operand, Step};
use crate::hisa::Sign;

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
        match step.action {
            Action::Add(Sign::Plus) => fuser.take_rotation(&mut step),
            Action::Divide(rescale) => {
                fuser.take_relinearization(&mut step, rescale).or_else(|| fuser.take_sum(&mut step, rescale))
            }
            _ => None,
        };
        step.results.iter().for_each(|(value, _)| fuser.givers[value.index()] = Some(fuser.steps.len()));
        fuser.steps.push(Some(step));
    }
    fuser.steps.into_iter().flatten().collect()
}

impl Fuser {
    /// The step that gives a value, with its place and its operand, if the value has just so many uses.
    fn giver(&self, value: Value, uses: u32) -> Option<(usize, &Step, Value)> {
        let at = self.givers[value.index()].filter(|_| self.uses[value.index()] == uses)?;
        let step = self.steps[at].as_ref()?;
        Some((at, step, values(step).next()?))
    }

    /// Makes one step of `x + rotate(x)`, and of a run of such sums that leads to `x`.
    fn take_rotation(&mut self, step: &mut Step) -> Option<()> {
        let [Operand::Value(a), Operand::Value(b)] = step.operands[..] else { return None };
        let rotation_of = |(x, rotated): (Value, Value)| match self.giver(rotated, 1)? {
            (at, &Step { action: Action::Rotate(left), name, .. }, operand) if operand == x => {
                Some((at, x, left, name))
            }
            _ => None,
        };
        let (at, mut x, left, name) = [(a, b), (b, a)].into_iter().find_map(rotation_of)?;
        let mut lefts = vec![left];
        // A sum of another layer stays apart, so that a profile gives each its own time.
        if let Some((earlier, Step { action: Action::RotateAndAdd { lefts: before, rescale: 0 }, loc, .. }, operand)) =
            self.giver(x, 2)
            && loc.layer == step.loc.layer
        {
            lefts.splice(0..0, before.iter().copied());
            x = operand;
            self.steps[earlier] = None;
        }
        self.steps[at] = None;
        step.action = Action::RotateAndAdd { lefts, rescale: 0 };
        step.operands = vec![Operand::Value(x)];
        step.name = name;
        Some(())
    }

    /// Lets a division share that of a sum of rotations.
    fn take_sum(&mut self, step: &mut Step, rescale: usize) -> Option<()> {
        let (at, sum @ Step { action: Action::RotateAndAdd { lefts, rescale: 0 }, .. }, _) =
            self.giver(values(step).next()?, 1)?
        else {
            return None;
        };
        let action = Action::RotateAndAdd { lefts: lefts.clone(), rescale };
        *step = Step { action, results: std::mem::take(&mut step.results), ..sum.clone() };
        self.steps[at] = None;
        Some(())
    }

    /// Lets a division share that of a relinearisation, where only a product with a number stands between them.
    fn take_relinearization(&mut self, step: &mut Step, rescale: usize) -> Option<()> {
        let (product, &Step { action: Action::MulScalar(value, scale), .. }, x) =
            self.giver(values(step).next()?, 1)?
        else {
            return None;
        };
        let (first, Step { action: Action::Relinearize { rescale: 0 }, name, loc, .. }, x) = self.giver(x, 1)? else {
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
