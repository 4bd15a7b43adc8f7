//! Baby-step giant-step linear maps with double hoisting: what is asked for, its checks, and its schedule.

use std::collections::BTreeMap;
use std::fmt;

use super::products::{Baby, Factor, Operands};
use super::{Ciphertext, Context, Plaintext, check_same_scale, check_scale, whole};
use crate::ring::parallel;
use crate::ring::poly::Poly;
use crate::rlwe::switch::Switch;
use crate::{Error, EvaluationKeys, KeyKind, ParametersLiteral, Result, SwitchingKey};

/// What multiplies a rotated input.
#[non_exhaustive]
pub enum Weight<'a> {
    /// A plaintext at the inputs' level or higher. With a baby step it must come from [`Context::encode_extended`].
    Encoded(&'a Plaintext),
    /// Values as [`Context::encode`] takes them. They are asked for once, on any thread, and soon dropped.
    OnDemand {
        /// Gives the values.
        values: Box<dyn Fn() -> Vec<f64> + Send + Sync + 'a>,
        /// The scale to encode them at.
        scale: f64,
    },
    /// The integer `round(value * scale)` in every slot.
    Scalar {
        /// The value.
        value: f64,
        /// The scale to encode it at.
        scale: f64,
    },
}

impl Weight<'_> {
    fn scale(&self) -> f64 {
        match self {
            Self::Encoded(plain) => plain.scale,
            Self::OnDemand { scale, .. } | Self::Scalar { scale, .. } => *scale,
        }
    }
}

impl fmt::Debug for Weight<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Weight").field("scale", &self.scale()).finish_non_exhaustive()
    }
}

/// `weight * rotate(inputs[input], baby)`
#[derive(Debug)]
pub struct Term<'a> {
    /// The input's position.
    pub input: usize,
    /// The left rotation of the input.
    pub baby: i64,
    /// What multiplies it.
    pub weight: Weight<'a>,
}

/// `rotate(sum of terms, giant)`
#[derive(Debug)]
pub struct Group<'a> {
    /// The left rotation of the sum.
    pub giant: i64,
    /// The terms. A group with none is skipped.
    pub terms: Vec<Term<'a>>,
}

/// Bounds on working memory, in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    /// For the sums and on-demand weights of one batch.
    pub batch: usize,
    /// For rotated inputs kept from one batch to the next. If they need more, batches get this much instead.
    pub babies: usize,
}

/// How the groups of one output take their giant steps.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Giants {
    /// Each by itself.
    Apart,
    /// The sum so far moves on by the distance to the next group.
    Horner,
}

/// Consecutive terms of one group.
struct Piece<'a> {
    output: usize,
    /// The key of the rotation that follows the group.
    giant: Option<&'a SwitchingKey>,
    terms: &'a [Term<'a>],
    ends_group: bool,
}

const USUAL_BUDGET: Budget = Budget { batch: 128 << 20, babies: 1 << 30 };

/// The sizes of a linear map that decide how much memory it takes.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LinearSize {
    /// The level of its inputs.
    pub level: usize,
    /// The inputs that some term rotates.
    pub rotated_inputs: usize,
    /// The distinct pairs of an input and a baby step that moves it.
    pub babies: usize,
    /// The groups of all outputs.
    pub groups: usize,
    /// The outputs.
    pub outputs: usize,
    /// The terms whose weights are [`Weight::OnDemand`].
    pub on_demand: usize,
}

impl ParametersLiteral {
    /// About the most memory that [`Context::linear`] takes on the current threads, with its results and without its inputs.
    pub fn linear_memory_bytes(&self, size: LinearSize) -> u64 {
        let limb = size_of::<f64>() << self.log_n;
        let pair = 2 * (size.level + 1 + self.special_primes.len()) * limb;
        let babies = size.babies * pair;
        let terms = size.groups * pair + size.on_demand * (1 + parallel::threads()) * limb;
        let (budget, keeps_babies) = USUAL_BUDGET.share(babies, |budget| terms > budget);
        let digits = (size.level + 1 + self.digit_ranges(size.level).len() * parallel::threads()) * limb;
        let operands = if keeps_babies { babies } else { size.rotated_inputs * digits };
        // Within one batch, the groups' own sums become the results.
        let totals = if terms > budget { size.outputs * pair } else { 0 };
        (terms.min(budget + pair) + operands + totals) as u64
    }
}

