//! RNS-CKKS: approximate arithmetic on encrypted vectors.
//!
//! Choose [`Parameters`], make a [`Context`], and call its methods. The crate has three layers, each using only those
//! before it: `ring` (polynomials), `rlwe` (keys and key switching) and `ckks` (slots and scales).
//! To compute past the end of the chain of primes, start from a [`BootstrapDesign`].
//!
//! ```
//! use chet_backend_heaan::{Context, EvaluationKeys, KeyKind, Parameters, ParametersLiteral, RingKind};
//!
//! let literal = ParametersLiteral::from_sizes(RingKind::Real, 13, &[49.0, 40.0], &[49.0])?;
//! let context = Context::new(Parameters::new(literal)?);
//! let secret = context.generate_secret_key()?;
//! let keys = EvaluationKeys::from_iter([context.generate_switching_key(&secret, KeyKind::Relinearize, 1)?]);
//!
//! let x = context.encrypt(&secret, &context.encode(&[1.5, -2.0], 2f64.powi(40), 1)?)?;
//! let square = context.relinearize_rescale(&context.mul_no_relin(&x, &x)?, 1, &keys)?;
//!
//! let slots = context.decode(&context.decrypt(&secret, &square)?)?;
//! assert!((slots[0] - 2.25).abs() < 1e-6 && (slots[1] - 4.0).abs() < 1e-6);
//! # Ok::<(), chet_backend_heaan::Error>(())
//! ```

mod ckks;
mod error;
pub mod noise;
mod ring;
mod rlwe;

pub use ckks::{
    BootstrapCost, BootstrapDesign, BootstrapError, BootstrapKey, BootstrapLiteral, BootstrapPlan, BootstrapRequest,
    Bootstrapper, Ciphertext, Complex, Context, Group, LinearSize, Plaintext, Term, Weight, Work,
};
pub use error::{Error, Result};
pub use ring::primes::{MAX_PRIME_BITS, RingKind, nearest_prime};
pub use rlwe::{
    CiphertextForm, EvaluationKeys, KeyKind, Parameters, ParametersLiteral, PublicKey, SecretKey, Security,
    SwitchingKey,
};
