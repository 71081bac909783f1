//! A key that is open for writing.
//!
//! Change it, then commit: that counts the change, notes its event and removes the key if its
//! value has lost its last element. One that is dropped instead must have changed nothing, though
//! it may have created an empty value, which goes away again.
//!
//! The hooks see the entry before its first change, and again when it is closed.

use std::marker::PhantomData;
use std::mem;

use super::{Db, Home, WriteCause, has_field_deadlines};
use crate::collections::deadlines::Due;
use crate::collections::dict::Place;
use crate::collections::schedule::Timed;
use crate::config::sections::monitoring::Notify;
use crate::keyspace::{Audience, Event, Freeing, Keys, Targets, usage};
use crate::sys::clock::Millis;
use crate::value::{Entry, Hash, Kind, Stored, Typed, Value};

/// What becomes of a key's deadline when its value is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    Clear,
    Keep,
    At(Millis),
}

impl Ttl {
    #[inline]
    fn applied_to(self, old: Option<Millis>) -> Option<Millis> {
        match self {
            Self::Clear => None,
            Self::Keep => old,
            Self::At(deadline) => Some(deadline),
        }
    }
}

/// The type of an open key that may hold anything.
pub enum Any {}

pub struct OpenKey<'k, T = Any> {
    pub(in crate::keyspace) keys: Keys<'k>,
    pub(in crate::keyspace) key: &'k [u8],
    home: Home,
    place: Option<Place>,
    /// The key did not exist when it was opened, and no event has said that it does now.
    is_new: bool,
    /// The value may have been changed in place since it was last settled.
    lent: bool,
    /// The hooks have been told that a write begins, and wait to see its result.
    is_writing: bool,
    holds: PhantomData<T>,
}

impl<'k, T> OpenKey<'k, T> {
    #[inline]
    pub(in crate::keyspace) fn new(
        keys: Keys<'k>,
        key: &'k [u8],
        home: Home,
        place: Option<Place>,
    ) -> Self {
        Self {
            keys,
            key,
            home,
            place,
            is_new: place.is_none(),
            lent: false,
            is_writing: false,
            holds: PhantomData,
        }
    }

    #[inline]
    pub fn exists(&self) -> bool {
        self.place.is_some()
    }

    #[inline(always)]
    pub fn entry(&self) -> Option<&Entry> {
        Some(self.keys.db().at(self.home, self.place?))
    }

