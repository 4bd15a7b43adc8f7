//! What can go wrong, with the values that show why.

use crate::rlwe::KeyKind;

/// The result of every fallible call in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// A refusal. A call that returns one has changed none of its operands.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message explains its fields")]
pub enum Error {
    /// The literal does not describe a ring that this crate can compute in.
    #[error("invalid CKKS parameters: {0}")]
    InvalidParameters(String),
    /// The modulus is too large for the ring's dimension.
    #[error(
        "insecure parameters: log2(QP) is {log_qp:.2}, but {security}-bit security at log N {log_n} allows at most \
         {limit}; raise log N, or use fewer or smaller primes"
    )]
    #[non_exhaustive]
    Insecure { log_n: u32, log_qp: f64, limit: u32, security: u32 },
    /// The modulus of the key to a bootstrap's sparse secret is too large for that secret.
    #[error(
        "insecure parameters: the key to the bootstrap's sparse secret has a log2(QP) of {log_qp:.2}, but a weight of \
         {weight} at log N {log_n} allows at most {limit}; give it fewer or smaller special primes"
    )]
    #[non_exhaustive]
    InsecureSparseKey { log_n: u32, log_qp: f64, limit: u32, weight: usize },
    /// A key, plaintext or ciphertext belongs to another context.
    #[error("the {0} was made under other parameters; use one set of parameters throughout")]
    ForeignParameters(&'static str),
    /// A level above the highest one that is available.
    #[error("level {wanted} is needed, but the {what} reaches only level {available}")]
    #[non_exhaustive]
    LevelTooHigh { what: &'static str, wanted: usize, available: usize },
    /// Two ciphertexts at different levels.
    #[error("the ciphertexts are at levels {left} and {right}; drop the higher to the level of the lower")]
    #[non_exhaustive]
    LevelMismatch { left: usize, right: usize },
    /// A rescale would leave no prime.
    #[error("cannot rescale by {primes} prime(s) at level {level}; start from a longer chain of primes")]
    #[non_exhaustive]
    OutOfLevels { level: usize, primes: usize },
    /// The terms of a sum have different scales.
    #[error("the terms of a sum have scales {left:e} and {right:e}; encode or rescale so that they match")]
    #[non_exhaustive]
    ScaleMismatch { left: f64, right: f64 },
    /// A ciphertext has the wrong number of parts.
    #[error("{op} needs a ciphertext of degree 1, but got degree {degree}; relinearize it first")]
    #[non_exhaustive]
    Degree { op: &'static str, degree: usize },
    /// An evaluation key is absent.
    #[error("the evaluation keys hold no {kind}; generate it for level {level} or higher")]
    #[non_exhaustive]
    MissingKey { kind: KeyKind, level: usize },
    /// Any other argument that is out of range.
    #[error("{0}")]
    InvalidArgument(String),
    /// The input ended before the object did.
    #[error("the data ends in the middle of a key or ciphertext; it was truncated")]
    Truncated,
    /// A stored residue is out of range.
    #[error("the stored residue {value} is not below its modulus {modulus}; the data is damaged")]
    #[non_exhaustive]
    UnreducedResidue { value: u64, modulus: u64 },
    /// The operating system gave no randomness.
    #[error("the operating system gave no randomness: {0}")]
    Randomness(String),
    /// Reading or writing failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}
