//! Bootstraps random reals from -1 to 1 at 128-bit security, on one thread. The last line is JSON.
//!
//!     cargo run --release -p chet-backend-heaan --example bootstrap [BITS [PERIOD [USABLE_BITS [LOG_N [BABIES [DOUBLINGS]]]]]]
//!
//! The defaults are 16 bits in the worst slot, all 65,536 slots, 500 bits of modulus left to compute with,
//! log N 16, 8 baby steps, and no doubling of the ring.
//! It fails if the worst slot keeps fewer bits than were asked for.

use std::error::Error;
use std::time::Instant;

use chet_backend_heaan::{
    BootstrapDesign, BootstrapPlan, BootstrapRequest, Bootstrapper, Context, Parameters, ParametersLiteral, RingKind,
};
use rand::Rng;

/// The time is the least of this many.
const RUNS: usize = 3;
/// The most bits of each prime that is left to compute with.
const PRIME_BITS: f64 = 47.0;
/// Primes miss their sizes by a little.
const SPARE_BITS: f64 = 0.25;
const MEGABYTE: u64 = 1_000_000;

fn main() -> Result<(), Box<dyn Error>> {
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global()?;
    let arguments = std::env::args().skip(1).map(|text| text.parse()).collect::<Result<Vec<u32>, _>>()?;
    let argument = |index: usize, default: u32| arguments.get(index).copied().unwrap_or(default);
    let bits = f64::from(argument(0, 16));
    let period = argument(1, 65536) as usize;
    let wanted_bits = f64::from(argument(2, 500));
    let log_n = argument(3, 16);

    // The chain starts with the primes that the bootstrap asks for. Ours go on top. The result has a larger scale than
    // the operand, and the bits that it takes to undo that are not counted as usable.
    let start = Instant::now();
    let mut request = BootstrapRequest::new(log_n, bits, &[period], 1);
    request.baby_steps = argument(4, 8) as usize;
    request.ring_doublings = argument(5, 0);
    let design = BootstrapDesign::new(&request)?;
    let gain_bits = design.gain_bits().max(0.0);
    let own_bits = wanted_bits + gain_bits + SPARE_BITS;
    let count = (own_bits / PRIME_BITS).ceil();
    let sizes = [design.bottom_bits(), vec![own_bits / count; count as usize]].concat();
    let params = ParametersLiteral::from_sizes(RingKind::Real, log_n, &sizes, &[])?;
    let plan = BootstrapPlan::new(&params, design.literal(&params)?)?;
    let literal = plan.literal().clone();
    let own_primes = &params.data_primes[literal.input_level + 1..];
    let usable_bits = own_primes.iter().map(|&q| (q as f64).log2()).sum::<f64>() - gain_bits;
    println!("log2(QP) is {:.0}, and a bootstrap fails with chance 2^{:.0}", plan.log_qp(), plan.failure().log2());
    println!(
        "{} keys take {} MB, and {} MB in memory; the diagonals take {} MB",
        plan.key_sizes().len(),
        plan.key_bytes() / MEGABYTE,
        plan.key_memory_bytes() / MEGABYTE,
        plan.diagonal_bytes() / MEGABYTE
    );

    let context = Context::new(Parameters::new(params)?);
    let bootstrapper = Bootstrapper::new(&context, plan)?;
    let secret = context.generate_secret_key()?;
    let keys = bootstrapper.generate_keys(&secret)?.collect::<Result<Vec<_>, _>>()?;
    bootstrapper.prepare(period)?;
    let setup = start.elapsed().as_secs_f64();

    let values: Vec<f64> = (0..period).map(|_| rand::rng().random_range(-1.0..1.0)).collect();
    let plain = context.encode_secret(&values, literal.magnitude_bits.exp2(), literal.input_level)?;
    let spent = context.encrypt(&secret, &plain)?;
    let scale = spent.scale() * literal.gain_bits.exp2();
    let mut best = f64::INFINITY;
    let mut worst_error = 0.0f64;
    for _ in 0..RUNS {
        let start = Instant::now();
        let fresh = bootstrapper.bootstrap(&spent, period, context.params().max_level(), scale, &keys)?;
        best = best.min(start.elapsed().as_secs_f64());
        let slots = context.decode(&context.decrypt(&secret, &fresh)?)?;
        let errors = slots.iter().zip(values.iter().cycle()).map(|(slot, value)| (slot - value).abs());
        worst_error = errors.fold(worst_error, f64::max);
    }
    let worst_bits = -worst_error.log2();
    println!(
        r#"{{"bootstrap_s": {best:.2}, "setup_s": {setup:.1}, "usable_bits": {usable_bits:.0}, "worst_bits": {worst_bits:.1}}}"#
    );
    if worst_bits >= bits { Ok(()) } else { Err(format!("the worst slot keeps fewer than {bits} bits").into()) }
}
