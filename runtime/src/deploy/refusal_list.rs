//! The refusal list: ciphertexts that tell the decryptor which samples the encryptor refused.
//!
//! They hold a code for each sample, under the request's own key. The server copies them into its response, and
//! cannot read them. Their number and size follow from the count of samples alone.

use chet_dialects::hisa::{Ct, Params, Place, Scale};
use chet_ir::{Result, bail, error};

use crate::{Cause, Refusal};

/// A modulus of this many bits holds a code far above the error of any encryption, and more would be wasted.
const AMPLE_BITS: f64 = 40.0;
/// The bits of the modulus above the scale: room for the codes and their sign.
const CODE_BITS: f64 = 4.0;
/// A decrypted code is at most this far from a whole number.
const CODE_ERROR: f64 = 0.25;

const ACCEPTED: u8 = 0;
const NOT_FINITE: u8 = 1;
const OUT_OF_RANGE: u8 = 2;

/// The type of a refusal list's ciphertexts, at a level that the public key reaches.
pub(super) fn ciphertext_type(params: &Params, public_level: usize) -> Ct {
    let level = (0..public_level).find(|&level| params.bits_at(level) >= AMPLE_BITS).unwrap_or(public_level);
    let scale = Scale(params.bits_at(level).min(AMPLE_BITS).floor() - CODE_BITS);
    Ct { place: Some(Place { level, scale }), quadratic: false }
}

/// The slots of all of a refusal list's ciphertexts, end to end.
pub(super) fn codes(refused: &[Refusal], slots: usize) -> Vec<f64> {
    let mut codes = vec![f64::from(ACCEPTED); slots];
    for refusal in refused {
        codes[refusal.sample] = f64::from(if refusal.cause == Cause::NotFinite { NOT_FINITE } else { OUT_OF_RANGE });
    }
    codes
}

/// The refusals in the decrypted slots of one ciphertext, whose first stands for sample `first`.
pub(super) fn refusals(slots: &[f64], first: usize) -> Result<Vec<Refusal>> {
    let mut refused = Vec::new();
    for (sample, slot) in (first..).zip(slots) {
        let is = |code: u8| (slot - f64::from(code)).abs() <= CODE_ERROR;
        let cause = match () {
            () if is(ACCEPTED) => continue,
            () if is(NOT_FINITE) => Cause::NotFinite,
            () if is(OUT_OF_RANGE) => Cause::InputRange,
            () => bail!(Mismatch: "the response is damaged: its list of refused samples does not decrypt"),
        };
        let told = error!("sample {sample} was refused when it was encrypted: {}", cause.summary());
        refused.push(Refusal::new(sample, cause, told));
    }
    Ok(refused)
}
