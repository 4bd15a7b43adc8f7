//! A function of one element of an input, known exactly for every float.
//!
//! On each of its pieces it is constant or monotone. So the inputs at which it reaches a threshold can be found by
//! bisection, with the rounding of every step kept.

use chet_dialects::Float;
use chet_dialects::tensor::{Bound, Test};

use crate::onnx::constant::Element;

/// An element of an input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Source {
    pub input: usize,
    pub element: usize,
}

/// A step that is monotone on the piece that has it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    Add(f64),
    Mul(f64),
    Div(f64),
    Pow(f64),
    Max(f64),
    Min(f64),
    Sqrt,
    Log,
    Exp,
    /// To the nearest float of a type, or towards zero for an integer.
    Round(Element),
}

impl Step {
    fn apply(self, x: f64) -> f64 {
        match self {
            Self::Add(number) => x + number,
            Self::Mul(number) => x * number,
            Self::Div(number) => x / number,
            Self::Pow(number) => x.powf(number),
            Self::Max(_) | Self::Min(_) if x.is_nan() => x,
            Self::Max(number) => x.max(number),
            Self::Min(number) => x.min(number),
            Self::Sqrt => x.sqrt(),
            Self::Log => x.ln(),
            Self::Exp => x.exp(),
            Self::Round(element) if element.is_float() => element.round(x),
            Self::Round(_) => x.trunc(),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Piece {
    /// NaN is a missing value.
    Number(f64),
    /// These steps, taken on the input. It is never NaN.
    Monotone(Vec<Step>),
    /// The model has no answer, so the client refuses the value.
    Refused,
}

impl PartialEq for Piece {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Number(a), Self::Number(b)) => a == b || (a.is_nan() && b.is_nan()),
            (Self::Monotone(a), Self::Monotone(b)) => a == b,
            (Self::Refused, Self::Refused) => true,
            _ => false,
        }
    }
}

impl Piece {
    pub fn number(&self) -> Option<f64> {
        if let Self::Number(number) = self { Some(*number) } else { None }
    }

    pub fn then(&self, step: Step) -> Self {
        match self {
            Self::Number(number) => Self::Number(step.apply(*number)),
            Self::Monotone(_) if step == Step::Round(Element::Double) => self.clone(),
            Self::Monotone(steps) => Self::Monotone([&steps[..], &[step]].concat()),
            Self::Refused => Self::Refused,
        }
    }

