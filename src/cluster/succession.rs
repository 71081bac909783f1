//! A node's part in `durable-replicas`. [`crate::quorum`] has the rules.
//!
//! A replica asks for votes only once its shard's witnesses show that it has every confirmed write.
//! The voters are the electors that consent to a master's claims.

use std::mem;

use tracing::warn;

use super::packet::Body;
use super::{Action, ClusterState, DataAction, Flags, Node, NodeId, TICKS_PER_SECOND};
use crate::quorum::{Doubt, Id, Member, Message, Stamp, Term, Testimony};

/// What the cluster needs to know of this server's part in its quorum.
#[derive(Clone, Default)]
pub struct Standing {
    /// Nothing, unless the setting is on.
    pub testimony: Option<Testimony>,
    /// On a master: what needs the voters' consent.
    pub claim: Option<Stamp>,
    /// On a replica: its master answers, but cannot serve.
    pub is_master_lost: bool,
}

impl Standing {
    pub fn of(member: &Member, testimony: Option<Testimony>) -> Self {
        Self {
            testimony: testimony.filter(|own| own.roster.is_on()),
            claim: member.claim(),
            is_master_lost: member.is_master_lost(),
        }
    }
}

/// What is known of another node's part.
#[derive(Default)]
pub struct Reputation {
    /// As a master, it may be replaced only by a replica that has reached this.
    floor: Option<Stamp>,
    /// As a replica, its latest.
    testimony: Option<Testimony>,
    /// We have voted for it, and have yet to hear that it did not win.
    may_have_won: bool,
}

impl ClusterState {
    /// Call it before every input, like [`Self::observe`].
    pub fn observe_standing(&mut self, mut standing: Standing) {
        // A manual failover fences the master. A claim that came of that would shut out its heir.
        if self.standing.claim.is_none() && self.manual_failover.is_some() {
            standing.claim = None;
        }
        self.standing = standing;
        let floor = self.floor();
        // A master that is demoted leaves its floor standing.
        if mem::replace(&mut self.announced_floor, floor) != floor
            && self.view.myself().is(Flags::MASTER)
        {
            self.announce_floor(|_| true);
        }
    }

    fn floor(&self) -> Option<Stamp> {
        let own = self.standing.testimony.as_ref().map(|own| own.roster.floor);
        own.max(self.standing.claim).filter(|_| self.view.myself().is(Flags::MASTER))
    }

    fn announce_floor(&mut self, is_wanted: impl Fn(&Node) -> bool) {
        let message =
            Message::Floor { floor: self.floor(), is_claim: self.standing.claim.is_some() };
        let links = self.outbound_links(is_wanted);
        self.send(&links, Body::Durable(message));
    }

    /// A node that has restarted has forgotten the floor.
    pub(super) fn remind_of_floor(&mut self, id: NodeId) {
        if self.floor().is_some() {
            let name = self.view[id].name;
            self.announce_floor(|node| node.name == name);
        }
    }

    /// Seeks consent to this master's claim.
    pub(super) fn claim_cron(&mut self) {
        let Some(claim) = self.standing.claim else { return };
        let me = self.view.me;
        // A master without slots has no successor to fear.
        if !self.view[me].is_voter() || self.may_consent(me) {
            self.take_consent(me, claim);
        }
        if self.ticks.is_multiple_of(TICKS_PER_SECOND / 5) {
            self.announce_floor(Node::is_voter);
        }
    }

    fn take_consent(&mut self, voter: NodeId, claim: Stamp) {
        let elector = Id::of(self.view[voter].name.as_ref());
        let electors = if self.view.myself().is_voter() { self.view.majority() } else { 1 };
        self.actions.push(Action::Data(DataAction::Consent { elector, electors, claim }));
    }

    /// Whether no vote of ours can have replaced `master`.
    fn may_consent(&self, master: NodeId) -> bool {
        self.view[master].is_voter()
            && !self.view[master].is(Flags::FAILED)
            && self.view.replicas_of(master).all(|(_, node)| !node.reputation.may_have_won)
    }