    /// What [`Self::announce_overwrite`] needs to know of the old value, if anybody listens.
    #[inline(always)]
    pub fn observed_kind(&self) -> Option<Kind> {
        if self.keys.space.effects.changes.enabled { self.entry().map(Entry::kind) } else { None }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Millis> {
        self.entry()?.deadline()
    }

    /// Changes the deadline of a key that exists.
    #[inline]
    pub fn set_deadline(&mut self, deadline: Option<Millis>) {
        if let Some(entry) = self.entry_mut() {
            let old = entry.deadline();
            entry.set_deadline(deadline);
            self.retime(old, deadline);
        }
    }

    /// Replaces whatever the key holds with a string; in place, if it fits.
    #[inline]
    pub fn put_string(&mut self, bytes: &[u8], ttl: Ttl) {
        let entry = self.entry_mut();
        let old = entry.as_ref().and_then(|entry| entry.deadline());
        let deadline = ttl.applied_to(old);
        if entry.is_some_and(|entry| entry.overwrite_string(bytes, deadline)) {
            self.retime(old, deadline);
        } else {
            self.install(Entry::string(self.key, bytes, deadline));
        }
    }

    /// Like [`Self::put_string`], for a string that is not to be reported as an integer.
    pub fn put_text(&mut self, bytes: &[u8], ttl: Ttl) {
        self.put_string(bytes, ttl);
        if let Some(entry) = self.entry_mut() {
            entry.mark_as_text();
        }
    }

    /// Replaces whatever the key holds.
    pub fn put(&mut self, value: impl Into<Value>, ttl: Ttl) {
        self.install(Entry::new(self.key, value.into(), ttl.applied_to(self.deadline())));
    }

    /// Replaces whatever the key holds with an entry made for this key, usage included.
    pub fn put_entry(&mut self, entry: Entry) {
        debug_assert_eq!(entry.key(), self.key);
        let usage = entry.usage();
        self.install(entry);
        if let Some(entry) = self.entry() {
            entry.set_usage(usage);
        }
    }

    /// Takes the entry out of the database.
    pub fn take(&mut self) -> Option<Entry> {
        let place = self.place?;
        self.begin_write();
        self.place = None;
        Some(self.keys.space.databases[self.keys.db].remove_at(self.home, place))
    }

    /// Deletes the key, commits that, and tells whether it existed.
    pub fn delete(mut self, freeing: Freeing) -> bool {
        let Some(entry) = self.take() else { return false };
        self.keys.space.lazy_free.dispose(entry, freeing);
        self.commit(Event::DEL);
        true
    }

    /// Deletes a key that was given a deadline in the past, and propagates just that.
    pub fn delete_as_expired(self) {
        let freeing = Freeing::lazy_if(self.keys.config.memory.lazy_expire);
        self.keys.space.effects.journal.rewritten = true;
        if self.exists() {
            let command = [freeing.command(), self.key];
            self.keys.space.effects.journal.record(self.keys.db, Targets::all(), command);
            self.delete(freeing);
        }
    }

    /// Stores the result of a `...STORE` command; an empty one deletes the key instead.
    pub fn store(mut self, value: impl Into<Value>, event: Event) {
        let value = value.into();
        if value.stored().is_empty_collection() {
            let freeing = Freeing::lazy_if(self.keys.config.memory.lazy_server_del);
            self.delete(freeing);
        } else {
            let old = self.observed_kind();
            self.put(value, Ttl::Clear);
            self.announce_overwrite(old);
            self.commit(event);
        }
    }

    /// See [`Keys::announce_overwrite`].
    #[inline(always)]
    pub fn announce_overwrite(&mut self, old: Option<Kind>) {
        self.keys.announce_overwrite(self.key, old);
    }

    /// Notes a further event, ahead of the commit's.
    #[inline(always)]
    pub fn notify(&mut self, event: Event) {
        self.note(event, Audience::Subscribers);
    }

    /// Records changes that clients' caches see but WATCH does not: those to a consumer group.
    pub fn note_unwatched(&mut self, changes: usize) {
        if changes > 0 {
            self.count_changes(changes);
            self.keys.note(self.key, Event::UNANNOUNCED, Audience::Caches);
        }
    }

    /// Counts changes towards the save points, beyond those that the commit counts.
    #[inline(always)]
    pub fn count_changes(&mut self, changes: usize) {
        self.keys.space.effects.dirty += changes as u64;
        self.note_modification();
    }

    #[inline(always)]
    fn note_modification(&self) {
        if self.keys.config.memory.maxmemory_policy.is_lrm()
            && !self.keys.space.usage_frozen
            && let Some(entry) = self.entry()
        {
            entry.set_usage(usage::used_at(self.keys.now()));
        }
    }

    /// See [`Keys::propagate`].
    #[inline]
    pub fn propagate(&mut self, words: impl IntoIterator<Item: AsRef<[u8]>>) {
        self.keys.propagate(words);
    }

    /// See [`Keys::is_propagating`].
    #[inline]
    pub fn is_propagating(&self) -> bool {
        self.keys.is_propagating()
    }

    #[inline(always)]
    pub fn commit(self, event: Event) {
        self.commit_many(event, 1);
    }

    /// Commits a write that counts as `changes` changes. With none, nothing is noted.
    #[inline(always)]
    pub fn commit_many(mut self, event: Event, changes: usize) {
        if changes > 0 {
            self.count_changes(changes);
            self.note(event, Audience::Watchers);
        }
    }

    /// Commits a write that watchers see, though it adds nothing to the count of changes.
    pub fn commit_uncounted(mut self, event: Event) {
        self.note_modification();
        self.note(event, Audience::Watchers);
    }

    #[inline(always)]
    fn note(&mut self, event: Event, audience: Audience) {
        if mem::take(&mut self.is_new) {
            self.keys.note(self.key, Event::NEW, Audience::Subscribers);
        }
        self.keys.note(self.key, event, audience);
    }

    #[inline(always)]
    fn database(&mut self) -> &mut Db {
        &mut self.keys.space.databases[self.keys.db]
    }

    #[inline(always)]
    fn begin_write(&mut self) {
        if self.database().has_hooks() {
            self.tell_hooks_before(self.keys.cause());
        }
    }

    #[cold]
    fn tell_hooks_before(&mut self, cause: WriteCause) {
        if !mem::replace(&mut self.is_writing, true)
            && let Some(place) = self.place
        {
            self.keys.space.databases[self.keys.db].before_write(self.home, place, cause);
        }
    }

    #[cold]
    fn tell_hooks_after(&mut self, cause: WriteCause) {
        if mem::take(&mut self.is_writing)
            && let Some(place) = self.place
        {
            self.keys.space.databases[self.keys.db].after_write(self.home, place, cause);
        }
    }

    #[inline(always)]
    fn entry_mut(&mut self) -> Option<&mut Entry> {
        let place = self.place?;
        self.begin_write();
        Some(self.keys.space.databases[self.keys.db].at_mut(self.home, place))
    }

    #[inline]
    fn retime(&mut self, old: Option<Millis>, new: Option<Millis>) {
        self.database().recount(old, new);
        // A later deadline is covered by the bound of the earlier one.
        if let Some(new) = new.filter(|&new| old.is_none_or(|old| new < old)) {
            self.keys.space.schedule(self.keys.db, self.home, Due::at(new).marked());
        }
    }

    fn install(&mut self, entry: Entry) {
        self.begin_write();
        let Keys { space, config, db, .. } = &mut self.keys;
        let database = &mut space.databases[*db];
        let due = entry.due();
        if let Some(place) = self.place {
            let deadline = entry.deadline();
            let is_volatile = has_field_deadlines(&entry);
            let held = database.at_mut(self.home, place);
            entry.set_usage(held.usage());
            let old = mem::replace(held, entry);
            database.recount_hashes(has_field_deadlines(&old), is_volatile);
            database.recount(old.deadline(), deadline);
            space.lazy_free.dispose(old, Freeing::lazy_if(config.memory.lazy_server_del));
        } else {
            entry.set_usage(usage::fresh(space.now, &config.memory));
            self.place = Some(database.insert_new(self.home, entry));
        }
        space.schedule(*db, self.home, due);
    }

    /// Follows up on a change in place: the value may be empty, have parts that expire, or be resizing.
    fn settle(&mut self) {
        let Some(value) = self.entry().and_then(Entry::value).map(Value::stored) else { return };
        if !value.is_empty_collection() {
            let due = Due::at(value.next_due());
            let is_resizing = value.is_in_long_resize();
            self.keys.space.schedule(self.keys.db, self.home, due);
            if is_resizing {
                self.keys.space.note_resize(self.keys.db, self.home);
            }
        } else if self.take().is_some() && !self.is_new {
            self.keys.note(self.key, Event::DEL, Audience::Subscribers);
        }
    }
}

impl<T: Typed> OpenKey<'_, T> {
    #[inline(always)]
    pub fn get(&self) -> Option<&T::View> {
        T::view(self.entry()?)
    }

