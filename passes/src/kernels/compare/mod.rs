//! The kernel of `compare` and `trees`.
//!
//! | Stage | What it does | Levels |
//! |---|---|---|
//! | gather | Copies each column's digits into as many lines as it has comparisons to fill. A small model needs none. | 0 or 1 |
//! | select | Picks "less" and "equal" for each digit of each threshold out of the client's codes. | 1 |
//! | merge | Joins the digits in pairs: less₁ + equal₁ · less₂, and equal₁ · equal₂. | 3 or 4 |
//! | route | Moves each comparison to the line of the leaves that need it. | 1 |
//! | count | Sums each leaf's failed conditions, within its line. A `compare` ends here. | 1 |
//! | zero test | A polynomial that is 1 where none has failed, and 0 elsewhere. | log₂ depth |
//! | weigh | Sums the values of those leaves. | 1 |

mod circuit;
mod colouring;
mod grid;
mod places;
mod plan;
mod rows;
mod sparse;

use chet_dialects::ctensor::{Layout, Repeat};
use chet_dialects::tensor::{Comparisons, OpKind};
use chet_dialects::{Module, Notes, Op};
use chet_ir::{Diagnostic, Result, Value, bail, ensure};
use rustc_hash::FxHashMap;

use self::circuit::Circuit;
use self::grid::Grid;
use self::plan::Plan;
use self::rows::Rows;
use super::emitter::Emitter;
use super::job::Input;
use super::offer::{Choice, Offer};
use crate::model::comparisons::{Stages, error_at, zero_test};
use crate::model::cost::Prices;
use crate::model::noise::{DEFAULT_BITS, round_bits};

/// An op of the comparison kind, ready to be planned.
pub(crate) struct Task<'a> {
    op: Comparisons<'a>,
    rows: Rows,
    degree: usize,
}

impl<'a> Task<'a> {
    pub fn of(module: &Module, op: &'a Op) -> Result<Self> {
        let Some(comparisons) = op.kind.tensor().and_then(Comparisons::of) else {
            bail!("{} compares nothing", op.kind)
        };
        let block = comparisons.float.block();
        let columns: Vec<usize> = op.operands.iter().map(|&operand| module.ty(operand).elements() / block).collect();
        let degree = zero_test(comparisons).map_or(0, |test| test.degree);
        Ok(Self { op: comparisons, rows: Rows::of(comparisons, &columns), degree })
    }

    fn grids(&self, slots: usize) -> impl Iterator<Item = Grid> + use<> {
        let float = self.op.float;
        Grid::widths().flat_map(move |width| Grid::all(slots, float, width))
    }

    /// The best plan for operands in these layouts. They fix the grid, so a kept client serves any new trees.
    fn plan(&self, layouts: &[&Layout], slots: usize) -> Result<Plan> {
        let is_given = |grid: &Grid| {
            let is_own = |(at, layout): (usize, &&Layout)| grid.input_layout(self.rows.columns_of(at)) == **layout;
            layouts.iter().enumerate().all(is_own)
        };
        let mut best: Option<Plan> = None;
        plan::each_plan(&self.rows, self.grids(slots).filter(is_given), self.degree, |_, work, plan| {
            if best.as_ref().is_none_or(|best| work < best.work) {
                best = Some(plan());
            }
        });
        best.ok_or_else(|| {
            Diagnostic::new("the digits are not in a layout that suits these comparisons")
                .help("let --assign-layouts pack the inputs, which must be the operands themselves")
        })
    }

    /// A sum of leaves stands in every slot, and comparisons lie in order.
    fn output_layout(&self, slots: usize) -> Layout {
        let elements = self.op.tests.len() + self.op.base.len();
        let period = elements.next_power_of_two();
        let copies =
            (!self.op.trees.is_empty() && period < slots).then(|| Repeat { count: slots / period, stride: period });
        Layout { copies: copies.into_iter().collect(), ..Layout::row_major(elements, slots) }
    }

