//! A failover, from the election to the switch: choose a replica, promote it, and tell the others.

use std::mem;

use tracing::{info, warn};

use super::Epoch;
use super::address::Address;
use super::choice::Initiator;
use super::context::{Action, Level, Shared};
use super::election::{RETRY_SPREAD, Tally};
use super::info::Role;
use super::server::Server;
use super::service::{InstanceId, Service};
use super::succession::Obstacle;
use crate::quorum::{Id, Term};
use crate::sys::clock::Millis;

#[derive(Clone, Copy)]
pub struct Failover {
    epoch: Epoch,
    /// `SENTINEL FAILOVER` asked for it, so it needs no votes.
    pub is_forced: bool,
    pub stage: Stage,
    started_at: Millis,
    stage_since: Millis,
    /// With `durable-replicas`: the term that the servers are asked to promise, the server that was
    /// found to have every confirmed write, and until then why none was.
    term: Option<Term>,
    heir: Option<Id>,
    obstacle: Option<Obstacle>,
}

/// The index is that of the chosen replica.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Electing,
    Choosing,
    Promoting(usize),
    Confirming(usize),
    Reconfiguring(usize),
}

/// How far a replica is in following the promoted one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Untold,
    Told(Millis),
    Syncing,
    Done,
}

impl Failover {
    fn initiator(self) -> Initiator {
        if self.is_forced { Initiator::Operator } else { Initiator::Quorum }
    }
}

impl Stage {
    pub fn name(self) -> &'static str {
        match self {
            Self::Electing => "wait_start",
            Self::Choosing => "select_slave",
            Self::Promoting(_) => "send_slaveof_noone",
            Self::Confirming(_) => "wait_promotion",
            Self::Reconfiguring(_) => "reconf_slaves",
        }
    }

    pub fn chosen(self) -> Option<usize> {
        match self {
            Self::Electing | Self::Choosing => None,
            Self::Promoting(index) | Self::Confirming(index) | Self::Reconfiguring(index) => {
                Some(index)
            }
        }
    }
}

impl Service {
    pub fn stage(&self) -> Option<Stage> {
        self.failover.map(|failover| failover.stage)
    }

    /// The replica that has become the master, until the failover ends.
    pub fn promoted(&self) -> Option<usize> {
        if let Some(Stage::Reconfiguring(index)) = self.stage() { Some(index) } else { None }
    }

    /// The epoch in which this Sentinel wants votes. A leader keeps asking, which holds off the
    /// peers that it has not reached yet.
    pub fn candidacy(&self) -> Option<Epoch> {
        self.failover.filter(|_| self.promoted().is_none()).map(|failover| failover.epoch)
    }

    pub fn start_failover(&mut self, cx: &mut Shared, initiator: Initiator) {
        let is_forced = matches!(initiator, Initiator::Operator);
        let epoch = cx.epoch.saturating_add(1);
        let now = cx.now;
        let stage = Stage::Electing;
        self.failover = Some(Failover {
            epoch,
            is_forced,
            stage,
            started_at: now,
            stage_since: now,
            term: None,
            heir: None,
            obstacle: None,
        });
        self.raise_epoch(cx, epoch);
        self.event(cx, Level::Warning, "+try-failover", InstanceId::Master);
        self.request_vote(cx, &cx.identity.id.clone(), epoch);
        for peer in &mut self.peers {
            peer.ask_again();
        }
        self.poll_peers(cx);
        for replica in &mut self.replicas {
            replica.ask_for_info(cx, &self.options);
        }
    }

    /// Takes every step that needs no waiting.
    pub fn advance_failover(&mut self, cx: &mut Shared) {
        let is_due = self.agreed_down_since.is_some() && cx.now >= self.next_election;
        if is_due && self.failover.is_none() && cx.epoch < Epoch::MAX {
            self.start_failover(cx, Initiator::Quorum);
        }
        while let Some(failover) = self.failover {
            let is_late = cx.age(failover.stage_since) > self.options.failover_timeout;
            match failover.stage {
                // A later candidate may be choosing another replica.
                Stage::Electing | Stage::Choosing | Stage::Promoting(_)
                    if self.vote.epoch > failover.epoch && !failover.is_forced =>
                {
                    self.abort(cx, "-failover-abort-not-elected");
                }
                Stage::Electing => self.await_votes(cx, failover),
                Stage::Choosing if self.is_durable() => self.choose_heir(cx, failover),
                Stage::Choosing => self.choose(cx, failover),
                Stage::Promoting(_) | Stage::Confirming(_) if is_late => {
                    self.abort(cx, "-failover-abort-slave-timeout");
                }
                // It may have restarted without its data since it was chosen.
                Stage::Promoting(index) | Stage::Confirming(index)
                    if failover.heir.is_none()
                        && self.standing_of(&self.replicas[index])
                            > self.worst_standing(failover.initiator()) =>
                {
                    self.abort(cx, "-failover-abort-no-good-slave");
                }
                Stage::Promoting(index) => self.send_promotion(cx, failover, index),
                Stage::Confirming(index) => self.confirm_promotion(cx, failover, index),
                Stage::Reconfiguring(index) => self.reconfigure_replicas(cx, index, is_late),
            }
            if self.stage() == Some(failover.stage) {
                break;
            }
        }
    }

