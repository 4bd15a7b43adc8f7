//! One pass of a session over some samples, and what it gives.

use std::borrow::Cow;

use chet_dialects::Interface;
use chet_ir::Value;

use crate::packing::Verdict;
use crate::{Answers, Options, Refusal, Sample, Timings};

/// `observer(sample, value, contents)` is shown each value of [`Options::watch`], for each sample, from any thread.
/// The contents are a ciphertext's decrypted slots, or before `hisa` a row-major tensor.
pub type Observer<'a> = dyn Fn(usize, Value, &[f64]) + Sync + 'a;

/// What running a module gave.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Run {
    /// The outputs of each sample. Every value of a refused one is NaN.
    pub outputs: Vec<Sample>,
    /// From [`Session::run_keep_going`](crate::Session::run_keep_going): the samples that were refused.
    pub refused: Vec<Refusal>,
    /// The time to load the program and make keys.
    pub setup_seconds: f64,
    /// The server's time for each evaluation, from ciphertexts in to ciphertexts out.
    pub eval_seconds: Vec<f64>,
    /// On `ckks`: the NTTs of one limb that an evaluation takes, and the bytes of weights and keys that it reads.
    pub work: [u64; 2],
    /// The largest absolute value in any slot of any result, junk included. It is infinite if one is not a number.
    pub largest_slot: f64,
    /// With [`Options::profile`], for a `hisa` module: where the time went.
    pub timings: Option<Timings>,
}

impl Run {
    pub(super) fn see(&mut self, slots: &[f64]) {
        let size = |slot: &f64| if slot.is_nan() { f64::INFINITY } else { slot.abs() };
        self.largest_slot = slots.iter().map(size).fold(self.largest_slot, f64::max);
    }

    /// Adds the figures of later evaluations.
    pub(super) fn extend(&mut self, more: Self) {
        self.eval_seconds.extend(more.eval_seconds);
        self.work = more.work;
        self.see(&[more.largest_slot]);
    }

    /// The outputs and the refusals, without the figures.
    pub fn into_answers(self) -> Answers {
        Answers { outputs: self.outputs, refused: self.refused, programs: Vec::new() }
    }
}

/// What is done with the results of an evaluation.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reading {
    /// They are given as they are, guards included.
    Raw,
    /// They are checked, rounded and finished.
    Checked,
    /// They are exact, and tell which samples spoil a batch.
    Culprits,
}

/// One pass over some of a call's samples.
#[derive(Clone, Copy)]
pub(super) struct Job<'a> {
    pub samples: &'a [Sample],
    /// The places in `samples` of those to run.
    pub numbers: &'a [usize],
    pub options: &'a Options,
    pub reading: Reading,
    pub observer: Option<&'a Observer<'a>>,
}

impl<'a> Job<'a> {
    /// Some of the samples, as they are encrypted.
    pub fn arguments(&self, interface: &Interface, numbers: &[usize]) -> Vec<Cow<'a, Sample>> {
        let encoded = |sample: &'a Sample| match self.reading {
            Reading::Raw => Cow::Borrowed(sample),
            Reading::Checked | Reading::Culprits => interface.encode(sample),
        };
        numbers.iter().map(|&at| interface.measure(encoded(&self.samples[at]))).collect()
    }
}

/// The figures of a job, and the verdict on each of its samples.
#[derive(Default)]
pub(super) struct Outcome {
    pub run: Run,
    pub verdicts: Vec<Verdict>,
}
