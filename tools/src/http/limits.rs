//! What bounds a server's memory: counted permits, and the cache of keys.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A fixed number of permits, given in the order in which they are asked for.
pub(super) struct Permits {
    count: u64,
    /// How many have been asked for, and how many given back.
    tickets: Mutex<(u64, u64)>,
    returned: Condvar,
}

/// Is given back when dropped.
pub(super) struct Permit<'a>(&'a Permits);

impl Permits {
    pub fn new(count: usize) -> Self {
        Self { count: count as u64, tickets: Mutex::default(), returned: Condvar::new() }
    }

    pub fn try_take(&self) -> Option<Permit<'_>> {
        let (asked, returned) = &mut *lock(&self.tickets);
        (*asked - *returned < self.count).then(|| {
            *asked += 1;
            Permit(self)
        })
    }

    pub fn take(&self) -> Permit<'_> {
        let mut tickets = lock(&self.tickets);
        let ticket = tickets.0;
        tickets.0 += 1;
        drop(self.returned.wait_while(tickets, |(_, returned)| ticket >= returned.saturating_add(self.count)));
        Permit(self)
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        lock(&self.0.tickets).1 += 1;
        self.0.returned.notify_all();
    }
}

/// Values by name, the least recently used first.
pub(super) struct Cache<T> {
    capacity: usize,
    entries: Mutex<Vec<(String, Arc<T>)>>,
}

impl<T> Cache<T> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, entries: Mutex::default() }
    }

    fn refresh(entries: &mut [(String, Arc<T>)], name: &str) -> Option<Arc<T>> {
        let at = entries.iter().position(|entry| entry.0 == name)?;
        entries[at..].rotate_left(1);
        entries.last().map(|entry| entry.1.clone())
    }

    pub fn get(&self, name: &str) -> Option<Arc<T>> {
        Self::refresh(&mut lock(&self.entries), name)
    }

    /// Keeps a value, or gives it back if there is no room. One that is in use is never dropped, as that frees nothing.
    pub fn insert(&self, name: String, value: T) -> Result<Arc<T>, T> {
        let mut entries = lock(&self.entries);
        if let Some(kept) = Self::refresh(&mut entries, &name) {
            return Ok(kept);
        }
        if entries.len() >= self.capacity {
            let Some(idle) = entries.iter().position(|entry| Arc::strong_count(&entry.1) == 1) else {
                return Err(value);
            };
            entries.remove(idle);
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
    }
}
