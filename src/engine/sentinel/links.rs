//! A Sentinel's connections to servers and peers.

use std::io;
use std::net::SocketAddr;

use tracing::warn;

use crate::client::{ClientId, Endpoints, Owner};
use crate::engine::{Engine, Target};
use crate::resp::Argv;
use crate::sentinel::LinkId;
use crate::sys::service::describe;

/// Questions are few and short, so a node that leaves this much unread answers without reading.
const MAX_UNSENT: usize = 1 << 20;

impl Engine {
    pub(in crate::engine) fn sentinel_link_opened(&mut self, id: ClientId) {
        if let Some(link) = self.sentinel.links.link_of(id)
            && let Endpoints::Tcp { local, .. } = self.clients[id].profile.endpoints
        {
            self.drive_sentinel(|machine| machine.link_connected(&link, local.ip()));
        }
    }

    pub(in crate::engine) fn sentinel_link_input(&mut self, id: ClientId, input: &[u8]) -> usize {
        let Some(link) = self.sentinel.links.link_of(id) else { return input.len() };
        let consumed = self.drive_sentinel(|machine| machine.receive(&link, input));
        consumed.unwrap_or_else(|fault| {
            let (peer, _) = self.clients[id].profile.endpoints.names();
            warn!("Closing the link to {peer}: {fault}");
            self.clients.fail(id, io::Error::other(fault));
            input.len()
        })
    }

    pub(in crate::engine) fn sentinel_link_closed(&mut self, id: ClientId) {
        let Some(link) = self.sentinel.links.remove_client(id) else { return };
        let cause = self.clients[id].profile.failure.as_ref().map_or("closed".into(), describe);
        self.drive_sentinel(|machine| machine.link_closed(&link, &cause));
    }

    pub(super) fn dial_for_sentinel(&mut self, link: LinkId, to: SocketAddr) {
        let (host, tls) = (to.ip().to_string(), self.config.tls.replication);
        let id = self.dial(Owner::Sentinel, Target { host, port: to.port(), tls });
        self.sentinel.links.insert(link, id);
    }

    pub(super) fn send_for_sentinel(&mut self, link: &LinkId, words: &Argv) {
        if let Some(id) = self.sentinel.links.client_of(link) {
            let mut request = Vec::new();
            words.words().encode(&mut request);
            if self.clients[id].output.len() > MAX_UNSENT {
                return self.clients.fail(id, io::Error::other("it reads no requests"));
            }
            self.send(id, &request);
        }
    }

    pub(super) fn close_for_sentinel(&mut self, link: &LinkId) {
        if let Some(id) = self.sentinel.links.remove_link(link) {
            self.clients.close(id);
        }
    }
}
