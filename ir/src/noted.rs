//! An op's notes, kept outside it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

/// A type whose default is kept once, for all who read it.
pub trait StaticDefault: Clone + Default + PartialEq + 'static {
    /// The default.
    fn static_default() -> &'static Self;
}

/// Reads and writes as its notes. It takes one word in an op, and copies of an op share it until one changes.
#[derive(Clone, Debug)]
pub struct Noted<N>(Option<Arc<N>>);

impl<N: StaticDefault> Noted<N> {
    /// Holds `notes`.
    pub fn new(notes: N) -> Self {
        Self((notes != *N::static_default()).then(|| Arc::new(notes)))
    }
}

impl<N: StaticDefault> Default for Noted<N> {
    fn default() -> Self {
        Self(None)
    }
}

impl<N: StaticDefault> Deref for Noted<N> {
    type Target = N;

    fn deref(&self) -> &N {
        self.0.as_deref().unwrap_or(N::static_default())
    }
}

impl<N: StaticDefault> DerefMut for Noted<N> {
    fn deref_mut(&mut self) -> &mut N {
        Arc::make_mut(self.0.get_or_insert_default())
    }
}
