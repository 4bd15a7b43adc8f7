//! Settles which samples a module is calibrated on: the user's, less any freaks, and stand-ins where they are too few.

use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Interface, Module, Port, Range};
use chet_ir::{Diagnostic, Result, Value, bail, ensure};
use chet_runtime::OVERFLOW_FACTOR;
use rustc_hash::FxHashMap;

use super::columns::Columns;
use super::freaks::{self, Freak};
use super::gains::Gain;
use super::lanes::LANES;
use super::network::{Network, Sample};
use super::space::{Space, off_poles};
use super::survey::{Outcome, Survey};
use super::{climb, synthetic, tails, variants};
use crate::context::Context;

/// With fewer samples than this, variants make up the number, and what is measured is widened.
pub(super) const ENOUGH: usize = 64;
/// The user is told when a range gives outputs of this many times the usual size.
const UNEVEN: f64 = 1e4;
/// Few samples are made up to this number with variants, of which some will be dropped.
const FILLED: usize = 80;
/// Samples stand for a stated range if they span this share of it.
const COVERED_SHARE: f64 = 0.5;
/// The user is told when the samples make a stated range this many times as wide.
const OUTGROWN: f64 = 1.1;
/// What is measured on n samples is widened by this share, over the root of n.
const WIDENING: f64 = 0.6;
/// The freaks that each get a notice of their own.
const DESCRIBED_FREAKS: usize = 8;
/// A variant is like the samples while its values stay within this many times theirs, or the median variant's...
const ALIKE: f64 = 3.0;
/// ...which counts up to this many times theirs, if they are few.
const MAX_MEDIAN: f64 = 16.0;
/// A climb to large outputs stops at this many times those of the other samples. A deep polynomial has no useful maximum.
const CLIMB_LIMIT: f64 = 16.0;
/// An error under this share of the outputs leaves no digits to spare for inputs far beyond the samples.
const FINEST_OPEN_SHARE: f64 = 1e-8;

/// The samples, and what they do to a network.
#[derive(Clone, Default)]
pub(crate) struct Calibration<'a> {
    pub samples: Vec<Sample<'a>>,
    pub survey: Survey,
    /// How many of the first samples are typical of the inputs. The rest only probe for extremes.
    pub typical: usize,
    /// How many are the user's.
    pub(super) given: usize,
    /// Whether the user has stated the range of some input.
    pub(super) is_stated: bool,
    /// For the operand of each activation: where nearly all inputs keep it, if there are enough samples to tell.
    reaches: FxHashMap<Value, Range>,
    /// The range of each input.
    pub ranges: Vec<Range>,
    /// The factor by which unseen inputs may be expected to pass what is measured, for want of samples.
    pub widening: f64,
    pub notices: Vec<String>,
    /// The columns of each input.
    pub inputs: Vec<Columns>,
    /// The samples that were steered to where a flat function is steep.
    pub(super) steered: std::ops::Range<usize>,
    /// By value, if flat functions hide errors at the samples: the gain if they did not.
    pub(super) least_gains: Vec<Gain>,
    /// For each output: its range, less the samples that were made to lie far out, and the most that it can be.
    pub(super) output_ranges: Vec<Option<Range>>,
    pub(super) limits: Vec<Option<f64>>,
}

