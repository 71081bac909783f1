//! Ties replication, which knows only an address, to the master that the view names.

use super::packet::kind;
use super::{Action, ClusterState, DataAction, Flags, Node};
use crate::sys::clock::Millis;

/// Who has offered a snapshot from the master's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    Master,
    /// The master has not spoken on the bus since.
    Unconfirmed,
    /// Another node answers there.
    Stranger,
}

impl ClusterState {
    /// Makes replication follow the view.
    pub(super) fn review_upstream(&mut self) {
        let wanted = match self.view.myself().master.map(|master| &self.view[master]) {
            Some(master) if master.is(Flags::NO_ADDRESS) => return,
            Some(Node { address, .. }) => {
                Some((address.ip.clone(), address.port(self.settings.is_replication_tls)))
            }
            None => None,
        };
        if wanted != self.upstream {
            self.upstream.clone_from(&wanted);
            let action = wanted.map(|(host, port)| DataAction::Follow { host, port });
            let promotion =
                self.won_term.take().map_or(DataAction::BecomeMaster, DataAction::Succeed);
            self.actions.push(Action::Data(action.unwrap_or(promotion)));
        }
    }

    /// Tells whether a snapshot comes from our master. Replication carries no node names, so the
    /// master must have spoken on the bus since the snapshot was offered.
    pub fn snapshot_sender(&self, offered_at: Millis) -> Sender {
        let Some(master) = self.view.myself().master.map(|master| &self.view[master]) else {
            return Sender::Unconfirmed;
        };
        if master.is(Flags::NO_ADDRESS) {
            Sender::Stranger
        } else if master.contact.heard_at >= offered_at {
            Sender::Master
        } else {
            Sender::Unconfirmed
        }
    }

    /// Pings the master, so that a snapshot need not wait for the next heartbeat.
    pub(super) fn ask_sender(&mut self) {
        if let Some(offered_at) = self.situation.offered_at
            && self.snapshot_sender(offered_at) == Sender::Unconfirmed
            && let Some(master) = self.view.myself().master
            && self.view[master].contact.pinged_at.is_none()
            && let Some(link) = self.view[master].contact.outbound
        {
            self.send_heartbeat(link, kind::PING);
        }
    }
}
