//! A Sentinel's connections to servers and peers.

use std::io;
use std::net::SocketAddr;

use tracing::warn;

use super::Sentinel;
use crate::client::{ClientId, Endpoints, Owner};
use crate::engine::{Core, Target};
use crate::resp::Argv;
use crate::sentinel::LinkId;
use crate::sys::service::describe;

/// Questions are few and short, so a node that leaves this much unread answers without reading.
const MAX_UNSENT: usize = 1 << 20;

impl Sentinel {
    pub fn link_opened(&mut self, core: &Core, id: ClientId) {
        if let Some(link) = self.links.link_of(id)
            && let Endpoints::Tcp { local, .. } = core.clients[id].profile.endpoints
        {
            self.state_now(core).link_connected(&link, local.ip());
        }
    }

    /// Tells how much of `input` it has taken.
    pub fn link_input(&mut self, core: &mut Core, id: ClientId, input: &[u8]) -> usize {
        let Some(link) = self.links.link_of(id) else { return input.len() };
        self.state_now(core).receive(&link, input).unwrap_or_else(|fault| {
            let (peer, _) = core.clients[id].profile.endpoints.names();
            warn!("Closing the link to {peer}: {fault}");
            core.clients.fail(id, io::Error::other(fault));
            input.len()
        })
    }

    pub fn link_closed(&mut self, core: &Core, id: ClientId) {
        let Some(link) = self.links.remove_client(id) else { return };
        let cause = core.clients[id].profile.failure.as_ref().map_or("closed".into(), describe);
        self.state_now(core).link_closed(&link, &cause);
    }

    pub(super) fn dial(&mut self, core: &mut Core, link: LinkId, to: SocketAddr) {
        let tls = core.config.tls.replication;
        let id =
            core.dial(Owner::Sentinel, Target { host: to.ip().to_string(), port: to.port(), tls });
        self.links.insert(link, id);
    }

    pub(super) fn send(&self, core: &mut Core, link: &LinkId, words: &Argv) {
        let Some(id) = self.links.client_of(link) else { return };
        if core.clients[id].output.len() > MAX_UNSENT {
            return core.clients.fail(id, io::Error::other("it reads no requests"));
        }
        let mut request = Vec::new();
        words.words().encode(&mut request);
        core.send(id, &request);
    }

    pub(super) fn close_link(&mut self, core: &mut Core, link: &LinkId) {
        if let Some(id) = self.links.remove_link(link) {
            core.clients.close(id);
        }
    }
}
