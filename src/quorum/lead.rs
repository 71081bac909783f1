//! A master's part: it confirms writes, and keeps the roster in step with its replicas.

use std::collections::BTreeMap;
use std::{iter, mem};

use super::roster::Quorum;
use super::{Id, Mark, Member, Roster, Stamp, Term};
use crate::sys::clock::Millis;

/// Bounds what the consents to one claim can hold.
const MOST_ELECTORS: usize = 1 << 14;

#[derive(Default)]
pub(super) struct Lead {
    /// It may lack confirmed writes, so it serves no data and no replica.
    pub is_lost: bool,
    /// Somebody may elect a successor, so a claim needs consent.
    pub has_electors: bool,
    /// An operator has made it the master. That stands for consent, until it first confirms.
    is_forced: bool,
    /// Where the roster's announcement ends in the stream; nothing, if it has yet to be made.
    announced_at: Option<i64>,
    /// A replica has been given a snapshot, which does not hold the roster.
    must_repeat: bool,
    confirmed: Option<i64>,
    can_confirm: bool,
    claim: Option<Claim>,
}

struct Claim {
    stamp: Stamp,
    /// Each elector that has consented, and the number of electors that it knows of.
    consents: BTreeMap<Id, usize>,
}

impl Claim {
    fn is_granted(&self) -> bool {
        self.consents.values().max().is_some_and(|&electors| self.consents.len() >= electors)
    }
}

/// A replica that is in touch.
#[derive(Clone, Copy, Debug)]
pub struct Follower {
    pub id: Id,
    /// It can testify in an election, as Redis cannot.
    pub is_witness: bool,
    pub acked: i64,
    /// The term that it has promised, if that keeps it from confirming.
    pub fence: Option<Term>,
}

pub struct Review<'a> {
    /// The value of `durable-replicas`.
    pub wanted: usize,
    pub followers: &'a [Follower],
    pub now: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ready,
    TooFewReplicas,
    AwaitingConsent,
    Lost,
}

