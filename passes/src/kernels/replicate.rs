//! The `replicate` kernel: the paper's matrix product.

use chet_dialects::ctensor::{Digit, Kernel, Layout, Position, Repeat, Schedule};
use chet_ir::{Result, ensure};

use super::emitter::Emitter;
use super::job::{Job, Lowered};
use super::offer::{Choice, Inquiry, Offer};
use super::shift;
use crate::linear::draft::Draft;
use crate::linear::{Source, Tap, Target, centered};

/// The most rows that the kernel takes: each group of them costs a log-step sum.
const MAX_ROWS: usize = 1 << 12;

pub(crate) fn price(layer: &Inquiry, inputs: &[&Layout]) -> Option<Offer> {
    let &[input] = inputs else { return None };
    let Inquiry { matrix, prices, slots, .. } = layer;
    let repeat = replicas(input, matrix.rows, *slots);
    let groups = matrix.rows.div_ceil(repeat.count) as f64;
    let ciphertexts = input.ciphertexts() as f64;
    let rotations = ciphertexts * f64::from(repeat.count.ilog2()) + groups * f64::from(repeat.stride.ilog2() + 1);
    let products = (groups + 1.0) * (ciphertexts * prices.diagonal + 2.0 * prices.rescale);
    Some(choice(input, matrix.rows, *slots, true)?.taking(rotations * prices.rotation() + products))
}

/// With the result `packed` into one ciphertext, or else one value a ciphertext.
pub(crate) fn choice(input: &Layout, rows: usize, slots: usize, packed: bool) -> Option<Choice> {
    let repeat = replicas(input, rows, slots);
    let mut draft = Draft::new(&[rows]);
    draft.digits[0] = match packed {
        true => vec![Digit::slots(repeat.count, repeat.stride), Digit::slots(rows.div_ceil(repeat.count), 1)],
        false => vec![Digit::ciphertexts(rows, 1)],
    };
    let layout = Layout { junk: !packed, ..draft.layout() };
    (rows <= MAX_ROWS && layout.verify(slots).is_ok()).then_some(())?;
    let products = 1 + usize::from(needs_mask(input, repeat.count)) + usize::from(packed);
    Some(Choice {
        layout: layout.into(),
        schedule: Schedule { kernel: Kernel::Replicate, ..Schedule::default() },
        products,
    })
}

/// Whether the slots that the replicas take are not yet empty.
fn needs_mask(input: &Layout, replicas: usize) -> bool {
    replicas > 1 && (input.junk || !input.copies.is_empty())
}

/// The replicas that are made of an input, for a result of `rows` elements.
fn replicas(input: &Layout, rows: usize, slots: usize) -> Repeat {
    let stride = input.span().next_power_of_two();
    Repeat { count: (slots / stride).min(rows.next_power_of_two()), stride }
}

/// The input is repeated to fill the slots, so that one plaintext product serves as many rows as there are replicas.
pub(super) fn emit(emitter: &mut Emitter, job: &Job<'_>) -> Result<Lowered> {
    ensure!(
        job.inputs.len() == 1 && job.output.copies.is_empty(),
        "the replicate kernel needs one input, and a result without copies"
    );
    let (input, slots) = (job.inputs[0], emitter.slots);
    let Repeat { count, stride } = replicas(input.layout, job.matrix.rows, slots);
    let dirty = needs_mask(input.layout, count);
    let clean = if dirty { input.masked(emitter, &[0])? } else { input.values.to_vec() };
    let repeated =
        clean.into_iter().map(|x| emitter.rotate_and_sum(x, -(stride as isize), count)).collect::<Result<Vec<_>>>()?;
    let source = Source { positions: input.layout.positions(), first: 0, copy_mask: (count - 1) * stride };
    let place = |row: usize| Position { ciphertext: (row / count) as u32, slot: (row % count * stride) as u32 };
    let positions: Vec<Position> = (0..job.matrix.rows).map(place).collect();
    let target =
        Target { positions, ciphertexts: job.matrix.rows.div_ceil(count), copies: vec![0], fold_mask: stride - 1 };
    let (sums, bias) = job.products(emitter, &repeated, &[source], &target, true)?;

    // The rows that move alike, from one sum to one result, are masked and moved together.
    let mut moves: indexmap::IndexMap<(u32, isize, u32), Vec<u32>> = Default::default();
    for (from, to) in target.positions.iter().zip(job.output.positions()) {
        let rotation = centered(from.slot as isize - to.slot as isize, slots);
        moves.entry((to.ciphertext, rotation, from.ciphertext)).or_default().push(from.slot);
    }
    moves.sort_keys();
    let (mut parts, mut taps) = (Vec::new(), vec![Vec::new(); job.output.ciphertexts()]);
    let masks = moves.len() > taps.len() || !job.output.junk;
    for ((to, rotation, from), kept) in moves {
        taps[to as usize].push(Tap { input: parts.len(), rotation, weight: 1.0 });
        parts.push(if masks {
            emitter.mask(sums[from as usize], kept, job.result_precision)?
        } else {
            sums[from as usize]
        });
    }
    Ok(Lowered { values: shift::sum_taps(emitter, &parts, &taps, job.precision)?, bias, junk: !masks })
}
