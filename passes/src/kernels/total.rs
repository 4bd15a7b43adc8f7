//! The `total` kernel: each element becomes the sum of its group, as in a softmax or a norm, and stays where it is.

use chet_dialects::ctensor::{Kernel, Layout, Schedule};
use chet_ir::{Diagnostic, Result, Sparse, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use super::emitter::Emitter;
use super::job::{Job, Lowered};
use super::offer::{Choice, Inquiry, Offer};
use crate::linear::{Groups, Source, each_bit, top_run};
use crate::model::noise::Precision;

/// How the groups lie in a layout.
struct Spread {
    /// For each ciphertext, the first of those that it shares its groups with.
    heads: Vec<usize>,
    /// The bits of a slot's index in which the members of a group differ.
    field: usize,
    /// The step and the count of each log-step sum.
    runs: Vec<(usize, usize)>,
    /// Whether those sums meet only members.
    is_exact: bool,
    /// Whether a sum over the whole field wraps around, and so leaves the total in every member's slot.
    wraps: bool,
    /// Whether the members fill the field.
    is_full: bool,
}

impl Groups {
    fn spread(&self, layout: &Layout, slots: usize) -> Option<Spread> {
        let positions = (layout.elements() == self.bias.len()).then(|| layout.positions())?;
        let slot = |member: &u32| positions[*member as usize].slot as usize;
        let mut heads = FxHashMap::default();
        let mut field = 0;
        for members in &self.members {
            let head = positions[members[0] as usize].ciphertext as usize;
            for member in members {
                field |= slot(member) ^ slot(&members[0]);
                (*heads.entry(positions[*member as usize].ciphertext).or_insert(head) == head).then_some(())?;
            }
        }
        let heads: Vec<usize> = (0..layout.ciphertexts() as u32).map(|at| heads[&at]).collect();
        let copies = layout.copy_offsets();
        let mut starts = FxHashSet::default();
        for first in self.members.iter().map(|members| positions[members[0] as usize]) {
            let is_own = |copy: &usize| {
                let start = first.slot as usize + copy;
                start & field == 0 && starts.insert((first.ciphertext, start))
            };
            copies.iter().all(is_own).then_some(())?;
        }

        let count = self.members[0].len();
        let joined = heads.iter().filter(|&&head| head == heads[0]).count();
        let is_even = self.members.iter().all(|members| members.len() == count);
        let is_full = is_even && count == joined << field.count_ones();
        let step = field & field.wrapping_neg();
        let is_row = |members: &Vec<u32>| (0..).zip(members).all(|(at, x)| slot(x) == slot(&members[0]) + at * step);
        let is_run = is_even && joined == 1 && self.members.iter().all(is_row);
        let runs = if is_run { vec![(step, count)] } else { each_bit(field).map(|bit| (bit, 2)).collect() };
        let wraps = field & !top_run(field | Source::copy_mask(layout), slots) == 0;
        Some(Spread { heads, field, runs, is_exact: is_full || is_run, wraps, is_full })
    }
}

/// The two ways to leave a total in every member's slot.
#[derive(Clone, Copy, PartialEq)]
enum Route {
    /// A sum that wraps around.
    Wrap,
    /// A sum into the first member's slot, a mask, and rotations back.
    Mask,
}

impl Spread {
    /// Whether a route leaves junk, or `None` if it does not suit the input.
    fn leaves_junk(&self, route: Route, input: &Layout) -> Option<bool> {
        match route {
            Route::Wrap => (self.wraps && (self.is_full || !input.junk)).then_some(input.junk || !self.is_full),
            Route::Mask => (self.is_exact || !input.junk).then_some(!self.is_exact),
        }
    }

    /// The route for a result that may have junk, or may not.
    fn route(&self, input: &Layout, bears_junk: bool) -> Option<(Route, bool)> {
        let suits = |route: Route| Some((route, self.leaves_junk(route, input).filter(|junk| bears_junk || !junk)?));
        suits(Route::Wrap).or_else(|| suits(Route::Mask))
    }
}

/// The offers for a result in its input's layout.
pub(crate) fn price(layer: &Inquiry, inputs: &[&Layout]) -> Vec<Offer> {
    let Inquiry { prices, slots, .. } = layer;
    let input = inputs[0];
    let Some(spread) = layer.groups().and_then(|groups| groups.spread(input, *slots)) else { return Vec::new() };
    let totals = spread.heads.iter().collect::<FxHashSet<_>>().len() as f64;
    let offer = |(route, junk): (Route, bool)| {
        let each = match route {
            Route::Wrap => f64::from(spread.field.count_ones()) * prices.rotation(),
            Route::Mask => {
                let steps: u32 = spread.runs.iter().map(|(_, count)| count.ilog2() + count.count_ones() - 1).sum();
                f64::from(2 * steps) * prices.rotation() + prices.diagonal + prices.rescale
            }
        };
        let choice = Choice {
            layout: Layout { junk, ..input.clone() }.into(),
            schedule: Schedule { kernel: Kernel::Total, ..Schedule::default() },
            products: usize::from(route == Route::Mask),
        };
        choice.taking(totals * each + spread.heads.len() as f64 * prices.add)
    };
    let mut routes: Vec<_> = [true, false].into_iter().filter_map(|junk| spread.route(input, junk)).collect();
    routes.dedup();
    routes.into_iter().map(offer).collect()
}

pub(super) fn emit(emitter: &mut Emitter, job: &Job<'_>) -> Result<Lowered> {
    let unsuited = || {
        Diagnostic::new("the total kernel needs a sum that is broadcast back, in its input's layout")
            .help("use `kernel = diagonal`")
    };
    let groups = Groups::of(job.matrix).ok_or_else(unsuited)?;
    let input = job.inputs[0];
    let spread = groups.spread(input.layout, emitter.slots).filter(|_| input.layout.places_like(job.output));
    let spread = spread.ok_or_else(unsuited)?;
    let (route, junk) = spread.route(input.layout, job.output.junk).ok_or_else(unsuited)?;

    let mut totals: Vec<Option<Value>> = vec![None; spread.heads.len()];
    for (&x, &head) in input.values.iter().zip(&spread.heads) {
        totals[head] = Some(emitter.accumulate(totals[head], x)?);
    }
    let used = input.used_slots(&input.layout.copy_offsets());
    // Going back adds up the errors of all slots in the field.
    let precision = Precision {
        bits: job.precision.floor(f64::from(spread.field.count_ones()) / 2.0),
        rms: job.precision.rms * groups.members[0].len() as f64,
        ..job.precision
    };
    for (total, used) in totals.iter_mut().zip(used) {
        let Some(sum) = total else { continue };
        if route == Route::Wrap {
            *sum = emitter.fold(*sum, &Vec::from_iter(each_bit(spread.field)))?;
            *sum = emitter.scale(*sum, groups.weight)?;
            continue;
        }
        for &(step, count) in &spread.runs {
            *sum = emitter.rotate_and_sum(*sum, step as isize, count)?;
        }
        let firsts = used.into_iter().filter(|&slot| slot as usize & spread.field == 0);
        let mask = Sparse::new(emitter.slots, firsts.map(|slot| (slot, groups.weight)).collect())?;
        *sum = emitter.mul_plain(*sum, mask, precision)?;
        for &(step, count) in &spread.runs {
            *sum = emitter.rotate_and_sum(*sum, -(step as isize), count)?;
        }
    }
    Ok(Lowered { values: spread.heads.iter().filter_map(|&head| totals[head]).collect(), bias: groups.bias, junk })
}