impl Member {
    /// Becomes the master that an election has chosen for `term`.
    pub fn succeed(&mut self, term: Term) -> Result<(), &'static str> {
        let roster = self.roster.as_mut().filter(|_| self.is_current);
        let roster = roster.ok_or("This server has lost its data since it was chosen.")?;
        if roster.stamp.term > term {
            return Err("A later master has been chosen since.");
        }
        if roster.stamp.term < term || self.lead.is_none() {
            roster.stamp = roster.stamp.next_in(term);
            roster.floor = roster.stamp;
            self.promised = self.promised.max(term);
            self.lead = Some(Lead { has_electors: true, ..Lead::default() });
        }
        Ok(())
    }

    /// Becomes the master without an election, with whatever data it has.
    pub fn force(&mut self, now: Millis) {
        self.lead = Some(Lead { is_forced: true, ..Lead::default() });
        if let Some(roster) = &mut self.roster {
            self.promised = self.promised.next_by_clock(self.id, now);
            roster.stamp = roster.stamp.next_in(self.promised);
            roster.floor = roster.stamp;
            self.is_current = true;
        }
    }

    /// Becomes the master in name only, until it follows another or is forced.
    pub fn lose(&mut self) {
        self.lead = Some(Lead { is_lost: true, ..Lead::default() });
    }

    #[inline]
    pub fn is_lost(&self) -> bool {
        self.lead.as_ref().is_some_and(|lead| lead.is_lost)
    }

    /// Whether it is a master with a roster and with all the data.
    pub fn is_leading(&self) -> bool {
        self.roster().is_some() && self.lead.as_ref().is_some_and(|lead| !lead.is_lost)
    }

    /// As of the latest review. Nothing on a replica.
    pub fn status(&self) -> Option<Status> {
        self.lead.as_ref().map(|lead| match lead {
            Lead { is_lost: true, .. } => Status::Lost,
            Lead { can_confirm: true, .. } => Status::Ready,
            Lead { claim: Some(_), .. } => Status::AwaitingConsent,
            _ => Status::TooFewReplicas,
        })
    }

    /// The offset up to which no election can lose this master's stream.
    pub fn confirmed_offset(&self) -> Option<i64> {
        self.lead.as_ref()?.confirmed
    }

    /// What its electors are to consent to.
    pub fn claim(&self) -> Option<Stamp> {
        Some(self.lead.as_ref()?.claim.as_ref()?.stamp)
    }

    pub fn hear_consent(&mut self, elector: Id, electors: usize, stamp: Option<Stamp>) {
        let Some(lead) = &mut self.lead else { return };
        lead.has_electors = true;
        if let Some(claim) = lead.claim.as_mut().filter(|claim| Some(claim.stamp) == stamp)
            && claim.consents.len() < MOST_ELECTORS
        {
            claim.consents.insert(elector, electors);
        }
    }

    /// In a cluster there always are some.
    pub fn expect_electors(&mut self) {
        if let Some(lead) = &mut self.lead {
            lead.has_electors = true;
        }
    }

    pub fn snapshot_started(&mut self) {
        if let Some(lead) = &mut self.lead {
            lead.must_repeat = true;
        }
    }

    /// Takes in the replicas' acknowledgements, and changes the roster if that is due. `announce`
    /// adds a roster to the stream, and returns the offset after it.
    pub fn review(&mut self, review: &Review<'_>, mut announce: impl FnMut(&Roster) -> i64) {
        let Some(mut lead) = self.lead.take_if(|lead| !lead.is_lost) else { return };
        self.tally(&mut lead, review);
        if let Some(roster) = self.next_roster(&mut lead, review) {
            self.reach(roster);
            lead.claim = None;
            lead.announced_at = None;
            self.tally(&mut lead, review);
        }
        if let Some(roster) = &self.roster
            && (mem::take(&mut lead.must_repeat) || lead.announced_at.is_none())
        {
            let end = announce(roster);
            lead.announced_at.get_or_insert(end);
        }
        self.lead = Some(lead);
    }

    /// Works out whether writes can be confirmed, and how far they are.
    fn tally(&mut self, lead: &mut Lead, review: &Review<'_>) {
        let Some(roster) = self.roster().filter(|_| self.fence().is_none()) else {
            lead.can_confirm = false;
            return;
        };
        let stamp = roster.stamp;
        let offset_of = |id| {
            let own = review.willing(stamp.term).filter(|follower| follower.id == id);
            if id == self.id { Some(i64::MAX) } else { own.map(|follower| follower.acked).max() }
        };
        // A higher setting holds at once, before the roster has caught up with it.
        let everybody = review.willing(stamp.term).map(|follower| follower.id).chain([self.id]);
        let setting =
            (review.wanted > roster.replicas()).then(|| Quorum::new(review.wanted, everybody));
        let reach =
            roster.quorums.iter().chain(&setting).map(|it| it.reach(offset_of)).min().flatten();
        lead.can_confirm = reach.is_some();
        // Only a server that has the roster is known to count under it.
        if let Some(offset) = reach.filter(|&reach| lead.announced_at.is_some_and(|at| reach >= at))
        {
            lead.confirmed = lead.confirmed.max(Some(offset));
            lead.is_forced = false;
            self.confirmed = self.confirmed.max(Mark { stamp, offset });
        }
    }

    fn next_roster(&self, lead: &mut Lead, review: &Review<'_>) -> Option<Roster> {
        let quorums = match self.roster() {
            None if review.wanted == 0 => return None,
            Some(_) if review.wanted == 0 => Vec::new(),
            Some(roster) if lead.can_confirm => self.change(lead, roster, review)?,
            _ => return self.claim_anew(lead, review),
        };
        let roster = self.roster.as_ref()?;
        Some(Roster { stamp: roster.stamp.next_in(roster.stamp.term), quorums, ..*roster })
    }

    /// The next step towards the replicas that are in touch, under a roster that works.
    fn change(&self, lead: &Lead, roster: &Roster, review: &Review<'_>) -> Option<Vec<Quorum>> {
        // Some electors may have noted the claim, and need a roster that is at least as late.
        if lead.claim.is_some() {
            return Some(roster.quorums.clone());
        }
        if lead.announced_at.is_none() || lead.confirmed < lead.announced_at {
            return None;
        }
        match &roster.quorums[..] {
            [present] => {
                let wanted = self.quorum_of(review.wanted, review.willing(roster.stamp.term))?;
                (wanted != *present).then(|| vec![present.clone(), wanted])
            }
            joint => Some(Vec::from_iter(joint.last().cloned())),
        }
    }

    /// A roster of the replicas that are in touch, in a new term, once the electors allow it.
    fn claim_anew(&self, lead: &mut Lead, review: &Review<'_>) -> Option<Roster> {
        let quorum = self.quorum_of(review.wanted, review.followers.iter())?;
        let present = self.roster.as_ref().map(|roster| roster.stamp).unwrap_or_default();
        let stamp = present.next_in(present.term);
        let claim = lead.claim.get_or_insert(Claim { stamp, consents: BTreeMap::new() });
        if lead.has_electors && !lead.is_forced && !claim.is_granted() {
            return None;
        }
        let fences = review.followers.iter().filter_map(|follower| follower.fence);
        let term = fences.fold(self.promised, Term::max).next_by_clock(self.id, review.now);
        let stamp = present.next_in(term);
        let lineage = self.roster.as_ref().map_or(self.id, |roster| roster.lineage);
        Some(Roster { lineage, stamp, floor: stamp, quorums: vec![quorum] })
    }

    /// This master and its `followers`, if they are enough. A server that cannot testify would
    /// hold up every election, so it is included only if it is needed.
    fn quorum_of<'a>(
        &self,
        replicas: usize,
        followers: impl Iterator<Item = &'a Follower> + Clone,
    ) -> Option<Quorum> {
        let witnesses = followers.clone().filter(|follower| follower.is_witness);
        let of = |ids: &mut dyn Iterator<Item = &Follower>| {
            let quorum = Quorum::new(replicas, iter::once(self.id).chain(ids.map(|it| it.id)));
            Some(quorum).filter(|quorum| quorum.members.len() > replicas)
        };
        of(&mut { witnesses }).or_else(|| of(&mut { followers }))
    }
}

impl<'a> Review<'a> {
    /// The followers that confirm for a master of `term`, or will once they have its roster.
    fn willing(&self, term: Term) -> impl Iterator<Item = &'a Follower> + Clone + use<'a> {
        self.followers.iter().filter(move |follower| follower.fence <= Some(term))
    }
}
