//! What a bootstrap must achieve, the primes that it needs, and its price.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use chet_backend_heaan::{BootstrapDesign, BootstrapPlan, BootstrapRequest, Error};
use chet_dialects::Range;
use chet_dialects::hisa::{BootstrapParams, Params, Ring};
use chet_ir::Result;

use super::memo::Memo;
use super::modulus::{modulus_limit, prime_near};
use super::noise::{rescale_noise_bits, size_bits};

/// The only level of security at which the backend bootstraps.
const SECURITY: usize = 128;
/// The smallest ring of a program with bootstraps. In a smaller one the sparse secret would have too short a modulus.
pub(crate) const LEAST_LOG_N: usize = 15;
/// The smallest ring that holds a precise bootstrap and several layers beside it.
pub(crate) const USUAL_LOG_N: usize = 16;
/// The rings that have room for a bootstrap. A group is tried only if those before it have not.
const RINGS: [&[Rings]; 2] = [
    &[Rings { log_n: 15, doublings: 1 }, Rings { log_n: 15, doublings: 0 }, Rings { log_n: 16, doublings: 0 }],
    &[Rings { log_n: 16, doublings: 1 }, Rings { log_n: 17, doublings: 0 }],
];
/// The bits of the worst slot that the backend is asked for. It has no more. With fewer, a value would fold back too
/// soon for the check of bootstraps to tell that from noise.
pub(crate) const PRECISIONS: RangeInclusive<f64> = 10.0..=22.0;
/// A bootstrap is sized for values of 2^this times their calibrated range. Its distortion grows with the cube, so it
/// is slight within the range, and gentle some way past the bound.
const MARGIN_BITS: f64 = 1.0;
/// A bootstrap's worst slot is off by about 2^this deviations of its noise.
const WORST_SLOT_BITS: f64 = 4.5;
/// A bootstrap may add 2^this times a rescale's noise. Each of its bits costs as much modulus as a bit on all the
/// thirty or so rescales of a stretch, so it takes as much of the variance as they do together.
const LOUDER_BITS: f64 = 2.5;
/// Precisions are asked for in steps of this many bits.
const PRECISION_STEP: f64 = 0.5;
/// Whatever its precision, a bootstrap adds about 2^this times a rescale's noise, at its operand's scale.
const OWN_NOISE_BITS: f64 = 1.25;
/// With this many bootstraps, a tenth off the time of each is worth a third of a gigabyte of keys...
const MANY: usize = 8;
/// ...which these baby steps take.
const MANY_BABY_STEPS: usize = 8;
/// The size of the average prime in a program with bootstraps.
pub(crate) const DEEP_LIMB_BITS: f64 = 31.0;

/// The ring of a program, and how many times its bootstraps double that.
#[derive(Clone, Copy)]
pub(crate) struct Rings {
    pub log_n: usize,
    doublings: usize,
}

impl Rings {
    pub fn of(params: &Params) -> Self {
        Self { log_n: params.log_n, doublings: params.bootstrap.as_ref().map_or(0, |own| own.ring_doublings) }
    }

    /// What `find` gives for the first group of rings, of at least `width` slots, for which it gives anything.
    pub fn search<T>(width: usize, mut find: impl FnMut(Vec<Self>) -> Result<Option<T>>) -> Result<Option<T>> {
        let wide_enough = |group: &[Self]| group.iter().copied().filter(|rings| width <= 1 << rings.log_n).collect();
        RINGS.into_iter().find_map(|group| find(wide_enough(group)).transpose()).transpose()
    }
}

/// Whether the backend bootstraps at this level of security.
pub(crate) fn is_offered(security: usize) -> bool {
    security == SECURITY
}

/// log2 of the size that a bootstrap must allow for, on a value of this range.
pub(crate) fn bound_bits(range: Range) -> f64 {
    size_bits(range.magnitude()) + MARGIN_BITS
}

/// The bits that a bootstrap must keep of a value with this range and least scale.
pub(crate) fn precision(range: Range, floor: f64, log_n: usize) -> f64 {
    bound_bits(range) + floor - rescale_noise_bits(log_n) - LOUDER_BITS - WORST_SLOT_BITS
}

/// What a program asks of its bootstraps.
pub(crate) struct Demand {
    /// The one [`precision`] at which all together add as much noise as each would at its own.
    pub bits: f64,
    /// In slots of the ring.
    pub periods: BTreeSet<usize>,
    pub count: usize,
}

impl Demand {
    /// Many bootstraps of middling precision, of every period up to `width` slots.
    pub fn usual(width: usize) -> Self {
        let periods = (0..=width.ilog2()).map(|bits| 1 << bits).collect();
        Self { bits: PRECISIONS.start().midpoint(*PRECISIONS.end()), periods, count: MANY }
    }
}

/// What the scales around a bootstrap must obey.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    /// The least level of an operand.
    pub input_level: usize,
    /// log2 of the largest product of an operand's value and its scale.
    magnitude_bits: f64,
    /// log2 of the least ratio of a result's scale to its operand's.
    pub gain_bits: f64,
}