    #[inline(always)]
    pub fn get_mut(&mut self) -> Option<&mut T> {
        self.lent = true;
        T::of(self.entry_mut()?.value_mut())
    }

    /// The value, which starts empty if the key did not exist.
    #[inline(always)]
    pub fn or_create(&mut self) -> &mut T {
        if !self.exists() {
            self.put(T::default(), Ttl::Clear);
        }
        self.get_mut().expect("the type was checked when the key was opened")
    }
}

impl OpenKey<'_, Hash> {
    /// Changes the hash, which starts empty if the key did not exist. Going through here keeps
    /// the database's count of hashes with deadlines true.
    #[inline]
    pub fn edit<R>(&mut self, change: impl FnOnce(&mut Hash) -> R) -> R {
        let hash = self.or_create();
        let had_deadlines = hash.has_deadlines();
        let result = change(hash);
        let has_deadlines = hash.has_deadlines();
        self.database().recount_hashes(had_deadlines, has_deadlines);
        result
    }

    /// Names fields that the next event is about.
    #[inline(always)]
    pub fn name_fields<'n>(&mut self, names: impl IntoIterator<Item = &'n [u8]>) {
        let changes = &mut self.keys.space.effects.changes;
        let wanted = self.keys.config.monitoring.notify_keyspace_events;
        if changes.enabled && wanted.intersects(Notify::FIELDS) {
            names.into_iter().for_each(|name| changes.fields.push(name));
        }
    }

    /// Lets `remove` take due fields out, as a write of its own. Tells whether they were the last,
    /// so that the key is gone.
    pub(in crate::keyspace) fn remove_due_fields(
        &mut self,
        remove: impl FnOnce(&mut Hash),
    ) -> bool {
        self.tell_hooks_before(WriteCause::Expiry);
        self.edit(remove);
        // Removal brings no deadline forward, so there is nothing else to settle.
        self.lent = false;
        if self.get().is_some_and(Hash::is_empty_collection) {
            self.take();
            self.is_new = true;
        }
        self.tell_hooks_after(WriteCause::Expiry);
        !self.exists()
    }
}

impl<T> Drop for OpenKey<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.lent {
            self.settle();
        }
        if self.is_writing {
            self.tell_hooks_after(self.keys.cause());
        }
    }
}
