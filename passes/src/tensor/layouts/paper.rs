//! The paper's four policies, with its layouts and kernels. An op that those do not cover gets the diagonal kernel.

use chet_dialects::Op;
use chet_dialects::ctensor::{Axis, Digit, Layout};
use chet_dialects::tensor::{OpKind, TensorOp, strides};
use chet_ir::{Result, Value};

use super::fusion::Demand;
use super::padding::{self, spatial};
use super::problem::{Assignment, Problem};
use crate::kernels::matmul::{self, Space};
use crate::kernels::{Choice, compare, diagonal, polynomial, product, reduce, replicate, shift};
use crate::linear::draft::Draft;
use crate::linear::{Source, Taps, each_bit};
use crate::model::cost::Prices;
use crate::options::LayoutPolicy;

/// Where the pixels of one channel lie.
#[derive(Clone)]
struct Grid {
    strides: Vec<usize>,
    /// The slots from one channel to the next, in CHW.
    plane: usize,
}

struct Assigner<'a> {
    problem: &'a Problem<'a>,
    slots: usize,
    policy: LayoutPolicy,
    extents: Vec<Vec<usize>>,
    grids: Vec<Option<Grid>>,
    plan: Assignment,
}

pub(super) fn plan(problem: &Problem<'_>, slots: usize, policy: LayoutPolicy) -> Result<Assignment> {
    let (module, count) = (problem.module, problem.module.value_count());
    let mut assigner = Assigner {
        problem,
        slots,
        policy,
        extents: padding::extents(module),
        grids: vec![None; count],
        plan: vec![None; count],
    };
    let mut digit_layouts = compare::input_layouts(module, slots)?;
    for &(arg, _) in &module.args {
        // The client packs for the first layer, which is as a rule a convolution.
        let layout =
            digit_layouts.remove(&arg).unwrap_or_else(|| assigner.tile(arg, None, policy == LayoutPolicy::Chw));
        assigner.plan[arg.index()] = Some(Choice::plain(layout));
    }
    for op in problem.computed().filter(|op| problem.roles.demands[op.results[0].index()] != Demand::Factor) {
        let choice = assigner.choose(op).map_err(|error| module.error_at(&op.loc, error))?;
        assigner.plan[op.results[0].index()] = Some(choice);
    }
    Ok(assigner.plan)
}

