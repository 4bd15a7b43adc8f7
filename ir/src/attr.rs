//! Attributes: the untyped form that text is read into, and its conversion to and from Rust values.

use std::fmt::{self, Write};
use std::hash::{Hash, Hasher};

use thin_vec::ThinVec;

use crate::constant::Packing;
use crate::{Dense, Sparse};

/// A compile-time value, as written.
#[derive(Clone, Debug, PartialEq)]
pub enum Attr {
    /// `3`
    Int(i64),
    /// `0.5`
    Float(f64),
    /// `2^30.5`, held as its exponent.
    PowerOfTwo(f64),
    /// `"text"`
    String(String),
    /// A bare word, such as `true` or `relu`.
    Word(String),
    /// `!name<...>`, held as its text for the dialect to read.
    Type(String),
    /// `[a, b]`
    List(Vec<Attr>),
    /// `{name = a}`
    Dict(Attrs),
    /// `dense<[[1, 2], [3, 4]]>`
    Dense(Dense),
    /// `sparse<8, [0, 5], [1.0, 2.0]>`
    Sparse(Sparse),
}

/// Equal attributes hash alike, as zero and minus zero do.
impl Hash for Attr {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let numbers = |values: &[f64], state: &mut H| values.iter().for_each(|x| (x + 0.0).to_bits().hash(state));
        match self {
            Self::Int(n) => n.hash(state),
            Self::Float(x) | Self::PowerOfTwo(x) => numbers(&[*x], state),
            Self::String(text) | Self::Word(text) | Self::Type(text) => text.hash(state),
            Self::List(items) => items.hash(state),
            Self::Dict(attrs) => attrs.hash(state),
            Self::Dense(dense) => {
                dense.shape().hash(state);
                numbers(dense.data(), state);
            }
            Self::Sparse(sparse) => {
                match &*sparse.0 {
                    Packing::Indexed { len, indices, .. } => (len, indices).hash(state),
                    Packing::Coded { codes, .. } => codes.hash(state),
                }
                numbers(sparse.values(), state);
            }
        }
    }
}

/// Named attributes, in the order written.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct Attrs(pub(crate) Vec<(std::borrow::Cow<'static, str>, Attr)>);

impl Attrs {
    /// Adds an attribute, unless it has its default value.
    pub fn put<T: AttrValue>(&mut self, name: &'static str, value: &T, default: Option<T>) {
        if default.as_ref() != Some(value) {
            self.0.push((name.into(), value.to_attr()));
        }
    }

    /// Removes an attribute and converts it. With no default, it must be there.
    pub fn take<T: AttrValue>(&mut self, name: &str, default: Option<T>) -> Result<T, String> {
        match self.0.iter().position(|entry| entry.0 == name) {
            Some(at) => T::from_attr(self.0.remove(at).1).map_err(|why| format!("attribute `{name}`: {why}")),
            None => default.ok_or_else(|| format!("attribute `{name}` is missing")),
        }
    }

    /// Each name with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Attr)> {
        self.0.iter().map(|(name, attr)| (&**name, attr))
    }

    /// Fails if any attribute has not been taken.
    pub(crate) fn finish(self) -> Result<(), String> {
        self.0.first().map_or(Ok(()), |(name, _)| Err(format!("unknown or repeated attribute `{name}`")))
    }
}

/// A Rust value with a written form.
pub trait AttrValue: Sized + PartialEq {
    /// Converts, or says what was expected.
    fn from_attr(attr: Attr) -> Result<Self, String>;
    /// The written form.
    fn to_attr(&self) -> Attr;
}

/// A struct written as named attributes. [`record!`](crate::record) implements it.
pub trait Record: Sized {
    /// The fields, for reference pages.
    const FIELDS: &'static [crate::FieldInfo];
    /// Removes the fields from `attrs`.
    fn take(attrs: &mut Attrs) -> Result<Self, String>;
    /// Adds the fields to `attrs`.
    fn put(&self, attrs: &mut Attrs);
}

