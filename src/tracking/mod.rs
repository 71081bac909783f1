//! Client-side caching: who may have a copy of which key, and so must be told when it changes.
//!
//! By default the server remembers the keys that each client has read, and tells it once. A client
//! that asks for broadcasts instead hears of every key under its prefixes, once per turn.

mod overlap;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::mem;

pub use self::overlap::Overlap;
use crate::client::ClientId;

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
    /// It is not told of its own writes.
    pub no_loop: bool,
    pub prefixes: BTreeSet<Name>,
}

#[derive(Default)]
struct Broadcast {
    clients: BTreeSet<ClientId>,
    /// The keys changed this turn, each with its writer if it had only one.
    changed: BTreeMap<Name, Option<ClientId>>,
}

#[derive(Default)]
pub struct Tracking {
    clients: HashMap<ClientId, Settings>,
    /// A client that has left stays in here until the key changes or is pushed out.
    readers: HashMap<Name, HashSet<ClientId>>,
    /// The sum of the sizes of those sets.
    items: usize,
    prefixes: BTreeMap<Name, Broadcast>,
}

impl Tracking {
    /// Whether there is anybody to tell, or anything to forget.
    #[inline]
    pub fn is_active(&self) -> bool {
        !self.clients.is_empty() || !self.readers.is_empty()
    }

    pub fn settings(&self, client: ClientId) -> Option<&Settings> {
        self.clients.get(&client)
    }

    pub fn settings_mut(&mut self, client: ClientId) -> Option<&mut Settings> {
        self.clients.get_mut(&client)
    }

    pub fn clients(&self) -> Vec<ClientId> {
        self.clients.keys().copied().collect()
    }

    /// Starts tracking or changes its settings. Prefixes add to those that the client has.
    pub fn enable(&mut self, client: ClientId, mut settings: Settings) {
        for prefix in &settings.prefixes {
            self.prefixes.entry(prefix.clone()).or_default().clients.insert(client);
        }
        settings
            .prefixes
            .extend(self.clients.remove(&client).into_iter().flat_map(|old| old.prefixes));
        self.clients.insert(client, settings);
    }

    pub fn disable(&mut self, client: ClientId) {
        for prefix in self.clients.remove(&client).into_iter().flat_map(|old| old.prefixes) {
            if let Some(broadcast) = self.prefixes.get_mut(&prefix)
                && broadcast.clients.remove(&client)
                && broadcast.clients.is_empty()
            {
                self.prefixes.remove(&prefix);
            }
        }
    }

    pub fn remember(&mut self, client: ClientId, key: &[u8]) {
        self.items += usize::from(self.readers.entry(key.into()).or_default().insert(client));
    }

    /// Notes a change by `writer`, and returns the readers to tell at once.
    pub fn changed(&mut self, key: &[u8], writer: Option<ClientId>) -> Vec<ClientId> {
        for (_, broadcast) in self.prefixes.iter_mut().filter(|(prefix, _)| key.starts_with(prefix))
        {
            let sole_writer = broadcast.changed.entry(key.into()).or_insert(writer);
            *sole_writer = sole_writer.filter(|&earlier| Some(earlier) == writer);
        }
        let readers = self.readers.remove(key).unwrap_or_default();
        self.release(readers, writer)
    }

    /// Forgets up to `most` keys beyond `limit`, and returns each with the readers to tell.
    pub fn shed(&mut self, limit: usize, most: usize) -> Vec<(Name, Vec<ClientId>)> {
        let excess = self.readers.len().saturating_sub(limit).min(most);
        let shed: Vec<_> = self.readers.extract_if(|_, _| true).take(excess).collect();
        shed.into_iter().map(|(key, readers)| (key, self.release(readers, None))).collect()
    }

    /// Takes forgotten readers off the count, and returns those that are to be told.
    fn release(&mut self, readers: HashSet<ClientId>, writer: Option<ClientId>) -> Vec<ClientId> {
        self.items -= readers.len();
        let is_told = |reader: &ClientId| {
            self.settings(*reader).is_some_and(|its| {
                its.mode != Mode::Broadcast && !(its.no_loop && writer == Some(*reader))
            })
        };
        readers.into_iter().filter(is_told).collect()
    }

    /// Forgets every key, and returns their memory for the caller to free.
    pub fn forget_all(&mut self) -> impl Send + use<> {
        self.items = 0;
        mem::take(&mut self.readers)
    }

    /// The broadcasts that are due: a client, and the keys changed under one of its prefixes.
    pub fn take_broadcasts(&mut self) -> Vec<(ClientId, Vec<Name>)> {
        let mut due = Vec::new();
        for broadcast in self.prefixes.values_mut() {
            if broadcast.changed.is_empty() {
                continue;
            }
            let changed = mem::take(&mut broadcast.changed);
            for &client in &broadcast.clients {
                let no_loop = self.clients[&client].no_loop;
                let heard =
                    changed.iter().filter(|(_, writer)| !no_loop || **writer != Some(client));
                due.push((client, heard.map(|(key, _)| key.clone()).collect::<Vec<_>>()));
            }
        }
        due.retain(|(_, keys)| !keys.is_empty());
        due
    }

    pub fn key_count(&self) -> usize {
        self.readers.len()
    }

    pub fn item_count(&self) -> usize {
        self.items
    }

    pub fn prefix_count(&self) -> usize {
        self.prefixes.len()
    }
}
