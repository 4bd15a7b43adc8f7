//! An op's notes, kept outside it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use crate::Dialect;

/// Reads and writes as [`Dialect::Notes`]. It takes one word in an op, and copies of an op share it until one changes.
#[derive(Clone, Debug)]
pub struct Noted<D: Dialect>(Option<Arc<D::Notes>>);

impl<D: Dialect> Noted<D> {
    /// Holds `notes`.
    pub fn new(notes: D::Notes) -> Self {
        Self((notes != *D::no_notes()).then(|| Arc::new(notes)))
    }
}

impl<D: Dialect> Default for Noted<D> {
    fn default() -> Self {
        Self(None)
    }
}

impl<D: Dialect> Deref for Noted<D> {
    type Target = D::Notes;

    fn deref(&self) -> &D::Notes {
        self.0.as_deref().unwrap_or(D::no_notes())
    }
}

impl<D: Dialect> DerefMut for Noted<D> {
    fn deref_mut(&mut self) -> &mut D::Notes {
        Arc::make_mut(self.0.get_or_insert_default())
    }
}
