//! The layouts worth trying for one linear layer, given those of its inputs, and what the kernels offer for them.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use chet_dialects::Op;
use chet_dialects::ctensor::{Layout, Position};
use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, Value};
use indexmap::IndexSet;
use rustc_hash::FxHashMap;

use super::candidates::{Finish, Room, fill, placements};
use super::follow::{follow, slides};
use super::problem::Problem;
use crate::kernels::diagonal::{self, Rough};
use crate::kernels::{Inquiry, Offer, reduce, replicate, shift, spread, total};
use crate::linear::draft::{Draft, copies_on};
use crate::linear::{Reads, Source, data_mask, top_run};
use crate::model::cost::Prices;

/// How many choices of the diagonal kernel get a careful price.
const SHORTLIST: usize = 6;
/// A choice this many times dearer than the cheapest is not worth what it may save later.
const HOPELESS: f64 = 3.0;
/// The inputs whose layouts the result may follow.
const MAX_ANCHORS: usize = 2;
/// Additions in place that take less than this many rotations a ciphertext cannot be beaten.
const UNBEATABLE_ROTATIONS: f64 = 0.5;
/// A matrix with rows up to this long is cheap enough to read whole, for the shift kernel's exact price.
const SHORT_ROW: f64 = 64.0;

/// What the result's layout must be.
#[derive(Clone, Copy)]
pub(super) enum Want<'a> {
    Any,
    Clean,
    /// In at most this many ciphertexts.
    Packed(usize),
    Like(&'a Layout),
}

impl Want<'_> {
    fn admits(self, layout: &Layout) -> bool {
        match self {
            Self::Any => true,
            Self::Packed(most) => layout.ciphertexts() <= most,
            Self::Clean => !layout.junk,
            Self::Like(other) => other.places_like(layout),
        }
    }
}

/// All that the offers of the diagonal kernel depend on. The weights are no part of it.
#[derive(PartialEq, Eq, Hash)]
struct Question {
    excerpt: u64,
    /// The bits of the price of a rotation, which tell the levels of one ring apart.
    level: u64,
    inputs: Vec<Layout>,
    alike: Vec<Layout>,
    drafts: Vec<(Draft, Layout)>,
    needs_clean: bool,
    most: usize,
}

/// What the diagonal kernel offers, the cheapest by its rough price first.
struct Answer {
    cheapest: f64,
    offers: Vec<Offer>,
    /// What the reduce kernel offers with the same diagonals.
    reduced: Option<Offer>,
}

/// The answers so far in one search. Layers of the same shape ask the same questions.
#[derive(Clone, Default)]
pub(super) struct Answers(Arc<Mutex<FxHashMap<Question, Arc<OnceLock<Answer>>>>>);

pub(super) struct Layer {
    answers: Answers,
    pub inquiry: Inquiry,
    /// The result's axes as the layer made them, before any reshape. `None` if it only passes its input's on.
    sizes: Option<Vec<usize>>,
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
    pub fn new(problem: &Problem<'_>, op: &Op, slots: usize, prices: Prices, answers: &Answers) -> Result<Self> {
        let matrix = problem.matrices.matrix(op, &|value| problem.fused(value))?;
        Ok(Self {
            answers: answers.clone(),
            inquiry: Inquiry::new(matrix, prices, slots),
            sizes: natural_sizes(problem, op),
        })
    }

    /// The same layer, where the result's layout must have axes of these sizes.
    pub fn with_sizes(self, sizes: Vec<usize>) -> Self {
        Self { sizes: Some(sizes), ..self }
    }

    /// At least one offer, unless no layout of the result is within the limits.
    pub fn offers(&self, inputs: &[&Layout], want: Want<'_>) -> Vec<Offer> {
        let mut totals = total::price(&self.inquiry, inputs);
        totals.retain(|offer| want.admits(&offer.choice.layout));
        if !totals.is_empty() {
            return totals;
        }
        let mut found = self.direct_offers(inputs, want);
        if let Want::Like(layout) = want {
            found.extend(self.spread_offers(inputs, layout));
        }
        found
    }

