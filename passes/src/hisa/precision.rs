//! The pass `search-precision`: finds the least scales that meet the tolerance, by running on the noise backend.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Interface, Module, Op, Port, Range};
use chet_ir::{Result, bail};
use chet_runtime::{Backend, Options, Run, Session};

use super::levels::Levels;
use super::needs::encodes_weights;
use super::params::Care;
use super::prepare::unplace;
use super::proof::{self, Claim};
use super::{allowances, bootstraps, params};
use crate::calibrate::tolerance::{DEFAULT_SHARE, Scores, tolerance};
use crate::context::{Context, Pass, Samples};
use crate::model::noise::{
    BIT_STEP, DEFAULT_BITS, DEFAULT_WEIGHT_BITS, DEVIATIONS, RESCALE_NOISE_BITS, budget, check_resolution,
    rescale_noise_bits, round_bits,
};

/// The most samples that are run when none is known to be hard.
const MAX_SAMPLES: usize = 16;
/// The tolerance is at least this many times the largest error seen.
const PEAK_MARGIN: f64 = 3.0;
/// A guard may have this many times the error that an answer may. Its noise does not grow on hard inputs, and can at
/// worst refuse one.
const GUARD_SLACK: f64 = 2.0;
/// The search ends when it has at most this many bits to spare.
const SPARE_BITS: f64 = 0.6;
/// The same for a program that is dear to run, unless it has bootstraps, where each bit is spent hundreds of times.
const DEAR_SPARE_BITS: f64 = 3.0 * SPARE_BITS;
/// The first shift that is tried with bootstraps, beside that for the larger ring. It is for the rescales within polynomials.
const DEEP_FIRST_SHIFT: f64 = 3.0;
/// The most shifts that are tried.
const MAX_ROUNDS: usize = 8;
/// After this many, any shift that is enough ends the search.
const PATIENT_ROUNDS: usize = 3;
/// The largest step, in bits. A larger error may be an overflow, which says nothing of how far the goal is.
const MAX_STEP: f64 = 12.0;
/// Past this many products of slots, a run is repeated at most once.
const CHEAP_WORK: usize = 1 << 22;
/// Past this many, only the two hardest samples are run, once, and a bit of margin makes up for the others.
const DEAR_WORK: usize = 1 << 27;
/// Each sample's error is measured on this many outputs, by running again with other keys, where that is cheap.
const MEASUREMENTS: usize = 40;
/// The samples that are run of a dear program, and the bits of margin for the others.
const DEAR_SAMPLES: usize = 2;
const DEAR_MARGIN_BITS: f64 = 1.0;
/// The margins that are tried for retraining, in bits, and the share of the time that one may come to.
const RETRAINING_BITS: [f64; 4] = [2.0, 1.5, 1.0, 0.5];
const RETRAINING_COST: f64 = 1.02;
/// The margin of a program with bootstraps, which is too dear to place many times.
const DEEP_RETRAINING_BITS: f64 = 0.5;
/// The tolerance of a hand-written module whose outputs are all zero.
const ZERO_TOLERANCE: f64 = 1e-6;
/// A larger error counts as this, so that its square is finite.
const MAX_ERROR: f64 = 1e150;

pub(crate) const PASS: Pass = Pass {
    name: "search-precision",
    doc: "Finds the least scales that meet the tolerance. It runs the hardest samples on the noise backend, \
          and moves all noted scales together until the error fits with a margin. A linear program's error is then \
          proved for every input that the client accepts.",
    options: &["max-error", "input-range", "input-bits", "weight-bits", "security", "bootstrap"],
    run,
};

fn input_ports(module: &mut Module) -> impl Iterator<Item = &mut Port> {
    let listed = !module.header.inputs.is_empty();
    module.header.inputs.iter_mut().chain(module.args.iter_mut().map(|(_, port)| port).filter(move |_| !listed))
}

fn output_ports(module: &mut Module) -> impl Iterator<Item = &mut Port> {
    let listed = !module.header.outputs.is_empty();
    module.header.outputs.iter_mut().chain(module.results.iter_mut().map(|(_, port)| port).filter(move |_| !listed))
}