    /// Its value for the input of a rank.
    fn at(&self, rank: u64) -> Option<f64> {
        match self {
            Self::Monotone(steps) => Some(steps.iter().fold(Float::Double.value(rank), |x, step| step.apply(x))),
            _ => self.number(),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Piecewise {
    /// A constant has none.
    pub source: Option<Source>,
    /// Each with the rank, as a double, of the least input that it is for.
    pieces: Vec<(u64, Piece)>,
    /// For a missing input.
    missing: Piece,
}

fn first_rank() -> u64 {
    Float::Double.rank(f64::NEG_INFINITY)
}

impl Piecewise {
    fn new(source: Option<Source>, mut pieces: Vec<(u64, Piece)>, missing: Piece) -> Self {
        pieces.dedup_by(|next, kept| next.1 == kept.1);
        Self { source, pieces, missing }
    }

    pub fn constant(number: f64) -> Self {
        Self::new(None, vec![(first_rank(), Piece::Number(number))], Piece::Number(number))
    }

    /// The element itself, as the client takes it for an input of this type.
    pub fn input(source: Source, element: Element) -> Self {
        let given = Piece::Monotone(Vec::new());
        let piece = if element.is_float() { given.then(Step::Round(element)) } else { given };
        Self::new(Some(source), vec![(first_rank(), piece)], Piece::Number(f64::NAN))
    }

    pub fn pieces(&self) -> usize {
        self.pieces.len()
    }

    pub fn as_constant(&self) -> Option<f64> {
        self.missing.number().filter(|_| self.source.is_none())
    }

    /// The one number that it is for all inputs that are not missing, if there is one.
    pub fn where_present(&self) -> Option<f64> {
        if let [(_, only)] = &self.pieces[..] { only.number() } else { None }
    }

    /// Whether it takes only a few values, and all are finite.
    pub fn is_steps(&self) -> bool {
        let pieces = self.pieces.iter().map(|(_, piece)| piece).chain([&self.missing]);
        pieces.into_iter().all(|piece| *piece == Piece::Refused || piece.number().is_some_and(f64::is_finite))
    }

    pub fn then(&self, step: Step) -> Self {
        let pieces = self.pieces.iter().map(|(start, piece)| (*start, piece.then(step)));
        Self::new(self.source, pieces.collect(), self.missing.then(step))
    }

    /// Cuts the pieces where their values reach any of `cuts`, which rise. `change` is given each part and its value
    /// at some input, and must do the same for all values between two cuts.
    pub fn cut(&self, cuts: &[f64], change: impl Fn(&Piece, f64) -> Piece) -> Self {
        let changed = |piece: &Piece, rank: u64| piece.at(rank).map_or(Piece::Refused, |value| change(piece, value));
        let mut pieces = Vec::new();
        for (at, (first, piece)) in self.pieces.iter().enumerate() {
            let end = self.pieces.get(at + 1).map_or(Float::Double.rank(f64::INFINITY) + 1, |(next, _)| *next);
            let side = |rank: u64| piece.at(rank).map(|value| cuts.partition_point(|&cut| cut <= value));
            let mut start = *first;
            while start < end {
                pieces.push((start, changed(piece, start)));
                let own = side(start);
                start = if side(end - 1) == own { end } else { first_other(start, end - 1, |rank| side(rank) == own) };
            }
        }
        Self::new(self.source, pieces, changed(&self.missing, 0))
    }

    /// A function of several, piece by piece, if all are of one element and `join` knows each case.
    pub fn zip(parts: &[&Self], join: impl Fn(&[&Piece]) -> Option<Piece>) -> Option<Self> {
        let source = parts.iter().find_map(|part| part.source);
        if parts.iter().any(|part| part.source.is_some() && part.source != source) {
            return None;
        }
        let joined = |own: &[&Piece]| if own.contains(&&Piece::Refused) { Some(Piece::Refused) } else { join(own) };
        let mut starts: Vec<u64> = parts.iter().flat_map(|part| &part.pieces).map(|(start, _)| *start).collect();
        starts.sort_unstable();
        starts.dedup();
        let piece = |start: u64| Some((start, joined(&Vec::from_iter(parts.iter().map(|part| part.piece_at(start))))?));
        let missing = joined(&Vec::from_iter(parts.iter().map(|part| &part.missing)))?;
        Some(Self::new(source, starts.into_iter().map(piece).collect::<Option<_>>()?, missing))
    }

    fn piece_at(&self, rank: u64) -> &Piece {
        &self.pieces[self.pieces.partition_point(|(start, _)| *start <= rank) - 1].1
    }

    /// The test of the input that tells whether a piece is of some kind. One for which `holds` has no answer goes with
    /// its neighbour, which spares a bound.
    fn test(&self, holds: impl Fn(&Piece) -> Option<bool>) -> Test {
        let mut truths = self.pieces.iter().filter_map(|(start, piece)| Some((*start, holds(piece)?))).peekable();
        let negated = truths.peek().is_some_and(|(_, truth)| *truth);
        let mut last = negated;
        let changes = truths.filter(|(_, truth)| std::mem::replace(&mut last, *truth) != *truth);
        let bounds = changes.map(|(start, _)| Bound(Float::Double.value(start) + 0.0)).collect();
        let Source { input, element } = self.source.unwrap_or(Source { input: 0, element: 0 });
        Test { operand: input, column: element, bounds, negated, missing: holds(&self.missing).unwrap_or(negated) }
    }

    /// The test of the input that holds where `test` does of this function. It names the input and its element.
    pub fn pull_back(&self, test: &Test) -> Test {
        let cuts: Vec<f64> = test.bounds.iter().map(|bound| bound.0).collect();
        let truths = self.cut(&cuts, |_, value| Piece::Number(test.holds(value).into()));
        truths.test(|piece| Some(piece.number()? != 0.0))
    }

    /// The test of the input that holds where it is refused, if it ever is.
    pub fn refusal(&self) -> Option<Test> {
        Some(self.test(|piece| Some(*piece == Piece::Refused))).filter(|test| test.constant() != Some(false))
    }

    /// If it [`is_steps`](Self::is_steps): a number, and what each of some plain tests adds to that where it holds.
    pub fn steps(&self) -> (f64, Vec<(Test, f64)>) {
        let mut levels: Vec<(u64, f64)> =
            self.pieces.iter().filter_map(|(start, piece)| Some((*start, piece.number()?))).collect();
        levels.dedup_by(|next, kept| next.1 == kept.1);
        let first = levels.first().map_or(0.0, |(_, level)| *level);
        let never = Test { bounds: Vec::new(), negated: false, missing: false, ..self.test(|_| None) };
        let step = |pair: &[(u64, f64)]| {
            let bounds = vec![Bound(Float::Double.value(pair[1].0) + 0.0)];
            (Test { bounds, ..never.clone() }, pair[1].1 - pair[0].1)
        };
        let mut steps: Vec<(Test, f64)> = levels.windows(2).map(step).collect();
        let when_missing = self.missing.number().filter(|&level| level != first);
        steps.extend(when_missing.map(|level| (Test { missing: true, ..never }, level - first)));
        (first, steps)
    }
}

/// The first rank after `alike` that is not like it, given that `other` is one.
fn first_other(mut alike: u64, mut other: u64, is_alike: impl Fn(u64) -> bool) -> u64 {
    while other - alike > 1 {
        let middle = alike.midpoint(other);
        *(if is_alike(middle) { &mut alike } else { &mut other }) = middle;
    }
    other
}
