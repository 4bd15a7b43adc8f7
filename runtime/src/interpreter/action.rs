//! One step of a loaded program: what it does, and what it reads and gives.

use chet_dialects::hisa::{Ct, Scale};
use chet_ir::{Dense, Loc, Value};

use crate::hisa::Sign;

/// Where a step finds an operand.
#[derive(Clone, Copy)]
pub(super) enum Operand {
    Value(Value),
    /// The number of a use in [`Constants`](super::constants::Constants).
    Constant(usize),
}

/// A term of a linear step, with rotations in real slots.
#[derive(Clone, Copy)]
pub(super) struct Term {
    pub output: usize,
    pub giant: usize,
    pub input: usize,
    pub baby: usize,
    pub constant: usize,
}

/// What a step does, with rotations in real slots. `rescale` counts the levels of a division that was merged in.
#[derive(Clone)]
pub(super) enum Action {
    Vector(Dense),
    Encrypt,
    Decrypt,
    Copy,
    Encode,
    Decode,
    Rotate(usize),
    RotateAndAdd { lefts: Vec<usize>, rescale: usize },
    Add(Sign),
    AddPlain(Sign),
    AddScalar(f64),
    Mul { rescale: usize },
    MulPlain,
    MulScalar(f64, Scale),
    Divide(usize),
    MulNoRelin,
    Relinearize { rescale: usize },
    ScaledRelinearize { value: f64, scale: Scale, rescale: usize },
    Bootstrap { period: usize },
    DropLevel(usize),
    RotateMany(Vec<usize>),
    WeightedSum(Vec<f64>, Scale),
    Linear { terms: Vec<Term>, scale: Scale, rescale: usize, horner: bool, tier: usize },
}

#[derive(Clone)]
pub(super) struct Step {
    pub action: Action,
    pub operands: Vec<Operand>,
    pub results: Vec<(Value, Ct)>,
    pub name: &'static str,
    pub loc: Loc,
}
