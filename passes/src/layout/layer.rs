//! The choices for one linear layer, given its inputs' layouts, each with its predicted time.

use std::sync::OnceLock;

use chet_dialects::Op;
use chet_dialects::ctensor::{Kernel, Layout, Schedule};
use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, Value};
use indexmap::IndexSet;

use super::candidates::{Finish, Room, fill, placements};
use super::draft::{Draft, copies_on};
use super::estimate::{Count, Sample};
use super::follow::{follow, slides};
use super::{Choice, Problem, paper};
use crate::cost::Prices;
use crate::linear::{Matrix, Source, Split, Taps, data_mask, each_bit};
use crate::lower::{Shape, computed_copies, replicas, shared_rotations};

/// How many choices of the diagonal kernel get a careful price.
const SHORTLIST: usize = 6;
/// A choice this many times dearer than the cheapest is not worth what it may save later.
const HOPELESS: f64 = 3.0;
/// The inputs whose layouts the result may follow.
const MAX_ANCHORS: usize = 2;

/// What the result's layout must be.
#[derive(Clone, Copy)]
pub(super) enum Want<'a> {
    Any,
    Clean,
    Like(&'a Layout),
}

/// A choice and its predicted seconds.
pub(super) struct Priced {
    pub choice: Choice,
    pub seconds: f64,
    /// The ciphertexts that the inputs are added down to before any key switch, if they are.
    pub summed_to: Option<usize>,
}

pub(super) struct Layer {
    pub matrix: Matrix,
    /// The result's axes as the layer made them, before any reshape. `None` if it only passes its input's on.
    sizes: Option<Vec<usize>>,
    prices: Prices,
    slots: usize,
    sample: OnceLock<Sample>,
}

/// A choice of the diagonal kernel with a rough price.
struct Rough {
    layout: Layout,
    fold: usize,
    count: Count,
    /// The seconds apart from key switching within the product.
    fixed: f64,
    seconds: f64,
}

fn natural_sizes(problem: &Problem<'_>, op: &Op) -> Option<Vec<usize>> {
    use TensorOp::*;
    let ty = |value: Value| problem.module.ty(value);
    let keeps_order = matches!(
        op.kind.tensor(),
        Some(Reshape { .. } | Identity | Add | Sub | Mul | BatchNorm { .. } | Poly { .. } | Chebyshev { .. })
    );
    let mut whole = op
        .operands
        .iter()
        .copied()
        .filter(|&x| keeps_order && ty(x).is_secret() && ty(x).elements() == ty(op.results[0]).elements());
    match whole.clone().find(|&x| problem.fused(x)).and_then(|x| problem.matrices.definition(x)) {
        Some(inner) => natural_sizes(problem, inner),
        None => {
            whole.next().is_none().then(|| ty(op.results[0]).shape().iter().copied().filter(|&size| size > 1).collect())
        }
    }
}

impl Layer {
    pub fn new(problem: &Problem<'_>, op: &Op, slots: usize, prices: Prices) -> Result<Self> {
        let matrix = problem.matrices.matrix(op, &|value| problem.fused(value))?;
        Ok(Self { matrix, sizes: natural_sizes(problem, op), prices, slots, sample: OnceLock::new() })
    }

    /// At least one choice, unless no layout of the result is within the limits.
    pub fn choices(&self, inputs: &[&Layout], want: Want<'_>) -> Vec<Priced> {
        let allowed = |priced: &Priced| !(matches!(want, Want::Clean) && priced.choice.layout.junk);
        let alike: IndexSet<&Layout> = match want {
            Want::Like(layout) => IndexSet::from([layout]),
            _ => {
                inputs.iter().copied().take(MAX_ANCHORS).filter(|input| input.elements() == self.matrix.rows).collect()
            }
        };
        let in_place = self.sizes.is_none() || matches!(want, Want::Like(_));
        let mut found: Vec<Priced> =
            alike.iter().filter(|_| in_place).filter_map(|layout| self.shift(inputs, layout)).filter(allowed).collect();
        if found.iter().any(|priced| {
            priced.summed_to.is_some() && priced.seconds < self.prices.rotation() / 2.0 * inputs[0].ciphertexts() as f64
        }) {
            return found;
        }
        let drafts = if matches!(want, Want::Like(_)) { Vec::new() } else { self.drafts(inputs) };
        let rough = self.rough(inputs, &drafts, &alike, want);
        let cheapest = rough.first().map_or(f64::INFINITY, |rough| rough.seconds);
        for (draft, anchor) in &drafts {
            found.extend(self.hw(inputs, draft, anchor, cheapest).filter(allowed));
        }
        if !matches!(want, Want::Like(_)) {
            found.extend(rough.iter().find_map(|rough| self.reduce(rough)).into_iter().chain(self.replicate(inputs)));
        }
        found.extend(rough.into_iter().map(|rough| self.diagonal(rough)));
        found
    }

