//! The prefixes that clients follow, and the keys that have changed under them this turn.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use super::Name;
use crate::client::ClientId;

/// Changed keys, each with its writer if it had only one.
pub type ChangedKeys = BTreeMap<Name, Option<ClientId>>;

#[derive(Default)]
pub struct Broadcasts {
    followers: BTreeMap<Name, BTreeSet<ClientId>>,
    /// How many prefixes have each length. A write looks up only these starts of its key.
    lengths: BTreeMap<usize, usize>,
    changed: BTreeMap<Name, ChangedKeys>,
}

impl Broadcasts {
    pub fn prefix_count(&self) -> usize {
        self.followers.len()
    }

    pub fn followers(&self, prefix: &[u8]) -> impl Iterator<Item = ClientId> {
        self.followers.get(prefix).into_iter().flatten().copied()
    }

    pub fn follow(&mut self, client: ClientId, prefix: &[u8]) {
        let followers = self.followers.entry(prefix.into()).or_default();
        if followers.is_empty() {
            *self.lengths.entry(prefix.len()).or_default() += 1;
        }
        followers.insert(client);
    }

    pub fn unfollow(&mut self, client: ClientId, prefix: &[u8]) {
        let Some(followers) = self.followers.get_mut(prefix) else { return };
        followers.remove(&client);
        if !followers.is_empty() {
            return;
        }
        self.followers.remove(prefix);
        self.changed.remove(prefix);
        let count = self.lengths.get_mut(&prefix.len()).expect("every prefix is counted");
        *count -= 1;
        if *count == 0 {
            self.lengths.remove(&prefix.len());
        }
    }

    pub fn note_change(&mut self, key: &[u8], writer: Option<ClientId>) {
        for prefix in self.lengths.range(..=key.len()).map(|(&len, _)| &key[..len]) {
            if self.followers.contains_key(prefix) {
                let keys = self.changed.entry(prefix.into()).or_default();
                let sole_writer = keys.entry(key.into()).or_insert(writer);
                if *sole_writer != writer {
                    *sole_writer = None;
                }
            }
        }
    }

    /// What has changed under each prefix since the last call.
    pub fn take_changes(&mut self) -> BTreeMap<Name, ChangedKeys> {
        mem::take(&mut self.changed)
    }
}
