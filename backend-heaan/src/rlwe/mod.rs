//! Ring-LWE: parameters, keys, encryption and key switching.

mod key_kind;
pub(crate) mod params;
mod size;

pub use key_kind::KeyKind;
pub use params::{Parameters, ParametersLiteral, Security};
pub use size::CiphertextForm;
