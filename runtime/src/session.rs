//! Runs a module at any stage in one process, which plays both the client and the server.

use std::borrow::Cow;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use chet_dialects::tensor::{self, Batch};
use chet_dialects::{Interface, Module, Stage};
use chet_ir::{Result, Value};
use rayon::prelude::*;

use crate::backend::{Ckks, Simulator};
use crate::contract::Contract;
use crate::hisa::{Encoding, Hisa, mix};
use crate::interpreter::{Advance, Call, Held, Program, Stopwatch, memory};
use crate::packing::{check_inputs, check_modulus, check_shapes, deliver, lane, pack, unpack};
use crate::{Backend, Options, Sample, Timings};

/// The samples that a `tensor` or `ctensor` module evaluates together, and the most elements that they may compute.
const TENSOR_BATCH: usize = 32;
const BATCH_ELEMENTS: usize = 1 << 28;

/// `observer(sample, value, contents)` is shown each value of [`Options::watch`], for each sample, from any thread.
/// The contents are a ciphertext's decrypted slots, or before `hisa` a row-major tensor.
pub type Observer<'a> = dyn Fn(usize, Value, &[f64]) + Sync + 'a;

/// What running a module gave.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Run {
    /// The outputs of each sample.
    pub outputs: Vec<Sample>,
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
    fn see(&mut self, slots: &[f64]) {
        let size = |slot: &f64| if slot.is_nan() { f64::INFINITY } else { slot.abs() };
        self.largest_slot = slots.iter().map(size).fold(self.largest_slot, f64::max);
    }

    fn extend(&mut self, more: Self) {
        self.outputs.extend(more.outputs);
        self.eval_seconds.extend(more.eval_seconds);
        self.work = more.work;
        self.see(&[more.largest_slot]);
    }
}

/// Loads a module at any stage, and runs it on the samples as [`Session::run`] does.
pub fn run(module: &Module, samples: &[Sample], options: &Options) -> Result<Run> {
    module.verify()?;
    check_inputs(&Interface::of(module)?, samples)?;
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

struct Keyed<B: Hisa> {
    program: Program<B>,
    secret: B::Secret,
    keys: B::Keys,
}

/// One call of a session.
struct Job<'a> {
    samples: &'a [Sample],
    options: &'a Options,
    checked: bool,
    observer: Option<&'a Observer<'a>>,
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
                Backend::Ckks => {
                    let backend = Ckks::new(&contract)?;
                    memory::check_memory(memory::key_bytes(&contract), "the evaluation keys")?;
                    Engine::Encrypted(Keyed::load(backend, contract, module, options)?)
                }
                other => Engine::Simulated(Keyed::load(Simulator::new(other, &contract), contract, module, options)?),
            }
        } else {
            Engine::Tensor
        };
        let (interface, options) = (Interface::of(module)?, options.clone());
        Ok(Self { module: held, interface, options, engine, setup_seconds: start.elapsed().as_secs_f64() })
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
    /// Outputs of `plain` are exact, and are not rounded.
    pub fn run(&self, samples: &[Sample]) -> Result<Run> {
        self.work(samples, true, None)
    }

    /// Runs the samples with no check of their values, no rounding and no `finish`.
    pub fn run_raw(&self, samples: &[Sample]) -> Result<Run> {
        self.work(samples, false, None)
    }

    /// As [`Self::run_raw`], showing the watched values to `observer`.
    pub fn run_observed(&self, samples: &[Sample], observer: &Observer<'_>) -> Result<Run> {
        self.work(samples, false, Some(observer))
    }

    fn work(&self, samples: &[Sample], checked: bool, observer: Option<&Observer<'_>>) -> Result<Run> {
        (if checked { check_inputs } else { check_shapes })(&self.interface, samples)?;
        let job = Job { samples, options: &self.options, checked, observer };
        let run = match &self.engine {
            Engine::Tensor => self.run_tensors(&job),
            Engine::Simulated(keyed) => keyed.run(&job),
            Engine::Encrypted(keyed) => keyed.run(&job),
        };
        Ok(Run { setup_seconds: self.setup_seconds, ..run? })
    }

    fn run_tensors(&self, job: &Job) -> Result<Run> {
        let (mut run, advance) = (Run::default(), job.options.progress.start("evaluating", job.samples.len() as u64));
        let fitting = BATCH_ELEMENTS / tensor::total_elements(&self.module)?.max(1);
        for samples in job.samples.chunks(fitting.clamp(1, TENSOR_BATCH)) {
            let (first, start) = (run.outputs.len(), Instant::now());
            let show = |value: Value, batch: &Batch| {
                if let Some(observer) = job.observer.filter(|_| job.options.watch.contains(&value)) {
                    (0..samples.len()).for_each(|at| observer(first + at, value, &batch.sample(at)));
                }
            };
            let batch = |at: usize| Batch::from_samples(&samples.iter().map(|sample| &sample[at]).collect::<Vec<_>>());
            let inputs: Vec<_> = (0..self.module.args.len()).map(batch).collect();
            self.module.args.iter().zip(&inputs).for_each(|((value, _), batch)| show(*value, batch));
            let outputs = tensor::evaluate(&self.module, &inputs, |op, batch| show(op.results[0], batch))?;
            run.eval_seconds.resize(first + samples.len(), start.elapsed().as_secs_f64() / samples.len() as f64);
            outputs.iter().for_each(|output| run.see(&output.data));
            for at in 0..samples.len() {
                // A module without arguments has one value for all samples.
                let sample = outputs.iter().map(|output| output.sample(at % output.samples)).collect();
                run.outputs.push(if job.checked {
                    deliver(&self.interface, first + at, sample, false)?
                } else {
                    sample
                });
            }
            advance(samples.len() as u64)?;
        }
        Ok(run)
    }
}