    fn sample(&self) -> &Sample {
        self.sample.get_or_init(|| Sample::new(&self.matrix))
    }

    /// The drafts that follow each input, and last the one that follows none.
    fn drafts<'a>(&self, inputs: &[&'a Layout]) -> Vec<(Draft, &'a Layout)> {
        let passed_on = || {
            let input = inputs.iter().find(|input| input.elements() == self.matrix.rows);
            input.map_or(vec![self.matrix.rows], |input| {
                input.axes.iter().map(|axis| axis.size).filter(|&size| size > 1).collect()
            })
        };
        let sizes = self.sizes.clone().unwrap_or_else(passed_on);
        let anchors = inputs.iter().take(MAX_ANCHORS).enumerate();
        let mut drafts: Vec<_> =
            anchors.map(|(at, &input)| (follow(&sizes, &slides(&self.matrix, &sizes, at), input), input)).collect();
        drafts.push((Draft::new(&sizes), inputs[0]));
        drafts.dedup();
        drafts
    }

    /// The best few choices of the diagonal kernel, cheapest first.
    fn rough(
        &self,
        inputs: &[&Layout],
        drafts: &[(Draft, &Layout)],
        alike: &IndexSet<&Layout>,
        want: Want<'_>,
    ) -> Vec<Rough> {
        let (prices, slots, sample) = (&self.prices, self.slots, self.sample());
        let (reads, mut found, mut cheapest) = (sample.reads(inputs), Vec::<Rough>::new(), f64::INFINITY);
        let mut consider = |writes: &[_], layout: Layout, fold: usize| {
            let Some((copies, junk)) = computed_copies(&layout, fold, slots) else { return };
            let (outputs, folds) = (layout.ciphertexts() as f64, f64::from(fold.count_ones()));
            let fixed = outputs * (prices.finish + prices.rescale + folds * prices.rotation());
            let limit = (HOPELESS * cheapest - fixed) / prices.diagonal;
            if limit < sample.total * copies.len() as f64 / slots as f64 || (junk && matches!(want, Want::Clean)) {
                return;
            }
            let Some(count) = sample.count(&reads, writes, &copies, fold, slots, limit) else { return };
            let fixed = fixed + count.likely * prices.diagonal;
            let seconds = fixed + 2.0 * (count.likely * prices.key_product * prices.rotation()).sqrt();
            cheapest = cheapest.min(seconds);
            found.push(Rough { layout: Layout { junk, ..layout }, fold, count, fixed, seconds });
        };
        for &layout in alike {
            let (writes, finishes) = (sample.writes(layout), Room::around(layout, inputs[0], slots).finishes());
            let folds: IndexSet<usize> = [0].into_iter().chain(finishes.iter().map(|finish| finish.fold)).collect();
            folds.into_iter().for_each(|fold| consider(&writes, layout.clone(), fold));
        }
        let mut tried = IndexSet::new();
        for (draft, anchor) in drafts {
            for placement in
                placements(draft, anchor, slots).into_iter().filter(|placement| tried.insert(placement.clone()))
            {
                let writes = sample.writes(&placement);
                let finishes = Room::around(&placement, anchor, slots).finishes();
                finishes
                    .into_iter()
                    .chain([Finish { fold: 0, copies: 0 }])
                    .for_each(|finish| consider(&writes, finish.layout(&placement), finish.fold));
            }
        }
        if tried.is_empty() && alike.is_empty() {
            let layout = Layout::row_major(self.matrix.rows, slots);
            consider(&sample.writes(&layout), layout, 0);
        }
        found.retain(|rough| rough.seconds <= HOPELESS * cheapest);
        found.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        let mut kept = IndexSet::new();
        found.retain(|rough| kept.len() < SHORTLIST && kept.insert((rough.layout.clone(), rough.fold)));
        found
    }

    fn diagonal(&self, rough: Rough) -> Priced {
        let (_, rotations) = Split::best(&rough.count.seen, self.slots, |rotations| self.prices.switching(rotations));
        let unmet = (rough.count.likely / rough.count.seen.len().max(1) as f64).sqrt();
        let schedule = Schedule { kernel: Kernel::Diagonal, fold: each_bit(rough.fold).collect() };
        let seconds = rough.fixed + unmet * self.prices.switching(rotations);
        Priced { choice: Choice { layout: rough.layout.into(), schedule, products: 1 }, seconds, summed_to: None }
    }

    /// The shift kernel, with a ciphertext for each index of the axes that do not slide.
    fn hw(&self, inputs: &[&Layout], draft: &Draft, anchor: &Layout, cheapest: f64) -> Option<Priced> {
        let layout = fill(draft, 0);
        layout.verify(self.slots).ok()?;
        if draft.digits.iter().any(Vec::is_empty) || self.matrix.row_length > 64.0 {
            // The exact analysis reads the whole matrix, so the sample must first show some promise.
            let each = layout.ciphertexts() as f64 * (self.prices.rescale + self.prices.rotation());
            let taps = self.sample().total / self.matrix.rows as f64 * layout.ciphertexts() as f64;
            (each + taps * self.prices.add < cheapest || layout.ciphertexts() == 1).then_some(())?;
        }
        let taken = data_mask(&layout);
        let kept = anchor.copies.iter().filter(|repeat| copies_on(Source::copy_mask(anchor) & !taken).contains(repeat));
        self.shift(inputs, &Layout { copies: kept.copied().collect(), ..layout })
    }

    fn shift(&self, inputs: &[&Layout], layout: &Layout) -> Option<Priced> {
        let (taps, prices) = (Taps::of(&self.matrix, inputs, layout, self.slots)?, &self.prices);
        let shapes: Vec<Shape> = taps.outputs.iter().map(|taps| Shape::of(taps)).collect();
        let hoisted = |steps: usize| {
            if steps == 0 { 0.0 } else { prices.decompose + steps as f64 * (prices.key_product + prices.finish) }
        };
        let shared = shared_rotations(&taps.outputs, &shapes);
        let mut seconds: f64 =
            shared.values().map(|steps| hoisted(steps.iter().filter(|&&step| step != 0).count())).sum();
        for (taps, shape) in taps.outputs.iter().zip(&shapes) {
            seconds += match shape {
                Shape::Zero => 0.0,
                Shape::Weighted => taps.len() as f64 * prices.add + prices.rescale,
                Shape::Chain => {
                    let moves = taps.windows(2).filter(|pair| pair[0].rotation != pair[1].rotation).count();
                    (moves + usize::from(taps[taps.len() - 1].rotation != 0)) as f64 * prices.rotation()
                        + taps.len() as f64 * prices.add
                }
                Shape::Window { inputs, bases, progressions } => {
                    let steps: u32 = progressions.iter().map(|(_, count)| count.ilog2() + count.count_ones() - 1).sum();
                    f64::from(steps) * prices.rotation()
                        + hoisted(bases.iter().filter(|&&base| base != 0).count())
                        + inputs.len() as f64 * prices.add
                }
            };
        }
        let masked: usize =
            inputs.iter().zip(&taps.masked).filter(|(_, masked)| **masked).map(|(input, _)| input.ciphertexts()).sum();
        seconds += masked as f64 * (prices.diagonal + prices.rescale);
        let choice = paper::shift_choice(layout, &taps);
        let only_adds = masked == 0 && shapes.iter().all(|shape| matches!(shape, Shape::Window { .. } | Shape::Chain));
        Some(Priced { choice, seconds, summed_to: only_adds.then_some(shapes.len()) })
    }

    /// The paper's CHW convolution, for a layout whose innermost free axis fills the top of each ciphertext.
    fn reduce(&self, rough: &Rough) -> Option<Priced> {
        let top = rough
            .layout
            .axes
            .first()?
            .digits
            .last()
            .filter(|digit| !digit.outer && digit.extent * digit.stride == self.slots)?;
        let plain = rough.fold == 0 && rough.layout.copies.is_empty();
        let (blocks, fold) =
            (plain.then_some(rough.layout.ciphertexts() * top.extent)? as f64, each_bit(self.slots - top.stride));
        let each =
            f64::from(top.extent.ilog2()) * self.prices.rotation() + self.prices.finish + 2.0 * self.prices.rescale;
        let schedule = Schedule { kernel: Kernel::Reduce, fold: fold.collect() };
        let choice = Choice { layout: rough.layout.clone().into(), schedule, products: 2 };
        Some(Priced { choice, seconds: blocks * each + rough.count.likely * self.prices.diagonal, summed_to: None })
    }

    /// The paper's matrix product.
    fn replicate(&self, inputs: &[&Layout]) -> Option<Priced> {
        let (&[input], prices) = (inputs, &self.prices) else { return None };
        let (repeat, choice) = (
            replicas(input, self.matrix.rows, self.slots),
            paper::replicate_choice(input, self.matrix.rows, self.slots, true)?,
        );
        let (groups, ciphertexts) = (self.matrix.rows.div_ceil(repeat.count) as f64, input.ciphertexts() as f64);
        let rotations = ciphertexts * f64::from(repeat.count.ilog2()) + groups * f64::from(repeat.stride.ilog2() + 1);
        let seconds =
            rotations * prices.rotation() + (groups + 1.0) * (ciphertexts * prices.diagonal + 2.0 * prices.rescale);
        Some(Priced { choice, seconds, summed_to: None })
    }
}
