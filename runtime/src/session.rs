//! Runs a module at any stage in one process, which plays both the client and the server.

mod job;
mod keyed;

use std::borrow::Cow;
use std::time::Instant;

use chet_dialects::tensor::{self, Batch};
use chet_dialects::{Interface, Module, Stage};
use chet_ir::{Result, Value};
use job::{Job, Outcome, Reading};
pub use job::{Observer, Run};
use keyed::Keyed;

use crate::backend::{Ckks, Simulator};
use crate::contract::Contract;
use crate::interpreter::memory;
use crate::packing::{Verdict, check_shapes, deliver, forbid_refusals};
use crate::{Answers, Backend, Cause, Options, Refusal, Sample, screen};

/// The samples that a `tensor` or `ctensor` module evaluates together, and the most elements that they may compute.
const TENSOR_BATCH: usize = 32;
const BATCH_ELEMENTS: usize = 1 << 28;

/// Loads a module at any stage, and runs it on the samples as [`Session::run`] does.
pub fn run(module: &Module, samples: &[Sample], options: &Options) -> Result<Run> {
    module.verify()?;
    forbid_refusals(&screen(&Interface::of(module)?, samples)?, samples.len())?;
    Session::load(module, options)?.run(samples)
}

/// A loaded module with its keys. Several threads may run it at once.
pub struct Session<'a> {
    module: Cow<'a, Module>,
    interface: Interface,
    options: Options,
    engine: Engine,
    setup_seconds: f64,
}

enum Engine {
    Tensor,
    Simulated(Box<Keyed<Simulator>>),
    Encrypted(Box<Keyed<Ckks>>),
}

impl<'a> Session<'a> {
    /// Verifies the module, encodes its weights and makes keys. Only `plain` loads a module without parameters.
    pub fn load(module: &'a Module, options: &Options) -> Result<Self> {
        Self::new(Cow::Borrowed(module), options)
    }

    /// As [`Self::load`], and keeps the module.
    pub fn owning(module: Module, options: &Options) -> Result<Self> {
        Self::new(Cow::Owned(module), options)
    }

    fn new(held: Cow<'a, Module>, options: &Options) -> Result<Self> {
        let (start, module) = (Instant::now(), &*held);
        options.backend.admit(module)?;
        let engine = if Stage::of(module) == Stage::Hisa {
            let contract = Contract::of(module)?;
            match options.backend {
                Backend::Ckks => Engine::Encrypted(Keyed::load(Ckks::new(&contract)?, contract, module, options)?),
                other => Engine::Simulated(Keyed::load(Simulator::new(other, &contract), contract, module, options)?),
            }
        } else {
            Engine::Tensor
        };
        let (interface, options) = (Interface::of(module)?, options.clone());
        Ok(Self { module: held, interface, options, engine, setup_seconds: start.elapsed().as_secs_f64() })
    }

    /// The tensors that the module takes and gives.
    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    /// Makes new keys. On `noise` they and the errors follow from `seed`, as from [`Options::seed`].
    pub fn rekey(&mut self, seed: u64) -> Result<()> {
        self.options.seed = seed;
        match &mut self.engine {
            Engine::Tensor => Ok(()),
            Engine::Simulated(keyed) => keyed.rekey(&self.options),
            Engine::Encrypted(keyed) => keyed.rekey(&self.options),
        }
    }

    /// Runs the samples as a client would see them: inputs are checked, and outputs are checked, rounded and finished.
    /// Outputs of `plain` are exact, and are not rounded. If any sample is refused, the error names them all.
    pub fn run(&self, samples: &[Sample]) -> Result<Run> {
        forbid_refusals(&screen(&self.interface, samples)?, samples.len())?;
        let run = self.run_keep_going(samples)?;
        forbid_refusals(&run.refused, samples.len()).map(|()| run)
    }

    /// As [`Self::run`], but a refused sample costs only its own answer.
    pub fn run_keep_going(&self, samples: &[Sample]) -> Result<Run> {
        memory::check_room_for_answers(&self.interface, samples.len())?;
        let mut verdicts: Vec<Verdict> = vec![Ok(Sample::new()); samples.len()];
        for refusal in screen(&self.interface, samples)? {
            let at = refusal.sample;
            verdicts[at] = Err(refusal);
        }
        let numbers: Vec<usize> = (0..samples.len()).filter(|&at| verdicts[at].is_ok()).collect();
        let job = Job { samples, numbers: &numbers, options: &self.options, reading: Reading::Checked, observer: None };
        let mut run = self.record(job, &mut verdicts)?;
        if let Some(again) = self.rescue(job, &mut verdicts)? {
            run.extend(again);
        }
        self.name_layers(job, &mut verdicts)?;
        let Answers { outputs, refused, .. } = Answers::of(&self.interface, verdicts);
        Ok(Run { outputs, refused, ..run })
    }

    /// Runs a job, and puts each of its verdicts in its place.
    fn record(&self, job: Job, verdicts: &mut [Verdict]) -> Result<Run> {
        let outcome = self.work(&job)?;
        job.numbers.iter().zip(outcome.verdicts).for_each(|(&at, verdict)| verdicts[at] = verdict);
        Ok(outcome.run)
    }

