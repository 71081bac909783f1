//! Rewrites every key and value into fresh memory, a little at a time.
//!
//! While the heap drains its sparse pages, this is what empties them. It needs to know nothing of
//! where things lie: a copy is made in a page that stays.

use super::Keyspace;
use crate::collections::fits_a_slab;
use crate::resp::Argv;
use crate::sys::heap;
use crate::value::Entry;

/// A value of more bytes than this is rewritten in parts.
const MOST_AT_ONCE: usize = 256 << 10;

/// How far a pass over the keyspace has got.
#[derive(Default)]
pub struct DefragPass {
    db: usize,
    cursor: u64,
    /// Large values that are yet to be rewritten, by database and key, each with its own cursor.
    large: Vec<(usize, Box<[u8]>, u64)>,
}

fn is_worth_moving(entry: &Entry) -> bool {
    match entry.value() {
        Some(_) => fits_a_slab(entry.key().len()),
        None => heap::is_draining(entry.key().as_ptr()),
    }
}

impl Keyspace {
    /// Rewrites a few keys, or part of a value of more than `large` allocations. Tells whether the
    /// pass goes on.
    pub fn defrag_some(&mut self, pass: &mut DefragPass, large: usize) -> bool {
        if let Some((db, key, cursor)) = pass.large.last_mut() {
            let entry = self.entry_in_place(*db, key).filter(|entry| entry.value().is_some());
            *cursor = entry.map_or(0, |entry| entry.value_mut().stored_mut().rewrite_some(*cursor));
            pass.large.pop_if(|(.., cursor)| *cursor == 0);
            return true;
        }
        let db = pass.db;
        let mut keys = Argv::default();
        let Some(database) = self.databases.get(db) else { return false };
        pass.cursor = database.scan(pass.cursor, |entry| {
            if is_worth_moving(entry) {
                keys.push(entry.key());
            } else {
                self.stats.defrag_key_misses += 1;
            }
        });
        pass.db += usize::from(pass.cursor == 0);
        for key in keys.words().iter() {
            let Some(entry) = self.entry_in_place(db, key) else { continue };
            let allocations = entry.value().map_or(0, |value| value.stored().allocations());
            if allocations > large || entry.footprint(usize::MAX) > MOST_AT_ONCE {
                entry.move_to_fresh_memory();
                pass.large.push((db, key.into(), 0));
            } else {
                *entry = entry.copied(key);
            }
            self.stats.defrag_key_hits += 1;
            self.stats.defrag_hits += 1 + allocations as u64;
        }
        true
    }

    /// An entry to change in ways that no command can see.
    fn entry_in_place(&mut self, db: usize, key: &[u8]) -> Option<&mut Entry> {
        let database = self.databases.get_mut(db)?;
        let home = database.home(key);
        let (place, _) = database.find(home, key)?;
        Some(database.rearrange(home, place))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::keyspace::Ttl;
    use crate::value::{Hash, Str};

    #[test]
    fn large_blocks_stay_where_they_are() {
        let config = Config::default();
        let mut space = Keyspace::new(&config, 0);
        let large = vec![7; 1 << 20];
        let mut keys = space.keys(0, &config);
        keys.open(b"string").put_string(&large, Ttl::Clear);
        let mut opened = keys.write_hash(b"hash", []).unwrap();
        opened.edit(|hash| hash.insert(b"field", &large, None, &config.encoding));
        drop(opened);
        let addresses = |space: &mut Keyspace| {
            let keys = space.keys(0, &config);
            let hash = keys.peek::<Hash>(b"hash").unwrap().unwrap();
            let string = keys.peek::<Str>(b"string").unwrap().unwrap();
            [string.as_ptr(), hash.get(b"field").unwrap().value.text().as_ptr()]
        };
        let before = addresses(&mut space);
        let mut pass = DefragPass::default();
        while space.defrag_some(&mut pass, 1000) {}
        assert_eq!(space.stats.defrag_key_hits, 2);
        assert_eq!(addresses(&mut space), before);
    }
}