/// The products of slots that one simulated run takes.
pub(super) fn work(module: &Module) -> usize {
    let terms =
        |op: &Op| if let Some(HisaOp::Linear { terms, .. }) = op.kind.hisa() { terms.len() } else { op.operands.len() };
    module.ops.iter().map(terms).sum::<usize>() * module.header.width()
}

/// Takes the probes out of the module. Without any, the calibration samples serve.
fn take_samples(module: &mut Module, context: &Context) -> Samples {
    input_ports(module).for_each(|port| port.drawn = false);
    let probes: Vec<_> = input_ports(module).filter_map(|port| port.probes.take()).collect();
    let Some(count) = probes.first().map(|probes| probes.shape()[0]) else { return context.samples.to_vec() };
    let sample = |at: usize| {
        probes.iter().map(|probes| probes.data()[at * probes.shape()[1]..][..probes.shape()[1]].to_vec()).collect()
    };
    (0..if work(module) < DEAR_WORK { count } else { count.min(DEAR_SAMPLES) }).map(sample).collect()
}

fn range<'a>(values: impl Iterator<Item = &'a f64>) -> Option<Range> {
    values.map(|&value| Range { low: value, high: value }).reduce(Range::join)
}

/// Gives a hand-written module the ranges and tolerances that it lacks, and notes how large its junk gets.
fn calibrate(module: &mut Module, samples: &Samples, exact: &Run, context: &Context) -> Result<()> {
    if !exact.largest_slot.is_finite() {
        bail!("a slot of the result is not finite on the calibration samples"; help: "check the inputs' scale, or try --layout auto");
    }
    for (at, port) in input_ports(module).enumerate() {
        port.range =
            port.range.or(context.options.input_range).or_else(|| range(samples.iter().flat_map(|sample| &sample[at])));
    }
    let largest = range(exact.outputs.iter().flatten().flatten()).map_or(0.0, Range::magnitude);
    let default = if largest > 0.0 { largest * DEFAULT_SHARE } else { ZERO_TOLERANCE };
    let shapes: Vec<_> = Interface::of(module)?.outputs.into_iter().map(|output| output.shape).collect();
    for (at, port) in output_ports(module).enumerate() {
        port.range = port.range.or_else(|| range(exact.outputs.iter().flat_map(|sample| &sample[at])));
        if port.tolerance.is_none() {
            let samples: Vec<&[f64]> = exact.outputs.iter().map(|sample| &sample[at][..]).collect();
            let scores = Scores { shape: &shapes[at], samples: &samples, ..Scores::default() };
            port.tolerance = Some(tolerance(port, &scores, default, context.options.max_error));
        }
    }
    let outputs = Interface::of(module)?.outputs;
    if let Some(budget) = budget(outputs.iter().map(|output| &output.port).filter(|port| !port.guard)) {
        check_resolution(largest / budget * DEVIATIONS)?;
    }
    let definitions = module.definitions();
    for at in module.results.iter().filter_map(|(value, _)| definitions[value.index()]) {
        module.ops[at as usize].notes.range = Some(Range { low: -exact.largest_slot, high: exact.largest_slot });
    }
    Ok(())
}

/// Measures the operands of the bootstraps that were written without a `range`.
fn note_bootstrap_ranges(module: &mut Module, samples: &Samples) -> Result<()> {
    let lacks_range = |op: &Op| op.kind.is_bootstrap() && op.notes.range.is_none();
    if !module.ops.iter().any(lacks_range) {
        return Ok(());
    }
    let mut probe = module.clone();
    probe.header.outputs.clear();
    probe.results =
        module.ops.iter().filter(|op| lacks_range(op)).map(|op| (op.operands[0], Port::default())).collect();
    let outputs = Session::load(&probe, &Options::new(Backend::Plain))?.run_raw(samples)?.outputs;
    for (at, op) in module.ops.iter_mut().filter(|op| lacks_range(op)).enumerate() {
        op.notes.range = range(outputs.iter().flat_map(|sample| &sample[at]));
    }
    Ok(())
}

