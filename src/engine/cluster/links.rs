//! The connections of the cluster bus.

use std::net::SocketAddr;

use bytes::Bytes;
use tracing::{trace, warn};

use super::Cluster;
use crate::client::{ClientId, Endpoints, Owner, State};
use crate::cluster::{LinkId, STRANGER_BUFFER, packet};
use crate::engine::{Core, Target};

/// A link that a peer has opened carries only our pongs; this many mean that it reads none.
const INBOUND_OUTPUT_LIMIT: usize = 16 << 20;

impl Cluster {
    pub fn link_count(&self) -> usize {
        self.links.clients().len()
    }

    /// Heap bytes of the bus's links, counting a packet for several of them in full.
    pub fn links_memory(&self, core: &Core) -> usize {
        let clients = self.links.clients().map(|id| &core.clients[id]);
        clients.map(|client| client.input.capacity() + client.output.len()).sum()
    }

    /// A node that `is_absent` accepts no link.
    pub fn link_opened(&mut self, core: &mut Core, id: ClientId, is_absent: bool) {
        if let Some(link) = self.links.link_of(id) {
            return self.state.link_connected(link);
        }
        let client = &core.clients[id];
        match client.profile.endpoints {
            Endpoints::Tcp { peer, local, .. } if !is_absent && !client.is(State::CLOSING) => {
                let ip = |address: SocketAddr| address.ip().to_canonical().to_string();
                self.links.insert(self.state.link_accepted(ip(peer), ip(local)), id);
            }
            _ => core.clients.close(id),
        }
    }

    /// Takes the packet that `input` starts with, and tells its length; 0 if it is unfinished. A
    /// link that is closed takes everything.
    pub fn receive(&mut self, core: &Core, id: ClientId, input: &[u8]) -> usize {
        let Some(link) = self.links.link_of(id) else { return input.len() };
        let peer = || core.clients[id].profile.endpoints.names().0;
        let received = match packet::frame_len(input) {
            Ok(Some(len)) => self.state.receive(link, &input[..len]).map(|()| len),
            Ok(None)
                if input.len() > STRANGER_BUFFER && !self.state.is_from_member(link, input) =>
            {
                warn!(
                    "Closing the cluster bus link with {}: an unknown node's packet is longer than \
                     {STRANGER_BUFFER} bytes.",
                    peer()
                );
                self.state.close(link);
                Ok(input.len())
            }
            Ok(None) => Ok(0),
            Err(fault) => Err(fault),
        };
        received.unwrap_or_else(|fault| {
            warn!("Closing the cluster bus link with {} after a malformed packet: {fault}", peer());
            self.state.close(link);
            input.len()
        })
    }

    pub fn link_closed(&mut self, core: &Core, id: ClientId) {
        if let Some(cause) = &core.clients[id].profile.failure {
            trace!("A cluster bus link has failed: {cause}");
        }
        if let Some(link) = self.links.remove_client(id) {
            self.state.link_closed(link);
        }
    }

    pub(super) fn dial(&mut self, core: &mut Core, link: LinkId, host: String, port: u16) {
        let id = core.dial(Owner::Cluster, Target { host, port, tls: core.config.tls.cluster });
        self.links.insert(link, id);
    }

    pub(super) fn send(&self, core: &mut Core, link: LinkId, bytes: &Bytes) {
        if let Some(id) = self.links.client_of(&link) {
            core.clients[id].output.share(bytes);
            core.clients.queue_flush(id);
        }
    }

    /// What the link has yet to send is dropped.
    pub(super) fn close_link(&mut self, core: &mut Core, link: LinkId) {
        if let Some(id) = self.links.remove_link(&link) {
            core.clients.close(id);
        }
    }

    pub(super) fn close_all_links(&mut self, core: &mut Core) {
        for link in self.state.links().map(|(link, _)| link).collect::<Vec<_>>() {
            self.state.link_closed(link);
            self.close_link(core, link);
        }
    }

    pub(super) fn close_overflowing_links(&mut self, core: &Core) {
        let limit = Some(core.config.cluster.link_sendbuf_limit).filter(|&limit| limit > 0);
        let mut overflowing = Vec::new();
        for (link, details) in self.state.links() {
            let Some(client) = self.links.client_of(&link).map(|id| &core.clients[id]) else {
                continue;
            };
            let limit = match details.node {
                Some(_) => limit.or(details.is_inbound.then_some(INBOUND_OUTPUT_LIMIT)),
                None => Some(STRANGER_BUFFER),
            };
            if limit.is_some_and(|limit| client.output.len() > limit) {
                let (peer, _) = client.profile.endpoints.names();
                let unsent = client.output.len();
                warn!(
                    "Freeing the cluster link with {peer}: its {unsent} unsent bytes exceed the limit."
                );
                overflowing.push(link);
            }
        }
        self.overflowed_links += overflowing.len() as u64;
        for link in overflowing {
            self.state.close(link);
        }
    }
}