impl<B: Hisa> Keyed<B> {
    fn load(backend: B, contract: Contract, module: &Module, options: &Options) -> Result<Box<Self>> {
        let mut program = Program::new(backend, contract, module, &options.watch)?;
        program.encode_weights(options.memory_limit, &options.progress)?;
        let (secret, keys) = program.backend.generate(&program.contract.keys, options)?;
        Ok(Box::new(Self { program, secret, keys }))
    }

    fn rekey(&mut self, options: &Options) -> Result<()> {
        (self.secret, self.keys) = self.program.backend.generate(&self.program.contract.keys, options)?;
        Ok(())
    }

    /// The real slots of a value.
    fn reveal(&self, held: &Held<B>) -> Result<Vec<f64>> {
        let backend = &self.program.backend;
        match held {
            Held::Ct(x) => backend.decode(&backend.decrypt(&self.secret, x)?),
            Held::Pt(plain) => backend.decode(plain),
            Held::Vector(slots) => Ok(slots.to_vec()),
        }
    }

    fn run(&self, job: &Job) -> Result<Run> {
        let count = job.samples.len().div_ceil(self.program.contract.batch);
        let stopwatch = job.options.profile.then(|| self.program.stopwatch());
        // Simulated instructions are too small to share out, so there each thread takes whole evaluations.
        let workers = if job.options.backend == Backend::Ckks { 1 } else { rayon::current_num_threads().min(count) };
        let (next, advance) = (AtomicUsize::new(0), self.program.start(count as u64, &job.options.progress));
        let work = |_| {
            let turns = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&at| at < count);
            let evaluate = |at| self.evaluate(job, at, workers == 1, stopwatch.as_ref(), &advance);
            let stop = |_: &_| next.store(count, Ordering::Relaxed);
            turns.map(|at| (at, evaluate(at).inspect_err(stop))).collect::<Vec<_>>()
        };
        let mut evaluations: Vec<_> = (0..workers).into_par_iter().flat_map_iter(work).collect();
        evaluations.sort_by_key(|(at, _)| *at);
        let mut run = Run { timings: stopwatch.map(|times| self.program.timings(&times, count)), ..Run::default() };
        evaluations.into_iter().try_for_each(|(_, evaluation)| evaluation.map(|more| run.extend(more)))?;
        Ok(run)
    }

    fn evaluate(
        &self,
        job: &Job,
        at: usize,
        parallel: bool,
        stopwatch: Option<&Stopwatch>,
        advance: &Advance,
    ) -> Result<Run> {
        let Program { backend, contract, .. } = &self.program;
        let numbers = at * contract.batch..job.samples.len().min((at + 1) * contract.batch);
        let (secret, draw) = (Some(&self.secret), mix(job.options.seed, at as u64));
        let arguments = pack(contract, &job.samples[numbers.clone()]).into_iter().zip(&contract.arguments).zip(0..);
        let arguments = arguments.map(|((slots, ty), index)| {
            let encoding = Encoding { place: ty.place, extended: false, draw: mix(!draw, index) };
            backend.encrypt(secret, &backend.encode(&slots, encoding)?, draw)
        });
        let arguments = arguments.collect::<Result<_>>()?;
        let watcher = |value, held: &Held<B>| {
            if let Some(observer) = job.observer {
                let real = self.reveal(held)?;
                numbers
                    .clone()
                    .enumerate()
                    .for_each(|(at, sample)| observer(sample, value, &lane(contract, &real, at)));
            }
            Ok(())
        };
        let call = Call { keys: &self.keys, secret, draw, parallel, watcher: Some(&watcher), stopwatch, advance };
        let (before, start) = (backend.work(), Instant::now());
        let results = self.program.evaluate(&call, arguments)?;
        let results = if job.checked { self.program.lower(results)? } else { results };
        let mut run = Run { eval_seconds: vec![start.elapsed().as_secs_f64()], ..Run::default() };
        run.work = std::array::from_fn(|at| backend.work()[at] - before[at]);
        let results = results.iter().map(|held| self.reveal(held)).collect::<Result<Vec<_>>>()?;
        results.iter().for_each(|slots| run.see(slots));
        run.outputs = unpack(contract, &results, numbers.len());
        if job.checked {
            check_modulus(contract, &results, numbers.clone())?;
            let round = job.options.backend != Backend::Plain;
            let delivered =
                numbers.zip(run.outputs).map(|(at, sample)| deliver(&contract.interface, at, sample, round));
            run.outputs = delivered.collect::<Result<_>>()?;
        }
        Ok(run)
    }
}