/// Moves every scale by the same number of bits.
pub(super) fn shift(module: &mut Module, bits: f64, context: &Context) {
    let (moves_inputs, moves_weights) = (context.options.input_bits.is_none(), context.options.weight_bits.is_none());
    let moved = |old: f64| Some(round_bits(old + bits));
    for port in input_ports(module).filter(|_| moves_inputs) {
        port.bits = moved(port.bits.unwrap_or(DEFAULT_BITS));
    }
    for op in &mut module.ops {
        let weight_bits = op.notes.weight_bits.or(encodes_weights(op).then_some(DEFAULT_WEIGHT_BITS));
        op.notes.bits = op.notes.bits.and_then(|old| if moves_inputs { moved(old) } else { Some(old) });
        op.notes.weight_bits = if moves_weights { weight_bits.and_then(moved) } else { op.notes.weight_bits };
    }
}

/// What a run on the noise backend shows.
pub(super) struct Measurement {
    /// The bits that the scales lack, or have to spare if negative.
    pub lacking: f64,
    /// The largest error seen.
    error: f64,
}

/// The samples that a search runs, with their exact outputs.
pub(super) struct Probes {
    samples: Samples,
    exact: Run,
}

impl Probes {
    /// Takes them out of a module, which is left unplaced and with all its ranges. `None` if there are none.
    pub fn take(module: &mut Module, context: &Context) -> Result<Option<Self>> {
        unplace(module, PASS.name)?;
        let samples = take_samples(module, context);
        if samples.is_empty() {
            return Ok(None);
        }
        let mut exact = Session::load(module, &Options::new(Backend::Plain))?.run_raw(&samples)?;
        calibrate(module, &samples, &exact, context)?;
        note_bootstrap_ranges(module, &samples)?;
        output_ports(module).for_each(|port| port.proved = false);
        Ok(Some(Self { samples: keep_largest(samples, &mut exact), exact }))
    }
}

/// The program that the noted scales give.
fn placed(module: &Module, context: &Context) -> Result<Module> {
    let mut placed = module.clone();
    bootstraps::place(&mut placed, context)?;
    params::select(&placed, context.security(), Care::Final, context)?.placement.apply(&mut placed)?;
    Ok(placed)
}

fn measure(module: &Module, probes: &Probes, context: &Context) -> Result<Measurement> {
    let placed = placed(module, context)?;
    let is_deep = placed.header.params.as_ref().is_some_and(|params| params.bootstrap.is_some());
    let found = simulate(&placed, work(module), probes)?;
    Ok(Measurement { lacking: found.lacking + if is_deep { DEEP_RETRAINING_BITS } else { 0.0 }, ..found })
}

