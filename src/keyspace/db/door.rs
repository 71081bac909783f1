//! The one door through which a database changes. It calls the hooks.
//!
//! Only this folder can reach [`Db`]'s tables. A key is written through an [`OpenKey`] or imported,
//! removed by the server with [`Keyspace::discard`], or replaced with its whole database.
//!
//! [`OpenKey`]: super::OpenKey

use std::mem;

use super::{Db, Home, WriteCause};
use crate::collections::dict::Place;
use crate::config::Config;
use crate::keyspace::{Audience, Change, Event, Freeing, Keyspace, Targets};
use crate::value::Entry;

impl Db {
    #[inline(always)]
    pub(super) fn has_hooks(&self) -> bool {
        !self.hooks.is_empty()
    }

    #[cold]
    pub(super) fn before_write(&mut self, home: Home, place: Place, cause: WriteCause) {
        let old = self.partitions[home.partition].dict.at(place);
        for hook in &mut self.hooks {
            hook.before_write(old, cause);
        }
    }

    #[cold]
    pub(super) fn after_write(&mut self, home: Home, place: Place, cause: WriteCause) {
        let new = self.partitions[home.partition].dict.at(place);
        for hook in &mut self.hooks {
            hook.after_write(new, cause);
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, home: Home, entry: Entry, cause: WriteCause) {
        let place = self.insert_new(home, entry);
        if self.has_hooks() {
            self.after_write(home, place, cause);
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, home: Home, place: Place, cause: WriteCause) -> Entry {
        if self.has_hooks() {
            self.before_write(home, place, cause);
        }
        self.remove_at(home, place)
    }

    /// An entry whose memory is to be moved or resized. Neither a command nor a hook may be able
    /// to tell the difference.
    pub(in crate::keyspace) fn rearrange(&mut self, home: Home, place: Place) -> &mut Entry {
        self.at_mut(home, place)
    }

    /// The empty database that takes this one's place.
    fn successor(&self) -> Self {
        let hooks = self.hooks.iter().map(|hook| hook.replace_all()).collect();
        Self { hooks, ..Self::new(self.partitions.len()) }
    }
}

/// Why the server itself removes a key.
#[derive(Clone, Copy)]
pub(in crate::keyspace) enum Removal {
    Expiry,
    Eviction,
    DroppedSlot,
}

impl Keyspace {
    /// Removes a key that no command has asked to remove: counts that, announces it, propagates it
    /// and frees the value.
    #[inline(never)]
    pub(in crate::keyspace) fn discard(
        &mut self,
        db: usize,
        home: Home,
        place: Place,
        removal: Removal,
        config: &Config,
    ) {
        let Self { stats, effects, .. } = self;
        let memory = &config.memory;
        let (cause, event, is_lazy, counter) = match removal {
            Removal::Expiry => {
                (WriteCause::Expiry, Event::EXPIRED, memory.lazy_expire, &mut stats.expired_keys)
            }
            Removal::Eviction => (
                WriteCause::Eviction,
                Event::EVICTED,
                memory.lazy_eviction,
                &mut stats.evicted_keys,
            ),
            Removal::DroppedSlot => (
                WriteCause::DroppedSlot,
                Event::UNANNOUNCED,
                memory.lazy_server_del,
                &mut effects.dirty,
            ),
        };
        *counter += 1;
        let freeing = Freeing::lazy_if(is_lazy);
        let entry = self.databases[db].remove(home, place, cause);
        let key = entry.key();
        effects.changes.record(key, Change { db, event, audience: Audience::Watchers });
        effects.journal.record(db, Targets::all(), [freeing.command(), key]);
        match (removal, freeing) {
            (Removal::Eviction, Freeing::Lazy) => self.lazy_free.dispose_evicted(entry),
            _ => self.lazy_free.dispose(entry, freeing),
        }
    }

    /// Empties a database and tells how many keys it had.
    pub fn flush(&mut self, db: usize, freeing: Freeing) -> usize {
        let empty = self.databases[db].successor();
        let old = mem::replace(&mut self.databases[db], empty);
        let len = old.len();
        if freeing == Freeing::Lazy && len > 0 {
            self.lazy_free.send(old, len);
        }
        len
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        self.databases.swap(first, second);
    }

    /// An empty keyspace to load a snapshot into, while this one is served. It is then either
    /// adopted or abandoned.
    pub fn successor(&self) -> Self {
        Self::of(self.databases.iter().map(Db::successor).collect(), self.now)
    }

    /// Takes over the databases of its [`Self::successor`], in place of its own.
    pub fn adopt(&mut self, successor: Self) {
        self.databases = successor.databases;
        self.next_due = successor.next_due;
    }

    /// Frees a [`Self::successor`] whose load has failed.
    pub fn abandon(&mut self, successor: Self) {
        self.lazy_free.send(successor.databases, 0);
    }
}