    /// The offers that leave some copies to be made afterwards: those that the input lacks, or all.
    fn spread_offers(&self, inputs: &[&Layout], layout: &Layout) -> Vec<Offer> {
        let Inquiry { prices, slots, .. } = &self.inquiry;
        let all = Source::copy_mask(layout);
        let lacking = all & !Source::copy_mask(inputs[0]);
        let choices = IndexSet::from([lacking, lacking & !top_run(all, *slots), all]);
        let mut found = Vec::new();
        for bits in choices.into_iter().filter(|&bits| bits != 0 && lacking != 0) {
            let Some(narrow) = spread::before(layout, bits) else { continue };
            let offers = self.direct_offers(inputs, Want::Like(&narrow));
            found.extend(offers.into_iter().filter_map(|offer| spread::price(offer, layout, bits, prices)));
        }
        found
    }

    fn direct_offers(&self, inputs: &[&Layout], want: Want<'_>) -> Vec<Offer> {
        let layer = &self.inquiry;
        let is_fixed = matches!(want, Want::Like(_));
        let needs_clean = matches!(want, Want::Clean);
        let most = if let Want::Packed(most) = want { most } else { usize::MAX };
        let allowed =
            |offer: &Offer| !(needs_clean && offer.choice.layout.junk) && offer.choice.layout.ciphertexts() <= most;
        let alike: IndexSet<&Layout> = match want {
            Want::Like(layout) => IndexSet::from([layout]),
            _ => inputs.iter().copied().take(MAX_ANCHORS).filter(|x| x.elements() == layer.matrix.rows).collect(),
        };
        let mut found = Vec::new();
        if is_fixed || self.sizes.is_none() {
            found.extend(alike.iter().filter_map(|layout| shift::price(layer, inputs, layout)).filter(allowed));
        }
        let unbeatable = layer.prices.rotation() * UNBEATABLE_ROTATIONS * inputs[0].ciphertexts() as f64;
        if found.iter().any(|offer| offer.summed_to.is_some() && offer.seconds < unbeatable) {
            return found;
        }
        let drafts = if is_fixed { Vec::new() } else { self.drafts(inputs) };
        let question = Question {
            excerpt: layer.excerpt().fingerprint,
            level: layer.prices.rotation().to_bits(),
            inputs: inputs.iter().copied().cloned().collect(),
            alike: alike.iter().copied().cloned().collect(),
            drafts: drafts.iter().map(|(draft, anchor)| (draft.clone(), Layout::clone(anchor))).collect(),
            needs_clean,
            most,
        };
        let known = self.answers.0.lock().unwrap_or_else(PoisonError::into_inner).entry(question).or_default().clone();
        let answer = known.get_or_init(|| {
            let rough = Shortlist { most, ..Shortlist::new(layer, inputs, needs_clean) }.of(inputs[0], &alike, &drafts);
            Answer {
                cheapest: rough.first().map_or(f64::INFINITY, |rough| rough.seconds),
                reduced: rough.iter().find_map(|rough| reduce::price(layer, rough)),
                offers: rough.into_iter().map(|rough| diagonal::price(layer, rough)).collect(),
            }
        });
        for (draft, anchor) in &drafts {
            found.extend(self.hw(inputs, draft, anchor, answer.cheapest).filter(allowed));
        }
        if !is_fixed {
            found.extend(answer.reduced.clone());
            found.extend(replicate::price(layer, inputs));
        }
        found.extend_from_slice(&answer.offers);
        found
    }

