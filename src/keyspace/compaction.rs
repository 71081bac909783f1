//! Rewrites every key and value into fresh memory, a little at a time.
//!
//! While the heap drains its sparse pages, this is what empties them. It needs to know nothing of
//! where things lie: a copy is made in a page that stays.

use super::Keyspace;
use crate::resp::Argv;
use crate::sys::heap;
use crate::value::Entry;

/// How far a pass over the keyspace has got.
#[derive(Default)]
pub struct Compaction {
    db: usize,
    cursor: u64,
    /// Large values that are yet to be rewritten, by database and key, each with its own cursor.
    large: Vec<(usize, Box<[u8]>, u64)>,
}

impl Keyspace {
    /// Rewrites a few keys, or part of a value of more than `large` allocations. Tells whether the
    /// pass goes on.
    pub fn compact_some(&mut self, pass: &mut Compaction, large: usize) -> bool {
        if let Some((db, key, cursor)) = pass.large.last_mut() {
            let entry = self.entry_in_place(*db, key).filter(|entry| entry.value().is_some());
            *cursor = entry.map_or(0, |entry| entry.value_mut().stored_mut().rewrite_some(*cursor));
            pass.large.pop_if(|(.., cursor)| *cursor == 0);
            return true;
        }
        let (db, mut keys) = (pass.db, Argv::default());
        let Some(database) = self.databases.get(db) else { return false };
        pass.cursor = database.scan(pass.cursor, |entry| match entry.value() {
            None if !heap::is_draining(entry.key().as_ptr()) => {}
            _ => keys.push(entry.key()),
        });
        pass.db += usize::from(pass.cursor == 0);
        for key in keys.words().iter() {
            let Some(entry) = self.entry_in_place(db, key) else { continue };
            if entry.value().is_some_and(|value| value.stored().allocations() > large) {
                entry.move_to_fresh_memory();
                pass.large.push((db, key.into(), 0));
            } else {
                *entry = entry.copied(key);
            }
            self.stats.compacted_keys += 1;
        }
        true
    }

    /// An entry to change in ways that no command can see.
    fn entry_in_place(&mut self, db: usize, key: &[u8]) -> Option<&mut Entry> {
        let database = self.databases.get_mut(db)?;
        let home = database.home(key);
        let (place, _) = database.find(home, key)?;
        Some(database.at_mut(home, place))
    }
}
