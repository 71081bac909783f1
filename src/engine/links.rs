//! Connections to and from other servers, whose bytes are a subsystem's own protocol.
//!
//! A link is a client that is never listed and never runs commands. Bytes may be sent on it as soon
//! as it is dialled. Its owner hears once that it has closed, however that came about.

use std::collections::BTreeMap;
use std::mem;

use super::{Engine, EventLoop};
use crate::client::{ClientId, Endpoints, Owner, Role, State};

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

impl Engine {
    /// Has the reactor open a link. It never times out by itself: that is for the owner to decide.
    pub(super) fn dial(&mut self, owner: Owner, target: Target) -> ClientId {
        let id = self.clients.add(Role::Link(owner), Endpoints::None, -1, self.keyspace.now);
        self.dials.push((id, target));
        id
    }

    pub(super) fn has_dials(&self) -> bool {
        !self.dials.is_empty()
    }

    pub fn take_dials(&mut self) -> Vec<(ClientId, Target)> {
        mem::take(&mut self.dials)
    }

    /// Queues bytes on a link, unless it is gone.
    pub(super) fn send(&mut self, id: ClientId, bytes: &[u8]) {
        if let Some(client) = self.clients.get_mut(id) {
            client.reply().raw(bytes);
            self.clients.queue_flush(id);
        }
    }

    /// A dialled link has connected, or a listener for links has accepted one.
    pub fn link_opened(&mut self, id: ClientId, endpoints: Endpoints, descriptor: i32) {
        let client = &mut self.clients[id];
        (client.profile.endpoints, client.profile.descriptor) = (endpoints, descriptor);
        if let Role::Link(owner) = client.role {
            match owner {
                Owner::Metrics => self.probe_opened(id),
                Owner::Replication => self.master_link_opened(id),
                Owner::Cluster => self.cluster_link_opened(id),
                Owner::Sentinel => self.sentinel_link_opened(id),
            }
        }
    }

    /// Hands the owner all input that it has not consumed yet, and returns how much it takes now.
    pub(super) fn link_input(
        &mut self,
        _host: &mut dyn EventLoop,
        id: ClientId,
        owner: Owner,
        input: &[u8],
    ) -> usize {
        self.clients[id].state |= State::RUNNING;
        self.refresh_clock();
        let consumed = match owner {
            Owner::Metrics => self.probe_input(id, input),
            Owner::Replication => self.master_link_input(id, input),
            Owner::Cluster => self.cluster_link_input(id, input),
            Owner::Sentinel => self.sentinel_link_input(id, input),
        };
        self.clients[id].state -= State::RUNNING;
        self.clients.queue_flush(id);
        consumed
    }

    /// The link still exists during this call; `profile.failure` has the cause, if there was one.
    pub(super) fn link_closed(&mut self, id: ClientId, owner: Owner) {
        match owner {
            Owner::Metrics => self.probe_closed(id),
            Owner::Replication => self.replication_peer_left(id),
            Owner::Cluster => self.cluster_link_closed(id),
            Owner::Sentinel => self.sentinel_link_closed(id),
        }
    }
}