    /// The drafts that follow each input, and last the one that follows none.
    fn drafts<'a>(&self, inputs: &[&'a Layout]) -> Vec<(Draft, &'a Layout)> {
        let passed_on = || {
            let input = inputs.iter().find(|input| input.elements() == self.inquiry.matrix.rows);
            input.map_or(vec![self.inquiry.matrix.rows], |input| {
                input.axes.iter().map(|axis| axis.size).filter(|&size| size > 1).collect()
            })
        };
        let sizes = self.sizes.clone().unwrap_or_else(passed_on);
        let anchors = inputs.iter().take(MAX_ANCHORS).enumerate();
        let mut drafts: Vec<_> = anchors
            .map(|(at, &input)| (follow(&sizes, &slides(&self.inquiry.matrix, &sizes, at), input), input))
            .collect();
        drafts.push((Draft::new(&sizes), inputs[0]));
        drafts.dedup();
        drafts
    }

    /// The shift kernel, with a ciphertext for each index of the axes that do not slide.
    fn hw(&self, inputs: &[&Layout], draft: &Draft, anchor: &Layout, cheapest: f64) -> Option<Offer> {
        let layer = &self.inquiry;
        let layout = fill(draft, 0);
        layout.verify(layer.slots).ok()?;
        let is_dear_to_price = draft.digits.iter().any(Vec::is_empty) || layer.matrix.row_length > SHORT_ROW;
        if is_dear_to_price && layout.ciphertexts() > 1 && shift::rough_price(layer, &layout) >= cheapest {
            return None;
        }
        let free = copies_on(Source::copy_mask(anchor) & !data_mask(&layout));
        let copies = anchor.copies.iter().copied().filter(|repeat| free.contains(repeat)).collect();
        shift::price(layer, inputs, &Layout { copies, ..layout })
    }
}

/// Gathers the best few choices of the diagonal kernel.
struct Shortlist<'a> {
    layer: &'a Inquiry,
    reads: Reads,
    needs_clean: bool,
    /// The most ciphertexts that the result may take.
    most: usize,
    found: Vec<Rough>,
    /// The seconds past which a choice is hopeless.
    limit: f64,
}

impl<'a> Shortlist<'a> {
    fn new(layer: &'a Inquiry, inputs: &[&Layout], needs_clean: bool) -> Self {
        Self {
            layer,
            reads: layer.excerpt().reads(inputs),
            needs_clean,
            most: usize::MAX,
            found: Vec::new(),
            limit: f64::INFINITY,
        }
    }

    /// Among the layouts that are `alike` an input's, and those that complete a draft. The cheapest comes first.
    fn of(mut self, first: &Layout, alike: &IndexSet<&Layout>, drafts: &[(Draft, &Layout)]) -> Vec<Rough> {
        for layout in alike {
            self.try_folds(layout, first);
        }
        let mut tried = IndexSet::new();
        for (draft, anchor) in drafts {
            for placement in placements(draft, anchor, self.layer.slots) {
                if tried.insert(placement.clone()) {
                    self.try_finishes(&placement, anchor);
                }
            }
        }
        if tried.is_empty() && alike.is_empty() {
            let layout = Layout::row_major(self.layer.matrix.rows, self.layer.slots);
            self.consider(&self.layer.excerpt().writes(&layout), layout, 0);
        }
        self.found.retain(|rough| rough.seconds <= self.limit);
        self.found.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        let mut kept = IndexSet::new();
        self.found.retain(|rough| kept.len() < SHORTLIST && kept.insert((rough.layout.clone(), rough.fold)));
        self.found
    }

    /// For a layout whose copies are settled.
    fn try_folds(&mut self, layout: &Layout, input: &Layout) {
        let writes = self.layer.excerpt().writes(layout);
        let finishes = Room::around(layout, input, self.layer.slots).finishes();
        let folds: IndexSet<usize> = [0].into_iter().chain(finishes.iter().map(|finish| finish.fold)).collect();
        for fold in folds {
            self.consider(&writes, layout.clone(), fold);
        }
    }

    /// For a layout that has no copies yet.
    fn try_finishes(&mut self, placement: &Layout, input: &Layout) {
        let writes = self.layer.excerpt().writes(placement);
        let mut finishes = Room::around(placement, input, self.layer.slots).finishes();
        finishes.push(Finish { fold: 0, copies: 0 });
        for finish in finishes {
            self.consider(&writes, finish.layout(placement), finish.fold);
        }
    }

    fn consider(&mut self, writes: &[Position], layout: Layout, fold: usize) {
        if layout.ciphertexts() > self.most || (self.needs_clean && diagonal::leaves_junk(&layout, fold)) {
            return;
        }
        if let Some(rough) = diagonal::rough_price(self.layer, &self.reads, writes, layout, fold, self.limit) {
            self.limit = self.limit.min(HOPELESS * rough.seconds);
            self.found.push(rough);
        }
    }
}
