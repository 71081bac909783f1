//! The tracking table: which trackers have read which keys.

use std::collections::BTreeSet;
use std::mem;

use super::TrackerId;
use crate::collections::Rng;
use crate::collections::map::Map;
use crate::resp::Argv;

/// The readers of one key. Most keys have one, which needs no allocation.
pub(super) enum Readers {
    One(TrackerId),
    #[expect(clippy::box_collection, reason = "it keeps every key's entry at three words")]
    Many(Box<BTreeSet<TrackerId>>),
}

const _: () = assert!(size_of::<Readers>() == 16);

impl Readers {
    /// Tells whether the reader is new.
    fn insert(&mut self, reader: TrackerId) -> bool {
        match self {
            Self::One(only) if *only == reader => false,
            Self::One(only) => {
                *self = Self::Many(Box::new([*only, reader].into()));
                true
            }
            Self::Many(readers) => readers.insert(reader),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = TrackerId> {
        let (one, many) = match self {
            Self::One(only) => (Some(only), None),
            Self::Many(readers) => (None, Some(readers.iter())),
        };
        one.into_iter().chain(many.into_iter().flatten()).copied()
    }
}

#[derive(Default)]
pub(super) struct ReadKeys {
    by_key: Map<Readers>,
    /// The number of pairs of a key and a reader.
    items: usize,
    /// The sum of the keys' lengths.
    key_bytes: usize,
}

impl ReadKeys {
    #[inline]
    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    pub fn items(&self) -> usize {
        self.items
    }

    pub fn key_bytes(&self) -> usize {
        self.key_bytes
    }

    /// Tells whether the pair is new.
    pub fn insert(&mut self, key: &[u8], reader: TrackerId) -> bool {
        let keys_before = self.len();
        let is_new_reader =
            self.by_key.get_or_insert_with(key, || Readers::One(reader)).insert(reader);
        let is_new_key = self.len() > keys_before;
        if is_new_key {
            self.key_bytes += key.len();
        }
        let is_new = is_new_key || is_new_reader;
        self.items += usize::from(is_new);
        is_new
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Readers> {
        let readers = self.by_key.remove(key)?;
        self.items -= readers.iter().count();
        self.key_bytes -= key.len();
        Some(readers)
    }

    pub fn random_key(&self, rng: &mut Rng) -> Option<Box<[u8]>> {
        self.by_key.random_key(rng).map(Box::from)
    }

    /// Drops the readers for which `has_left` holds from the keys at a scan's cursor, and returns the next.
    pub fn sweep(&mut self, cursor: u64, has_left: impl Fn(TrackerId) -> bool) -> u64 {
        let mut stale = Argv::default();
        let next = self.by_key.scan(cursor, |key, readers| {
            if readers.iter().any(&has_left) {
                stale.push(key);
            }
        });
        for key in stale.words().iter() {
            let readers = self.remove(key).expect("the scan has just found it");
            for reader in readers.iter().filter(|&reader| !has_left(reader)) {
                self.insert(key, reader);
            }
        }
        next
    }

    /// Forgets every key, and returns their memory for the caller to free.
    pub fn take(&mut self) -> impl Send + use<> {
        mem::take(self).by_key
    }
}
