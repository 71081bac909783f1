//! Finishes the resizes of large values. Left to writes alone, one that gets no more would keep
//! both of its tables for good.

use super::Keyspace;
use super::db::Home;
use crate::value::Entry;

/// Values that are followed at once. Another is taken on by a later write to it.
const MOST_FOLLOWED: usize = 64;

/// Buckets that one step moves.
const STEP: usize = 64;

/// The databases and homes of their keys. A key that has gone since is passed over.
#[derive(Default)]
pub struct Resizes(Vec<(usize, Home)>);

fn is_resizing(entry: &Entry) -> bool {
    entry.value().is_some_and(|value| value.stored().is_in_long_resize())
}

impl Keyspace {
    pub(super) fn note_resize(&mut self, db: usize, home: Home) {
        let Resizes(followed) = &mut self.resizes;
        if followed.len() < MOST_FOLLOWED && !followed.contains(&(db, home)) {
            followed.push((db, home));
        }
    }

    /// Takes one step, unless a forked child shares the tables. Tells whether there was any to take.
    pub(super) fn advance_resize(&mut self) -> bool {
        let Some(&(db, home)) = self.resizes.0.last().filter(|_| !self.usage_frozen) else {
            return false;
        };
        let db = &mut self.databases[db];
        match db.dict(home.partition).find_where(home.hash, is_resizing) {
            Some((place, _)) => db.rearrange(home, place).value_mut().stored_mut().rehash(STEP),
            None => drop(self.resizes.0.pop()),
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::keyspace::Event;
    use crate::value::Set;

    #[test]
    fn tidying_ends_a_resize_that_writes_left_half_done() {
        let config = Config::default();
        let mut space = Keyspace::new(&config, 0);
        let is_half_done = |space: &Keyspace| space.databases[3].get(b"k").is_some_and(is_resizing);
        let mut added = 0;
        while !is_half_done(&space) {
            let mut keys = space.keys(3, &config);
            let mut opened = keys.write::<Set>(b"k").unwrap();
            opened.or_create().insert(format!("m{added}").as_bytes(), &config.encoding);
            opened.commit(Event::set("sadd"));
            added += 1;
        }
        while space.tidy() {}
        assert!(!is_half_done(&space) && space.resizes.0.is_empty());
        assert_eq!(space.keys(3, &config).read::<Set>(b"k").unwrap().unwrap().len(), added);
    }
}
