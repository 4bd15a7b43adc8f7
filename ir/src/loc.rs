//! Places in a text and in a model.

use std::sync::Arc;

/// A range of bytes in a [`Source`](crate::Source).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first byte.
    pub start: u32,
    /// One past the last byte.
    pub end: u32,
}

/// Where an op came from.
#[derive(Clone, Debug, Default)]
pub struct Loc {
    /// Its place in the text that was parsed.
    pub span: Option<Span>,
    /// The layer of the user's model that it belongs to.
    pub layer: Option<Arc<str>>,
}

impl Loc {
    /// The location of a model's layer.
    pub fn layer(name: &str) -> Self {
        Self { span: None, layer: Some(name.into()) }
    }
}
