//! Functions of one element of an input, which are tables but for an affine rest.
//!
//! Encoders, imputers, casts and scalers are all of this kind, and so is any chain of them. The client then needs only
//! the keys of the whole chain, and all that the chain does with them stays on the server.

use std::hash::{Hash, Hasher};
use std::rc::Rc;

use indexmap::IndexMap;

/// A value that an element can have.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Atom {
    Missing,
    /// Never NaN, nor minus zero.
    Number(f64),
    Word(Rc<str>),
}

impl Eq for Atom {}

impl Hash for Atom {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Missing => {}
            Self::Number(number) => number.to_bits().hash(state),
            Self::Word(word) => word.hash(state),
        }
    }
}

impl From<f64> for Atom {
    fn from(number: f64) -> Self {
        if number.is_nan() { Self::Missing } else { Self::Number(number + 0.0) }
    }
}

impl From<&String> for Atom {
    fn from(word: &String) -> Self {
        Self::Word(word.as_str().into())
    }
}

impl Atom {
    pub fn number(&self) -> Option<f64> {
        if let Self::Number(number) = self { Some(*number) } else { None }
    }
}

/// What has become of a value's fraction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fraction {
    Kept,
    /// It was dropped before all else, or the input has whole numbers.
    Dropped,
    /// It was dropped after a shift, which the client cannot do. Only a whole value can be looked up.
    DroppedLater,
}

/// `scale * x + offset`
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Affine {
    pub scale: f64,
    pub offset: f64,
    pub fraction: Fraction,
}

impl Affine {
    pub const IDENTITY: Self = Self { scale: 1.0, offset: 0.0, fraction: Fraction::Kept };
    pub const TRUNCATION: Self = Self { fraction: Fraction::Dropped, ..Self::IDENTITY };

    /// The whole number that it adds, if that is all it does to a whole number.
    pub fn shift(self) -> Option<i64> {
        /// The largest constant that may be added to an index.
        const MAX_SHIFT: f64 = (1u64 << 31) as f64;
        let is_shift = self.scale == 1.0 && self.offset.fract() == 0.0 && self.offset.abs() < MAX_SHIFT;
        is_shift.then_some(self.offset as i64)
    }

    fn then(self, next: Self) -> Option<Self> {
        let fraction = match (self.fraction, next.fraction) {
            (own, Fraction::Kept) => own,
            _ if self.shift().is_none() => return None,
            (Fraction::Kept, theirs) if self.offset == 0.0 => theirs,
            (Fraction::Kept, _) => Fraction::DroppedLater,
            (own, _) => own,
        };
        Some(Self { scale: next.scale * self.scale, offset: next.scale * self.offset + next.offset, fraction })
    }
}

/// What a mapping gives for a value that it does not list.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Rest {
    Affine(Affine),
    Fixed(Atom),
    Refused,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Mapping {
    pub cases: Rc<IndexMap<Atom, Atom>>,
    pub rest: Rest,
}

impl From<Affine> for Mapping {
    fn from(affine: Affine) -> Self {
        Self::new([], Rest::Affine(affine))
    }
}

impl Mapping {
    /// Of a key that is repeated, the last case counts.
    pub fn new(cases: impl IntoIterator<Item = (Atom, Atom)>, rest: Rest) -> Self {
        Self { cases: Rc::new(cases.into_iter().collect()), rest }
    }

    pub fn affine(&self) -> Option<Affine> {
        if let Rest::Affine(affine) = self.rest { Some(affine) } else { None }
    }

    /// What it gives for a value, unless it refuses that.
    pub fn apply(&self, value: &Atom) -> Option<Atom> {
        match (self.cases.get(value), &self.rest, value) {
            (Some(listed), ..) | (_, Rest::Fixed(listed), _) => Some(listed.clone()),
            (_, Rest::Refused, _) => None,
            (_, Rest::Affine(affine), Atom::Number(number)) => {
                let number = if affine.fraction == Fraction::Kept { *number } else { number.trunc() };
                Some((affine.scale * number + affine.offset).into())
            }
            (_, Rest::Affine(_), _) => Some(value.clone()),
        }
    }

    /// This mapping and then another, unless the other looks up or rounds a value that was scaled.
    pub fn then(&self, next: &Self) -> Option<Self> {
        let mut cases = IndexMap::new();
        let mut rest = match (&self.rest, &next.rest) {
            (Rest::Affine(own), Rest::Affine(theirs)) => Rest::Affine(own.then(*theirs)?),
            (Rest::Affine(_), theirs) => theirs.clone(),
            (Rest::Fixed(value), _) => next.apply(value).map_or(Rest::Refused, Rest::Fixed),
            (Rest::Refused, _) => Rest::Refused,
        };
        if self.cases.is_empty() && next.cases.is_empty() {
            return Some(Self { cases: self.cases.clone(), rest });
        }
        if let Some(affine) = self.affine() {
            for (key, value) in next.cases.iter() {
                let key = match key {
                    Atom::Number(number) => (number - affine.shift()? as f64).into(),
                    other => other.clone(),
                };
                cases.insert(key, value.clone());
            }
        }
        for (key, value) in self.cases.iter() {
            if let Some(value) = next.apply(value) {
                cases.insert(key.clone(), value);
            } else {
                cases.shift_remove(key);
                rest = Rest::Refused;
            }
        }
        Some(Self { cases: cases.into(), rest })
    }
}