    /// Where one sample has spoiled its whole batch, finds it in the clear, and runs the others again without it.
    ///
    /// Only a session may do this. A remote client that asked again would tell the server what it had decrypted.
    fn rescue(&self, job: Job, verdicts: &mut [Verdict]) -> Result<Option<Run>> {
        let with = |is_chosen: fn(&Refusal) -> bool| -> Vec<usize> {
            job.numbers.iter().copied().filter(|&at| verdicts[at].as_ref().is_err_and(is_chosen)).collect()
        };
        let lost = with(|refusal| refusal.cause == Cause::SharedOverflow);
        // Through a bootstrap, one sample can also make others overflow.
        let header = &self.module.header;
        let spreads = header.lanes() > 1 && header.params.as_ref().is_some_and(|params| params.bootstrap.is_some());
        let suspects =
            if spreads { with(|it| it.cause == Cause::SharedOverflow || it.is_overflow()) } else { lost.clone() };
        if suspects.is_empty() {
            return Ok(None);
        }
        let mut sound = Vec::new();
        for (&at, verdict) in suspects.iter().zip(self.rehearse(job, &suspects)?) {
            match verdict {
                Ok(_) => sound.push(at),
                refused => verdicts[at] = refused,
            }
        }
        // If none is bad in the clear, those that were refused by themselves were on the brink, and are left out.
        let again = if sound.len() < suspects.len() { sound } else { lost };
        if again.is_empty() {
            return Ok(None);
        }
        self.record(Job { numbers: &again, ..job }, verdicts).map(Some)
    }

    /// An activation that is far out of its domain spoils the guards of all layers. A run in the clear tells which it was.
    fn name_layers(&self, job: Job, verdicts: &mut [Verdict]) -> Result<()> {
        let has_guards = self.interface.outputs.iter().any(|output| output.port.guard);
        let is_unnamed = |refusal: &Refusal| matches!(refusal.cause, Cause::Guard | Cause::Overflow);
        let refused: Vec<usize> =
            job.numbers.iter().copied().filter(|&at| verdicts[at].as_ref().is_err_and(is_unnamed)).collect();
        if refused.is_empty() || !has_guards || matches!(self.engine, Engine::Tensor) {
            return Ok(());
        }
        for (&at, verdict) in refused.iter().zip(self.rehearse(job, &refused)?) {
            if verdict.as_ref().is_err_and(|refusal| refusal.cause == Cause::Guard) {
                verdicts[at] = verdict;
            }
        }
        Ok(())
    }

    /// The verdicts on some of a job's samples in the clear, where each is judged by itself.
    fn rehearse(&self, job: Job, numbers: &[usize]) -> Result<Vec<Verdict>> {
        let options = Options { progress: self.options.progress.clone(), ..Options::new(Backend::Plain) };
        let rehearsal = Job { numbers, options: &options, reading: Reading::Culprits, ..job };
        Ok(Session::load(&self.module, &options)?.work(&rehearsal)?.verdicts)
    }

    /// Runs the samples with no check of their values, no `one_hot`, no rounding and no `finish`.
    pub fn run_raw(&self, samples: &[Sample]) -> Result<Run> {
        self.raw(samples, None)
    }

    /// As [`Self::run_raw`], showing the watched values to `observer`.
    pub fn run_observed(&self, samples: &[Sample], observer: &Observer<'_>) -> Result<Run> {
        self.raw(samples, Some(observer))
    }

    fn raw(&self, samples: &[Sample], observer: Option<&Observer<'_>>) -> Result<Run> {
        check_shapes(&self.interface, samples, |input| &input.shape)?;
        let numbers: Vec<usize> = (0..samples.len()).collect();
        let job = Job { samples, numbers: &numbers, options: &self.options, reading: Reading::Raw, observer };
        let Outcome { run, verdicts } = self.work(&job)?;
        Ok(Run { outputs: verdicts.into_iter().flatten().collect(), ..run })
    }

    fn work(&self, job: &Job) -> Result<Outcome> {
        let mut outcome = match &self.engine {
            Engine::Tensor => self.run_tensors(job),
            Engine::Simulated(keyed) => keyed.run(job),
            Engine::Encrypted(keyed) => keyed.run(job),
        }?;
        outcome.run.setup_seconds = self.setup_seconds;
        Ok(outcome)
    }

    fn run_tensors(&self, job: &Job) -> Result<Outcome> {
        let Outcome { mut run, mut verdicts } = Outcome::default();
        let advance = job.options.progress.start("evaluating", job.numbers.len() as u64);
        let fitting = BATCH_ELEMENTS / tensor::total_elements(&self.module)?.max(1);
        for numbers in job.numbers.chunks(fitting.clamp(1, TENSOR_BATCH)) {
            let start = Instant::now();
            let show = |value: Value, batch: &Batch| {
                if let Some(observer) = job.observer.filter(|_| job.options.watch.contains(&value)) {
                    numbers.iter().enumerate().for_each(|(at, &number)| observer(number, value, &batch.sample(at)));
                }
            };
            let samples = job.arguments(&self.interface, numbers);
            let tensors = |input: usize| samples.iter().map(|sample| &sample[input]).collect::<Vec<_>>();
            let inputs: Vec<_> = (0..self.module.args.len()).map(|at| Batch::from_samples(&tensors(at))).collect();
            self.module.args.iter().zip(&inputs).for_each(|((value, _), batch)| show(*value, batch));
            let outputs = tensor::evaluate(&self.module, &inputs, |op, batch| show(op.results[0], batch))?;
            let seconds = start.elapsed().as_secs_f64() / numbers.len() as f64;
            run.eval_seconds.extend(numbers.iter().map(|_| seconds));
            outputs.iter().for_each(|output| run.see(&output.data));
            for (at, &number) in numbers.iter().enumerate() {
                // A module without arguments has one value for all samples.
                let sample = outputs.iter().map(|output| output.sample(at % output.samples)).collect();
                verdicts.push(match job.reading {
                    Reading::Raw => Ok(sample),
                    Reading::Checked | Reading::Culprits => deliver(&self.interface, number, sample, &[]),
                });
            }
            advance(numbers.len() as u64)?;
        }
        Ok(Outcome { run, verdicts })
    }
}
