//! `.chet` text with a bootstrap's parameters. Those that are accepted must have a cost, an error and keys' sizes.
#![no_main]

use chet_dialects::Module;
use chet_fuzz::{assert_round_trip, is_small, mutate_text, rng_of, samples, shown, simulate};
use chet_ir::{Result, Source};
use chet_runtime::{Sizes, bootstrap_plan, client_module};

fn check(bytes: &[u8]) -> Result<()> {
    let module = Module::parse(Source::decode("input", bytes.into())?, None)?;
    let Some(params) = &module.header.params else { return Ok(()) };
    let Some(plan) = bootstrap_plan(params)? else { return Ok(()) };
    assert_round_trip(&module);
    assert!(plan.failure() >= 0.0 && plan.log_qp().is_finite() && plan.key_memory_bytes() > 0);
    for &period in &plan.literal().periods {
        assert!(!plan.error(period).amplitude.is_nan());
        plan.cost(period, params.primes.len() - 1);
    }
    Sizes::of(&module)?;
    assert_round_trip(&client_module(&module)?);
    if is_small(&module) {
        simulate(&module, &samples(&module, &mut rng_of(bytes)));
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    shown(check(bytes));
});

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    mutate_text(data, size, max_size, seed)
});
