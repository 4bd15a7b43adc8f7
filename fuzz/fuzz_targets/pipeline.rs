//! Pass pipelines. One that is accepted runs on an example.
#![no_main]

use chet_dialects::Module;
use chet_fuzz::{mutate_text, rng_of, samples, shown};
use chet_ir::{Result, Source, parse_pipeline};
use chet_passes::{Context, Options, PASSES, PassManager};
use rand::seq::IndexedRandom;

const PROGRAMS: [&str; 3] = [
    include_str!("../../examples/perceptron.chet"),
    include_str!("../../examples/square-plus.chet"),
    include_str!("../../examples/variance.chet"),
];

fn run(text: &str) -> Result<()> {
    let (calls, rng) = (parse_pipeline(text)?, &mut rng_of(text.as_bytes()));
    PassManager::new(PASSES, &calls, &Context::default())?;
    let program = *PROGRAMS.choose(rng).expect("a program");
    let mut module = Module::parse(Source::new("example", program), None).expect("an example verifies");
    let context = Context::new(Options::default(), samples(&module, rng));
    PassManager::new(PASSES, &calls, &context)?.run(&mut module, |_, _, _| {})
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    shown(run(&String::from_utf8_lossy(bytes)));
});

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    mutate_text(data, size, max_size, seed)
});
