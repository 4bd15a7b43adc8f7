//! Measures the error of a placed module, by running its hardest samples on the noise backend.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Interface, Module, Op, Port, Range};
use chet_ir::{Result, bail};
use chet_runtime::{Backend, Options, Run, Session};

use super::allowances;
use crate::calibrate::tolerance::{DEFAULT_SHARE, Scores, tolerance};
use crate::context::{Context, Samples};
use crate::model::noise::{DEVIATIONS, budget, check_resolution};

/// The most samples that are run when none is known to be hard.
const MAX_SAMPLES: usize = 16;
/// The tolerance is at least this many times the largest error seen.
pub(crate) const PEAK_MARGIN: f64 = 3.0;
/// A guard may have this many times the error that an answer may. Its noise does not grow on hard inputs, and can at
/// worst refuse one.
const GUARD_SLACK: f64 = 2.0;
/// Past this many products of slots, a run is repeated at most once.
const CHEAP_WORK: usize = 1 << 22;
/// Past this many, only the two hardest samples are run, once, and a bit of margin makes up for the others.
pub(crate) const DEAR_WORK: usize = 1 << 27;
/// Each sample's error is measured on this many outputs, by running again with other keys, where that is cheap.
const MEASUREMENTS: usize = 40;
/// The samples that are run of a dear program, and the bits of margin for the others.
const DEAR_SAMPLES: usize = 2;
const DEAR_MARGIN_BITS: f64 = 1.0;
/// The tolerance of a hand-written module whose outputs are all zero.
const ZERO_TOLERANCE: f64 = 1e-6;
/// A larger error counts as this, so that its square is finite.
const MAX_ERROR: f64 = 1e150;

pub(crate) fn input_ports(module: &mut Module) -> impl Iterator<Item = &mut Port> {
    let listed = !module.header.inputs.is_empty();
    module.header.inputs.iter_mut().chain(module.args.iter_mut().map(|(_, port)| port).filter(move |_| !listed))
}

pub(crate) fn output_ports(module: &mut Module) -> impl Iterator<Item = &mut Port> {
    let listed = !module.header.outputs.is_empty();
    module.header.outputs.iter_mut().chain(module.results.iter_mut().map(|(_, port)| port).filter(move |_| !listed))
}

/// The products of slots that one simulated run takes.
fn work(module: &Module) -> usize {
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

/// What a run on the noise backend shows.
pub(crate) struct Measurement {
    /// The bits that the scales lack, or have to spare if negative.
    pub lacking: f64,
    /// The largest error seen.
    pub error: f64,
}

/// The samples that a search runs, with their exact outputs.
pub(crate) struct Probes {
    samples: Samples,
    exact: Run,
    /// The [`work`] of the module that they come from.
    pub work: usize,
}

impl Probes {
    /// Takes them out of an unplaced module, which is left with all its ranges. `None` if there are none.
    pub fn take(module: &mut Module, context: &Context) -> Result<Option<Self>> {
        let samples = take_samples(module, context);
        if samples.is_empty() {
            return Ok(None);
        }
        let mut exact = Session::load(module, &Options::new(Backend::Plain))?.run_raw(&samples)?;
        calibrate(module, &samples, &exact, context)?;
        note_bootstrap_ranges(module, &samples)?;
        output_ports(module).for_each(|port| port.proved = false);
        Ok(Some(Self { samples: keep_largest(samples, &mut exact), exact, work: work(module) }))
    }
}

/// Runs a placed module on the noise backend. Its answers must have `spare` bits to spare, and its guards need none.
pub(crate) fn simulate(module: &Module, Probes { samples, exact, work }: &Probes, spare: f64) -> Result<Measurement> {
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
    let (most, margin) = match *work {
        ..CHEAP_WORK => (MEASUREMENTS, 0.0),
        CHEAP_WORK..DEAR_WORK => (2, 0.0),
        _ => (1, DEAR_MARGIN_BITS),
    };
    let rounds = MEASUREMENTS.div_ceil(elements).min(most);
    let allowed = |port: &Port| {
        let slack = if port.guard { GUARD_SLACK * margin.exp2() } else { (-spare).exp2() };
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
