//! A cache that drops what was used least recently.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

type Entries<T> = Vec<(String, Arc<T>)>;

/// Values by name, the least recently used first.
pub(super) struct Cache<T> {
    capacity: usize,
    entries: Mutex<Entries<T>>,
}

impl<T> Cache<T> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, entries: Mutex::default() }
    }

    fn entries(&self) -> MutexGuard<'_, Entries<T>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn len(&self) -> usize {
        self.entries().len()
    }

    fn remove_idle(entries: &mut Entries<T>) -> bool {
        let idle = entries.iter().position(|entry| Arc::strong_count(&entry.1) == 1);
        idle.map(|at| entries.remove(at)).is_some()
    }

    /// Drops the oldest value that is not in use, and says whether there was one.
    pub fn shrink(&self) -> bool {
        Self::remove_idle(&mut self.entries())
    }

    fn refresh(entries: &mut [(String, Arc<T>)], name: &str) -> Option<Arc<T>> {
        let at = entries.iter().position(|entry| entry.0 == name)?;
        entries[at..].rotate_left(1);
        entries.last().map(|entry| entry.1.clone())
    }

    pub fn get(&self, name: &str) -> Option<Arc<T>> {
        Self::refresh(&mut self.entries(), name)
    }

    /// Keeps a value, or gives it back if there is no room. One that is in use is never dropped, as that frees nothing.
    pub fn insert(&self, name: String, value: T) -> Result<Arc<T>, T> {
        let mut entries = self.entries();
        if let Some(kept) = Self::refresh(&mut entries, &name) {
            return Ok(kept);
        }
        if entries.len() >= self.capacity && !Self::remove_idle(&mut entries) {
            return Err(value);
        }
        let value = Arc::new(value);
        entries.push((name, value.clone()));
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_drops_the_oldest_value_that_is_not_in_use() {
        let cache = Cache::new(2);
        let (first, _) = (cache.insert("a".into(), 1).unwrap(), cache.insert("b".into(), 2).is_ok());
        let third = cache.insert("c".into(), 3).unwrap();
        assert_eq!(cache.insert("d".into(), 4), Err(4));
        drop((first, third));
        assert_eq!(["b", "a"].map(|name| cache.get(name).is_some()), [false, true]);
        cache.insert("d".into(), 4).unwrap();
        assert_eq!(["a", "c", "d"].map(|name| cache.get(name).is_some()), [true, false, true]);
        let _held = cache.get("a");
        assert_eq!([cache.shrink(), cache.shrink()], [true, false]);
        assert!(cache.get("a").is_some());
    }
}