/// Runs a placed module on the noise backend. `work` is that of the module before it was placed.
pub(super) fn simulate(module: &Module, work: usize, Probes { samples, exact }: &Probes) -> Result<Measurement> {
    if let Some((error, lacking)) = allowances::worst_error(module)? {
        return Ok(Measurement { lacking, error });
    }
    let outputs = Interface::of(module)?.outputs;
    let mut options = Options::new(Backend::Noise);
    options.public_key = true;
    let mut session = Session::load(module, &options)?;
    // The rounding of weights differs from lane to lane, so the samples take turns in all the lanes of a batch.
    let count = samples.len().next_multiple_of(module.header.batch.unwrap_or(1));
    let filled: Samples = samples.iter().cycle().take(count).cloned().collect();
    let copies = count / samples.len();
    let elements = copies * exact.outputs[0].iter().map(Vec::len).min().unwrap_or(1);
    let (most, margin) = match work {
        ..CHEAP_WORK => (MEASUREMENTS, 0.0),
        CHEAP_WORK..DEAR_WORK => (2, 0.0),
        _ => (1, DEAR_MARGIN_BITS),
    };
    let rounds = MEASUREMENTS.div_ceil(elements).min(most);
    let allowed = |port: &Port| {
        let slack = if port.guard { GUARD_SLACK * margin.exp2() } else { 1.0 };
        slack * budget([port].into_iter()).unwrap_or(f64::INFINITY)
    };
    let budgets: Vec<f64> = outputs.iter().map(|output| allowed(&output.port)).collect();
    // By sample and output: the mean square of the errors, each as a share of its budget.
    let mut squares = vec![vec![0.0; outputs.len()]; samples.len()];
    let mut peak = 0f64;
    let mut largest = 0f64;
    for round in 0..rounds {
        session.rekey(round as u64)?;
        let noisy = session.run_raw(&filled)?.outputs;
        for (noisy, sample) in noisy.iter().zip((0..samples.len()).cycle()) {
            let (exact, squares) = (&exact.outputs[sample], &mut squares[sample]);
            for (at, output) in outputs.iter().enumerate() {
                // The check of bootstraps comes with them, and is zero where they are exact.
                let exact = exact.get(at).map_or(&[0.0][..], Vec::as_slice);
                for error in noisy[at].iter().zip(exact).map(|(a, b)| (a - b).abs().min(MAX_ERROR)) {
                    squares[at] += (error / budgets[at]).powi(2) / (rounds * copies * exact.len()) as f64;
                    peak = peak.max(PEAK_MARGIN * error / budgets[at]);
                    largest = if output.port.guard { largest } else { largest.max(error) };
                }
            }
        }
    }
    let ratio = squares.iter().flatten().map(|square| DEVIATIONS * square.sqrt()).fold(peak, f64::max);
    Ok(Measurement { lacking: ratio.log2() + margin, error: largest })
}

fn run(module: &mut Module, context: &Context) -> Result<()> {
    let Some(probes) = Probes::take(module, context)? else {
        if let Some(error) = context.options.max_error {
            bail!("an error of at most {error} cannot be promised without samples"; help: "give --calibrate, or --input-bits and --weight-bits");
        }
        return Ok(());
    };
    if context.options.input_bits.is_some() && context.options.weight_bits.is_some() {
        return check_fixed(module, &probes, context);
    }
    search(module, &probes, context)?;
    leave_margin(module, &probes, context);
    prove(module, context)
}

/// Raises the scales further where that is nearly free, so that retrained weights can keep the client.
fn leave_margin(module: &mut Module, probes: &Probes, context: &Context) {
    let timed = |module: &Module| {
        params::select(module, context.security(), Care::Final, context).ok().map(|best| best.seconds)
    };
    // A circuit that fits no modulus has bootstraps, and its margin already.
    let Some(seconds) = timed(module) else { return };
    for bits in RETRAINING_BITS {
        shift(module, bits, context);
        let is_free = timed(module).is_some_and(|new| new <= RETRAINING_COST * seconds);
        // At other scales the weights are rounded otherwise, which may by chance be worse.
        if is_free && measure(module, probes, context).is_ok_and(|found| found.lacking <= 0.0) {
            return;
        }
        shift(module, -bits, context);
    }
}

/// Of many samples, keeps those with the largest outputs.
fn keep_largest(samples: Samples, exact: &mut Run) -> Samples {
    if samples.len() <= MAX_SAMPLES {
        return samples;
    }
    let size = |outputs: &Vec<Vec<f64>>| range(outputs.iter().flatten()).map_or(0.0, Range::magnitude);
    let mut pairs: Vec<_> = samples.into_iter().zip(exact.outputs.drain(..)).collect();
    pairs.sort_by(|a, b| size(&b.1).total_cmp(&size(&a.1)));
    let kept;
    (kept, exact.outputs) = pairs.into_iter().take(MAX_SAMPLES).unzip();
    kept
}

/// What is known of the shift that the scales need, in bits.
struct Bracket {
    /// The greatest that is known not to be enough.
    short: f64,
    /// The least that is known to be enough.
    enough: f64,
}

impl Bracket {
    fn record(&mut self, shift: f64, lacking: f64) {
        if lacking <= 0.0 {
            self.enough = shift;
        } else {
            self.short = shift;
        }
    }