    pub(super) fn hear_durable(&mut self, sender: NodeId, message: Message) {
        match message {
            Message::Floor { floor, is_claim } => {
                self.view[sender].reputation.floor = floor;
                if is_claim && self.view.myself().is_voter() && self.may_consent(sender) {
                    let elector = Id::of(self.view.myself().name.as_ref());
                    let consent = Message::Consent { elector, electors: 0, claim: floor };
                    self.send_to(sender, Body::Durable(consent));
                }
            }
            Message::Consent { claim: Some(claim), .. } if self.view[sender].is_voter() => {
                self.take_consent(sender, claim);
            }
            Message::Fence(term) if self.view[sender].master == Some(self.shard_master()) => {
                self.actions.push(Action::Data(DataAction::Promise(term)));
                // The promise shows in the answer to the next one.
                if let Some(own) = self.standing.testimony.clone() {
                    self.send_to(sender, Body::Durable(Message::Testimony(own)));
                }
            }
            Message::Testimony(testimony) => {
                self.view[sender].reputation.testimony = Some(testimony);
            }
            _ => {}
        }
    }

    fn shard_master(&self) -> NodeId {
        self.view.myself().master.unwrap_or(self.view.me)
    }

    /// This replica's testimony, then those that it has from the rest of its shard.
    fn witnesses(&self) -> impl Iterator<Item = &Testimony> {
        let master = self.shard_master();
        let others =
            self.view.replicas_of(master).map(|(_, node)| node).chain([&self.view[master]]);
        let others = others.filter_map(|node| node.reputation.testimony.as_ref());
        self.standing.testimony.iter().chain(others)
    }

    /// The latest term that any witness is known to have promised.
    pub(super) fn latest_promise(&self) -> Term {
        self.witnesses().map(|witness| witness.promised).max().unwrap_or_default()
    }

    /// Asks the shard to stop confirming for the master, and judges by the answers so far.
    pub(super) fn call_witnesses(&mut self, term: Term) -> Result<(), Doubt> {
        let master = self.shard_master();
        let name = self.view[master].name;
        let links = self.outbound_links(|node| node.master == Some(master) || node.name == name);
        self.send(&links, Body::Durable(Message::Fence(term)));
        self.actions.push(Action::Data(DataAction::Promise(term)));
        let own = self.standing.testimony.as_ref().ok_or(Doubt::NoData)?;
        let floor = self.view[master].reputation.floor.unwrap_or_default();
        own.check_heir(term, floor, &self.witnesses().collect::<Vec<_>>())?;
        if own.promised == term {
            Ok(())
        } else {
            Err(Doubt::TooFewWitnesses { heard: 0, needed: 1 })
        }
    }

    /// Precedes the request for votes.
    pub(super) fn testify_to_voters(&mut self) {
        if let Some(own) = self.standing.testimony.clone() {
            self.send(&self.outbound_links(Node::is_voter), Body::Durable(Message::Testimony(own)));
        }
    }

    /// A voter's check. Only an operator's candidate may come without a testimony.
    pub(super) fn check_testimony(
        &mut self,
        candidate: NodeId,
        master: NodeId,
        is_forced: bool,
    ) -> Result<(), &'static str> {
        let testimony = mem::take(&mut self.view[candidate].reputation.testimony);
        let own_floor = self.floor().filter(|_| master == self.view.me);
        match (testimony, own_floor.or(self.view[master].reputation.floor)) {
            (Some(testimony), Some(floor)) if testimony.roster.stamp < floor => {
                Err("its master has taken on other durable replicas since")
            }
            (None, Some(_)) if !is_forced => Err("it cannot show that it has the confirmed writes"),
            _ => Ok(()),
        }
    }

    pub(super) fn note_vote(&mut self, candidate: NodeId) {
        self.view[candidate].reputation.may_have_won = true;
    }

    /// A node has spoken as a replica, or as a master.
    pub(super) fn note_role(&mut self, sender: NodeId) {
        let Some(master) = self.view[sender].master else {
            self.view[sender].reputation.may_have_won = false;
            return;
        };
        let is_open = |voted_at| self.now() - voted_at <= 2 * self.election_duration();
        if !self.view[master].voted_at.is_some_and(is_open) {
            self.view[sender].reputation.may_have_won = false;
        }
    }

    pub(super) fn warn_of_force(&self) {
        if self.standing.testimony.is_some() {
            warn!("Taking over without the witnesses, which may lose writes that were confirmed");
        }
    }
}
