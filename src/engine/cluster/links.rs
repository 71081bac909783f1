//! The connections of the cluster bus.

use std::net::SocketAddr;

use bytes::Bytes;
use tracing::{trace, warn};

use crate::client::{ClientId, Endpoints, Owner, State};
use crate::cluster::{ClusterState, LinkId, STRANGER_BUFFER, packet};
use crate::engine::{Engine, Target};

/// A link that a peer has opened carries only our pongs; this many mean that it reads none.
const INBOUND_OUTPUT_LIMIT: usize = 16 << 20;

impl Engine {
    pub(in crate::engine) fn cluster_connections(&self) -> usize {
        self.cluster.as_ref().map_or(0, |member| member.links.clients().len())
    }

    /// Heap bytes of the bus's links, counting a packet for several of them in full.
    pub(in crate::engine) fn cluster_links_memory(&self) -> usize {
        let ids = self.cluster.iter().flat_map(|member| member.links.clients());
        ids.map(|id| self.clients[id].input.capacity() + self.clients[id].output.len()).sum()
    }

    pub(in crate::engine) fn cluster_link_opened(&mut self, id: ClientId) {
        if let Some(link) = self.member().links.link_of(id) {
            self.drive_cluster(|machine| machine.link_connected(link));
            return;
        }
        // A master that is loading stays silent, so that a replica takes over meanwhile.
        let is_absent = self.is_loading() && !self.is_replica();
        let client = &self.clients[id];
        match client.profile.endpoints {
            Endpoints::Tcp { peer, local, .. } if !is_absent && !client.is(State::CLOSING) => {
                let ip = |address: SocketAddr| address.ip().to_canonical().to_string();
                let accept =
                    |machine: &mut ClusterState| machine.link_accepted(ip(peer), ip(local));
                if let Some(link) = self.drive_cluster(accept) {
                    self.member().links.insert(link, id);
                }
            }
            _ => self.clients.close(id),
        }
    }

    pub(in crate::engine) fn cluster_link_input(&mut self, id: ClientId, input: &[u8]) -> usize {
        let mut rest = input;
        while let Some(link) = self.member().links.link_of(id) {
            let received = match packet::frame_len(rest) {
                Ok(None) => {
                    self.limit_unfinished_packet(id, link, rest);
                    return input.len() - rest.len();
                }
                Ok(Some(len)) => {
                    let frame = rest.split_off(..len).unwrap_or_default();
                    self.drive_cluster(|machine| machine.receive(link, frame))
                }
                Err(fault) => Some(Err(fault)),
            };
            if let Some(Err(fault)) = received {
                let (peer, _) = self.clients[id].profile.endpoints.names();
                warn!("Closing the cluster bus link with {peer} after a malformed packet: {fault}");
                self.drive_cluster(|machine| machine.close(link));
            }
        }
        input.len()
    }

    fn limit_unfinished_packet(&mut self, id: ClientId, link: LinkId, start: &[u8]) {
        if start.len() > STRANGER_BUFFER
            && self.drive_cluster(|machine| machine.is_from_member(link, start)) == Some(false)
        {
            let (peer, _) = self.clients[id].profile.endpoints.names();
            warn!(
                "Closing the cluster bus link with {peer}: an unknown node's packet is longer than \
                 {STRANGER_BUFFER} bytes."
            );
            self.drive_cluster(|machine| machine.close(link));
        }
    }

    pub(in crate::engine) fn cluster_link_closed(&mut self, id: ClientId) {
        if let Some(cause) = &self.clients[id].profile.failure {
            trace!("A cluster bus link has failed: {cause}");
        }
        let member = self.member();
        if let Some(link) = member.links.remove_client(id) {
            member.machine.link_closed(link);
        }
    }

    pub(super) fn dial_node(&mut self, link: LinkId, host: String, port: u16) {
        let id = self.dial(Owner::Cluster, Target { host, port, tls: self.config.tls.cluster });
        self.member().links.insert(link, id);
    }

    pub(super) fn send_to_node(&mut self, link: LinkId, bytes: &Bytes) {
        if let Some(id) = self.member().links.client_of(&link) {
            self.clients[id].output.share(bytes);
            self.clients.queue_flush(id);
        }
    }

    /// What the link has yet to send is dropped.
    pub(super) fn close_node_link(&mut self, link: LinkId) {
        if let Some(id) = self.member().links.remove_link(&link) {
            self.clients.close(id);
        }
    }

    pub(super) fn close_node_links(&mut self) {
        let links: Vec<_> = self.member().machine.links().map(|(link, _)| link).collect();
        for link in links {
            self.member().machine.link_closed(link);
            self.close_node_link(link);
        }
    }

    pub(super) fn close_overflowing_links(&mut self) {
        let Some(member) = &mut self.cluster else { return };
        let limit = Some(self.config.cluster.link_sendbuf_limit).filter(|&limit| limit > 0);
        let mut overflowing = Vec::new();
        for (link, details) in member.machine.links() {
            let Some(client) = member.links.client_of(&link).map(|id| &self.clients[id]) else {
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
        member.overflowed_links += overflowing.len() as u64;
        overflowing.into_iter().for_each(|link| member.machine.close(link));
    }
}
