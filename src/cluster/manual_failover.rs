//! Manual failover. The master pauses writes and reports its final offset; the replica catches up
//! and only then stands for election, so no acknowledged write is lost.

use tracing::{info, warn};

use super::packet::{Body, Signals, kind};
use super::{Action, ClusterState, Flags, Name, NodeId};
use crate::sys::clock::Millis;

const TIME_LIMIT: Millis = 5000;

const MISSED_WRITES: &str = "This replica has missed a write of its master, and cannot take over \
    until a full sync or REPLCONF ELECTABLE YES, except by CLUSTER FAILOVER FORCE";

pub enum ManualFailover {
    /// On the master.
    Yielding { replica: Name, until: Millis },
    /// On the replica.
    Taking { until: Millis, final_offset: Option<i64>, is_ready: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Orderly,
    /// Without the master's help.
    Force,
    /// Without a vote either.
    Takeover,
}

impl ClusterState {
    pub fn fail_over(&mut self, urgency: Urgency) -> Result<(), String> {
        if self.view.myself().is(Flags::MASTER) {
            return Err("You should send CLUSTER FAILOVER to a replica".into());
        }
        let master =
            self.view.myself().master.ok_or("I'm a replica but my master is unknown to me")?;
        let is_down =
            self.view[master].is(Flags::FAILED) || !self.view[master].contact.is_connected;
        if urgency == Urgency::Orderly && is_down {
            return Err("Master is down or failed, please use CLUSTER FAILOVER FORCE".into());
        }
        if urgency == Urgency::Orderly && self.situation.has_missed_writes {
            return Err(MISSED_WRITES.into());
        }
        let (until, is_ready) = (self.now() + TIME_LIMIT, urgency != Urgency::Orderly);
        self.manual_failover = Some(ManualFailover::Taking { until, final_offset: None, is_ready });
        self.election = None;
        match urgency {
            Urgency::Orderly => {
                info!("Manual failover user request accepted.");
                self.send_to(master, Body::PauseRequest);
            }
            Urgency::Force => {
                info!("Forced failover user request accepted.");
                self.election_cron();
            }
            Urgency::Takeover => {
                info!("Taking over the master (user request).");
                self.take_new_epoch();
                self.replace(master);
            }
        }
        Ok(())
    }

    pub(super) fn start_yielding(&mut self, replica: NodeId) {
        if self.view[replica].master != Some(self.view.me) || !self.view.myself().is(Flags::MASTER)
        {
            return;
        }
        info!("Manual failover requested by replica {}.", self.view[replica]);
        let until = self.now() + TIME_LIMIT;
        self.manual_failover =
            Some(ManualFailover::Yielding { replica: self.view[replica].name, until });
        self.actions.push(Action::PauseWrites { until: until + TIME_LIMIT });
        self.manual_failover_cron();
    }

    pub(super) fn manual_failover_cron(&mut self) {
        match self.manual_failover {
            Some(ManualFailover::Yielding { until, .. } | ManualFailover::Taking { until, .. })
                if until < self.now() =>
            {
                warn!("Manual failover timed out.");
                self.end_handover();
            }
            Some(ManualFailover::Yielding { replica, .. }) => {
                for link in self.outbound_links(|node| node.name == replica) {
                    self.send_heartbeat(link, kind::PING);
                }
            }
            _ => {}
        }
    }

    pub(super) fn end_handover(&mut self) {
        if let Some(ManualFailover::Yielding { .. }) = self.manual_failover.take() {
            self.actions.push(Action::ResumeWrites);
        }
    }

    pub(super) fn manual_failover_signals(&self) -> Signals {
        match self.manual_failover {
            Some(ManualFailover::Yielding { .. }) if !self.situation.is_busy => Signals::PAUSED,
            Some(ManualFailover::Taking { is_ready: true, .. }) => Signals::FORCED,
            _ => Signals::empty(),
        }
    }

    pub(super) fn hear_final_offset(&mut self, sender: NodeId, offset: i64) {
        if let Some(ManualFailover::Taking { final_offset, .. }) = &mut self.manual_failover
            && self.view.myself().master == Some(sender)
        {
            *final_offset = Some(offset);
        }
    }

    pub(super) fn check_caught_up(&mut self) {
        if self.is_catching_up() && self.situation.has_missed_writes {
            warn!("Manual failover abandoned: {MISSED_WRITES}.");
            return self.end_handover();
        }
        if let Some(ManualFailover::Taking { final_offset: Some(offset), is_ready, .. }) =
            &mut self.manual_failover
            && !*is_ready
            && self.situation.is_synced
            && self.situation.offset >= *offset
        {
            info!("All master replication stream processed, manual failover can start.");
            (*is_ready, self.election) = (true, None);
            self.election_cron();
        }
    }

    pub(super) fn is_ready_to_take_over(&self) -> bool {
        matches!(self.manual_failover, Some(ManualFailover::Taking { is_ready: true, .. }))
    }
}
