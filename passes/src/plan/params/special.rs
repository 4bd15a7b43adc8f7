//! Chooses the special primes and the digits of key switching.

use chet_dialects::hisa::Params;
use chet_dialects::{CircuitPlan, Module, Rescaling};

use crate::hisa::scales::Load;
use crate::model::cost::CostModel;
use crate::model::modulus::{MAX_PRIME_BITS, PRIME_TOLERANCE, least_prime_bits, modulus_limit, prime_near};

/// More special primes than this cost more in each key switch than their fewer digits save.
pub(super) const MAX_SPECIAL_PRIMES: usize = 13;
/// A key switch adds about 2^this times sqrt(digits) D / P times the noise of a rescale, for digits of size D.
const SWITCH_NOISE_BITS: f64 = 2.0;

/// A plan, and the seconds that its program takes.
pub(crate) struct Choice {
    pub plan: CircuitPlan,
    pub seconds: f64,
}

/// Parameters, and the seconds that a placement takes under them.
#[derive(Clone)]
pub(crate) struct Timed {
    pub params: Params,
    pub seconds: f64,
}

impl Timed {
    /// The plan that places a module as it is under these parameters.
    pub fn choice(self, module: &Module, rescaling: Option<Rescaling>) -> Choice {
        let plan = CircuitPlan { ops: module.ops.len(), shift: 0.0, cuts: Vec::new(), params: self.params, rescaling };
        Choice { plan, seconds: self.seconds }
    }
}

/// Completes parameters that have only their data primes, if the ring has room.
pub(super) fn complete(bare: Params, load: &Load, model: &CostModel) -> Option<Timed> {
    let timed = |params: Params| Timed { seconds: load.seconds(&params, model), params };
    let is_secure = |params: &Params| params.log_qp() <= modulus_limit(params.security, params.log_n);
    let Some(margin) = load.margin(bare.top_level()) else { return Some(bare).filter(is_secure).map(timed) };
    let counts = 1..=(bare.primes.len() + 1).min(MAX_SPECIAL_PRIMES);
    let candidates = counts.filter_map(|count| with_special(&bare, count, margin)).filter(is_secure);
    candidates.map(timed).min_by(|a, b| a.seconds.total_cmp(&b.seconds))
}

/// Adds special primes as large as the ring allows, and the largest digits whose noise is within `margin` bits of a
/// rescale's.
fn with_special(bare: &Params, count: usize, margin: f64) -> Option<Params> {
    let special = special_primes(bare, count, largest_bits(bare, count)?);
    let mut params = Params { special, ..bare.clone() };
    params.digits = quiet_digits(&bare.primes, params.log_qp() - bare.log_qp(), margin)?;
    Some(params)
}

/// The size of each of `count` special primes that fill the room beside some data primes, if there are such.
pub(super) fn largest_bits(bare: &Params, count: usize) -> Option<f64> {
    let room = modulus_limit(bare.security, bare.log_n) - bare.bits_at(bare.top_level());
    Some((room / count as f64 - PRIME_TOLERANCE).min(MAX_PRIME_BITS))
        .filter(|&bits| bits >= least_prime_bits(bare.log_n))
}

pub(super) fn special_primes(bare: &Params, count: usize, bits: f64) -> Vec<u64> {
    let mut used = bare.primes.clone();
    for _ in 0..count {
        used.push(prime_near(bare.log_n, bits, &used));
    }
    used.split_off(bare.primes.len())
}

/// The largest digits whose noise, under a special modulus of these bits, is within `margin` bits of a rescale's.
pub(super) fn quiet_digits(primes: &[u64], special_bits: f64, margin: f64) -> Option<Vec<usize>> {
    let alone = special_bits + margin - SWITCH_NOISE_BITS;
    let count = digits(primes, alone)?.len() as f64;
    digits(primes, alone - count.log2() / 2.0)
}

/// Groups primes into digits of at most `most` bits, if each fits.
fn digits(primes: &[u64], most: f64) -> Option<Vec<usize>> {
    let mut digits = Vec::new();
    let mut filled = f64::INFINITY;
    for bits in primes.iter().map(|&prime| (prime as f64).log2()) {
        if bits > most {
            return None;
        }
        if filled + bits > most {
            digits.push(0);
            filled = 0.0;
        }
        *digits.last_mut()? += 1;
        filled += bits;
    }
    Some(digits)
}
