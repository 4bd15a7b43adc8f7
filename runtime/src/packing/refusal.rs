//! Samples that get no answer: why, and how they are named to the user.

use std::collections::BTreeMap;
use std::fmt;

use chet_dialects::{Interface, Port};
use chet_ir::{Diagnostic, ErrorKind, Result};

use super::Sample;

/// This many refusals are told in full. The others are listed by number, under their cause.
const TOLD_IN_FULL: usize = 100;
/// A run of at least this many numbers is written by its two ends.
const LONG_RUN: usize = 10;

/// Why a sample is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Cause {
    /// An input is NaN or infinite.
    NotFinite,
    /// An input is far from those that the program was compiled for.
    InputRange,
    /// A function inside the model is given a value outside the range on which it was approximated.
    Guard,
    /// An output is far outside its range, or has outgrown its ciphertext.
    Overflow,
    /// Some sample of the same batch has outgrown the ciphertext that they share. This one may be sound.
    SharedOverflow,
    /// An index or a category is none that the model knows.
    Category,
    /// A last step has no finite result, or could magnify the error past what was asked for.
    LastStep,
}

impl Cause {
    /// Its name in reports.
    pub fn word(self) -> &'static str {
        match self {
            Self::NotFinite => "not_finite",
            Self::InputRange => "input_range",
            Self::Guard => "guard",
            Self::Overflow => "overflow",
            Self::SharedOverflow => "shared_overflow",
            Self::Category => "category",
            Self::LastStep => "last_step",
        }
    }

    /// What is said of each sample that has this cause.
    pub(crate) fn summary(self) -> &'static str {
        match self {
            Self::NotFinite => "an input is not a finite number",
            Self::InputRange => "an input is far outside the range that the program was compiled for",
            Self::Guard => "a function is given a value outside the range that its polynomial was fitted to",
            Self::Overflow => "an output overflows",
            Self::SharedOverflow => "a sample of the same batch has overflowed, and has spoiled them all",
            Self::Category => "an index or a category is out of range",
            Self::LastStep => "a last step is undefined, or could magnify the error past what was asked for",
        }
    }
}

/// A sample that has no answer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Refusal {
    /// Its place among the samples, from 0.
    pub sample: usize,
    /// The kind of cause.
    pub cause: Cause,
    /// One line that names the sample, the place and the value.
    pub message: String,
    /// The way out, if there is one.
    pub help: Option<String>,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// What the user calls an element of an input.
pub(super) fn place(port: &Port, element: usize) -> String {
    match element.checked_rem(port.columns.len()) {
        Some(column) => format!("column `{}`", port.columns[column].escape_debug()),
        None => format!("element {element}"),
    }
}

/// Writes rising numbers, with each long run as its two ends.
fn list(numbers: &[usize]) -> String {
    let run = |run: &[usize]| match run {
        [first, .., last] if run.len() >= LONG_RUN => vec![format!("{first} to {last}")],
        _ => run.iter().map(usize::to_string).collect(),
    };
    numbers.chunk_by(|a, b| a + 1 == *b).flat_map(run).collect::<Vec<_>>().join(", ")
}

impl Refusal {
    /// Whether some value of the sample itself has grown too large.
    pub(crate) fn is_overflow(&self) -> bool {
        matches!(self.cause, Cause::Guard | Cause::Overflow)
    }

    pub(crate) fn new(sample: usize, cause: Cause, error: Diagnostic) -> Self {
        Self { sample, cause, message: error.message().into(), help: error.advice().map(Into::into) }
    }
}

fn lines(refused: &[Refusal]) -> Vec<String> {
    let mut lines = Vec::new();
    let mut by_cause = BTreeMap::<Cause, Vec<usize>>::new();
    for refusal in refused {
        if lines.len() < TOLD_IN_FULL && refusal.cause != Cause::SharedOverflow {
            lines.push(refusal.message.clone());
        } else {
            by_cause.entry(refusal.cause).or_default().push(refusal.sample);
        }
    }
    lines.extend(by_cause.iter().map(|(cause, samples)| format!("samples {}: {}", list(samples), cause.summary())));
    lines
}

/// A report that names every refused sample of `count`, or `None` if there is none.
pub fn report_refusals(refused: &[Refusal], count: usize) -> Option<Diagnostic> {
    let mut report = match refused {
        [] => return None,
        [only] => Diagnostic::new(&only.message),
        _ => {
            let heading = Diagnostic::new(format!("{} of {count} samples are refused", refused.len()));
            lines(refused).into_iter().fold(heading, Diagnostic::note)
        }
    };
    let mut ways_out: Vec<&str> = Vec::new();
    for help in refused.iter().filter_map(|refusal| refusal.help.as_deref()) {
        if !ways_out.contains(&help) {
            ways_out.push(help);
            report = report.help(ways_out.join("; "));
        }
    }
    Some(report.of(ErrorKind::Refused))
}

/// Fails, naming them all, if any of `count` samples is refused.
pub(crate) fn forbid_refusals(refused: &[Refusal], count: usize) -> Result<()> {
    report_refusals(refused, count).map_or(Ok(()), Err)
}

/// One sample's outputs, or why it has none.
pub(crate) type Verdict = Result<Sample, Refusal>;

/// The results of samples of which some may be refused.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Answers {
    /// The outputs of each sample, in order. Every value of a refused sample is NaN.
    pub outputs: Vec<Sample>,
    /// The refused samples, in order.
    pub refused: Vec<Refusal>,
    /// From a client: the hash of each program that answered, weights included. There are several only while a
    /// service moves to new weights.
    pub programs: Vec<String>,
}

impl Answers {
    pub(crate) fn of(interface: &Interface, verdicts: impl IntoIterator<Item = Verdict>) -> Self {
        let shown = interface.outputs.iter().filter(|output| !output.port.guard);
        let blank: Sample = shown.map(|output| vec![f64::NAN; output.given_shape().iter().product()]).collect();
        let mut answers = Self::default();
        for verdict in verdicts {
            answers.outputs.push(verdict.unwrap_or_else(|refusal| {
                answers.refused.push(refusal);
                blank.clone()
            }));
        }
        answers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_sample_is_named_however_many_there_are() {
        let refusal = |sample, cause| Refusal::new(sample, cause, Diagnostic::new(format!("sample {sample} is bad")));
        let own = (0..TOLD_IN_FULL + 3).map(|at| refusal(2 * at, Cause::Guard));
        let shared = (1000..1500).chain([1502, 1503]).map(|at| refusal(at, Cause::SharedOverflow));
        let report = report_refusals(&own.chain(shared).collect::<Vec<_>>(), 2000).unwrap().to_string();
        let wanted = [
            "605 of 2000 samples are refused",
            "sample 0 is bad",
            "sample 198 is bad",
            "samples 200, 202, 204: a function",
            "samples 1000 to 1499, 1502, 1503: a sample of the same batch",
        ];
        assert!(wanted.iter().all(|line| report.contains(line)), "{report}");
    }
}
