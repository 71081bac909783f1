//! Hashes whose fields expire: opening them for a write, and the removal of due fields.
//!
//! Fields follow the [`ExpiryMode`] as keys do. Their removal is propagated as `HDEL`.

use super::{Audience, Event, ExpiryMode, Keys, OpenKey, Targets};
use crate::command_spec::CommandError;
use crate::resp::Argv;
use crate::sys::clock::Millis;
use crate::value::Hash;

const EXPIRED: Event = Event::hash("hexpired");

impl Keys<'_> {
    /// A field whose deadline is before this counts as gone.
    #[inline]
    pub fn horizon(&self) -> Millis {
        if self.is_replaying() { Millis::MIN } else { self.now() }
    }

    /// Whether the command comes from a master or a log, and so has been accepted once already.
    #[inline]
    pub fn is_replaying(&self) -> bool {
        self.space.expiry == ExpiryMode::Ignore
    }

    /// Opens a hash for writing the fields called `names`, and removes those that are due.
    #[inline]
    pub fn write_hash<'k, 'n>(
        &'k mut self,
        key: &'k [u8],
        names: impl IntoIterator<Item = &'n [u8]>,
    ) -> Result<OpenKey<'k, Hash>, CommandError> {
        let horizon = self.horizon();
        let mut opened = self.write::<Hash>(key)?;
        if opened.get().is_some_and(|hash| hash.may_have_due(horizon)) {
            opened.expire_fields(|hash, removed| {
                for name in names {
                    if hash.get(name).is_some_and(|field| !field.outlives(horizon)) {
                        hash.remove(name);
                        removed.push(name);
                    }
                }
            });
        }
        Ok(opened)
    }

    /// Removes the due fields among `names`, which a reader has come across.
    #[cold]
    pub fn reclaim_fields<'n>(&mut self, key: &[u8], names: impl IntoIterator<Item = &'n [u8]>) {
        if self.space.expiry == ExpiryMode::Delete {
            let _ = self.without_touching().write_hash(key, names);
        }
    }

    /// Removes a bounded number of a hash's due fields. Tells whether there may be more.
    pub fn reclaim_some_fields(&mut self, key: &[u8]) -> bool {
        let now = self.now();
        let may_delete = self.space.expiry == ExpiryMode::Delete;
        let is_due =
            |opened: &OpenKey<'_, Hash>| opened.get().is_some_and(|hash| hash.may_have_due(now));
        let mut keys = self.without_touching();
        let Some(Ok(mut opened)) = may_delete.then(|| keys.write::<Hash>(key)) else {
            return false;
        };
        if is_due(&opened) {
            opened.expire_fields(|hash, removed| hash.remove_some_due(now, removed));
        }
        is_due(&opened)
    }
}

impl OpenKey<'_, Hash> {
    /// Counts fields that were removed by giving them a deadline in the past.
    pub fn count_expired_fields(&mut self, count: usize) {
        self.keys.space.stats.expired_fields += count as u64;
    }

    /// Lets `remove` take due fields out, and records that. Losing the last one deletes the key.
    #[cold]
    fn expire_fields(&mut self, remove: impl FnOnce(&mut Hash, &mut Argv)) {
        let mut removed = Argv::default();
        let is_emptied = self.remove_due_fields(|hash| remove(hash, &mut removed));
        let names = removed.words();
        if names.is_empty() {
            return;
        }
        self.count_expired_fields(names.len());
        self.name_fields(names.iter());
        let command = [b"HDEL", self.key].into_iter().chain(names.iter());
        self.keys.space.effects.journal.record(self.keys.db, Targets::all(), command);
        self.keys.note(self.key, EXPIRED, Audience::Watchers);
        if is_emptied {
            self.keys.note(self.key, Event::DEL, Audience::Subscribers);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::keyspace::{Freeing, Keyspace, Ttl};

    /// A keyspace at time 20, with a hash whose field `n` is due at `deadline(n)`.
    fn space_with(config: &Config, fields: u32, deadline: fn(u32) -> Option<Millis>) -> Keyspace {
        let mut space = Keyspace::new(config, 0);
        for number in 0..fields {
            let mut keys = space.keys(0, config);
            let mut opened = keys.write_hash(b"h", []).unwrap();
            opened.edit(|hash| {
                hash.insert(&number.to_le_bytes(), b"v", deadline(number), &config.encoding)
            });
        }
        space.now = 20;
        space
    }

    fn fields_left(space: &mut Keyspace, config: &Config) -> usize {
        space.keys(0, config).peek::<Hash>(b"h").unwrap().map_or(0, Hash::len)
    }

    #[test]
    fn due_fields_leave_in_bounded_steps_and_take_the_key_with_them() {
        let config = Config::default();
        for fields in [10, 50_000] {
            let mut space =
                space_with(&config, fields, |number| Some(10 + 20 * Millis::from(number % 2)));
            for (now, left, volatile) in [(20, fields as usize / 2, 1), (40, 0, 0)] {
                space.now = now;
                let mut before = space.stats.expired_fields;
                while space.expire_some(&config) {
                    assert!(space.stats.expired_fields - before < 5000);
                    before = space.stats.expired_fields;
                }
                assert_eq!(fields_left(&mut space, &config), left);
                assert_eq!(space.databases()[0].volatile_hashes(), volatile);
            }
            assert!(space.databases()[0].is_empty());
            assert_eq!((space.stats.expired_fields, space.stats.expired_keys), (fields.into(), 0));
        }
    }

    #[test]
    fn a_replica_removes_due_fields_only_for_its_own_writers() {
        let config = Config::default();
        let name = &0u32.to_le_bytes()[..];
        for (mode, left) in [(ExpiryMode::Hide, 2), (ExpiryMode::Ignore, 3)] {
            let mut space = space_with(&config, 3, |_| Some(10));
            space.expiry = mode;
            while space.expire_some(&config) {}
            space.keys(0, &config).reclaim_fields(b"h", [name]);
            assert!(!space.keys(0, &config).reclaim_some_fields(b"h"));
            assert_eq!(fields_left(&mut space, &config), 3);
            space.keys(0, &config).write_hash(b"h", [name]).unwrap();
            assert_eq!(fields_left(&mut space, &config), left);
        }
    }

    #[test]
    fn the_count_of_volatile_hashes_follows_copies_and_overwrites() {
        let config = Config::default();
        let mut space = space_with(&config, 1, |_| Some(99));
        let mut keys = space.keys(0, &config);
        keys.open(b"other").put_string(b"v", Ttl::Clear);
        keys.duplicate(b"h", 0, b"other", Event::DEL);
        assert_eq!(keys.db().volatile_hashes(), 2);
        keys.open(b"h").put_string(b"v", Ttl::Clear);
        assert_eq!(keys.db().volatile_hashes(), 1);
        keys.open(b"other").delete(Freeing::Here);
        assert_eq!(keys.db().volatile_hashes(), 0);
    }
}
