//! Levels, scales, and the type of a ciphertext.

use std::fmt;

use chet_ir::{Attr, AttrValue, Parser, Result, bail, ensure};

use crate::Header;

/// The factor between a value and the integer that stands for it, held and written as a power of two: `2^30.5`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Scale(pub f64);

impl Scale {
    /// The scale of an integer.
    pub const ONE: Self = Self(0.0);
    /// No scale is past 2 to this power, or under its inverse.
    pub const MAX_BITS: f64 = 500.0;

    /// The factor.
    pub fn factor(self) -> f64 {
        self.0.exp2()
    }

    /// Whether the two differ by no more than the rounding of their arithmetic.
    pub fn matches(self, other: Self) -> bool {
        (self.0 - other.0).abs() < 1e-12
    }
}

impl fmt::Display for Scale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "2^{}", self.0)
    }
}

impl AttrValue for Scale {
    fn from_attr(attr: Attr) -> Result<Self, String> {
        let bits = if let Attr::PowerOfTwo(bits) = attr { bits } else { f64::from_attr(attr)?.log2() };
        (bits.abs() <= Self::MAX_BITS).then_some(Self(bits)).ok_or_else(|| "expected a scale such as `2^30`".into())
    }

    fn to_attr(&self) -> Attr {
        Attr::PowerOfTwo(self.0)
    }
}

/// A level and a scale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    /// With primes: the index of the last one that is left. With a power-of-two modulus: the bits that are left.
    pub level: usize,
    /// The scale.
    pub scale: Scale,
}

impl Place {
    pub(crate) fn parse(parser: &mut Parser<'_>) -> Result<Self> {
        parser.expect("level")?;
        let level = parser.count()?;
        [",", "scale", "2", "^"].into_iter().try_for_each(|text| parser.expect(text))?;
        Ok(Self { level, scale: Scale(parser.number()?) })
    }

    pub(crate) fn agrees(&self, other: &Self) -> bool {
        self.level == other.level && self.scale.matches(other.scale)
    }

    /// Checks that a type has a place exactly when the module has parameters, and that the place exists.
    pub(super) fn verify(place: Option<Self>, header: &Header) -> Result<()> {
        match (place, &header.params) {
            (None, None) => {}
            (None, Some(_)) => {
                bail!("this type needs a level and a scale, as the module has `params`"; help: "write them, or run --insert-rescale")
            }
            (Some(_), None) => {
                bail!("a level and a scale need `params` in the module's attributes"; help: "leave them out, and run --select-params")
            }
            (Some(Self { level, scale }), Some(params)) => {
                ensure!(
                    level <= params.top_level(),
                    "there is no level {level}: the highest is {}",
                    params.top_level()
                );
                ensure!(scale.0.abs() <= Scale::MAX_BITS, "scale {scale} is out of range"; help: "run --insert-rescale");
            }
        }
        Ok(())
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "level {}, scale {}", self.level, self.scale)
    }
}

/// The type of a ciphertext.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ct {
    /// Its level and scale, once rescaling is decided.
    pub place: Option<Place>,
    /// Whether it is a product that is not yet relinearised, written `degree 2`.
    pub quadratic: bool,
}

impl Ct {
    pub(crate) fn parse(parser: &mut Parser<'_>) -> Result<Self> {
        if !parser.eat("<") {
            return Ok(Self::default());
        }
        let place = (parser.text() != "degree").then(|| Place::parse(parser)).transpose()?;
        let quadratic = place.is_none() || parser.eat(",");
        if quadratic {
            parser.expect("degree")?;
            parser.expect("2")?;
        }
        parser.expect(">").map(|()| Self { place, quadratic })
    }

    pub(crate) fn agrees(&self, other: &Self) -> bool {
        self.quadratic == other.quadratic
            && self.place.zip(other.place).map_or(self.place == other.place, |(a, b)| a.agrees(&b))
    }

    pub(crate) fn verify_argument(&self, header: &Header) -> Result<()> {
        ensure!(!self.quadratic, "an argument is a fresh ciphertext, so it cannot have degree 2");
        Place::verify(self.place, header)
    }
}

impl fmt::Display for Ct {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.place, self.quadratic) {
            (None, false) => f.write_str("!hisa.ct"),
            (None, true) => f.write_str("!hisa.ct<degree 2>"),
            (Some(place), false) => write!(f, "!hisa.ct<{place}>"),
            (Some(place), true) => write!(f, "!hisa.ct<{place}, degree 2>"),
        }
    }
}
