//! A replica's bid to replace its master, and the masters' votes.
//!
//! A master votes once per epoch and a winner needs most masters, so no epoch has two winners.

use rand::Rng as _;
use tracing::{info, warn};

use super::packet::{Body, Header, Signals};
use super::{ClusterState, Flags, NodeId, TICK};
use crate::quorum::{Doubt, Term};
use crate::sys::clock::Millis;

/// How long a replica waits before it asks for votes, so that the news of the failure reaches the
/// voters. Up to as much again is added at random, to avoid a split vote.
const DELAY: Millis = 500;

/// The head start of a replica over each that has less data.
const DELAY_PER_RANK: Millis = 1000;

const MIN_DURATION: Millis = 2000;

/// How long a replica waits for its witnesses, before it says why it cannot stand.
const WITNESS_TIME: Millis = 2000;

/// A replica that is too stale to stand says so once in this many ticks.
const TICKS_PER_COMPLAINT: u64 = 100;

pub struct Election {
    starts_at: Millis,
    /// The worst [`ClusterState::rank`] that `starts_at` allows for.
    rank: usize,
    /// With `durable-replicas`: chosen when the witnesses are called.
    term: Option<Term>,
    /// Chosen when the votes are asked for.
    epoch: Option<u64>,
    voters: Vec<NodeId>,
}

impl ClusterState {
    pub(super) fn election_duration(&self) -> Millis {
        (2 * self.settings.timeout).max(MIN_DURATION)
    }

    /// The master that we should try to replace.
    fn master_to_replace(&self) -> Option<NodeId> {
        let master =
            self.view.myself().master.filter(|&master| self.view[master].slot_count > 0)?;
        let has_failed = self.view[master].is(Flags::FAILED) || self.standing.is_master_lost;
        let is_needed = has_failed && !self.settings.directives.replica_no_failover;
        // The witnesses tell more than the age of the data can.
        let is_fit = || self.standing.testimony.is_some() || (self.has_data() && self.is_fresh());
        (self.is_ready_to_take_over() || (is_needed && is_fit())).then_some(master)
    }

    fn has_data(&self) -> bool {
        if self.situation.lacks_data && self.ticks.is_multiple_of(TICKS_PER_COMPLAINT) {
            warn!(
                "Currently unable to failover: this replica has never had its master's data. \
                 CLUSTER FAILOVER FORCE promotes it all the same."
            );
        }
        !self.situation.lacks_data
    }

    fn is_fresh(&self) -> bool {
        let silence = self.situation.master_heard_at.map(|heard_at| self.now() - heard_at);
        let is_fresh = self
            .settings
            .longest_silence
            .is_none_or(|longest| silence.is_some_and(|silence| silence <= longest));
        if !is_fresh && self.ticks.is_multiple_of(TICKS_PER_COMPLAINT) {
            warn!(
                "Currently unable to failover: this replica has been without its master for longer \
                 than cluster-replica-validity-factor allows."
            );
        }
        is_fresh
    }

    /// The number of other replicas of `master` that may fail over and have more data. If we have
    /// missed a write, all that may fail over are counted.
    fn rank(&self, master: NodeId) -> usize {
        let siblings = self.view.replicas_of(master).map(|(_, node)| node);
        siblings
            .filter(|node| !node.is(Flags::MYSELF | Flags::NO_FAILOVER))
            .filter(|node| self.situation.has_missed_writes || node.offset > self.situation.offset)
            .count()
    }

    pub(super) fn election_cron(&mut self) {
        let Some(master) = self.master_to_replace() else { return };
        let now = self.now();
        let retry_time = 2 * self.election_duration();
        let rank = self.rank(master);
        if self.election.as_ref().is_none_or(|election| now - election.starts_at > retry_time) {
            self.schedule_election(master, rank);
        }
        let is_manual = self.is_ready_to_take_over();
        let Some(election) = self.election.as_mut().filter(|election| election.epoch.is_none())
        else {
            return;
        };
        if rank > election.rank && !is_manual {
            election.starts_at += (rank - election.rank) as Millis * DELAY_PER_RANK;
            election.rank = rank;
        }
        if now >= election.starts_at && self.is_allowed_by_witnesses() {
            self.ask_for_votes();
        }
    }

    /// Takes the next step with the witnesses, if there are any, and tells whether they allow a bid.
    fn is_allowed_by_witnesses(&mut self) -> bool {
        let Some(own) = self.standing.testimony.as_ref().filter(|_| !self.is_forced()) else {
            return true;
        };
        let latest = self.latest_promise();
        let fresh = latest.next(own.id);
        let has_data = own.offset.is_some();
        let now = self.now();
        let rest = DELAY_PER_RANK + self.rng.random_range(0..2 * DELAY_PER_RANK);
        let Some(election) = &mut self.election else { return false };
        let waited = now - election.starts_at;
        let term = *election.term.get_or_insert(fresh);
        let doubt = match (term >= latest, has_data) {
            (true, true) => self.call_witnesses(term).err(),
            (true, false) => Some(Doubt::NoData),
            // A sibling has called them since, and is given the time to win.
            (false, _) => {
                self.put_off_election(rest);
                return false;
            }
        };
        let Some(doubt) = doubt else { return true };
        if waited >= WITNESS_TIME || !has_data {
            warn!(
                "Currently unable to failover: this replica may lack confirmed writes, as {doubt}. \
                 CLUSTER FAILOVER FORCE promotes it all the same."
            );
            self.put_off_election(rest + WITNESS_TIME);
        }
        false
    }

