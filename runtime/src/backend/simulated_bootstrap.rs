//! A bootstrap on the `plain` and `noise` backends.

use chet_backend_heaan::BootstrapPlan;
use chet_backend_heaan::noise::Noise;
use chet_dialects::hisa::{Place, Scale};
use chet_ir::Result;

use super::errors::{Errors, Secret};
use super::simulator::{Simulator, Slots};
use crate::hisa::{Bootstrap, mix};
use crate::params::refusal;

/// The error of a bootstrap in a module that gives no parameters for one: a typical precision.
const ASSUMED_DEVIATION: f64 = 1.0 / (1 << 20) as f64;
/// The first factor of the transform to coefficients mixes about this many slots, so a large one leaks most to them.
const NEIGHBOURS: usize = 64;

/// Gives each slot the mean of those that are a multiple of `period` away.
fn average_replicas(values: &mut [f64], period: usize) {
    let mut length = values.len();
    while length > period {
        length /= 2;
        let (low, high) = values.split_at_mut(length);
        low.iter_mut().zip(high).for_each(|(low, high)| *low = (*low + *high) / 2.0);
    }
    let (first, others) = values.split_at_mut(length);
    others.chunks_mut(length).for_each(|replica| replica.copy_from_slice(first));
}

fn root_mean_square(values: &[f64]) -> f64 {
    (values.iter().map(|value| value * value).sum::<f64>() / values.len() as f64).sqrt()
}

/// Does to values at `scale` what the real bootstrap would.
fn distort(plan: &BootstrapPlan, values: &mut [f64], period: usize, scale: Scale, secret: &Secret, draw: u64) {
    let error = plan.error(period);
    // The scale at which the magnitude would be 1.
    let unit = Scale(scale.0 - plan.literal().magnitude_bits);
    average_replicas(values, period);

    // What comes before the sine is the same in all replicas.
    let length = period.min(values.len());
    let overall = root_mean_square(&values[..length]);
    let steady = (error.noise.direct.powi(2) - error.leak.powi(2)).max(0.0).sqrt() / unit.factor();
    let amplitude = error.amplitude / unit.factor();
    for (neighbours, at) in values[..length].chunks_mut(NEIGHBOURS).zip(0..) {
        let leak = error.leak * root_mean_square(neighbours).max(overall);
        Errors::add_normal(neighbours, steady.hypot(leak), mix(draw, at));
        // Doubles that overflowed stand for integers that wrapped, of which the sine still makes something bounded.
        let sine = |value: f64| if value.is_finite() { amplitude * (value / amplitude).sin() } else { amplitude };
        neighbours.iter_mut().for_each(|value| *value = sine(*value));
    }
    (length..values.len()).step_by(length).for_each(|start| values.copy_within(..length, start));

    let mut sine_noise = Noise::default();
    sine_noise.times_secret = error.noise.times_secret;
    Errors::add(values, sine_noise, unit, secret, mix(!draw, 0));
}

impl Bootstrap for Simulator {
    fn bootstrap(&self, keys: &Secret, x: Slots, period: usize, to: Option<Place>) -> Result<Slots> {
        if let Some((plan, from)) = self.bootstrap.as_ref().zip(x.ty.place) {
            let mut x = x;
            let (values, draw) = x.change(0);
            distort(plan, values, plan.period(period).map_err(refusal)?, from.scale, keys, draw);
            return Ok(x);
        }
        let mut x = self.reduced(x);
        let (values, draw) = x.change(0);
        average_replicas(values, period);
        if let Some((errors, to)) = self.errors.as_ref().zip(to) {
            Errors::add_normal(values, ASSUMED_DEVIATION, mix(draw, 1));
            errors.round(values, to.scale, false, keys, draw);
        }
        Ok(x)
    }
}
