//! The `hisa` dialect: the paper's homomorphic instructions, in SSA form.
//!
//! Values stand for vectors of real numbers. A module without `params` is *unplaced*: its types have no level or
//! scale, and it says only what is computed. With `params` it is *placed*: every type has both, and they are checked.

mod audit;
mod bootstrap;
mod folds;
mod keys;
mod ops;
mod params;
mod rules;
mod types;
mod unplace;

pub(crate) use audit::Audit;
pub use audit::{consumed, served_program};
pub use bootstrap::BootstrapParams;
pub use folds::{Fold, folds};
pub use keys::{KeyTable, KeyUse, Keys, key_uses};
pub use ops::{HisaOp, Profile, Term, horner_steps};
pub(crate) use params::verify_header;
pub use params::{MAX_DIVISOR_BITS, MAX_SLOTS, MAX_TIERS, Params, Ring, Tier};
pub(crate) use rules::infer;
pub use types::{Ct, Place, Scale};
pub use unplace::{erase_placement, verify_unplaced};