    fn put_off_election(&mut self, delay: Millis) {
        let starts_at = self.now() + delay;
        if let Some(election) = &mut self.election {
            election.starts_at = starts_at;
            election.term = None;
        }
    }

    fn ask_for_votes(&mut self) {
        let now = self.now();
        let Some(election) = &mut self.election else { return };
        let epoch = self.view.next_epoch();
        election.epoch = Some(epoch);
        election.starts_at = now;
        info!("Starting a failover election for epoch {epoch}.");
        if election.term.is_some() {
            self.testify_to_voters();
        }
        self.broadcast(Body::VoteRequest);
    }

    fn schedule_election(&mut self, master: NodeId, rank: usize) {
        let head_start = rank as Millis * DELAY_PER_RANK;
        let delay = match self.manual_failover {
            _ if self.is_ready_to_take_over() => 0,
            // A manual failover is pending and the master has failed meanwhile. This replica goes
            // before the others of its rank.
            Some(_) => TICK + head_start,
            None => DELAY + self.rng.random_range(0..DELAY) + head_start,
        };
        let offset = self.situation.offset;
        info!(
            "Start of election delayed for {delay} milliseconds (rank #{rank}, offset {offset})."
        );
        let starts_at = self.now() + delay;
        self.election =
            Some(Election { starts_at, rank, term: None, epoch: None, voters: Vec::new() });
        // The siblings rank themselves by our offset.
        self.announce(|node| node.master == Some(master));
    }

    pub(super) fn count_vote(&mut self, voter: NodeId, epoch: u64) {
        let Some(master) = self.master_to_replace() else { return };
        let earliest = self.now() - self.election_duration();
        let Some(election) = &mut self.election else { return };
        if election.epoch != Some(epoch)
            || election.starts_at < earliest
            || !self.view[voter].is_voter()
            || election.voters.contains(&voter)
        {
            return;
        }
        election.voters.push(voter);
        if election.voters.len() >= self.view.majority() {
            self.won_term = election.term;
            info!("Failover election won: I'm the new master, with configEpoch {epoch}.");
            self.view.set_config_epoch(self.view.me, epoch);
            self.replace(master);
        }
    }

    /// Takes our master's slots, and tells everyone.
    pub(super) fn replace(&mut self, master: NodeId) {
        let me = self.view.me;
        self.view.make_master(me);
        for slot in self.view[master].slots.clone().iter() {
            self.view.assign(slot, Some(me));
        }
        self.election = None;
        self.end_manual_failover();
        self.announce(|_| true);
    }

    pub(super) fn consider_vote(&mut self, candidate: NodeId, request: &Header) {
        if !self.view.myself().is_voter() {
            return;
        }
        let is_forced = request.signals.contains(Signals::FORCED);
        let verdict = self
            .check_candidate(candidate, request)
            .and_then(|master| self.check_testimony(candidate, master, is_forced).map(|()| master));
        match verdict {
            Ok(master) => {
                self.note_vote(candidate);
                let epoch = self.view.current_epoch;
                self.view.last_vote_epoch = epoch;
                self.view.edit(master).voted_at = Some(self.situation.now);
                info!("Failover auth granted to {} for epoch {epoch}", self.view[candidate]);
                self.send_to(candidate, Body::Vote);
            }
            Err(cause) => warn!("Failover auth denied to {}: {cause}", self.view[candidate]),
        }
    }

    /// The master that a candidate may replace, or why it may not.
    fn check_candidate(&self, candidate: NodeId, request: &Header) -> Result<NodeId, &'static str> {
        let master = self.view[candidate].master.ok_or("it is not known as a replica")?;
        let is_forced = request.signals.contains(Signals::FORCED);
        let is_recent = |voted_at: Millis| self.now() - voted_at < 2 * self.settings.timeout;
        if request.current_epoch < self.view.current_epoch {
            Err("its epoch has passed")
        } else if self.view.last_vote_epoch >= request.current_epoch {
            Err("already voted in this epoch")
        } else if !is_forced && !self.view[master].is(Flags::FAILED) {
            Err("its master is up")
        } else if !is_forced && self.view[master].voted_at.is_some_and(is_recent) {
            Err("voted for a replica of its master a moment ago")
        } else if self.rival(request).is_some() {
            Err("some of the slots that it asks for have a newer owner")
        } else {
            Ok(master)
        }
    }
}