impl Budget {
    /// The bytes for each batch, and whether the rotated inputs, which take `babies`, are kept from one to the next.
    fn share(self, babies: usize, needs_several: impl FnOnce(usize) -> bool) -> (usize, bool) {
        let roomy = babies.min(self.babies).max(self.batch);
        if babies <= self.babies && needs_several(roomy) { (self.batch, true) } else { (roomy, false) }
    }
}

/// A checked call.
struct LinearPlan<'a> {
    groups: Vec<Piece<'a>>,
    /// The key of each distinct `(step, input)`, in an order that brings uses of one key together.
    babies: BTreeMap<(i64, usize), Option<&'a SwitchingKey>>,
    scales: Vec<f64>,
}

impl Context {
    /// Computes each output as the sum of its groups, then rescales it by `rescale` primes.
    ///
    /// The inputs have degree 1 and share a level. Within an output, every term's input and weight scales have the
    /// same product. Each input is decomposed once, each distinct baby step is computed once for all outputs, and
    /// sums stay modulo `QP` until one division that also rescales. A step of zero needs no key.
    pub fn linear(
        &self,
        inputs: &[&Ciphertext],
        outputs: &[Vec<Group<'_>>],
        rescale: usize,
        keys: &EvaluationKeys,
    ) -> Result<Vec<Ciphertext>> {
        self.linear_within(USUAL_BUDGET, Giants::Apart, inputs, outputs, rescale, keys)
    }

    /// As [`Self::linear`], with the giant steps taken by Horner's rule, so that evenly spaced ones share one key.
    ///
    /// Put an output's giant steps in rising order, each from zero to the slot count. It needs the keys of the least,
    /// and of the distance from each to the next.
    pub fn linear_by_horner(
        &self,
        inputs: &[&Ciphertext],
        outputs: &[Vec<Group<'_>>],
        rescale: usize,
        keys: &EvaluationKeys,
    ) -> Result<Vec<Ciphertext>> {
        self.linear_within(USUAL_BUDGET, Giants::Horner, inputs, outputs, rescale, keys)
    }

    pub(crate) fn linear_within(
        &self,
        budget: Budget,
        giants: Giants,
        inputs: &[&Ciphertext],
        outputs: &[Vec<Group<'_>>],
        rescale: usize,
        keys: &EvaluationKeys,
    ) -> Result<Vec<Ciphertext>> {
        let Some(level) = inputs.first().map(|input| input.level()) else {
            return Err(Error::InvalidArgument("a linear map needs at least one input".into()));
        };
        let (scheme, plan) = (self.scheme(), self.plan(giants, inputs, outputs, keys)?);
        let results = plan.scales.iter().map(|&scale| self.rescaled(level, scale, rescale));
        let results = results.collect::<Result<Vec<_>>>()?;

        // Within one batch a rotated input exists only a tile at a time. Over several it is kept, if there is room.
        let pair_bytes = 2 * scheme.primes(level, true).len() * scheme.ring.n * size_of::<f64>();
        let baby_bytes = plan.babies.values().flatten().count() * pair_bytes;
        let cut = |bytes: usize| self.batches(&plan.groups, pair_bytes, bytes);
        let (batch_bytes, keep) = budget.share(baby_bytes, |bytes| cut(bytes).len() > 1);
        let batches = cut(batch_bytes);
        let operands = self.operands(inputs, &plan, keep);
        let positions: BTreeMap<_, _> = plan.babies.keys().copied().zip(0..).collect();

        let mut totals = vec![<[Poly; 2]>::default(); outputs.len()];
        let mut unfinished = <[Poly; 2]>::default();
        for batch in batches {
            let factor = |term: &'_ Term| positions[&(term.baby.rem_euclid(self.slots() as i64), term.input)];
            let sums = parallel::map(&batch, |piece| {
                let terms = parallel::map(piece.terms, |term| Ok((factor(term), self.factor(&term.weight)?)));
                terms.into_iter().collect::<Result<Vec<_>>>()
            });
            let sums = self.sums_of_products(&operands, &sums.into_iter().collect::<Result<Vec<_>>>()?, level);
            let mut finished = Vec::new();
            for (piece, sum) in batch.iter().zip(sums) {
                scheme.accumulate(&mut unfinished, sum);
                if piece.ends_group {
                    finished.push((piece, std::mem::take(&mut unfinished)));
                }
            }
            match giants {
                Giants::Apart => self.add_apart(&mut totals, finished, level),
                Giants::Horner => self.add_by_horner(&mut totals, finished, level),
            }
        }
        Ok(parallel::map(totals.into_iter().zip(results), |(mut parts, (level, scale))| {
            scheme.divide_all(&mut parts, level);
            self.ciphertext(parts, scale)
        }))
    }

    fn add_apart(&self, totals: &mut [[Poly; 2]], mut sums: Vec<(&Piece, [Poly; 2])>, level: usize) {
        // A few at a time, so that each is added while it is still in cache.
        while !sums.is_empty() {
            let some = sums.split_off(sums.len().saturating_sub(2 * parallel::threads() - 1));
            for (output, sum) in parallel::map(some, |(piece, sum)| (piece.output, self.giant(piece, sum, level))) {
                self.scheme().accumulate(&mut totals[output], sum);
            }
        }
    }

    fn add_by_horner(&self, totals: &mut [[Poly; 2]], sums: Vec<(&Piece, [Poly; 2])>, level: usize) {
        let mut by_output: Vec<Vec<_>> = totals.iter().map(|_| Vec::new()).collect();
        sums.into_iter().for_each(|(piece, sum)| by_output[piece.output].push((piece, sum)));
        parallel::map(totals.iter_mut().zip(by_output).filter(|(_, sums)| !sums.is_empty()), |(total, sums)| {
            for (piece, sum) in sums {
                self.scheme().accumulate(total, sum);
                *total = self.giant(piece, std::mem::take(total), level);
            }
        });
    }

    /// The groups that have terms, in their order of use, each with the rotation that follows it.
    fn giant_steps<'a>(&self, giants: Giants, groups: &'a [Group<'a>]) -> Vec<(&'a Group<'a>, i64)> {
        let present = groups.iter().filter(|group| !group.terms.is_empty());
        let mut steps: Vec<_> = present.map(|group| (group, group.giant)).collect();
        if giants == Giants::Horner {
            steps.iter_mut().for_each(|(_, step)| *step = step.rem_euclid(self.slots() as i64));
            steps.sort_by_key(|&(_, step)| std::cmp::Reverse(step));
            (1..steps.len()).for_each(|next| steps[next - 1].1 -= steps[next].1);
        }
        steps
    }

    fn plan<'a>(
        &self,
        giants: Giants,
        inputs: &[&Ciphertext],
        outputs: &'a [Vec<Group<'a>>],
        keys: &'a EvaluationKeys,
    ) -> Result<LinearPlan<'a>> {
        for input in inputs {
            self.check_pair(inputs[0], input)?;
            self.check_degree_one("a linear map", input)?;
        }
        let (scheme, level) = (self.scheme(), inputs[0].level());
        let key = |step| self.moves(step).then(|| scheme.find_key(keys, KeyKind::Rotate(step), level)).transpose();
        let mut plan = LinearPlan { groups: Vec::new(), babies: BTreeMap::new(), scales: Vec::new() };
        for (output, groups) in outputs.iter().enumerate() {
            let refuse = |why: String| Error::InvalidArgument(format!("output {output} of a linear map {why}"));
            let mut common = None;
            for (group, step) in self.giant_steps(giants, groups) {
                for Term { input, baby, weight } in &group.terms {
                    let missing = || refuse(format!("reads input {input}, but there are only {}", inputs.len()));
                    let scale = check_scale(inputs.get(*input).ok_or_else(missing)?.scale * weight.scale())?;
                    check_same_scale(*common.get_or_insert(scale), scale)?;
                    plan.babies.insert((baby.rem_euclid(self.slots() as i64), *input), key(*baby)?);
                    if let Weight::Encoded(plain) = weight {
                        self.check_plain(plain, level)?;
                        if self.moves(*baby) && plain.poly.limb_count() == plain.level + 1 {
                            return Err(refuse(format!("has baby step {baby}, whose weight needs encode_extended")));
                        }
                    }
                }
                plan.groups.push(Piece { output, giant: key(step)?, terms: &group.terms, ends_group: true });
            }
            plan.scales.push(common.ok_or_else(|| refuse("has no term; give it a scalar weight of zero".into()))?);
        }
        Ok(plan)
    }

