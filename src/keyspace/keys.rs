//! A command's view of the selected database.

use super::db::{Db, Home, Removal};
use super::{
    Audience, Change, Event, ExpiryMode, Freeing, Keyspace, OpenKey, Targets, WriteCause, usage,
};
use crate::collections::dict::Place;
use crate::command_spec::CommandError;
use crate::config::Config;
use crate::sys::clock::Millis;
use crate::value::{Entry, Kind, Typed};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lookup {
    Read,
    Write,
}

pub struct Keys<'a> {
    pub(super) space: &'a mut Keyspace,
    pub(super) config: &'a Config,
    pub(super) db: usize,
    touching: bool,
}

impl<'a> Keys<'a> {
    #[inline]
    pub(super) fn new(space: &'a mut Keyspace, db: usize, config: &'a Config) -> Self {
        Self { touching: !space.usage_frozen, space, config, db }
    }

    /// Whether lookups count as a use of the key.
    #[inline]
    pub fn touching(self, touching: bool) -> Self {
        Self { touching: touching && !self.space.usage_frozen, ..self }
    }

    /// The same view, whose lookups do not count as a use of the key.
    #[inline]
    pub fn without_touching(&mut self) -> Keys<'_> {
        Keys { touching: false, ..self.reborrow() }
    }

    /// The same view of the database `db`, if there is one.
    pub fn select(&mut self, db: i64) -> Result<Keys<'_>, CommandError> {
        let db = usize::try_from(db).ok().filter(|&db| db < self.space.databases.len());
        Ok(Keys { db: db.ok_or(CommandError::DatabaseOutOfRange)?, ..self.reborrow() })
    }

    #[inline]
    pub fn reborrow(&mut self) -> Keys<'_> {
        Keys { space: self.space, config: self.config, db: self.db, touching: self.touching }
    }

    #[inline]
    pub fn index(&self) -> usize {
        self.db
    }

    /// The database as stored, with the keys that are due; see [`Self::is_expired`].
    #[inline]
    pub fn db(&self) -> &Db {
        &self.space.databases[self.db]
    }

    #[inline]
    pub fn now(&self) -> Millis {
        self.space.now
    }

    #[inline]
    pub fn is_expired(&self, entry: &Entry) -> bool {
        self.space.is_expired(entry)
    }

    /// Whether setting this deadline should delete the key at once.
    pub fn has_passed(&self, deadline: Millis) -> bool {
        deadline <= self.now() && self.space.expiry == ExpiryMode::Delete
    }

    /// Looks a key up for reading: expires it if due, counts the hit or miss, and notes the use.
    #[inline(always)]
    pub fn entry(&mut self, key: &[u8]) -> Option<&Entry> {
        let home = self.db().home(key);
        let is_due = self.expire_if_due(home, key, Lookup::Read);
        let Keyspace { databases, now, rng, stats, effects, .. } = self.space;
        let Some((_, entry)) = databases[self.db].find(home, key).filter(|_| !is_due) else {
            stats.misses += 1;
            effects.changes.record(
                key,
                Change { db: self.db, event: Event::MISS, audience: Audience::Subscribers },
            );
            return None;
        };
        stats.hits += 1;
        if self.touching {
            usage::touch(entry, *now, &self.config.memory, rng);
        }
        Some(entry)
    }

    /// Like [`Self::entry`], without counting as a use of the key.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        self.without_touching().entry(key)?;
        self.db().get(key)
    }

    /// Like [`Self::entry`], for a key that must hold a `T` if it exists.
    #[inline]
    pub fn read<T: Typed>(&mut self, key: &[u8]) -> Result<Option<&T::View>, CommandError> {
        expect::<T>(self.entry(key))
    }

    /// Like [`Self::read`], for drawing random elements. That is slow in a sparse table, so it first
    /// does a step of any resize that writes have left undone.
    pub fn read_to_draw<T: Typed>(&mut self, key: &[u8]) -> Result<Option<&T::View>, CommandError> {
        const BUCKETS: usize = 64;
        let home = self.db().home(key);
        if let Some((place, entry)) = self.db().find(home, key)
            && entry.value().is_some()
        {
            let entry = self.space.databases[self.db].rearrange(home, place);
            entry.value_mut().stored_mut().rehash(BUCKETS);
        }
        self.read::<T>(key)
    }

    /// A live key's entry, with no side effect. To hold several at once, `read` each, then `peek`.
    pub fn peek_entry(&self, key: &[u8]) -> Option<&Entry> {
        self.space.peek(self.db, key)
    }

    pub fn peek<T: Typed>(&self, key: &[u8]) -> Result<Option<&T::View>, CommandError> {
        expect::<T>(self.peek_entry(key))
    }

    /// Removes the key if it is due, and tells whether it is alive. Counts nothing.
    pub fn is_alive(&mut self, key: &[u8]) -> bool {
        let home = self.db().home(key);
        !self.expire_if_due(home, key, Lookup::Read) && self.db().find(home, key).is_some()
    }

    /// Opens a key for writing, whatever it holds.
    #[inline(always)]
    pub fn open<'k>(&'k mut self, key: &'k [u8]) -> OpenKey<'k> {
        let (home, found) = self.find_for_write(key);
        let place = found.map(|(place, _)| place);
        OpenKey::new(self.reborrow(), key, home, place)
    }

    /// Opens a key for writing; if it exists, it must hold a `T`.
    #[inline(always)]
    pub fn write<'k, T: Typed>(
        &'k mut self,
        key: &'k [u8],
    ) -> Result<OpenKey<'k, T>, CommandError> {
        let (home, found) = self.find_for_write(key);
        let (place, entry) = found.unzip();
        expect::<T>(entry)?;
        Ok(OpenKey::new(self.reborrow(), key, home, place))
    }

    /// Records `words` for the AOF and replicas, in place of the command as it came. A command
    /// whose result depends on the clock or on chance does this, once or several times.
    #[inline]
    pub fn propagate(&mut self, words: impl IntoIterator<Item: AsRef<[u8]>>) {
        let journal = &mut self.space.effects.journal;
        journal.rewritten = true;
        journal.record(self.db, Targets::all(), words);
    }

    /// Tells subscribers that the key's value has replaced a whole one of the `old` kind, if any.
    #[inline(always)]
    pub fn announce_overwrite(&mut self, key: &[u8], old: Option<Kind>) {
        if old.is_some() {
            self.note_overwrite(key, old);
        }
    }

    #[inline(never)]
    fn note_overwrite(&mut self, key: &[u8], old: Option<Kind>) {
        let wanted = self.config.monitoring.notify_keyspace_events;
        if wanted.intersects(Event::OVERWRITTEN.class | Event::RETYPED.class) {
            self.note(key, Event::OVERWRITTEN, Audience::Subscribers);
            if self.db().get(key).map(Entry::kind) != old {
                self.note(key, Event::RETYPED, Audience::Subscribers);
            }
        }
    }

    /// Deletes a key whose new value was due at once, and propagates just that.
    pub fn expire_on_arrival(&mut self, key: &[u8]) {
        let freeing = Freeing::lazy_if(self.config.memory.lazy_server_del);
        self.space.stats.expired_keys += 1;
        if self.open(key).delete(freeing) {
            self.propagate([freeing.command(), key]);
        }
    }

    pub fn count_checked_payload(&mut self) {
        self.space.stats.checked_payloads += 1;
    }

    /// Keeps the command from the AOF and replicas, even if it changes something.
    pub fn propagate_nothing(&mut self) {
        self.space.effects.journal.rewritten = true;
    }

    /// Whether [`Self::propagate`] records anything, for callers that must work to build the words.
    #[inline]
    pub fn is_propagating(&self) -> bool {
        self.space.effects.journal.is_enabled()
    }

    /// Looks a key up for writing: removes it if due, and notes the use.
    #[inline(always)]
    fn find_for_write(&mut self, key: &[u8]) -> (Home, Option<(Place, &Entry)>) {
        let home = self.db().home(key);
        self.expire_if_due(home, key, Lookup::Write);
        let Keyspace { databases, now, rng, .. } = self.space;
        let found = databases[self.db].find(home, key);
        if let Some((_, entry)) = found.filter(|_| self.touching) {
            usage::touch(entry, *now, &self.config.memory, rng);
        }
        (home, found)
    }

    /// Tells whether the key is due. A read leaves it in place if this server may not remove it.
    #[inline(always)]
    fn expire_if_due(&mut self, home: Home, key: &[u8], lookup: Lookup) -> bool {
        let Keyspace { next_due, now, expiry, .. } = *self.space;
        let is_any_due = next_due < now && expiry != ExpiryMode::Ignore;
        debug_assert!(is_any_due || self.db().get(key).is_none_or(|entry| !self.is_expired(entry)));
        is_any_due && self.check_deadline(home, key, lookup)
    }

    #[inline(never)]
    fn check_deadline(&mut self, home: Home, key: &[u8], lookup: Lookup) -> bool {
        let due = self.db().find(home, key).filter(|(_, entry)| self.is_expired(entry));
        let Some((place, _)) = due else { return false };
        if lookup == Lookup::Write || self.space.expiry == ExpiryMode::Delete {
            self.space.discard(self.db, home, place, Removal::Expiry, self.config);
        }
        true
    }

    pub(super) fn cause(&self) -> WriteCause {
        if self.is_replaying() { WriteCause::Replay } else { WriteCause::Command }
    }

    #[inline(always)]
    pub(super) fn note(&mut self, key: &[u8], event: Event, audience: Audience) {
        self.space.effects.changes.record(key, Change { db: self.db, event, audience });
    }
}

#[inline]
fn expect<T: Typed>(entry: Option<&Entry>) -> Result<Option<&T::View>, CommandError> {
    entry.map(|entry| T::view(entry).ok_or(CommandError::WrongType)).transpose()
}