impl Assigner<'_> {
    fn shape(&self, value: Value) -> &[usize] {
        self.problem.module.ty(value).shape()
    }

    fn layouts(&self, values: &[Value]) -> Vec<Layout> {
        values
            .iter()
            .filter_map(|value| self.plan[value.index()].as_ref())
            .map(|choice| (*choice.layout).clone())
            .collect()
    }

    /// Lays a value out in HW or CHW on a given grid, or else on a fresh one, or else row by row. Records the grid.
    fn tile(&mut self, value: Value, grid: Option<Grid>, chw: bool) -> Layout {
        let (shape, extents) = (self.shape(value).to_vec(), &self.extents[value.index()]);
        let plane = padding::plane(extents);
        let fresh = (plane <= self.slots).then(|| Grid { strides: strides(extents), plane });
        for grid in grid.into_iter().chain(fresh).filter(|_| shape.len() > 2) {
            let mut draft = Draft::new(&shape[..2]);
            draft.digits[0].push(Digit::ciphertexts(shape[0], 0));
            draft.digits[1] = vec![
                Digit::slots(if chw { self.slots / grid.plane } else { 1 }, grid.plane),
                Digit::ciphertexts(shape[1], 0),
            ];
            let mut layout = draft.layout();
            layout.axes.extend(
                spatial(&shape)
                    .iter()
                    .zip(&grid.strides)
                    .map(|(&size, &stride)| Axis::from(Digit::slots(size, stride))),
            );
            if layout.verify(self.slots).is_ok() {
                self.grids[value.index()] = Some(grid);
                return layout;
            }
        }
        Layout::row_major(shape.iter().product(), self.slots)
    }

    /// The grid of an op's result, if it carries on that of its first input.
    fn carried_grid(&self, op: &Op, input: Value) -> Option<Grid> {
        let (mut grid, result) = (self.grids[input.index()].clone()?, spatial(self.shape(op.results[0])));
        let Some(windows) = padding::windows(self.problem.module, op) else {
            let kept = |(after, before): (&usize, &usize)| after == before || *after == 1;
            return (result.len() == grid.strides.len() && result.iter().zip(spatial(self.shape(input))).all(kept))
                .then_some(grid);
        };
        grid.strides.iter_mut().zip(&windows).for_each(|(stride, window)| *stride *= window.stride);
        (grid.strides.len() == windows.len()).then_some(grid)
    }

    fn choose(&mut self, op: &Op) -> Result<Choice> {
        let kind = op.kind.tensor().unwrap_or(&TensorOp::Identity);
        let layouts = self.layouts(&op.operands);
        let choice = match kind.kind(op.operands.iter().map(|&x| self.problem.module.ty(x))) {
            OpKind::Linear => return self.linear(op, kind),
            OpKind::Slotwise => polynomial::choice(&layouts[0]),
            OpKind::Bilinear if *kind == TensorOp::MatMul => return Ok(self.matmul(op)),
            OpKind::Bilinear => product::choice(&Vec::from_iter(&layouts)),
            OpKind::Comparison => {
                let task = compare::Task::of(self.problem.module, op)?;
                return Ok(task.price(&Vec::from_iter(&layouts), self.slots, &Prices::default())?.choice);
            }
            OpKind::Decomposed => return Err(OpKind::undecomposed(op)),
        };
        self.grids[op.results[0].index()] = self.carried_grid(op, op.operands[0]);
        Ok(choice)
    }

    /// The paper has no product of two encrypted matrices. Its factors are converted by the diagonal kernel.
    fn matmul(&mut self, op: &Op) -> Choice {
        let space = Space::of(self.problem.module, op);
        let tilings = space.balanced(self.slots);
        let tiling = &tilings[tilings.len() / 2];
        for (factor, value) in op.operands.iter().enumerate() {
            let layout = space.layout(tiling, factor, self.slots);
            let spread = each_bit(Source::copy_mask(&layout)).collect();
            let mut choice = diagonal::choice(layout, 0);
            choice.schedule.spread = spread;
            self.plan[value.index()] = Some(choice);
        }
        matmul::choice(&space, tiling, false, self.slots)
    }

    fn linear(&mut self, op: &Op, kind: &TensorOp) -> Result<Choice> {
        let Self { problem, slots, .. } = *self;
        let result = op.results[0];
        let matrix = problem.matrices.matrix(op, &|value| problem.fused(value))?;
        let layouts = self.layouts(&matrix.inputs);
        let first = matrix.inputs[0];
        let demand = problem.roles.demands[result.index()];
        let inputs: Vec<&Layout> = layouts.iter().collect();
        let is_conv = matches!(kind, TensorOp::Conv { .. });
        let chw = match self.policy {
            LayoutPolicy::HwConvChwRest => !is_conv && demand != Demand::Hw,
            policy => policy == LayoutPolicy::Chw,
        };
        let one_each = inputs[0].span() == 1 && inputs[0].ciphertexts() > 1;
        if *kind == TensorOp::MatMul
            && inputs.len() == 1
            && let Some(choice) = replicate::choice(inputs[0], matrix.rows, slots, self.policy != LayoutPolicy::Hw)
        {
            let by_scalars = one_each.then(|| Taps::of(&matrix, &inputs, &choice.layout, slots)).flatten();
            return Ok(by_scalars.map_or_else(|| choice.clone(), |taps| shift::choice(&choice.layout, &taps)));
        }
        let grid = self.carried_grid(op, first);
        let moves_nothing =
            matches!(kind, TensorOp::Reshape { .. }) || (self.shape(result).len() <= 2 && matrix.row_length <= 2.0);
        let layout = match demand {
            Demand::Like(other) => {
                self.grids[result.index()] = self.grids[other.index()].clone();
                self.layouts(&[other]).remove(0)
            }
            _ if moves_nothing && inputs[0].elements() == matrix.rows => inputs[0].clone(),
            _ => self.tile(result, grid, chw),
        };
        if matches!(kind, TensorOp::Reshape { .. }) && op.operands[0] == first {
            return Ok(Choice::plain(layout));
        }
        if let Some(grid) = self.grids[result.index()].as_ref().filter(|_| is_conv && chw) {
            return Ok(reduce::choice(layout, grid.plane, slots));
        }
        let taps = Taps::of(&matrix, &inputs, &layout, slots).filter(|taps| !(taps.junk && demand == Demand::Clean));
        let general = || diagonal::choice(Layout { junk: false, ..layout.clone() }, 0);
        Ok(taps.map_or_else(general, |taps| shift::choice(&layout, &taps)))
    }
}
