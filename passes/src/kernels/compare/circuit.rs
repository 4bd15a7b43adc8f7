//! The instructions of each stage.

use std::collections::BTreeMap;

use chet_dialects::ctensor::{Layout, Position};
use chet_dialects::hisa::{HisaOp, Scale};
use chet_dialects::tensor::{Comparisons, Tree};
use chet_dialects::{Noted, Notes, RADIX};
use chet_ir::{Result, Sparse, Value};
use rustc_hash::FxHashMap;

use super::grid::Grid;
use super::places::Place;
use super::plan::{self, Plan};
use super::rows::Rows;
use super::sparse::Diagonals;
use crate::kernels::emitter::Emitter;
use crate::kernels::job::Input;
use crate::linear::bias_vectors;
use crate::model::comparisons::{Stage, Stages, ZeroTest, middle};
use crate::model::cost::Prices;
use crate::model::noise::round_bits;

/// The ciphertexts of a stage by their numbers. One that would hold nothing is left out.
pub(super) type Ciphertexts = BTreeMap<u32, Value>;

/// Whether some digits are less than a threshold's, and whether they are equal, if that is needed.
#[derive(Clone, Copy)]
struct Order {
    less: Value,
    equal: Option<Value>,
}

pub(super) struct Circuit<'a> {
    pub emitter: &'a mut Emitter,
    pub rows: &'a Rows,
    pub plan: &'a Plan,
    pub places: Vec<Place>,
    pub stages: Stages,
    pub prices: Prices,
    /// The scales of values and of weights, where the user has fixed them.
    pub fixed_bits: [Option<f64>; 2],
    /// Whether the stages' errors are shares of the program's own tolerance, and are noted for its proof.
    pub is_proved: bool,
}

