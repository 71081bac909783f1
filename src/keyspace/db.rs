//! One database: its entries, as stored. Nothing here looks at the clock or records a change.

use rand::Rng as _;

use super::shard::{Shard, hash_slot};
use crate::collections::Rng;
use crate::collections::deadlines::Deadlines;
use crate::collections::dict::{Dict, KeyHash, Place};
use crate::sys::clock::Millis;
use crate::value::{Entry, Hash, Typed};

/// Where a key belongs, whether or not it exists.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Home {
    pub shard: usize,
    pub hash: KeyHash,
}

pub struct Db {
    /// A power of two of them.
    pub(super) shards: Box<[Shard]>,
    /// The earliest bound of each shard.
    pub(super) due: Deadlines,
    len: usize,
    /// Keys with a deadline, and the sum of their deadlines.
    volatile: usize,
    deadline_sum: i128,
    volatile_hashes: usize,
    /// Shards that may have tidying to do, from `tidy_cursor` on.
    untidy: usize,
    tidy_cursor: usize,
    /// The scan cursor from which eviction takes its next sample.
    pub(super) sweep: u64,
}

impl Db {
    pub(super) fn new(shards: usize) -> Self {
        let mut due = Deadlines::default();
        due.resize(shards);
        let shards = (0..shards).map(|_| Shard::default()).collect();
        Self {
            shards,
            due,
            len: 0,
            volatile: 0,
            deadline_sum: 0,
            volatile_hashes: 0,
            untidy: 0,
            tidy_cursor: 0,
            sweep: 0,
        }
    }

    pub(super) fn empty_twin(&self) -> Self {
        Self::new(self.shards.len())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The number of keys with a deadline.
    pub fn volatile(&self) -> usize {
        self.volatile
    }

    /// The number of hashes in which a field has a deadline.
    pub fn volatile_hashes(&self) -> usize {
        self.volatile_hashes
    }

    pub fn average_ttl(&self, now: Millis) -> Millis {
        let average = self.deadline_sum.checked_div(self.volatile as i128).unwrap_or(0);
        (average as Millis).saturating_sub(now).max(0)
    }

    /// Heap bytes of the tables, and of the index of deadlines.
    pub fn overhead(&self) -> (usize, usize) {
        let sum = |of: fn(&Shard) -> usize| self.shards.iter().map(of).sum();
        (sum(|shard| shard.dict.footprint()), sum(|shard| shard.deadlines.footprint()))
    }

    /// The entry of a key, even if it is due.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.find(self.home(key), key).map(|(_, entry)| entry)
    }

    /// Every entry, even those that are due.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.shards.iter().flat_map(|shard| shard.dict.iter())
    }

    /// Like [`Dict::scan`]. The low bits of the cursor say which shard it is in.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a Entry)) -> u64 {
        let bits = self.shards.len().ilog2();
        let shard = cursor as usize % self.shards.len();
        match self.shards[shard].dict.scan(cursor >> bits, visit) {
            0 => (shard + 1..self.shards.len())
                .find(|&next| !self.dict(next).is_empty())
                .unwrap_or(0) as u64,
            inner => inner << bits | shard as u64,
        }
    }

    /// Any entry, each as likely as the others.
    pub fn random(&self, rng: &mut Rng) -> Option<&Entry> {
        let mut pick = rng.random_range(0..self.len.max(1));
        for Shard { dict, .. } in &self.shards {
            match pick.checked_sub(dict.len()) {
                Some(rest) => pick = rest,
                None => return dict.random(rng),
            }
        }
        None
    }

    #[inline]
    pub(super) fn home(&self, key: &[u8]) -> Home {
        Home {
            shard: if self.shards.len() == 1 { 0 } else { hash_slot(key) },
            hash: KeyHash::of(key),
        }
    }

    #[inline]
    pub(super) fn dict(&self, shard: usize) -> &Dict<Entry> {
        &self.shards[shard].dict
    }

    #[inline]
    pub(super) fn find(&self, home: Home, key: &[u8]) -> Option<(Place, &Entry)> {
        self.dict(home.shard).find(home.hash, key)
    }

    #[inline]
    pub(super) fn at(&self, home: Home, place: Place) -> &Entry {
        self.dict(home.shard).at(place)
    }

    /// The caller reports a changed deadline to [`Self::recount`] and [`Self::schedule`].
    #[inline]
    pub(super) fn at_mut(&mut self, home: Home, place: Place) -> &mut Entry {
        self.shards[home.shard].dict.at_mut(place)
    }

    /// The caller reports the entry's deadline to [`Self::schedule`].
    #[inline]
    pub(super) fn insert_new(&mut self, home: Home, entry: Entry) -> Place {
        self.recount(None, entry.deadline());
        self.recount_hashes(false, has_field_deadlines(&entry));
        (self.len, self.untidy) = (self.len + 1, self.shards.len());
        self.shards[home.shard].dict.insert_new(home.hash, entry)
    }

    pub(super) fn remove_at(&mut self, home: Home, place: Place) -> Entry {
        let entry = self.shards[home.shard].dict.remove_at(place);
        self.recount(entry.deadline(), None);
        self.recount_hashes(has_field_deadlines(&entry), false);
        (self.len, self.untidy) = (self.len - 1, self.shards.len());
        entry
    }

    #[inline]
    pub(super) fn recount(&mut self, old: Option<Millis>, new: Option<Millis>) {
        if old != new {
            self.volatile = self.volatile + usize::from(new.is_some()) - usize::from(old.is_some());
            self.deadline_sum += i128::from(new.unwrap_or(0)) - i128::from(old.unwrap_or(0));
        }
    }

    /// Notes whether a value had fields with deadlines, and whether it has now.
    #[inline]
    pub(super) fn recount_hashes(&mut self, before: bool, after: bool) {
        self.volatile_hashes = self.volatile_hashes + usize::from(after) - usize::from(before);
    }

    #[inline]
    pub(super) fn schedule(&mut self, home: Home, due: Millis) {
        self.shards[home.shard].schedule(home.hash, due);
        self.due.lower(home.shard, due);
    }

    pub(super) fn tidy(&mut self) -> bool {
        while self.untidy > 0 {
            if self.shards[self.tidy_cursor].tidy() {
                return true;
            }
            self.tidy_cursor = (self.tidy_cursor + 1) % self.shards.len();
            self.untidy -= 1;
        }
        false
    }
}

#[inline]
pub(super) fn has_field_deadlines(entry: &Entry) -> bool {
    Hash::view(entry).is_some_and(Hash::has_deadlines)
}