impl<'a> Calibration<'a> {
    /// `is_fitted` asks for variants of the samples however many there are: a fit that is good only where they lie could
    /// be far off between them.
    pub fn new(module: &Module, network: &Network, is_fitted: bool, context: &'a Context) -> Result<Self> {
        let names: Vec<_> =
            Interface::of(module)?.inputs.iter().map(|input| input.name.escape_debug().to_string()).collect();
        check(network, &names, context)?;
        let mut samples: Vec<Sample<'a>> = context.samples.iter().map(|sample| sample[..].into()).collect();
        if names.is_empty() {
            samples = vec![Sample::default(); ENOUGH];
        }
        let survey = Survey::new(network, &samples, true);
        let mut this = Self { samples, survey, widening: 1.0, ..Self::default() };
        this.leave_out_freaks(module, network)?;
        (this.given, this.typical) = (this.samples.len(), this.samples.len());

        let mut covered = true;
        let may_open = this.has_digits_to_spare(network, context.options.max_error);
        for (input, ((arg, port), name)) in module.args.iter().zip(&names).enumerate() {
            let seen =
                this.samples.iter().flat_map(|sample| &sample[input]).map(|&x| Range::point(x)).reduce(Range::join);
            // A range beside `accepted` is an earlier calibration's, and no word of the user's.
            let stated =
                context.options.input_range.or(port.range.filter(|_| port.accepted.is_empty() || seen.is_none()));
            let range = this.input_range(name, stated, seen, context)?;
            let range = if port.one_hot.is_some() { range.join(Range { low: 0.0, high: 1.0 }) } else { range };
            let tensors: Vec<&[f64]> = this.samples.iter().map(|sample| &sample[input][..]).collect();
            let mut columns = Columns::new(&tensors, module.ty(*arg).shape(), port, range);
            if may_open && stated.is_none() && seen.is_some() {
                columns.open(&tensors);
            }
            this.inputs.push(columns);
            this.is_stated |= stated.is_some();
            let is_unread = port.one_hot.as_ref().is_some_and(|one_hot| one_hot.unread);
            covered &=
                is_unread || seen.is_some_and(|seen| seen.high - seen.low >= COVERED_SHARE * (range.high - range.low));
            this.ranges.push(range);
        }

        if (1..ENOUGH).contains(&this.given) || (is_fitted && this.given > 0 && !names.is_empty()) {
            this.add_variants(module, network, if this.given < ENOUGH { FILLED - this.given } else { ENOUGH });
        }
        this.note_reaches(network);
        if !covered {
            this.cover_ranges(network)?;
        }
        let stretches = this.is_open() || (may_open && !this.is_stated && this.given > 0 && is_quadratic(module));
        this.allow_for_rare_rows(module, network, stretches)?;
        Ok(this)
    }

    /// Surveys further samples.
    pub(super) fn add(&mut self, network: &Network, samples: Vec<Sample<'static>>) {
        self.survey.append(Survey::new(network, &samples, true));
        self.samples.extend(samples);
    }

    /// Surveys those of some made-up samples that take no singular function nearer its pole than is safe.
    pub(super) fn add_off_poles(&mut self, module: &Module, network: &Network, samples: Vec<Sample<'static>>) {
        let held = Space::new(network, &self.inputs, off_poles(module, &self.survey)).holds(&samples);
        self.add(network, select(samples, held.into_iter()));
    }

