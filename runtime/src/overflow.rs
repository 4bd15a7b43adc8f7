//! How large an output may be, and the room that its modulus leaves above that.

use chet_dialects::Port;

/// Unless it has a `limit`, an output past this many times the magnitude of its range, plus its tolerance, is
/// refused as an overflow.
pub const OVERFLOW_FACTOR: f64 = 4.0;

/// Half of a result's modulus should be this many times the largest output that is accepted, and the largest junk slot.
pub const MODULUS_HEADROOM: f64 = 8.0;

/// A result whose slots may all be alike has few coefficients to wrap, and those may land on a value that is accepted.
/// This many more bits of modulus make that a chance of one in a billion.
pub const UNIFORM_HEADROOM_BITS: f64 = 27.0;

/// The error allowed for in an output that has a range and no tolerance.
pub(crate) const DEFAULT_TOLERANCE: f64 = 0.01;

/// The largest absolute value that is accepted in an output.
pub fn overflow_bound(port: &Port) -> Option<f64> {
    let factor = if port.guard { 1.0 } else { OVERFLOW_FACTOR };
    let limit = port.limit.or(port.range.map(|range| factor * range.magnitude()))?;
    Some(limit + port.tolerance.unwrap_or(DEFAULT_TOLERANCE))
}
