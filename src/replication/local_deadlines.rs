//! The keys that clients gave a deadline on a writable replica. No master will delete these.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::rc::Rc;

use crate::sys::clock::Millis;

type Key = (usize, Rc<[u8]>);

#[derive(Default)]
pub struct LocalDeadlines {
    by_key: BTreeMap<Key, Millis>,
    in_order: BTreeSet<(Millis, Key)>,
    /// The key that [`Self::check_next`] looked at last.
    checked: Option<Key>,
}

impl LocalDeadlines {
    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    /// Gives a key a deadline, or forgets it.
    pub fn set(&mut self, db: usize, key: &[u8], deadline: Option<Millis>) {
        if deadline.is_none() && self.by_key.is_empty() {
            return;
        }
        let key = (db, Rc::from(key));
        if let Some(old) = self.by_key.remove(&key) {
            self.in_order.remove(&(old, key.clone()));
        }
        if let Some(deadline) = deadline {
            self.by_key.insert(key.clone(), deadline);
            self.in_order.insert((deadline, key));
        }
    }

    /// Forgets the next key in turn, unless it `exists`. A flush removes keys without naming them.
    pub fn check_next(&mut self, exists: impl FnOnce(usize, &[u8]) -> bool) {
        let start = self.checked.take().map_or(Bound::Unbounded, Bound::Excluded);
        let next = self.by_key.range((start, Bound::Unbounded)).next();
        self.checked = next.map(|(key, _)| key.clone());
        if let Some((db, key)) = self.checked.clone()
            && !exists(db, &key)
        {
            self.set(db, &key, None);
        }
    }

    pub fn pop_due(&mut self, now: Millis) -> Option<Key> {
        self.in_order.first().filter(|(deadline, _)| *deadline < now)?;
        let (_, key) = self.in_order.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}
