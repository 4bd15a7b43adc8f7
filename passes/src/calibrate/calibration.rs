//! Settles which samples a module is calibrated on: the user's, less any freaks, and stand-ins where they are too few.

use chet_dialects::{Interface, Module, Range};
use chet_ir::{Diagnostic, Result, Value, bail, ensure};

use super::freaks::{self, Freak};
use super::network::{Network, Sample};
use super::survey::{Outcome, Survey};
use super::synthetic;
use crate::context::Context;

/// With fewer samples than this, variants make up the number, and what is measured is widened.
const ENOUGH: usize = 64;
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
/// ...which counts up to this many times theirs.
const MAX_MEDIAN: f64 = 16.0;

/// The samples, and what they do to a network.
pub(crate) struct Calibration<'a> {
    pub samples: Vec<Sample<'a>>,
    pub survey: Survey,
    /// How many of the first samples are typical of the inputs. The rest only probe for extremes.
    pub typical: usize,
    /// How many of the first samples are the user's, or variants of those.
    pub alike: usize,
    /// How many are the user's.
    given: usize,
    /// The range of each input.
    pub ranges: Vec<Range>,
    /// The factor by which unseen inputs may be expected to pass what is measured, for want of samples.
    pub widening: f64,
    pub notices: Vec<String>,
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
        let mut this =
            Self { samples, survey, typical: 0, alike: 0, given: 0, ranges: vec![], widening: 1.0, notices: vec![] };
        this.leave_out_freaks(network)?;
        (this.given, this.typical) = (this.samples.len(), this.samples.len());

        let mut covered = true;
        for ((arg, port), name) in module.args.iter().zip(&names) {
            let seen = this.survey.extents[arg.index()].map(|extent| extent.range);
            let range = this.input_range(name, context.options.input_range.or(port.range), seen, context)?;
            covered &= seen.is_some_and(|seen| seen.high - seen.low >= COVERED_SHARE * (range.high - range.low));
            this.ranges.push(range);
        }

        if (1..ENOUGH).contains(&this.given) || (is_fitted && this.given > 0 && !names.is_empty()) {
            this.add_variants(network, if this.given < ENOUGH { FILLED - this.given } else { ENOUGH });
        }
        this.alike = this.samples.len();
        if !covered {
            this.cover_ranges(network)?;
        }
        if this.samples.len() > this.given {
            this.survey = Survey::new(network, &this.samples, true);
        }
        Ok(this)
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

    fn leave_out_freaks(&mut self, network: &Network) -> Result<()> {
        let freaks = freaks::find(&self.survey.outcomes, network.args.len());
        let found: Vec<(usize, Freak)> =
            freaks.iter().enumerate().filter_map(|(at, freak)| Some((at, (*freak)?))).collect();
        let overflows: Vec<usize> =
            found.iter().filter(|(_, freak)| freak.size.is_infinite()).map(|(at, _)| *at).collect();
        ensure!(overflows.is_empty() || 2 * overflows.len() < freaks.len() && found.len() < freaks.len(),
            "the model overflows on {} of {} calibration samples, first on sample {}", overflows.len(), freaks.len(), overflows[0];
            help: "scale the samples as the model's training data were scaled");
        if found.is_empty() || found.len() == freaks.len() {
            return Ok(());
        }
        for (at, Freak { at_input, size, usual }) in found.iter().take(DESCRIBED_FREAKS) {
            let what = if *at_input { "it holds values of size" } else { "it drives the model to values of size" };
            self.notices.push(format!(
                "calibration sample {at} is left out: {what} {size:.2e}, where the others reach {usual:.2e}; \
                 the program will refuse such an input or report an overflow"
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

    fn add_variants(&mut self, network: &Network, count: usize) {
        let variants = synthetic::variants(&self.samples, &self.ranges, count);
        let outcomes = Survey::new(network, &variants, false).outcomes;
        // A variant that blows a deep polynomial up is not like the samples after all.
        let limit = |place: usize| {
            let mut sizes: Vec<f64> = outcomes.iter().map(|outcome| outcome.peaks[place]).collect();
            sizes.sort_by(f64::total_cmp);
            let own = self.survey.outcomes.iter().map(|outcome| outcome.peaks[place]).fold(0.0, f64::max);
            ALIKE * own.max(sizes[sizes.len() / 2].min(MAX_MEDIAN * own.max(1.0)))
        };
        let limits: Vec<f64> = (0..outcomes[0].peaks.len()).map(limit).collect();
        let alike = |outcome: &Outcome| outcome.peaks.iter().zip(&limits).all(|(peak, limit)| peak <= limit);
        self.samples.extend(select(variants, outcomes.iter().map(alike)));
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
        let climbs = synthetic::climbs(network, &self.ranges, &spread, largest);
        let finite =
            Survey::new(network, &climbs, false).outcomes.into_iter().map(|outcome| outcome.peaks[0].is_finite());
        self.samples.extend(spread);
        // Samples that are all zero say nothing about the size of the outputs.
        if self
            .survey
            .outcomes
            .iter()
            .all(|outcome| outcome.peaks[..network.args.len()].iter().all(|&peak| peak == 0.0))
        {
            self.typical = self.samples.len();
        }
        self.samples.extend(select(climbs, finite));
        Ok(())
    }
}

fn select<T>(items: Vec<T>, kept: impl Iterator<Item = bool>) -> Vec<T> {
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
