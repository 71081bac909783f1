//! Client-side caching: who may have a copy of which key, and so must be told when it changes.
//!
//! By default the server remembers the keys that each client has read, and tells it once. A client
//! that asks for broadcasts instead hears of every key under its prefixes, once per turn.

mod broadcasts;
mod overlap;
mod readers;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use slotmap::SlotMap;

use self::broadcasts::Broadcasts;
pub use self::overlap::Overlap;
use self::readers::ReadKeys;
use crate::client::ClientId;
use crate::collections::Rng;

/// The table holds this many bytes of keys for each key that it may hold, and never fewer than
/// [`LEAST_KEY_BYTES`]. Otherwise a client could fill the memory by reading long names.
const BYTES_PER_KEY: usize = 256;
const LEAST_KEY_BYTES: usize = 16 << 20;

/// The keys that one turn evicts from an overfull table, in addition to as many as it has added.
const SHED_PER_TURN: usize = 1000;

/// The table is swept once one in this many items belongs to a tracker that has left.
const STALE_SHARE: usize = 8;

slotmap::new_key_type! {
    /// Identifies one period of tracking. A client that turns tracking off and on again gets a new
    /// id.
    struct TrackerId;
}

type Name = Box<[u8]>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Reads,
    /// Only reads that follow `CLIENT CACHING YES`.
    OptIn,
    /// All reads but those that follow `CLIENT CACHING NO`.
    OptOut,
    Broadcast,
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub mode: Mode,
    /// The number of the client that gets the messages instead.
    pub redirect: Option<u64>,
    pub is_redirect_broken: bool,
    /// `NOLOOP`: the client gets no invalidations for its own writes.
    pub no_loop: bool,
    pub prefixes: BTreeSet<Name>,
}

struct Tracker {
    client: ClientId,
    settings: Settings,
    /// The keys in the table that it has read.
    items: usize,
}

#[derive(Default)]
pub struct TrackingTable {
    trackers: SlotMap<TrackerId, Tracker>,
    by_client: BTreeMap<ClientId, TrackerId>,
    read: ReadKeys,
    /// Items that have been added since the table was last brought within its limit.
    added: usize,
    /// Items of the trackers that have left since the last sweep began.
    stale: usize,
    /// The cursor of the sweep under way.
    sweep: Option<u64>,
    broadcasts: Broadcasts,
}

impl TrackingTable {
    /// Whether any client is tracking, or the table still holds keys.
    #[inline]
    pub fn is_active(&self) -> bool {
        !self.by_client.is_empty() || self.read.len() > 0
    }

    pub fn settings(&self, client: ClientId) -> Option<&Settings> {
        Some(&self.trackers[*self.by_client.get(&client)?].settings)
    }

    pub fn settings_mut(&mut self, client: ClientId) -> Option<&mut Settings> {
        Some(&mut self.trackers[*self.by_client.get(&client)?].settings)
    }

    pub fn clients(&self) -> Vec<ClientId> {
        self.by_client.keys().copied().collect()
    }

    /// Starts tracking or changes its settings. Prefixes add to those that the client has.
    pub fn enable(&mut self, client: ClientId, mut settings: Settings) {
        for prefix in &settings.prefixes {
            self.broadcasts.follow(client, prefix);
        }
        if let Some(current) = self.settings_mut(client) {
            settings.prefixes.append(&mut current.prefixes);
            *current = settings;
        } else {
            let id = self.trackers.insert(Tracker { client, settings, items: 0 });
            self.by_client.insert(client, id);
        }
    }

    /// The keys that the client has read stay in the table until [`Self::sweep_some`] gets to them.
    pub fn disable(&mut self, client: ClientId) {
        let Some(id) = self.by_client.remove(&client) else { return };
        let tracker = self.trackers.remove(id).expect("both tables list every tracker");
        self.stale += tracker.items;
        for prefix in &tracker.settings.prefixes {
            self.broadcasts.unfollow(client, prefix);
        }
    }

    pub fn remember(&mut self, client: ClientId, key: &[u8]) {
        if let Some(&id) = self.by_client.get(&client)
            && self.read.insert(key, id)
        {
            self.trackers[id].items += 1;
            self.added += 1;
        }
    }

    /// Notes a change by `writer`, and returns the readers to tell at once.
    pub fn changed(&mut self, key: &[u8], writer: Option<ClientId>) -> Vec<ClientId> {
        self.broadcasts.note_change(key, writer);
        self.forget(key, writer)
    }

    /// Evicts some keys if there are more than `limit`, and returns each with the readers to
    /// invalidate. A limit of 0 means no limit.
    pub fn shed(&mut self, limit: usize, rng: &mut Rng) -> Vec<(Name, Vec<ClientId>)> {
        let most = SHED_PER_TURN + mem::take(&mut self.added);
        let byte_limit = limit.saturating_mul(BYTES_PER_KEY).max(LEAST_KEY_BYTES);
        let mut shed = Vec::new();
        while limit > 0
            && shed.len() < most
            && (self.read.len() > limit || self.read.key_bytes() > byte_limit)
            && let Some(key) = self.read.random_key(rng)
        {
            let readers = self.forget(&key, None);
            shed.push((key, readers));
        }
        shed
    }

    /// Takes a key out of the table, and returns the readers that are to be told.
    fn forget(&mut self, key: &[u8], writer: Option<ClientId>) -> Vec<ClientId> {
        let Some(readers) = self.read.remove(key) else { return Vec::new() };
        let mut told = Vec::new();
        for id in readers.iter() {
            let Some(tracker) = self.trackers.get_mut(id) else { continue };
            tracker.items -= 1;
            if !(tracker.settings.no_loop && writer == Some(tracker.client)) {
                told.push(tracker.client);
            }
        }
        told
    }

    /// Forgets every key, and returns their memory for the caller to free.
    pub fn forget_all(&mut self) -> impl Send + use<> {
        for tracker in self.trackers.values_mut() {
            tracker.items = 0;
        }
        self.stale = 0;
        self.sweep = None;
        self.read.take()
    }

    /// Drops a few items of trackers that have left. Tells whether there was any sweeping to do.
    pub fn sweep_some(&mut self) -> bool {
        if self.sweep.is_none() && self.stale * STALE_SHARE > self.read.items() {
            self.stale = 0;
            self.sweep = Some(0);
        }
        let Some(cursor) = self.sweep else { return false };
        let next = self.read.sweep(cursor, |id| !self.trackers.contains_key(id));
        self.sweep = (next != 0).then_some(next);
        true
    }

    /// The broadcasts that are due: a client, and the keys changed under one of its prefixes.
    pub fn take_broadcasts(&mut self) -> Vec<(ClientId, Vec<Name>)> {
        let mut due = Vec::new();
        for (prefix, changed) in self.broadcasts.take_changes() {
            for client in self.broadcasts.followers(&prefix) {
                let no_loop = self.settings(client).is_some_and(|settings| settings.no_loop);
                let keys: Vec<_> = changed
                    .iter()
                    .filter(|(_, writer)| !no_loop || **writer != Some(client))
                    .map(|(key, _)| key.clone())
                    .collect();
                if !keys.is_empty() {
                    due.push((client, keys));
                }
            }
        }
        due
    }

    pub fn key_count(&self) -> usize {
        self.read.len()
    }

    pub fn item_count(&self) -> usize {
        self.read.items()
    }

    pub fn prefix_count(&self) -> usize {
        self.broadcasts.prefix_count()
    }
}