    /// The shift that is nearest a guess, of those that are still in doubt.
    fn nearest(&self, guess: f64) -> f64 {
        round_bits(guess).clamp(self.short + BIT_STEP, self.enough - BIT_STEP)
    }
}

fn search(module: &mut Module, probes: &Probes, context: &Context) -> Result<()> {
    let deep_ring = context.deep_ring(&Levels::of(module, &context.options)?.depths, module.header.width());
    let is_deep = deep_ring.is_some();
    let spare = if is_deep || work(module) < DEAR_WORK { SPARE_BITS } else { DEAR_SPARE_BITS };
    let mut bracket = Bracket { short: f64::NEG_INFINITY, enough: f64::INFINITY };
    let mut shifted = deep_ring.map_or(0.0, |log_n| DEEP_FIRST_SHIFT + rescale_noise_bits(log_n) - RESCALE_NOISE_BITS);
    if is_deep {
        shift(module, shifted, context);
    }
    let mut least_error = f64::INFINITY;
    for round in 0..MAX_ROUNDS {
        let Measurement { lacking, error } = match measure(module, probes, context) {
            Err(_) if bracket.enough.is_finite() => break,
            measured => measured?,
        };
        least_error = least_error.min(error);
        bracket.record(shifted, lacking);
        let is_close = (-spare..=0.0).contains(&lacking) || bracket.enough - bracket.short <= spare;
        if is_close || (lacking <= 0.0 && round >= PATIENT_ROUNDS) {
            break;
        }
        // Each bit halves the error, so the step aims at the middle of what may be spared.
        let next = bracket.nearest(shifted + (lacking + spare / 2.0).clamp(-MAX_STEP, MAX_STEP));
        shift(module, next - shifted, context);
        shifted = next;
    }
    if bracket.enough.is_infinite() {
        bail!("the tolerance is out of reach: the least error found is {least_error:.1e}, and a margin is needed above that";
            help: "allow a larger --max-error, and leave out any --input-bits and --weight-bits");
    }
    shift(module, bracket.enough - shifted, context);
    Ok(())
}

/// Raises the scales of a linear program until its tolerance holds for every input that is accepted. A program for
/// which that cannot be shown stays as it is.
fn prove(module: &mut Module, context: &Context) -> Result<()> {
    if allowances::cover(module) {
        // The search has held this very placement to its allowances, unless that has bootstraps.
        let is_proved = allowances::cover(&placed(module, context)?);
        output_ports(module).for_each(|port| port.proved = is_proved);
        return Ok(());
    }
    let Some(claim) = Claim::of(module, work(module))? else { return Ok(()) };
    let mut raised = module.clone();
    for _ in 0..PATIENT_ROUNDS {
        let Some(placed) = placed(&raised, context).ok().filter(proof::is_linear) else { break };
        let lacking = claim.lacking(&placed)?;
        if lacking <= 0.0 {
            *module = raised;
            output_ports(module).for_each(|port| port.proved = true);
            break;
        }
        if lacking > MAX_STEP {
            break;
        }
        shift(&mut raised, round_bits(lacking + SPARE_BITS), context);
    }
    Ok(())
}

/// With the paper's fixed precisions there is nothing to search, but the user is still told what error they give.
fn check_fixed(module: &mut Module, probes: &Probes, context: &Context) -> Result<()> {
    let Measurement { lacking, error } = measure(module, probes, context)?;
    if lacking <= 0.0 {
        return Ok(());
    }
    if let Some(asked) = context.options.max_error.filter(|&asked| error > asked) {
        bail!("--input-bits and --weight-bits give errors of up to {error:.1e}, past the {asked} asked for";
            help: "raise both by {:.0}, or leave them out", lacking.ceil());
    }
    context.notice(format!("at these fixed precisions the error on the hardest samples is up to {error:.1e}"));
    if context.options.max_error.is_none() {
        output_ports(module)
            .filter(|port| !port.guard)
            .for_each(|port| port.tolerance = port.tolerance.map(|tolerance| tolerance.max(PEAK_MARGIN * error)));
    }
    Ok(())
}