    /// The hardest samples, the hardest first.
    pub fn hardest(&self) -> Vec<Sample<'a>> {
        self.survey.hardest().into_iter().map(|at| self.samples[at].clone()).collect()
    }

    /// What the samples do that tell the size of the outputs: the typical ones, and those that wake a flat function.
    pub(super) fn telling_outcomes(&self) -> impl Iterator<Item = &Outcome> {
        self.survey.outcomes[..self.typical].iter().chain(&self.survey.outcomes[self.steered.clone()])
    }

    /// Whether some input is accepted far beyond the samples.
    pub fn is_open(&self) -> bool {
        self.inputs.iter().any(Columns::is_open)
    }

    /// Writes on an input's port what the client is to accept.
    pub(super) fn write_range(&self, input: usize, port: &mut Port) {
        port.range = Some(self.ranges[input]);
        self.inputs[input].write(port);
    }

    fn has_digits_to_spare(&self, network: &Network, max_error: Option<f64>) -> bool {
        let sizes = network.results.iter().filter_map(|&result| self.range(result)).map(Range::magnitude);
        max_error.is_none_or(|error| error >= FINEST_OPEN_SHARE * sizes.fold(0.0, f64::max))
    }

    /// Whether every sample was drawn from the inputs' ranges, as the user gave none.
    pub fn is_drawn(&self) -> bool {
        self.given == 0
    }

    /// The range of a value over the samples, widened if they are few.
    pub fn range(&self, value: Value) -> Option<Range> {
        let Range { low, high } = self.survey.extents[value.index()]?.range;
        let margin = (self.widening - 1.0) * (high - low) / 2.0;
        Some(Range { low: low - margin, high: high + margin })
    }

    /// Where nearly all inputs keep the operand of an activation, if there are enough samples to tell.
    pub fn reach(&self, operand: Value) -> Option<Range> {
        self.reaches.get(&operand).copied()
    }

    /// The most that the decryptor accepts in an output.
    pub fn output_limit(&self, output: usize) -> f64 {
        let usual = self.output_ranges[output].map_or(f64::MAX, |range| OVERFLOW_FACTOR * range.magnitude());
        self.limits[output].unwrap_or(usual)
    }

    /// Tails are judged on the user's samples and their variants alone.
    fn note_reaches(&mut self, network: &Network) {
        for (at, &operand) in network.activation_operands.iter().enumerate() {
            let ranges: Vec<Range> = self.survey.outcomes.iter().map(|outcome| outcome.operands[at]).collect();
            self.reaches.extend(tails::reach(&ranges).map(|reach| (operand, reach)));
        }
    }

    fn leave_out_freaks(&mut self, module: &Module, network: &Network) -> Result<()> {
        let freaks = freaks::find(&self.survey.outcomes, network.args.len());
        let found: Vec<(usize, Freak)> =
            freaks.iter().enumerate().filter_map(|(at, freak)| Some((at, (*freak)?))).collect();
        let overflows: Vec<usize> =
            found.iter().filter(|(_, freak)| freak.size.is_infinite()).map(|(at, _)| *at).collect();
        if !overflows.is_empty() && (2 * overflows.len() >= freaks.len() || found.len() == freaks.len()) {
            return Err(freaks::overflow(module, network, &self.samples, &overflows));
        }
        if found.is_empty() || found.len() == freaks.len() {
            return Ok(());
        }
        for (at, Freak { at_input, size, usual }) in found.iter().take(DESCRIBED_FREAKS) {
            let what = if *at_input { "it holds values of size" } else { "it drives the model to values of size" };
            self.notices.push(format!(
                "calibration sample {at} is left out: {what} {size:.2e}, where the others reach {usual:.2e}; \
                 the program may refuse such an input or report an overflow"
            ));
        }
        if found.len() > DESCRIBED_FREAKS {
            let rest: Vec<String> = found[DESCRIBED_FREAKS..].iter().map(|(at, _)| at.to_string()).collect();
            self.notices.push(format!("also left out for their size: calibration samples {}", rest.join(", ")));
        }
        self.samples = select(std::mem::take(&mut self.samples), freaks.iter().map(Option::is_none));
        self.survey = Survey::new(network, &self.samples, true);
        Ok(())
    }

    fn input_range(
        &mut self,
        name: &str,
        stated: Option<Range>,
        seen: Option<Range>,
        context: &Context,
    ) -> Result<Range> {
        let unit = Range { low: -1.0, high: 1.0 };
        Ok(match (stated, seen) {
            (Some(stated), Some(seen)) => {
                let both = stated.join(seen);
                if both.high - both.low > OUTGROWN * (stated.high - stated.low) {
                    self.notices
                        .push(format!("the samples of input `{name}` run from {seen}, outside its range of {stated}"));
                }
                stated
            }
            (Some(stated), None) => stated,
            (None, Some(seen)) if seen.magnitude() == 0.0 => unit,
            (None, Some(seen)) if seen.low == seen.high => seen.join(Range { low: 0.0, high: 0.0 }),
            (None, Some(seen)) => seen,
            (None, None) if context.options.input_bits.and(context.options.weight_bits).is_some() => {
                self.notices
                    .push(format!("input `{name}` is taken to lie within {unit}; --input-range says otherwise"));
                unit
            }
            (None, None) => bail!("nothing says how large input `{name}` can be";
                help: "give sample inputs with --calibrate FILE, or their range with --input-range LO,HI"),
        })
    }

    fn add_variants(&mut self, module: &Module, network: &Network, count: usize) {
        let variants = variants::of(&self.samples, &self.inputs, &self.ranges, count);
        let outcomes = Survey::new(network, &variants, false).outcomes;
        // A variant that blows a deep polynomial up is not like the samples after all.
        let limit = |place: usize| {
            let mut sizes: Vec<f64> = outcomes.iter().map(|outcome| outcome.peaks[place]).collect();
            sizes.sort_by(f64::total_cmp);
            let own = self.survey.outcomes.iter().map(|outcome| outcome.peaks[place]).fold(0.0, f64::max);
            let median = if self.given < ENOUGH { sizes[sizes.len() / 2] } else { 0.0 };
            ALIKE * own.max(median.min(MAX_MEDIAN * own.max(1.0)))
        };
        let limits: Vec<f64> = (0..outcomes[0].peaks.len()).map(limit).collect();
        let variants = select(variants, outcomes.iter().map(|outcome| outcome.is_within(&limits)));
        self.add_off_poles(module, network, variants);
        self.widening = 1.0 + WIDENING / (self.given as f64).sqrt();
    }

    fn cover_ranges(&mut self, network: &Network) -> Result<()> {
        let spread = synthetic::spread(network, &self.ranges);
        let outcomes = Survey::new(network, &spread, false).outcomes;
        let kept: Vec<bool> = freaks::find(&outcomes, 0).iter().map(Option::is_none).collect();
        let (tried, spread) = (spread.len(), select(spread, kept.iter().copied()));
        if 2 * spread.len() < tried {
            let error = Diagnostic::new("the model overflows on most inputs within their range");
            return Err(error.help("give real inputs with --calibrate FILE, or a narrower --input-range"));
        }
        if spread.len() < tried {
            self.notices.push(format!(
                "{} of {tried} inputs drawn from the input range blow the model up, and the program will report an \
                 overflow on such inputs; --calibrate with real inputs gives a better program",
                tried - spread.len()
            ));
        }
        let size = |outcome: Outcome| outcome.outputs.concat().into_iter().map(f64::abs).fold(0.0, f64::max);
        let mut sizes: Vec<f64> = select(outcomes, kept.into_iter()).into_iter().map(size).collect();
        sizes.sort_by(f64::total_cmp);
        let (median, largest) = (sizes[sizes.len() / 2], sizes[sizes.len() - 1]);
        if largest > UNEVEN * median.max(1.0) {
            self.notices.push(format!(
                "inputs drawn from the input range give outputs up to {largest:.1e}, though half stay within \
                 {median:.1e}; --calibrate with real inputs gives a far cheaper program"
            ));
        }
        let limit = Range { low: -CLIMB_LIMIT * largest, high: CLIMB_LIMIT * largest };
        let space = Space::new(network, &self.inputs, network.results.iter().map(|&result| (result, limit)));
        let climbs = climb::extreme_outputs(&space, &spread[spread.len() - 3 * LANES..]);
        let finite =
            Survey::new(network, &climbs, false).outcomes.into_iter().map(|outcome| outcome.peaks[0].is_finite());
        // Samples that are all zero say nothing about the size of the outputs.
        let is_zero = |outcome: &Outcome| outcome.peaks[..network.args.len()].iter().all(|&peak| peak == 0.0);
        let says_nothing = self.survey.outcomes.iter().all(is_zero);
        self.add(network, spread);
        if says_nothing {
            self.typical = self.samples.len();
        }
        self.add(network, select(climbs, finite));
        Ok(())
    }
}

