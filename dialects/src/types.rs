//! The types of all three dialects, and their text.

use std::fmt;
use std::sync::Arc;

use chet_ir::{Parser, Result};

use crate::ctensor::CipherTensor;
use crate::hisa::{Ct, Place};

/// The size of each axis, outermost first.
pub type Shape = Arc<[usize]>;

/// The type of a value.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Type {
    /// Not written, and not yet inferred.
    #[default]
    Unknown,
    /// `tensor<2x3>`: a tensor that the server may see.
    Public(Shape),
    /// `tensor<2x3, secret>`: a tensor that will be encrypted.
    Secret(Shape),
    /// `!ctensor<2x3, [2:4, 3:1]>`: an encrypted tensor, laid out in ciphertexts.
    Cipher(CipherTensor),
    /// `!ctensor<2x3, fused>`: an encrypted tensor that is never computed, as its op is merged into those that use it.
    Fused(Shape),
    /// `!hisa.ct<level 2, scale 2^30>`: a ciphertext.
    Ct(Ct),
    /// `!hisa.pt<level 2, scale 2^30>`: a plaintext. It has no place until rescaling is decided.
    Pt(Option<Place>),
    /// `!hisa.int<1024>`: a divisor, which is known at compile time.
    Int(u64),
}

/// Displays a shape as `1x28x28`.
pub struct ShapeText<'a>(pub &'a [usize]);

impl fmt::Display for ShapeText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(axis, size)| write!(f, "{}{size}", if axis == 0 { "" } else { "x" }))
    }
}

impl Type {
    /// The shape of a tensor of any kind. It is empty for a scalar, and for what is no tensor.
    pub fn shape(&self) -> &[usize] {
        self.shared_shape().map_or(&[], |shape| shape)
    }

    pub(crate) fn shared_shape(&self) -> Option<&Shape> {
        match self {
            Self::Public(shape) | Self::Secret(shape) | Self::Fused(shape) => Some(shape),
            Self::Cipher(cipher) => Some(&cipher.shape),
            _ => None,
        }
    }

    /// The number of elements of a tensor.
    pub fn elements(&self) -> usize {
        self.shape().iter().product()
    }

    /// Whether the value is, or will be, encrypted.
    pub fn is_secret(&self) -> bool {
        matches!(self, Self::Secret(_) | Self::Cipher(_) | Self::Fused(_) | Self::Ct(_))
    }

    /// The level and scale of a placed ciphertext or plaintext.
    pub fn place(&self) -> Option<Place> {
        match self {
            Self::Ct(Ct { place, .. }) | Self::Pt(place) => *place,
            _ => None,
        }
    }

    pub(crate) fn parse(parser: &mut Parser<'_>) -> Result<Self> {
        if parser.eat("!hisa.ct") {
            return Ct::parse(parser).map(Self::Ct);
        }
        let form = parser.text();
        if !["tensor", "!ctensor", "!hisa.pt", "!hisa.int"].contains(&form) {
            return Err(parser.expected("a type, such as `tensor<1x4, secret>` or `!hisa.ct`"));
        }
        parser.advance();
        if form == "!hisa.pt" && parser.text() != "<" {
            return Ok(Self::Pt(None));
        }
        parser.expect("<")?;
        let ty = match form {
            "!hisa.pt" => Self::Pt(Some(Place::parse(parser)?)),
            "!hisa.int" => Self::Int(parser.integer("a divisor")?),
            _ => {
                let shape: Shape = parser.shape()?.into();
                let more = parser.text() != ">";
                if more && !shape.is_empty() && !parser.eat(",") {
                    return Err(parser.expected("`,` or `>`"));
                }
                match form {
                    "tensor" if more => parser.expect("secret").map(|()| Self::Secret(shape))?,
                    "tensor" => Self::Public(shape),
                    _ if parser.eat("fused") => Self::Fused(shape),
                    _ => Self::Cipher(CipherTensor::parse(shape, parser)?),
                }
            }
        };
        parser.expect(">").map(|()| ty)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shape, comma) = (ShapeText(self.shape()), if self.shape().is_empty() { "" } else { ", " });
        match self {
            Self::Unknown => f.write_str("?"),
            Self::Public(_) => write!(f, "tensor<{shape}>"),
            Self::Secret(_) => write!(f, "tensor<{shape}{comma}secret>"),
            Self::Cipher(cipher) => write!(f, "!ctensor<{shape}{comma}{}>", cipher.layout),
            Self::Fused(_) => write!(f, "!ctensor<{shape}{comma}fused>"),
            Self::Ct(ct) => ct.fmt(f),
            Self::Pt(None) => f.write_str("!hisa.pt"),
            Self::Pt(Some(place)) => write!(f, "!hisa.pt<{place}>"),
            Self::Int(value) => write!(f, "!hisa.int<{value}>"),
        }
    }
}
