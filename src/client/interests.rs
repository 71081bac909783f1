//! Which clients care about which names: channels they follow, keys they watch.

use std::collections::BTreeMap;

use super::ClientId;
use crate::collections::map::Map;

type Name = Box<[u8]>;

/// About what one interest costs in the tables, apart from its name.
const INTEREST_OVERHEAD: usize = 64;

/// One client's names, each with its ticket.
#[derive(Default)]
struct Held {
    names: BTreeMap<Name, u64>,
    footprint: usize,
}

/// A many-to-many relation that lists a name's clients in the order they came.
#[derive(Default)]
pub struct Interests {
    by_name: Map<BTreeMap<u64, ClientId>>,
    by_client: BTreeMap<ClientId, Held>,
    last_ticket: u64,
}

impl Interests {
    /// Tells whether the interest is new.
    pub fn add(&mut self, client: ClientId, name: &[u8]) -> bool {
        let Held { names, footprint } = self.by_client.entry(client).or_default();
        if names.contains_key(name) {
            return false;
        }
        self.last_ticket += 1;
        *footprint += name.len() + INTEREST_OVERHEAD;
        names.insert(name.into(), self.last_ticket);
        self.by_name.get_or_insert_with(name, BTreeMap::new).insert(self.last_ticket, client);
        true
    }

    pub fn remove(&mut self, client: ClientId, name: &[u8]) {
        let Some(Held { names, footprint }) = self.by_client.get_mut(&client) else { return };
        let Some(ticket) = names.remove(name) else { return };
        *footprint -= name.len() + INTEREST_OVERHEAD;
        if names.is_empty() {
            self.by_client.remove(&client);
        }
        self.remove_ticket(name, ticket);
    }

    pub fn remove_client(&mut self, client: ClientId) {
        let Some(held) = self.by_client.remove(&client) else { return };
        for (name, ticket) in held.names {
            self.remove_ticket(&name, ticket);
        }
    }

    fn remove_ticket(&mut self, name: &[u8], ticket: u64) {
        let clients = self.by_name.get_mut(name).expect("both sides list every interest");
        clients.remove(&ticket);
        if clients.is_empty() {
            self.by_name.remove(name);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn name_count(&self) -> usize {
        self.by_name.len()
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.by_name.keys()
    }

    /// A client's names, oldest first.
    pub fn names_of(&self, client: ClientId) -> Vec<Name> {
        let mut names: Vec<_> =
            self.by_client.get(&client).into_iter().flat_map(|held| &held.names).collect();
        names.sort_unstable_by_key(|(_, ticket)| **ticket);
        names.into_iter().map(|(name, _)| name.clone()).collect()
    }

    pub fn count_of(&self, client: ClientId) -> usize {
        self.by_client.get(&client).map_or(0, |held| held.names.len())
    }

    /// Heap bytes held for a client, counting shared names in full.
    pub fn footprint_of(&self, client: ClientId) -> usize {
        self.by_client.get(&client).map_or(0, |held| held.footprint)
    }

    pub fn clients(&self, name: &[u8]) -> impl Iterator<Item = ClientId> + use<'_> {
        self.by_name.get(name).into_iter().flat_map(BTreeMap::values).copied()
    }

    pub fn client_count(&self, name: &[u8]) -> usize {
        self.by_name.get(name).map_or(0, BTreeMap::len)
    }
}

/// [`Interests`] in keys, by database.
#[derive(Default)]
pub struct KeyInterests(BTreeMap<usize, Interests>);

impl KeyInterests {
    pub fn add(&mut self, client: ClientId, db: usize, key: &[u8]) -> bool {
        self.0.entry(db).or_default().add(client, key)
    }

    pub fn remove_client(&mut self, client: ClientId) {
        self.0.retain(|_, interests| {
            interests.remove_client(client);
            !interests.is_empty()
        });
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, db: usize) -> Option<&Interests> {
        self.0.get(&db)
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Interests)> {
        self.0.iter().map(|(&db, interests)| (db, interests))
    }

    pub fn count_of(&self, client: ClientId) -> usize {
        self.0.values().map(|interests| interests.count_of(client)).sum()
    }

    pub fn footprint_of(&self, client: ClientId) -> usize {
        self.0.values().map(|interests| interests.footprint_of(client)).sum()
    }

    /// The number of distinct keys.
    pub fn key_count(&self) -> usize {
        self.0.values().map(|interests| interests.name_count()).sum()
    }
}
