//! What a switching key is for.

use std::fmt;

/// The operation that a switching key enables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum KeyKind {
    /// Bringing degree 2 back to degree 1.
    Relinearize,
    /// A left rotation by this many slots, taken modulo the slot count. A negative step rotates right.
    Rotate(i64),
    /// Complex conjugation of every slot, in the complex ring.
    Conjugate,
}

impl KeyKind {
    /// The same kind with its step in `0..slots`.
    pub fn normalized(self, slots: usize) -> Self {
        match self {
            Self::Rotate(step) => Self::Rotate(step.checked_rem_euclid(slots as i64).unwrap_or(step)),
            other => other,
        }
    }
}

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Relinearize => f.write_str("relinearization key"),
            Self::Rotate(step) => write!(f, "key for a left rotation by {step}"),
            Self::Conjugate => f.write_str("conjugation key"),
        }
    }
}