pub(super) fn select<T>(items: Vec<T>, kept: impl Iterator<Item = bool>) -> Vec<T> {
    items.into_iter().zip(kept).filter_map(|(item, kept)| kept.then_some(item)).collect()
}

fn check(network: &Network, names: &[String], context: &Context) -> Result<()> {
    for (at, sample) in context.samples.iter().enumerate() {
        let (given, taken) = (sample.len(), names.len());
        ensure!(given == taken, "calibration sample {at} has {given} inputs, but the model takes {taken}");
        for ((tensor, &arg), name) in sample.iter().zip(&network.args).zip(names) {
            let (given, taken) = (tensor.len(), network.elements(arg));
            ensure!(
                given == taken,
                "calibration sample {at} has {given} values for input `{name}`, which takes {taken}"
            );
            if let Some(element) = tensor.iter().position(|value| !value.is_finite()) {
                bail!("calibration sample {at} holds {} at element {element} of input `{name}`", tensor[element];
                    help: "remove the sample, or fill in the value; samples count from 0");
            }
        }
    }
    Ok(())
}

/// Whether a module is a polynomial of degree two, as a similarity or a distance is. Its outputs can be far larger
/// than the samples' even between hard ends, but not so large that it costs much to allow for.
fn is_quadratic(module: &Module) -> bool {
    let mut degrees = vec![0usize; module.value_count()];
    module.args.iter().for_each(|(arg, _)| degrees[arg.index()] = 1);
    for op in &module.ops {
        let operands = op.operands.iter().map(|operand| degrees[operand.index()]);
        let highest = operands.clone().max().unwrap_or(0);
        degrees[op.results[0].index()] = match (OpKind::of(module, op), op.kind.tensor()) {
            (Some(OpKind::Linear), _) => highest,
            (Some(OpKind::Bilinear), _) => operands.fold(0, usize::saturating_add),
            (_, Some(poly @ TensorOp::Poly { .. })) => highest.saturating_mul(poly.degree()),
            _ => highest.saturating_mul(usize::MAX),
        };
    }
    degrees.into_iter().max() == Some(2)
}
