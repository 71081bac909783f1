//! The connections of the cluster bus.

use std::net::SocketAddr;

use bytes::Bytes;
use tracing::{trace, warn};

use super::Member;
use crate::client::{ClientId, Endpoints, Owner, State};
use crate::cluster::{LinkId, packet};
use crate::engine::{Engine, Target};

/// A link that a peer has opened carries only our pongs; this many mean that it reads none.
const INBOUND_OUTPUT_LIMIT: usize = 16 << 20;

impl Member {
    fn pair(&mut self, link: LinkId, id: ClientId) {
        self.clients.insert(link, id);
        self.links.insert(id, link);
    }
}

impl Engine {
    pub(in crate::engine) fn bus_opened(&mut self, id: ClientId) {
        if let Some(&link) = self.member().links.get(id) {
            self.drive_cluster(|machine| machine.link_connected(link));
            return;
        }
        // A master that is loading stays silent, so that a replica takes over meanwhile.
        let is_absent = self.is_loading() && !self.is_replica();
        let client = &self.clients[id];
        match client.profile.endpoints {
            Endpoints::Tcp { peer, local, .. } if !is_absent && !client.is(State::CLOSING) => {
                let ip = |address: SocketAddr| address.ip().to_canonical().to_string();
                let link = self.drive_cluster(|machine| machine.link_accepted(ip(peer), ip(local)));
                link.into_iter().for_each(|link| self.member().pair(link, id));
            }
            _ => self.clients.close(id),
        }
    }

    pub(in crate::engine) fn bus_input(&mut self, id: ClientId, input: &[u8]) -> usize {
        let mut rest = input;
        while let Some(&link) = self.member().links.get(id) {
            let received = match packet::frame_len(rest) {
                Ok(None) => return input.len() - rest.len(),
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

    pub(in crate::engine) fn bus_closed(&mut self, id: ClientId) {
        if let Some(cause) = &self.clients[id].profile.failure {
            trace!("A cluster bus link has failed: {cause}");
        }
        let member = self.member();
        if let Some(link) = member.links.remove(id) {
            member.clients.remove(link);
            member.machine.link_closed(link);
        }
    }

    pub(super) fn dial_node(&mut self, link: LinkId, host: String, port: u16) {
        let id = self.dial(Owner::Cluster, Target { host, port, tls: self.config.tls.cluster });
        self.member().pair(link, id);
    }

    pub(super) fn send_to_node(&mut self, link: LinkId, bytes: &Bytes) {
        if let Some(&id) = self.member().clients.get(link) {
            self.clients[id].output.share(bytes);
            self.clients.queue_flush(id);
        }
    }

    /// What the link has yet to send is dropped.
    pub(super) fn close_node_link(&mut self, link: LinkId) {
        let member = self.member();
        if let Some(id) = member.clients.remove(link) {
            member.links.remove(id);
            self.clients.close(id);
        }
    }

    pub(super) fn close_node_links(&mut self) {
        for link in self.member().clients.keys().collect::<Vec<_>>() {
            self.member().machine.link_closed(link);
            self.close_node_link(link);
        }
    }

    pub(super) fn close_overflowing_links(&mut self) {
        let Some(member) = &mut self.cluster else { return };
        let limit = Some(self.config.cluster.link_sendbuf_limit).filter(|&limit| limit > 0);
        let mut overflowing = Vec::new();
        for (link, details) in member.machine.links() {
            let Some(client) = member.clients.get(link).map(|&id| &self.clients[id]) else {
                continue;
            };
            let limit = limit.or(details.is_inbound.then_some(INBOUND_OUTPUT_LIMIT));
            if limit.is_some_and(|limit| client.output.len() > limit) {
                let ((peer, _), unsent) = (client.profile.endpoints.names(), client.output.len());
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
