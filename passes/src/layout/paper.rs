//! The paper's four policies, with its layouts and kernels. An op that those do not cover gets the diagonal kernel.

use chet_dialects::Op;
use chet_dialects::ctensor::{Axis, Digit, Kernel, Layout, Schedule, is_slotwise};
use chet_dialects::tensor::{TensorOp, strides};
use chet_ir::{Result, Value};

use super::draft::Draft;
use super::fusion::Demand;
use super::padding::{self, spatial};
use super::{Choice, Plan, Problem};
use crate::LayoutPolicy;
use crate::linear::{Taps, each_bit};
use crate::lower::{Shape, replicas, slotwise_junk};

/// The most rows that the replicate kernel takes: each group of them costs a log-step sum.
const MAX_REPLICATE_ROWS: usize = 1 << 12;

/// Where the pixels of one channel lie.
#[derive(Clone)]
struct Grid {
    strides: Vec<usize>,
    /// The slots from one channel to the next, in CHW.
    plane: usize,
}

struct Planner<'a> {
    problem: &'a Problem<'a>,
    slots: usize,
    policy: LayoutPolicy,
    extents: Vec<Vec<usize>>,
    grids: Vec<Option<Grid>>,
    plan: Plan,
}

pub(super) fn plan(problem: &Problem<'_>, slots: usize, policy: LayoutPolicy) -> Result<Plan> {
    let (module, count) = (problem.module, problem.module.value_count());
    let mut planner = Planner {
        problem,
        slots,
        policy,
        extents: padding::extents(module),
        grids: vec![None; count],
        plan: vec![None; count],
    };
    for &(arg, _) in &module.args {
        // The client packs for the first layer, which is as a rule a convolution.
        let layout = planner.tile(arg, None, policy == LayoutPolicy::Chw);
        planner.plan[arg.index()] = Some(Choice::plain(layout));
    }
    for op in problem.computed() {
        let choice = planner.choose(op).map_err(|error| module.error_at(&op.loc, error))?;
        planner.plan[op.results[0].index()] = Some(choice);
    }
    Ok(planner.plan)
}

pub(super) fn shift_choice(layout: &Layout, taps: &Taps) -> Choice {
    let weighted = taps.outputs.iter().any(|taps| matches!(Shape::of(taps), Shape::Weighted));
    let (layout, products) = (
        Layout { junk: taps.junk, ..layout.clone() },
        usize::from(weighted) + usize::from(taps.masked.contains(&true)),
    );
    Choice { layout: layout.into(), schedule: Schedule { kernel: Kernel::Shift, fold: Vec::new() }, products }
}

/// The replicate kernel, with its result `packed` into one ciphertext, or else one value a ciphertext.
pub(super) fn replicate_choice(input: &Layout, rows: usize, slots: usize, packed: bool) -> Option<Choice> {
    let repeat = replicas(input, rows, slots);
    let mut draft = Draft::new(&[rows]);
    draft.digits[0] = match packed {
        true => vec![Digit::slots(repeat.count, repeat.stride), Digit::slots(rows.div_ceil(repeat.count), 1)],
        false => vec![Digit::ciphertexts(rows, 1)],
    };
    let layout = Layout { junk: !packed, ..draft.layout() };
    (rows <= MAX_REPLICATE_ROWS && layout.verify(slots).is_ok()).then_some(())?;
    let masks_input = repeat.count > 1 && (input.junk || !input.copies.is_empty());
    let schedule = Schedule { kernel: Kernel::Replicate, fold: Vec::new() };
    Some(Choice { layout: layout.into(), schedule, products: 1 + usize::from(masks_input) + usize::from(packed) })
}

impl Planner<'_> {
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
        let (problem, slots, result) = (self.problem, self.slots, op.results[0]);
        let kind = op.kind.tensor().unwrap_or(&TensorOp::Identity);
        if is_slotwise(kind, op.operands.iter().map(|&x| problem.module.ty(x))) {
            let layouts = self.layouts(&op.operands);
            self.grids[result.index()] = self.carried_grid(op, op.operands[0]);
            return Ok(Choice::plain(Layout {
                junk: slotwise_junk(kind, layouts.iter().map(|x| x.junk)),
                ..layouts[0].clone()
            }));
        }
        let matrix = problem.matrices.matrix(op, &|value| problem.fused(value))?;
        let (layouts, first, demand) =
            (self.layouts(&matrix.inputs), matrix.inputs[0], problem.roles.demands[result.index()]);
        let inputs: Vec<&Layout> = layouts.iter().collect();
        let is_conv = matches!(kind, TensorOp::Conv { .. });
        let chw = match self.policy {
            LayoutPolicy::HwConvChwRest => !is_conv && demand != Demand::Hw,
            policy => policy == LayoutPolicy::Chw,
        };
        let one_each = inputs[0].span() == 1 && inputs[0].ciphertexts() > 1;
        if *kind == TensorOp::MatMul
            && inputs.len() == 1
            && let Some(choice) = replicate_choice(inputs[0], matrix.rows, slots, self.policy != LayoutPolicy::Hw)
        {
            let by_scalars = one_each.then(|| Taps::of(&matrix, &inputs, &choice.layout, slots)).flatten();
            return Ok(by_scalars.map_or_else(|| choice.clone(), |taps| shift_choice(&choice.layout, &taps)));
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
            let schedule = Schedule { kernel: Kernel::Reduce, fold: each_bit(slots - grid.plane).collect() };
            return Ok(Choice { products: 1 + usize::from(grid.plane < slots), layout: layout.into(), schedule });
        }
        let taps = Taps::of(&matrix, &inputs, &layout, slots).filter(|taps| !(taps.junk && demand == Demand::Clean));
        let general = || Choice { products: 1, ..Choice::plain(Layout { junk: false, ..layout.clone() }) };
        Ok(taps.map_or_else(general, |taps| shift_choice(&layout, &taps)))
    }
}
