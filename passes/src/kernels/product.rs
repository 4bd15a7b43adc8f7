//! The product of two encrypted tensors in one layout, slot by slot.

use chet_dialects::ctensor::Layout;
use chet_ir::{Result, Value};

use super::emitter::Emitter;
use super::job::Input;
use super::offer::{Choice, Offer};
use crate::model::cost::Prices;

/// A zero in either factor's unused slots clears the other's junk.
pub(crate) fn leaves_junk(factors: &[&Layout]) -> bool {
    factors.iter().all(|factor| factor.junk)
}

pub(crate) fn choice(factors: &[&Layout]) -> Choice {
    Choice::plain(Layout { junk: leaves_junk(factors), ..factors[0].clone() })
}

pub(crate) fn price(factors: &[&Layout], prices: &Prices) -> Offer {
    choice(factors).taking(factors[0].ciphertexts() as f64 * (prices.mul + prices.rotation()))
}

/// `bits` is the least scale of the result.
pub(crate) fn emit(emitter: &mut Emitter, [a, b]: [Input<'_>; 2], bits: Option<f64>) -> Result<Vec<Value>> {
    a.values.iter().zip(b.values).map(|(&a, &b)| emitter.mul(a, b, bits)).collect()
}