    /// Cuts the groups into batches of about `budget` bytes.
    fn batches<'a>(&self, groups: &[Piece<'a>], pair_bytes: usize, budget: usize) -> Vec<Vec<Piece<'a>>> {
        // An on-demand weight is held as coefficients, and as one limb on each thread.
        let weight_bytes = (1 + parallel::threads()) * self.scheme().ring.n * size_of::<f64>();
        let (mut batches, mut batch, mut used) = (Vec::new(), Vec::new(), 0);
        for group in groups {
            let mut rest = group.terms;
            while !rest.is_empty() {
                if used >= budget {
                    batches.push(std::mem::take(&mut batch));
                    used = 0;
                }
                let fits = |term: &&Term| {
                    let cost = if matches!(term.weight, Weight::OnDemand { .. }) { weight_bytes } else { 0 };
                    used += cost;
                    cost == 0 || used - cost < budget
                };
                let (terms, later) = rest.split_at(rest.iter().take_while(fits).count());
                batch.push(Piece { terms, ends_group: later.is_empty(), ..*group });
                (used, rest) = (used + pair_bytes, later);
            }
        }
        batches.push(batch);
        batches
    }

    /// The rotated inputs in the plan's order: computed now if they are to be kept, and else only prepared.
    fn operands<'a>(&self, inputs: &[&'a Ciphertext], plan: &LinearPlan<'a>, keep: bool) -> Operands<'a> {
        let scheme = self.scheme();
        let switch = |input: usize, key| Switch { key, addends: [Some(&inputs[input].parts[0]), None] };
        let mut switches = vec![Vec::new(); inputs.len()];
        for (&(_, input), key) in &plan.babies {
            switches[input].extend(key.map(|key| switch(input, key)));
        }
        let prepared = parallel::map(inputs.iter().zip(switches), |(input, switches)| {
            if keep || switches.is_empty() {
                (scheme.switch_all(&input.parts[1], &switches).into_iter(), None)
            } else {
                (Vec::new().into_iter(), Some(scheme.decompose(&input.parts[1])))
            }
        });
        let (mut kept, decompositions): (Vec<_>, _) = prepared.into_iter().unzip();
        let babies = plan.babies.iter().map(|(&(_, input), key)| match key {
            None => Baby::Whole([0, 1].map(|part| inputs[input].parts[part].clone())),
            Some(key) => kept[input].next().map_or(Baby::Tiled { input, switch: switch(input, key) }, Baby::Whole),
        });
        Operands { babies: babies.collect(), decompositions }
    }

    fn factor<'a>(&self, weight: &Weight<'a>) -> Result<Factor<'a>> {
        Ok(match weight {
            Weight::Encoded(plain) => Factor::Values(&plain.poly),
            Weight::OnDemand { values, scale } => Factor::Coefficients(self.real_integers(&values(), *scale)?),
            Weight::Scalar { value, scale } => Factor::Scalar(whole(*value, *scale)?),
        })
    }

    /// Rotates a group's sum. Only the part that is decomposed has to be divided by `P`.
    fn giant(&self, piece: &Piece, sum: [Poly; 2], level: usize) -> [Poly; 2] {
        let Some(key) = piece.giant else { return sum };
        let [first, mut second] = sum;
        self.scheme().divide(&mut second, level);
        self.scheme().switch(&second, key, [Some(&first), None])
    }
}