impl Circuit<'_> {
    fn grid(&self) -> Grid {
        self.plan.grid
    }

    fn push(&mut self, op: HisaOp, operands: &[Value], stage: Stage, bits: [Option<f64>; 2]) -> Result<Vec<Value>> {
        let [bits, weight_bits] = [0, 1].map(|at| bits[at].map(|own| round_bits(self.fixed_bits[at].unwrap_or(own))));
        let allowance = self.is_proved.then(|| stage.allowance(self.stages.error));
        let op = self.emitter.module.push_op(op.into(), operands, &[], &self.emitter.loc)?;
        op.notes = Noted::new(Notes { bits, weight_bits, allowance, ..Notes::default() });
        Ok(op.results.to_vec())
    }

    /// A product in one stage, whose result the `next` reads.
    fn mul(&mut self, a: Value, b: Value, stage: Stage, next: Stage) -> Result<Value> {
        Ok(self.push(HisaOp::Mul, &[a, b], stage, [Some(next.operand_bits()), None])?[0])
    }

    /// A linear stage, on operands of at most `size`, whose results keep `bits`.
    fn linear(
        &mut self,
        matrix: Diagonals,
        inputs: &Ciphertexts,
        size: f64,
        stage: Stage,
        bits: f64,
    ) -> Result<Ciphertexts> {
        let mut product = matrix.into_product(&self.prices)?;
        let weight_bits = stage.weight_bits(product.summed(), size);
        let mut operands: Vec<Value> = product.inputs.iter().map(|number| inputs[number]).collect();
        if let Some(babies) = product.take_babies(&self.prices) {
            let rotated = operands.iter().zip(&babies).map(|(&x, steps)| self.emitter.rotate_many(x, steps));
            operands = rotated.collect::<Result<Vec<_>>>()?.concat();
        }
        let op =
            HisaOp::Linear { outputs: product.outputs.len(), scale: Scale::ONE, terms: product.terms, horner: false };
        let results = self.push(op, &operands, stage, [Some(bits), Some(weight_bits)])?;
        Ok(product.outputs.into_iter().zip(results).collect())
    }

    fn add_constants(&mut self, values: &mut Ciphertexts, constants: Vec<(Position, f64)>) -> Result<()> {
        let mut vectors: BTreeMap<u32, Vec<(u32, f64)>> = BTreeMap::new();
        constants.into_iter().for_each(|(at, value)| vectors.entry(at.ciphertext).or_default().push((at.slot, value)));
        for (number, entries) in vectors {
            let sum = self.emitter.add_plain(values[&number], Sparse::new(self.emitter.slots, entries)?)?;
            values.insert(number, sum);
        }
        Ok(())
    }

    /// Each comparison, at its place in a source line.
    pub fn compare(&mut self, operands: &[Input<'_>]) -> Result<Ciphertexts> {
        let grid = self.grid();
        let all: Ciphertexts = (0..).zip(operands.iter().flat_map(|operand| operand.values).copied()).collect();
        // An operand may hold numbers beside its digits, and those meet the rounding of the weights too.
        let size = operands
            .iter()
            .filter_map(|operand| operand.notes.range)
            .fold(1.0, |most, range| range.magnitude().max(most));
        let mut by_digit = Vec::new();
        for outer in 0..grid.outer_digits() {
            by_digit.push(if plan::gathers(self.rows, grid) {
                let table = self.gather(operands, &all, size, outer)?;
                self.select(&table, 1.0, outer)?
            } else {
                let own = &operands[0].values[outer * grid.code_parts()..][..grid.code_parts()];
                self.select(&(0..).zip(own.iter().copied()).collect(), size, outer)?
            });
        }
        let numbers: Vec<u32> = by_digit[0].keys().copied().collect();
        let merged = |number: u32| {
            let digits: Vec<Order> = by_digit.iter().map(|orders| orders[&number]).collect();
            Ok((number, self.merge_all(digits)?))
        };
        numbers.into_iter().map(merged).collect()
    }

    /// The table of columns, for one outer digit.
    fn gather(&mut self, operands: &[Input<'_>], all: &Ciphertexts, size: f64, outer: usize) -> Result<Ciphertexts> {
        let grid = self.grid();
        let mut matrix = Diagonals::new(grid.slots);
        for (line, (column, copy)) in plan::table(self.rows, &self.plan.groups, grid).into_iter().enumerate() {
            let (operand, column) = self.rows.locate(column);
            let first: usize = operands[..operand].iter().map(|operand| operand.values.len()).sum();
            let copy_offset = copy * self.rows.columns_of(operand);
            for (lane, element) in (0..grid.lanes).flat_map(|lane| (0..RADIX).map(move |element| (lane, element))) {
                let index = column * grid.float.block() + grid.digit(outer, lane) * RADIX + element;
                let Position { ciphertext, slot } = operands[operand].layout.position(index);
                for code_copy in 0..grid.code_copies() {
                    let slot = slot + (copy_offset + code_copy * grid.pitch()) as u32;
                    let from = Position { ciphertext: first as u32 + ciphertext, slot };
                    matrix.add(from, grid.code(line, element, code_copy, lane), 1.0);
                }
            }
        }
        self.linear(matrix, all, size, self.stages.gather, self.stages.select.operand_bits())
    }

    /// For one outer digit: whether each lane's digit is less than each threshold's, and whether it is equal.
    ///
    /// "Less" and "not greater" are neighbours in the code. Their masks are the same, and are encoded once.
    fn select(&mut self, table: &Ciphertexts, size: f64, outer: usize) -> Result<BTreeMap<u32, Order>> {
        let grid = self.grid();
        let needs_equal = outer + 1 < grid.outer_digits() || grid.lanes > 1;
        let mut matrix = Diagonals::new(grid.slots);
        let mut ones = Vec::new();
        for (place, lane) in self.places.iter().flat_map(|place| (0..grid.lanes).map(move |lane| (place, lane))) {
            let comparison = self.rows.comparisons[place.comparison as usize];
            let digit = grid.digit(outer, lane);
            let threshold = grid.float.digit(comparison.rank, digit);
            let code = |element: usize| grid.code(place.code, element, place.position % grid.code_copies(), lane);
            let Position { ciphertext, slot } = grid.source(place.source, place.position, lane);
            for side in 0..1 + usize::from(needs_equal) {
                let to = Position { ciphertext: 2 * ciphertext + side as u32, slot };
                let element = (threshold + side) % RADIX;
                let is_flag = digit == 0 && element == 0;
                matrix.add(code(element), to, f64::from(!is_flag));
                if threshold + side == RADIX {
                    ones.push((to, 1.0));
                } else if digit == 0 && comparison.missing {
                    matrix.add(code(0), to, 1.0);
                }
            }
        }
        let mut sides = self.linear(matrix, table, size, self.stages.select, self.stages.merge.operand_bits())?;
        self.add_constants(&mut sides, ones)?;
        let mut orders = BTreeMap::new();
        for (&number, &less) in sides.iter().filter(|(number, _)| *number % 2 == 0) {
            let equal = sides.get(&(number + 1)).map(|&not_greater| self.emitter.op(HisaOp::Sub, &[not_greater, less]));
            orders.insert(number / 2, Order { less, equal: equal.transpose()? });
        }
        Ok(orders)
    }

    /// The order of two runs of digits together, of which `high` is the more significant.
    fn merge(&mut self, high: Order, low: Order, is_last: bool) -> Result<Order> {
        let stage = self.stages.merge;
        let next = if is_last { self.stages.route } else { stage };
        let tied = high.equal.expect("only the last digits lack their equality");
        let decided_later = self.mul(tied, low.less, stage, next)?;
        let less = self.emitter.add(high.less, decided_later)?;
        let equal = low.equal.map(|equal| self.mul(tied, equal, stage, next)).transpose()?;
        Ok(Order { less, equal })
    }

    /// Merges the outer digits, and then the lanes into the first. The other lanes are left with bits that mean nothing.
    fn merge_all(&mut self, mut digits: Vec<Order>) -> Result<Value> {
        let grid = self.grid();
        while digits.len() > 1 {
            let is_last = digits.len() == 2 && grid.lanes == 1;
            digits = digits.chunks(2).map(|pair| self.merge(pair[0], pair[1], is_last)).collect::<Result<_>>()?;
        }
        let mut order = digits[0];
        for round in 0..grid.lanes.ilog2() {
            let is_last = 2 << round == grid.lanes;
            let step = (grid.source_lines() << round) as isize;
            let less = self.emitter.rotate(order.less, step)?;
            let equal = order.equal.filter(|_| !is_last).map(|equal| self.emitter.rotate(equal, step)).transpose()?;
            order = self.merge(order, Order { less, equal }, is_last)?;
        }
        Ok(order.less)
    }

    /// Moves each comparison to its target line.
    pub fn route(&mut self, compared: &Ciphertexts) -> Result<Ciphertexts> {
        let grid = self.grid();
        let mut matrix = Diagonals::new(grid.slots);
        for place in &self.places {
            matrix.add(grid.source(place.source, place.position, 0), grid.target(place.target, place.position), 1.0);
        }
        self.linear(matrix, compared, 1.0, self.stages.route, self.stages.count.operand_bits())
    }

    /// Each row, with its target line and its slot.
    fn row_positions(&self) -> impl Iterator<Item = (usize, usize, Position)> + use<'_> {
        let Plan { grid, lines, groups, .. } = self.plan;
        let of_group =
            |(group, members): (usize, &Vec<usize>)| Vec::from_iter((group * groups.size..).zip(members.clone()));
        groups.members.iter().enumerate().flat_map(of_group).flat_map(move |(target, line)| {
            lines[line]
                .rows
                .iter()
                .enumerate()
                .map(move |(position, &row)| (row, target, grid.target(target, position)))
        })
    }

    /// `factor * (row + offset)` for each row, and zero in the other slots. `next` is the stage that reads them.
    pub fn count(&mut self, routed: &Ciphertexts, factor: f64, offset: f64, next: Stage) -> Result<Ciphertexts> {
        let grid = self.grid();
        let positions: FxHashMap<(usize, u32), usize> =
            self.places.iter().map(|place| ((place.target, place.comparison), place.position)).collect();
        let anywhere = Position { ciphertext: routed.keys().next().copied().unwrap_or_default(), slot: 0 };
        let mut matrix = Diagonals::new(grid.slots);
        let mut constants = Vec::new();
        for (row, target, to) in self.row_positions() {
            let sum = &self.rows.sums[row];
            for &(comparison, sign) in &sum.terms {
                matrix.add(grid.target(target, positions[&(target, comparison)]), to, factor * f64::from(sign));
            }
            if sum.terms.is_empty() {
                matrix.add(anywhere, to, 0.0);
            }
            constants.push((to, factor * (f64::from(sum.constant) + offset)));
        }
        let mut counts = self.linear(matrix, routed, 1.0, self.stages.count, next.operand_bits())?;
        self.add_constants(&mut counts, constants)?;
        Ok(counts)
    }

    /// 1 at each leaf that is reached, and 0 in all other slots.
    pub fn reached(&mut self, routed: &Ciphertexts, test: &ZeroTest) -> Result<Ciphertexts> {
        let stages: Vec<Stage> = self.stages.products.iter().copied().chain([self.stages.weigh]).collect();
        // A slot without a leaf counts as one with a failure.
        let mut values = self.count(routed, test.slope, -1.0, stages[0])?;
        for value in values.values_mut() {
            let u = self.emitter.add_scalar(*value, test.at(1.0))?;
            let mut factors = Vec::new();
            if test.degree > 1 {
                let square = self.mul(u, u, stages[0], stages[1])?;
                factors =
                    test.squared_roots().map(|root| self.emitter.add_scalar(square, -root)).collect::<Result<_>>()?;
            }
            factors.extend((test.degree % 2 == 1).then_some(u));
            for round in stages.windows(2).skip(1) {
                factors = ZeroTest::pair(&factors, |a, b| self.mul(a, b, round[0], round[1]))?;
            }
            *value = factors[0];
        }
        Ok(values)
    }

    /// The sum of the leaves that are reached. Every slot ends with a whole sum, as a partial one would tell the client
    /// of single trees.
    pub fn weigh(&mut self, reached: &Ciphertexts, op: Comparisons<'_>, output: &Layout) -> Result<Vec<Value>> {
        let slots = self.grid().slots;
        let period = slots / output.copy_offsets().len();
        let positions = output.positions();
        let middles = |tree: &Tree| Vec::from_iter((0..tree.outputs.len()).map(|place| middle(tree, place)));
        let middles: Vec<Vec<f64>> = op.trees.iter().map(middles).collect();
        let mut matrix = Diagonals::new(slots);
        for (row, _, from) in self.row_positions() {
            let (tree, leaf) = self.rows.leaves[row];
            let values = op.trees[tree].leaf(leaf).iter().zip(&middles[tree]);
            for (&output, (value, middle)) in op.trees[tree].outputs.iter().zip(values) {
                let rotation = from.slot.wrapping_sub(positions[output].slot) % period as u32;
                let to = Position { slot: from.slot.wrapping_sub(rotation) % slots as u32, ..positions[output] };
                matrix.add(from, to, value - middle);
            }
        }
        let anywhere = Position { ciphertext: reached.keys().next().copied().unwrap_or_default(), slot: 0 };
        positions.iter().for_each(|&to| matrix.add(anywhere, to, 0.0));
        let mut base = op.base.to_vec();
        for (tree, middles) in op.trees.iter().zip(&middles) {
            tree.outputs.iter().zip(middles).for_each(|(&output, middle)| base[output] += middle);
        }

        // Folding adds up the errors of all partial sums.
        let folds: Vec<usize> = (period.ilog2()..slots.ilog2()).map(|bit| 1 << bit).collect();
        let bits = self.stages.result.operand_bits() + folds.len() as f64 / 2.0;
        let sums = self.linear(matrix, reached, 1.0, self.stages.weigh, bits)?;
        let base = bias_vectors(&base, output, slots)?;
        let finish = |(sum, base)| {
            let whole = self.emitter.fold(sum, &folds)?;
            self.emitter.add_plain(whole, base)
        };
        sums.into_values().zip(base).map(finish).collect()
    }
}
