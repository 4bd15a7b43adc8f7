//! Noise flooding: fresh noise that drowns the error of encryption, from which the secret key could be worked out.

use rand::Rng;
use rand_distr::StandardNormal;

use crate::contract::Contract;

/// Adds its noise to the decrypted slots of each result whose output asks for that.
pub(crate) fn flood(contract: &Contract, results: &mut [Vec<f64>], rng: &mut impl Rng) {
    for (slots, output) in results.iter_mut().zip(contract.interface.outputs_by_result()) {
        let Some(deviation) = output.port.flooding_deviation() else { continue };
        for slot in slots {
            *slot += deviation * rng.sample::<f64, _>(StandardNormal);
        }
    }
}
