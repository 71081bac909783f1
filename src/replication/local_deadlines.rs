//! The keys that clients gave a deadline on a writable replica. No master will delete these.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use crate::sys::clock::Millis;

type Key = (usize, Rc<[u8]>);

#[derive(Default)]
pub struct LocalDeadlines {
    by_key: HashMap<Key, Millis>,
    in_order: BTreeSet<(Millis, Key)>,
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

    pub fn pop_due(&mut self, now: Millis) -> Option<Key> {
        self.in_order.first().filter(|(deadline, _)| *deadline < now)?;
        let (_, key) = self.in_order.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}
