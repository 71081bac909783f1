//! Connections to and from other servers, whose bytes are a subsystem's own protocol.
//!
//! A link is a client that is never listed and never runs commands. Bytes may be sent on it as soon
//! as it is dialled. Its owner hears once that it has closed, however that came about.

use std::collections::BTreeMap;
use std::mem;

use super::Core;
use crate::client::{ClientId, Endpoints, Owner, Role};

/// Where to connect to. The name is resolved off the loop, anew for each link.
#[derive(Clone, Debug)]
pub struct Target {
    pub host: String,
    pub port: u16,
    pub tls: bool,
}

/// Which client carries each link of a state machine that names its links `L`.
pub struct Links<L> {
    clients: BTreeMap<L, ClientId>,
    links: BTreeMap<ClientId, L>,
}

impl<L> Default for Links<L> {
    fn default() -> Self {
        Self { clients: BTreeMap::new(), links: BTreeMap::new() }
    }
}

impl<L: Clone + Ord> Links<L> {
    pub fn insert(&mut self, link: L, id: ClientId) {
        self.clients.insert(link.clone(), id);
        self.links.insert(id, link);
    }

    pub fn client_of(&self, link: &L) -> Option<ClientId> {
        self.clients.get(link).copied()
    }

    pub fn link_of(&self, id: ClientId) -> Option<L> {
        self.links.get(&id).cloned()
    }

    pub fn clients(&self) -> impl ExactSizeIterator<Item = ClientId> {
        self.clients.values().copied()
    }

    pub fn remove_link(&mut self, link: &L) -> Option<ClientId> {
        let id = self.clients.remove(link)?;
        self.links.remove(&id);
        Some(id)
    }

    pub fn remove_client(&mut self, id: ClientId) -> Option<L> {
        let link = self.links.remove(&id)?;
        self.clients.remove(&link);
        Some(link)
    }
}

impl Core {
    /// Has the reactor open a link. It never times out by itself: that is for the owner to decide.
    pub(crate) fn dial(&mut self, owner: Owner, target: Target) -> ClientId {
        let id = self.clients.add(Role::Link(owner), Endpoints::None, -1, self.now());
        self.dials.push((id, target));
        id
    }

    pub(crate) fn has_dials(&self) -> bool {
        !self.dials.is_empty()
    }

    pub fn take_dials(&mut self) -> Vec<(ClientId, Target)> {
        mem::take(&mut self.dials)
    }

    /// Queues bytes on a link, unless it is gone.
    pub(crate) fn send(&mut self, id: ClientId, bytes: &[u8]) {
        if let Some(client) = self.clients.get_mut(id) {
            client.reply().raw(bytes);
            self.clients.queue_flush(id);
        }
    }
}