    fn enter(&mut self, cx: &Shared, stage: Stage) {
        if let Some(failover) = &mut self.failover {
            failover.stage = stage;
            failover.stage_since = cx.now;
        }
    }

    fn abort(&mut self, cx: &mut Shared, kind: &'static str) {
        self.failover = None;
        self.event(cx, Level::Warning, kind, InstanceId::Master);
    }

    fn await_votes(&mut self, cx: &mut Shared, failover: Failover) {
        let timeout = cx.timing.election_timeout.min(self.options.failover_timeout);
        let tally = if failover.is_forced { Tally::Won } else { self.tally(cx, failover.epoch) };
        match tally {
            Tally::Won => {
                self.event(cx, Level::Warning, "+elected-leader", InstanceId::Master);
                if cx.crashes.after_election {
                    cx.actions.push(Action::Crash);
                }
                self.enter(cx, Stage::Choosing);
                self.event(cx, Level::Warning, "+failover-state-select-slave", InstanceId::Master);
            }
            // No Sentinel has won, so the next election need not wait for a failover to time out.
            Tally::Split => {
                self.next_election = cx.after(RETRY_SPREAD, RETRY_SPREAD);
                self.abort(cx, "-failover-abort-not-elected");
            }
            Tally::Open if cx.age(failover.started_at) > timeout => {
                self.abort(cx, "-failover-abort-not-elected");
            }
            Tally::Open => {}
        }
    }

    /// Waits a moment for the replicas' final offsets, so that the least is lost.
    fn choose(&mut self, cx: &mut Shared, failover: Failover) {
        let is_awaited = |replica: &Server| {
            replica.node.can_be_asked()
                && !replica.node.is_down()
                && replica.informed_at < Some(failover.started_at)
        };
        let patience = cx.timing.ping_period.min(self.options.down_after);
        if cx.age(failover.started_at) < patience && self.replicas.iter().any(is_awaited) {
            return;
        }
        let Some(index) = self.best_replica(cx, failover.initiator()) else {
            return self.abort(cx, "-failover-abort-no-good-slave");
        };
        self.select(cx, index);
    }

    /// Waits for a replica that is sure to have every confirmed write. An operator waits briefly.
    fn choose_heir(&mut self, cx: &mut Shared, mut failover: Failover) {
        if !failover.is_forced && !self.master.node.is_down() {
            return self.abort(cx, "-failover-abort-no-good-slave");
        }
        let term = self.term_to_ask_for(cx, failover.term);
        failover.term = Some(term);
        let verdict = self.find_heir(cx, term);
        let waited = cx.age(failover.stage_since);
        let obstacle = verdict.err().filter(|_| waited > cx.timing.ping_period.saturating_mul(2));
        let is_news = mem::replace(&mut failover.obstacle, obstacle) != obstacle;
        failover.heir = verdict.ok().map(|(_, heir)| heir);
        self.failover = Some(failover);
        match (verdict, obstacle) {
            (Ok((index, _)), _) => self.select(cx, index),
            (_, Some(obstacle)) if failover.is_forced => {
                warn!("This failover may lose confirmed writes, since {obstacle}");
                self.choose(cx, failover);
            }
            _ if waited > self.options.failover_timeout => {
                self.next_election = cx.after(RETRY_SPREAD, RETRY_SPREAD);
                self.abort(cx, "-failover-abort-no-good-slave");
            }
            _ => {
                if let Some(obstacle) = obstacle.filter(|_| is_news) {
                    let cause = format!("#{obstacle}");
                    self.event_with_detail(
                        cx,
                        Level::Warning,
                        "-failover-waiting",
                        InstanceId::Master,
                        cause,
                    );
                }
                self.call_witnesses(cx, term);
            }
        }
    }

    fn select(&mut self, cx: &mut Shared, index: usize) {
        self.enter(cx, Stage::Promoting(index));
        self.event(cx, Level::Warning, "+selected-slave", InstanceId::Replica(index));
        self.event(
            cx,
            Level::Notice,
            "+failover-state-send-slaveof-noone",
            InstanceId::Replica(index),
        );
    }

    fn send_promotion(&mut self, cx: &mut Shared, failover: Failover, index: usize) {
        if self.replicas[index].promote(cx, &self.options, failover.heir.zip(failover.term)) {
            self.replicas[index].informed_at = None;
            self.enter(cx, Stage::Confirming(index));
            self.event(
                cx,
                Level::Notice,
                "+failover-state-wait-promotion",
                InstanceId::Replica(index),
            );
        }
    }