    /// Its `products` count only the gather, as the model of depth knows of the other stages.
    pub fn price(&self, layouts: &[&Layout], slots: usize, prices: &Prices) -> Result<Offer> {
        let plan = self.plan(layouts, slots)?;
        let products = plan::gathers(&self.rows, plan.grid).into();
        Ok(Choice { products, ..Choice::plain(self.output_layout(slots)) }.taking(plan.work * prices.rotation()))
    }

    /// `tolerance` is the error that the result may have, if the program returns it as it is. Its bound is then proved.
    pub fn emit(
        &self,
        emitter: &mut Emitter,
        operands: &[Input<'_>],
        result: Input<'_>,
        tolerance: Option<f64>,
        prices: Prices,
    ) -> Result<Vec<Value>> {
        let own = self.output_layout(emitter.slots);
        ensure!(result.layout.places_like(&own), "its result must have the layout `{own}`");
        let layouts: Vec<&Layout> = operands.iter().map(|operand| operand.layout).collect();
        let plan = self.plan(&layouts, emitter.slots)?;
        let &Notes { bits, weight_bits, .. } = result.notes;
        let error = tolerance.unwrap_or_else(|| error_at(bits.unwrap_or(DEFAULT_BITS)));
        let stages = Stages::new(self.op, error, self.rows.sharing(&plan.lines));
        let fixed_bits = [weight_bits.and(bits), weight_bits];
        raise_inputs(emitter, operands, round_bits(fixed_bits[0].unwrap_or(stages.select.operand_bits())));
        let places = places::places(&self.rows, &plan);
        let is_proved = tolerance.is_some() && weight_bits.is_none();
        let mut circuit =
            Circuit { emitter, rows: &self.rows, plan: &plan, places, stages, prices, fixed_bits, is_proved };

        let compared = circuit.compare(operands)?;
        let routed = circuit.route(&compared)?;
        match zero_test(self.op) {
            Some(test) => {
                let reached = circuit.reached(&routed, &test)?;
                circuit.weigh(&reached, self.op, &own)
            }
            None => Ok(circuit.count(&routed, 1.0, 0.0, circuit.stages.result)?.into_values().collect()),
        }
    }
}

/// Has the client encrypt the operands at no less than this scale. Calibration cannot know it, as it sees no slope.
fn raise_inputs(emitter: &mut Emitter, operands: &[Input<'_>], bits: f64) {
    let module = &mut emitter.module;
    let mut args = module.args.iter().map(|(arg, _)| *arg);
    for port in &mut module.header.inputs {
        let own: Vec<Value> =
            args.by_ref().take(port.packing.as_ref().map_or(0, |it| it.layout.ciphertexts())).collect();
        if operands.iter().any(|operand| operand.values == own) {
            port.bits = Some(port.bits.map_or(bits, |old| old.max(bits)));
        }
    }
}

/// The layout of each value that comparisons read. One grid serves all ops, as they may share operands.
pub(crate) fn input_layouts(module: &Module, slots: usize) -> Result<FxHashMap<Value, Layout>> {
    let mut common: Option<Vec<(Grid, f64)>> = None;
    let mut operands = Vec::new();
    for op in module.ops.iter().filter(|op| OpKind::of(module, op) == Some(OpKind::Comparison)) {
        let task = Task::of(module, op)?;
        let mut own = Vec::new();
        plan::each_plan(&task.rows, task.grids(slots), task.degree, |grid, work, _| own.push((grid, work)));
        let with_own = |(grid, work): (Grid, f64)| Some((grid, work + own.iter().find(|(other, _)| *other == grid)?.1));
        let joined: Vec<_> =
            common.map_or_else(|| own.clone(), |common| common.into_iter().filter_map(with_own).collect());
        if joined.is_empty() {
            let error = Diagnostic::new("no packing of the inputs suits these comparisons")
                .help("all must compare one type of float");
            return Err(module.error_at(&op.loc, error));
        }
        common = Some(joined);
        operands.extend(op.operands.iter().copied());
    }
    let best = common.into_iter().flatten().min_by(|a, b| a.1.total_cmp(&b.1));
    let Some((grid, _)) = best else { return Ok(FxHashMap::default()) };
    let layout = |operand: Value| (operand, grid.input_layout(module.ty(operand).elements() / grid.float.block()));
    Ok(operands.into_iter().map(layout).collect())
}
