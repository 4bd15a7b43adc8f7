//! Remembers the results of a costly pure function, which a search asks for again and again.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};

/// More than one compilation needs. A process that compiles many models forgets the oldest.
const CAPACITY: usize = 128;

pub(super) struct Memo<K, V>(Mutex<VecDeque<(K, V)>>);

impl<K: PartialEq, V: Clone> Memo<K, V> {
    pub const fn new() -> Self {
        Self(Mutex::new(VecDeque::new()))
    }

    pub fn get(&self, key: K, compute: impl FnOnce(&K) -> V) -> V {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, value)) = known.iter().find(|(other, _)| *other == key) {
            return value.clone();
        }
        let value = compute(&key);
        known.truncate(CAPACITY - 1);
        known.push_front((key, value.clone()));
        value
    }
}