    fn confirm_promotion(&mut self, cx: &mut Shared, failover: Failover, index: usize) {
        let replica = &mut self.replicas[index];
        if replica.informed_at.is_none() {
            return;
        }
        let heir = failover.heir.zip(failover.term);
        let roster = replica.info.durable.testimony.as_ref().map(|own| &own.roster);
        let floor = roster.filter(|roster| roster.is_on()).map(|roster| roster.floor);
        let is_in_term = heir.is_none_or(|(_, term)| floor.is_some_and(|it| it.term >= term));
        if replica.info.role != Role::Master || !is_in_term {
            // The command may have been lost with its link, so it is sent again.
            let is_leader = self.vote.epoch == failover.epoch;
            if is_leader && cx.age(replica.steady_since) > cx.timing.ping_period {
                replica.promote(cx, &self.options, heir);
            }
            return;
        }
        let old = self.master.node.address.clone();
        let new = replica.node.address.clone();
        self.config_epoch = failover.epoch;
        self.floor = self.floor.max(floor);
        cx.is_unsaved = true;
        self.enter(cx, Stage::Reconfiguring(index));
        self.event(cx, Level::Warning, "+promoted-slave", InstanceId::Replica(index));
        if cx.crashes.after_promotion {
            cx.actions.push(Action::Crash);
        }
        self.event(cx, Level::Warning, "+failover-state-reconf-slaves", InstanceId::Master);
        self.reconfigure_clients(cx, "leader", &old, &new);
        for instance in self.instances() {
            self.send_hello(cx, instance);
        }
        // An old master that still runs is demoted at once, since any write that it accepts from
        // now on would be lost.
        if self.master.node.silence(cx) < cx.timing.ping_period.min(self.options.down_after)
            && self.master.send_replicaof(cx, &self.options, Some(&new))
        {
            info!("Telling the old master {old} to follow {new}");
        }
    }

    pub fn reconfigure_clients(&self, cx: &mut Shared, role: &str, from: &Address, to: &Address) {
        let addresses = format!("{} {}", cx.spaced(from), cx.spaced(to));
        let mut args = vec![&self.name[..], role.as_bytes(), b"start"];
        args.extend(addresses.split(' ').map(str::as_bytes));
        cx.schedule(&self.options.reconfig_script, &args);
    }

    /// Has `parallel-syncs` replicas at a time follow the promoted one; when late, all the rest.
    fn reconfigure_replicas(&mut self, cx: &mut Shared, promoted: usize, is_late: bool) {
        let master = self.replicas[promoted].node.address.clone();
        let others: Vec<_> = (0..self.replicas.len())
            .filter(|&index| !self.replicas[index].is_alias_of(cx, &self.replicas[promoted]))
            .collect();
        for &index in &others {
            self.track_progress(cx, index, &master);
        }
        let count = |service: &Self, wanted: fn(Progress) -> bool| {
            let replicas = others.iter().map(|&index| &service.replicas[index]);
            replicas.filter(|replica| !replica.node.is_down() && wanted(replica.progress)).count()
        };
        if is_late {
            self.event(cx, Level::Warning, "+failover-end-for-timeout", InstanceId::Master);
        }
        for &index in &others {
            let busy = count(self, |step| matches!(step, Progress::Told(_) | Progress::Syncing));
            let replica = &mut self.replicas[index];
            if replica.progress == Progress::Untold
                && (is_late || (busy as i64) < self.options.parallel_syncs)
                && !replica.node.is_down()
                && replica.send_replicaof(cx, &self.options, Some(&master))
            {
                replica.progress = Progress::Told(cx.now);
                let kind = if is_late { "+slave-reconf-sent-be" } else { "+slave-reconf-sent" };
                self.event(cx, Level::Notice, kind, InstanceId::Replica(index));
            }
        }
        // If the new master has failed as well, only ending this failover lets the next begin.
        let has_failed = self.replicas[promoted].node.is_down();
        if is_late || has_failed || count(self, |step| step != Progress::Done) == 0 {
            self.event(cx, Level::Warning, "+failover-end", InstanceId::Master);
            self.switch_master(cx, &self.master.node.address.clone(), master);
        }
    }

    fn track_progress(&mut self, cx: &mut Shared, index: usize, master: &Address) {
        loop {
            let replica = &mut self.replicas[index];
            let follows = replica.follows(cx, master);
            let (progress, kind) = match replica.progress {
                Progress::Told(_) if follows => (Progress::Syncing, "+slave-reconf-inprog"),
                Progress::Told(at) if cx.age(at) > cx.timing.reconfiguration_timeout => {
                    (Progress::Done, "-slave-reconf-sent-timeout")
                }
                Progress::Syncing if replica.info.is_linked => {
                    (Progress::Done, "+slave-reconf-done")
                }
                _ => return,
            };
            replica.progress = progress;
            self.event(cx, Level::Notice, kind, InstanceId::Replica(index));
        }
    }
}
