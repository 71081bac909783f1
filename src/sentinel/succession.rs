//! A Sentinel's part in `durable-replicas`: it consents to a master's claims, and promotes only a
//! replica that is sure to have every confirmed write. [`crate::quorum`] has the rules.

use std::iter;

use super::context::Shared;
use super::info::Role;
use super::node::Question;
use super::server::Server;
use super::service::Service;
use crate::quorum::{Doubt, Id, Message, Stamp, Term, Testimony};
use crate::sys::clock::Millis;

/// The time between two questions to a witness.
const ASKING_PERIOD: Millis = 100;

/// Why nobody can be promoted yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("no replica that may be promoted has answered as a durable one")]
    NoCandidate,
    #[error("the best replica may lack confirmed writes: {0}")]
    Doubt(Doubt),
}

impl Service {
    fn servers(&self) -> impl Iterator<Item = &Server> {
        iter::once(&self.master).chain(&self.replicas)
    }

    fn testimonies(&self) -> impl Iterator<Item = &Testimony> {
        self.servers().filter_map(|server| server.info.durable.testimony.as_ref())
    }

    /// Whether writes may have been confirmed, by the latest roster that this Sentinel has heard of.
    pub fn is_durable(&self) -> bool {
        let rosters = self.testimonies().map(|testimony| &testimony.roster);
        match rosters.max_by_key(|roster| roster.stamp) {
            Some(latest) if Some(latest.stamp) >= self.floor => latest.is_on(),
            _ => self.floor.is_some(),
        }
    }

    /// Acts on the master's fresh INFO. A claim is on disk here before the consent to it leaves.
    pub fn attend_to_master(&mut self, cx: &mut Shared) {
        let info = &self.master.info;
        if info.role != Role::Master {
            return;
        }
        let durable = &info.durable;
        let is_followed = || self.replicas.iter().any(|replica| replica.info.is_linked);
        // A master that has forgotten its roster gets no consent to start another.
        let has_forgotten = durable.testimony.is_none() && self.floor.is_some();
        let is_settled = self.failover.is_none() && !self.master.node.is_down() && !has_forgotten;
        let claim = durable.claim.filter(|_| is_settled && cx.tilt_since.is_none());
        let floor = match &durable.testimony {
            Some(own) if own.roster.is_on() => self.floor.max(Some(own.roster.floor)),
            Some(own) if Some(own.roster.stamp) >= self.floor => None,
            None if durable.replicas == 0 && !info.replicas.is_empty() && is_followed() => None,
            _ => self.floor,
        };
        let is_wanted = durable.replicas > 0;
        self.set_floor(cx, floor.max(claim));
        if is_wanted {
            let elector = Id::of(&cx.identity.id);
            let electors = (self.peers.len() + 1).max(self.options.quorum as usize);
            let consent = Message::Consent { elector, electors, claim }.to_string();
            let words = [b"DURABLE", consent.as_bytes()];
            self.master.node.ask(cx, &self.options, Question::Command("REPLCONF"), &words);
        }
    }

    pub fn set_floor(&mut self, cx: &mut Shared, floor: Option<Stamp>) {
        cx.is_unsaved |= floor != self.floor;
        self.floor = floor;
    }

    /// `current`, unless there is none or some server has promised a later one.
    pub fn term_to_ask_for(&self, cx: &Shared, current: Option<Term>) -> Term {
        let promises = self.testimonies().map(|testimony| testimony.promised);
        let latest = promises.fold(self.floor.unwrap_or_default().term, Term::max);
        current
            .filter(|&term| term >= latest)
            .unwrap_or_else(|| latest.next(Id::of(&cx.identity.id)))
    }

    /// Asks every server in reach to stop confirming for the old master, and how far it is.
    pub fn call_witnesses(&mut self, cx: &mut Shared, term: Term) {
        let fence = Message::Fence(term).to_string();
        for server in iter::once(&mut self.master).chain(&mut self.replicas) {
            let promised = server.info.durable.testimony.as_ref().map(|it| it.promised);
            let has_answered = server.informed_at >= server.info_asked_at;
            let is_due = cx.age(server.info_asked_at) >= ASKING_PERIOD || server.fenced_for < term;
            if !server.node.can_be_asked() || !has_answered || !is_due {
                continue;
            }
            server.fenced_for = term;
            if promised.is_some_and(|promised| promised < term) {
                let words = [b"DURABLE", fence.as_bytes()];
                server.node.ask(cx, &self.options, Question::Command("REPLCONF"), &words);
            }
            server.ask_for_info(cx, &self.options);
        }
    }

    /// Of the replicas that are sure to have every confirmed write, the one with the lowest priority.
    pub fn find_heir(&self, cx: &Shared, term: Term) -> Result<(usize, Id), Obstacle> {
        let witnesses: Vec<_> = self.testimonies().collect();
        let floor = self.floor.unwrap_or_default();
        let verdicts = self.replicas.iter().enumerate().filter_map(|(index, replica)| {
            let own = replica.info.durable.testimony.as_ref()?;
            let may_stand = replica.info.priority != 0
                && self.is_in_touch(cx, replica)
                && !replica.is_alias_of(cx, &self.master);
            let verdict = match own.check_heir(term, floor, &witnesses) {
                Ok(()) if own.promised != term => return None,
                verdict => verdict,
            };
            may_stand.then(|| verdict.map(|()| (replica.info.priority, index, own.id)))
        });
        let best = verdicts.min().ok_or(Obstacle::NoCandidate)?;
        best.map(|(_, index, id)| (index, id)).map_err(Obstacle::Doubt)
    }
}