impl<R: Record + PartialEq> AttrValue for R {
    fn from_attr(attr: Attr) -> Result<Self, String> {
        let Attr::Dict(mut attrs) = attr else { return Err("expected `{name = value, ...}`".into()) };
        let record = R::take(&mut attrs)?;
        attrs.finish().map(|()| record)
    }

    fn to_attr(&self) -> Attr {
        let mut attrs = Attrs::default();
        self.put(&mut attrs);
        Attr::Dict(attrs)
    }
}

macro_rules! attr_values {
    ($($ty:ty, $expected:literal, { $($pattern:pat $(if $guard:expr)? => $read:expr),+ }, |$value:ident| $write:expr;)+) => {$(
        impl AttrValue for $ty {
            fn from_attr(attr: Attr) -> Result<Self, String> {
                match attr {
                    $($pattern $(if $guard)? => Ok($read),)+
                    _ => Err(concat!("expected ", $expected).into()),
                }
            }

            fn to_attr(&self) -> Attr {
                let $value = self;
                $write
            }
        }
    )+};
}

// Counts stay under 2^31, so that products of two cannot overflow.
attr_values! {
    i64, "a whole number", { Attr::Int(n) => n }, |n| Attr::Int(*n);
    u64, "a whole number, zero or more", { Attr::Int(n) if n >= 0 => n as u64 }, |n| Attr::Int(*n as i64);
    usize, "a whole number from 0 to 2^31", { Attr::Int(n) if (0..1 << 31).contains(&n) => n as usize },
        |n| Attr::Int(*n as i64);
    f64, "a number", { Attr::Int(n) => n as f64, Attr::Float(x) => x, Attr::PowerOfTwo(e) if e < 1024.0 => e.exp2() },
        |x| Attr::Float(*x);
    bool, "`true` or `false`", { Attr::Word(word) if word == "true" || word == "false" => word == "true" },
        |flag| Attr::Word(flag.to_string());
    String, "a quoted string", { Attr::String(text) => text }, |text| Attr::String(text.clone());
    Dense, "`dense<...>`", { Attr::Dense(dense) => dense }, |dense| Attr::Dense(dense.clone());
}

/// A vector may also be written as a list, or as `dense<...>`.
impl AttrValue for Sparse {
    fn from_attr(attr: Attr) -> Result<Self, String> {
        match attr {
            Attr::Sparse(sparse) => Ok(sparse),
            Attr::Dense(dense) => Self::from_values(dense.data()),
            list => Self::from_values(&Vec::from_attr(list)?),
        }
    }

    fn to_attr(&self) -> Attr {
        if self.len() <= 16 { self.to_vec(self.len()).to_attr() } else { Attr::Sparse(self.clone()) }
    }
}

impl<T: AttrValue> AttrValue for Vec<T> {
    fn from_attr(attr: Attr) -> Result<Self, String> {
        let Attr::List(items) = attr else { return Err("expected a list in `[...]`".into()) };
        items.into_iter().map(T::from_attr).collect()
    }

    fn to_attr(&self) -> Attr {
        Attr::List(self.iter().map(T::to_attr).collect())
    }
}

impl<T: AttrValue> AttrValue for ThinVec<T> {
    fn from_attr(attr: Attr) -> Result<Self, String> {
        Vec::<T>::from_attr(attr).map(Self::from)
    }

    fn to_attr(&self) -> Attr {
        Attr::List(self.iter().map(T::to_attr).collect())
    }
}

/// `None` is a default that is left out, so it has no written form that reads back.
impl<T: AttrValue> AttrValue for Option<T> {
    fn from_attr(attr: Attr) -> Result<Self, String> {
        T::from_attr(attr).map(Some)
    }

    fn to_attr(&self) -> Attr {
        self.as_ref().map_or(Attr::Word("none".into()), T::to_attr)
    }
}

/// Displays text as a string literal of the `.chet` language.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for c in self.0.chars() {
            match c {
                '"' | '\\' => write!(f, "\\{c}")?,
                c if c.is_control() => write!(f, "\\u{{{:x}}}", c as u32)?,
                c => f.write_char(c)?,
            }
        }
        f.write_char('"')
    }
}
