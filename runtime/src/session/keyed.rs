//! A `hisa` program with its keys: encrypts, evaluates and decrypts, one batch at a time.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use chet_dialects::Module;
use chet_ir::Result;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

use super::job::{Job, Outcome, Reading, Run};
use crate::contract::Contract;
use crate::hisa::{Encoding, Hisa, mix};
use crate::interpreter::{Call, Held, Program};
use crate::packing::{deliver_batch, find_culprits, flood, lane, pack, unpack};
use crate::{Backend, Options};

pub(super) struct Keyed<B: Hisa> {
    program: Program<B>,
    secret: B::Secret,
    keys: B::Keys,
}

impl<B: Hisa> Keyed<B> {
    pub fn load(backend: B, contract: Contract, module: &Module, options: &Options) -> Result<Box<Self>> {
        let mut program = Program::new(backend, contract, module, &options.watch)?;
        program.encode_weights(options.memory_limit, &options.progress)?;
        let (secret, keys) = program.backend.generate(options)?;
        Ok(Box::new(Self { program, secret, keys }))
    }

    pub fn rekey(&mut self, options: &Options) -> Result<()> {
        (self.secret, self.keys) = self.program.backend.generate(options)?;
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

    pub fn run(&self, job: &Job) -> Result<Outcome> {
        let batches: Vec<&[usize]> = job.numbers.chunks(self.program.contract.batch).collect();
        let count = batches.len();
        let stopwatch = job.options.profile.then(|| self.program.stopwatch());
        // Simulated instructions are too small to share out, so there each thread takes whole evaluations.
        let workers = if job.options.backend == Backend::Ckks { 1 } else { rayon::current_num_threads().min(count) };
        let advance = self.program.start(count as u64, &job.options.progress);
        let evaluate = |at: usize| {
            let call = Call {
                keys: &self.keys,
                secret: Some(&self.secret),
                draw: mix(job.options.seed, at as u64),
                parallel: workers == 1,
                watcher: None,
                stopwatch: stopwatch.as_ref(),
                advance: &advance,
            };
            self.evaluate(&Job { numbers: batches[at], ..*job }, call)
        };
        let next = AtomicUsize::new(0);
        let work = |_| {
            let turns = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&at| at < count);
            let stop = |_: &_| next.store(count, Ordering::Relaxed);
            turns.map(|at| (at, evaluate(at).inspect_err(stop))).collect::<Vec<_>>()
        };
        let mut evaluations: Vec<_> = (0..workers).into_par_iter().flat_map_iter(work).collect();
        evaluations.sort_by_key(|(at, _)| *at);
        let mut outcome = Outcome::default();
        outcome.run.timings = stopwatch.map(|times| self.program.timings(&times, count.max(1)));
        for (_, evaluation) in evaluations {
            let Outcome { run, verdicts } = evaluation?;
            outcome.run.extend(run);
            outcome.verdicts.extend(verdicts);
        }
        Ok(outcome)
    }

    fn encrypt(&self, job: &Job, draw: u64) -> Result<Vec<B::Ct>> {
        let Program { backend, contract, .. } = &self.program;
        let samples = job.arguments(&contract.interface, job.numbers);
        let arguments = pack(contract, &samples).into_iter().zip(&contract.arguments).zip(0..);
        let arguments = arguments.map(|((slots, ty), index)| {
            let encoding = Encoding::at(ty.place, mix(!draw, index));
            backend.encrypt(Some(&self.secret), &backend.encode_input(&slots, encoding)?, draw)
        });
        arguments.collect()
    }

    /// Runs a job of one batch.
    fn evaluate(&self, job: &Job, call: Call<B>) -> Result<Outcome> {
        let Program { backend, contract, .. } = &self.program;
        let arguments = self.encrypt(job, call.draw)?;
        let watcher = |value, held: &Held<B>| {
            if let Some(observer) = job.observer {
                let real = self.reveal(held)?;
                for (at, &number) in job.numbers.iter().enumerate() {
                    observer(number, value, &lane(contract, &real, at));
                }
            }
            Ok(())
        };
        let (before, start) = (backend.work(), Instant::now());
        let results = self.program.evaluate(&Call { watcher: Some(&watcher), ..call }, arguments)?;
        let results = if job.reading == Reading::Raw { results } else { self.program.lower(results)? };
        let mut run = Run { eval_seconds: vec![start.elapsed().as_secs_f64()], ..Run::default() };
        run.work = std::array::from_fn(|at| backend.work()[at] - before[at]);
        let mut results = results.iter().map(|held| self.reveal(held)).collect::<Result<Vec<_>>>()?;
        results.iter().for_each(|slots| run.see(slots));
        match (job.reading, job.options.backend) {
            (Reading::Checked, Backend::Ckks) => flood(contract, &mut results, &mut rand::rng()),
            (Reading::Checked, Backend::Noise) => {
                flood(contract, &mut results, &mut ChaCha8Rng::seed_from_u64(call.draw))
            }
            _ => {}
        }
        let steps: &[f64] = if job.options.backend == Backend::Plain { &[] } else { &contract.steps };
        let verdicts = match job.reading {
            Reading::Raw => unpack(contract, &results, job.numbers.len()).into_iter().map(Ok).collect(),
            Reading::Checked => deliver_batch(contract, &results, job.numbers, steps),
            Reading::Culprits => find_culprits(contract, &results, job.numbers),
        };
        Ok(Outcome { run, verdicts })
    }
}
