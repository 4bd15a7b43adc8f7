//! The three dialects of CHET: each op's syntax, type rule and meaning.
//!
//! - [`tensor`] says what a model computes.
//! - [`ctensor`] has the same ops, with a layout in each type and a kernel on each op.
//! - [`hisa`] has the homomorphic instructions, with level and scale in the types.
//!
//! A module is in one of them, its [`Stage`].
//!
//! Users of CHET want the `chet` crate. This one is its inside, and changes with it.

mod audit;
mod ball;
pub mod ctensor;
mod dialect;
mod digits;
mod finish;
mod header;
pub mod hisa;
mod interface;
mod one_hot;
mod plan;
pub mod tensor;
mod types;
mod units;
mod version;

pub use ball::Ball;
pub use dialect::{Chet, Kind};
pub use digits::{Digits, Float, RADIX};
pub use finish::{Finish, FinishOp, Finished, MAX_STEPS, Step};
pub use header::{Allowance, Fixed, Header, Notes, Port, Range};
pub use interface::{Endpoint, Interface, Stage};
pub use one_hot::{Categories, MISSING_WORDS, Need, OneHot, Optional, Stranger, UNREADABLE, is_missing};
pub use plan::{CircuitPlan, Cut, KeptClient, KeptInput, Plan, Rescaling, RingPlan};
pub use types::{Shape, ShapeText, Type};
pub use units::Units;

/// A program in any of the three dialects.
pub type Module = chet_ir::Module<Chet>;
/// An op of any of the three dialects.
pub type Op = chet_ir::Op<Chet>;
/// The [`Notes`] of an [`Op`].
pub type Noted = chet_ir::Noted<Notes>;
/// Builds one [`Module`] from another.
pub type Rewriter<'a> = chet_ir::Rewriter<'a, Chet>;
type Operands<'a> = chet_ir::Operands<'a, Chet>;