impl Terms {
    pub fn of(params: &BootstrapParams) -> Self {
        Self { input_level: params.input_level, magnitude_bits: params.magnitude.0, gain_bits: params.gain.0 }
    }

    /// The scale at which a value is best given to a bootstrap. A higher one would only raise the result's.
    pub fn operand_scale(&self, range: Range, floor: f64) -> f64 {
        (self.magnitude_bits - bound_bits(range)).min(floor + OWN_NOISE_BITS - LOUDER_BITS)
    }
}

/// The bootstrap that meets a demand in one ring.
#[derive(Clone)]
pub(crate) struct Bootstrapper {
    design: Arc<BootstrapDesign>,
    pub log_n: usize,
}

impl Bootstrapper {
    /// `None` if the ring has no room. A demand past the backend's precision gets the most that it has.
    pub fn new(demand: &Demand, Rings { log_n, doublings }: Rings) -> Result<Option<Self>> {
        let bits = (demand.bits / PRECISION_STEP).ceil() * PRECISION_STEP;
        let bits = bits.clamp(*PRECISIONS.start(), *PRECISIONS.end());
        let periods = Vec::from_iter(demand.periods.iter().copied());
        let mut request = BootstrapRequest::new(log_n as u32, bits, &periods, demand.count.next_power_of_two());
        request.ring_doublings = doublings as u32;
        if demand.count >= MANY {
            request.baby_steps = MANY_BABY_STEPS;
        }
        static DESIGNS: Memo<BootstrapRequest, Result<Option<Arc<BootstrapDesign>>>> = Memo::new();
        let design = DESIGNS.get(request, |request| if_room(BootstrapDesign::new(request).map(Arc::new)))?;
        Ok(design.map(|design| Self { design, log_n }))
    }

    pub fn terms(&self) -> Terms {
        let design = &self.design;
        let input_level = design.bottom_bits().len() - 1;
        Terms { input_level, magnitude_bits: design.magnitude_bits(), gain_bits: design.gain_bits() }
    }

    /// The bits of modulus that an operand must still have.
    pub fn bottom_bits(&self) -> f64 {
        self.design.bottom_bits().iter().sum()
    }

    /// The most bits that the program's own primes may add to those.
    pub fn room_bits(&self) -> f64 {
        self.design.room_bits()
    }

    /// By level: the primes that an operand needs, and then one of each of these sizes while they fit within `room` bits.
    pub fn primes(&self, sizes: impl IntoIterator<Item = f64>, mut room: f64) -> Option<Vec<u64>> {
        let mut primes = Vec::new();
        let mut add = |bits: f64| {
            let prime = *primes_near(self.log_n, bits).iter().find(|prime| !primes.contains(*prime))?;
            primes.push(prime);
            Some(())
        };
        self.design.bottom_bits().into_iter().try_for_each(&mut add)?;
        for bits in sizes {
            room -= bits;
            if room < 0.0 || add(bits).is_none() {
                break;
            }
        }
        Some(primes)
    }

    /// Adds the bootstrap's own primes to parameters whose chain starts as [`Self::primes`] does, if they fit.
    pub fn complete(&self, params: &mut Params) -> Result<Option<BootstrapPlan>> {
        let chain = chet_runtime::literal(params);
        let Some(literal) = if_room(self.design.literal(&chain))? else { return Ok(None) };
        params.bootstrap = Some(chet_runtime::bootstrap_params(&literal));
        if_room(BootstrapPlan::new(&chain, literal))
    }

    /// The backend's plan beside `room` bits of average primes, and the length of that chain. It prices a bootstrap
    /// until the program's own primes are known.
    pub fn over_even_primes(&self, room: f64) -> Result<Option<(BootstrapPlan, usize)>> {
        let Some(primes) = self.primes(std::iter::repeat(DEEP_LIMB_BITS), room) else { return Ok(None) };
        let mut params = Params { primes, ..Params::bare(Ring::Real, self.log_n, SECURITY) };
        Ok(self.complete(&mut params)?.map(|plan| (plan, params.primes.len())))
    }
}

/// The backend says that a ring has no room by refusing the parameters. Any other error is a fault.
fn if_room<T>(made: chet_backend_heaan::Result<T>) -> Result<Option<T>> {
    match made {
        Ok(made) => Ok(Some(made)),
        Err(Error::InvalidParameters(_) | Error::Insecure { .. } | Error::InsecureSparseKey { .. }) => Ok(None),
        Err(fault) => Err(fault.to_string().into()),
    }
}

/// The primes nearest a size, the nearest first: as many as any secure modulus of the ring holds.
fn primes_near(log_n: usize, bits: f64) -> Arc<[u64]> {
    static PRIMES: Memo<(usize, f64), Arc<[u64]>> = Memo::new();
    PRIMES.get((log_n, bits), |_| {
        let mut primes = Vec::new();
        for _ in 0..(modulus_limit(SECURITY, log_n) / bits) as usize {
            primes.push(prime_near(log_n, bits, &primes));
        }
        primes.into()
    })
}
