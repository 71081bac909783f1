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
    /// This master has paused writes so that `replica` can take over.
    OnMaster { replica: Name, until: Millis },
    /// This replica is to take over, and `is_ready` once it need not wait for more of the stream.
    OnReplica { mode: FailoverMode, until: Millis, final_offset: Option<i64>, is_ready: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverMode {
    /// The master stops its writes, and the replica catches up first.
    Default,
    /// Without the master's help.
    Force,
    /// Without a vote either.
    Takeover,
}

impl ClusterState {
    pub fn fail_over(&mut self, mode: FailoverMode) -> Result<(), String> {
        if self.view.myself().is(Flags::MASTER) {
            return Err("You should send CLUSTER FAILOVER to a replica".into());
        }
        let master =
            self.view.myself().master.ok_or("I'm a replica but my master is unknown to me")?;
        let is_down =
            self.view[master].is(Flags::FAILED) || !self.view[master].contact.is_connected;
        if mode == FailoverMode::Default && is_down {
            return Err("Master is down or failed, please use CLUSTER FAILOVER FORCE".into());
        }
        if mode == FailoverMode::Default && self.situation.has_missed_writes {
            return Err(MISSED_WRITES.into());
        }
        let until = self.now() + TIME_LIMIT;
        let is_ready = mode != FailoverMode::Default;
        self.manual_failover =
            Some(ManualFailover::OnReplica { mode, until, final_offset: None, is_ready });
        self.election = None;
        match mode {
            FailoverMode::Default => {
                info!("Manual failover user request accepted.");
                self.send_to(master, Body::PauseRequest);
            }
            FailoverMode::Force => {
                info!("Forced failover user request accepted.");
                self.warn_of_force();
                self.election_cron();
            }
            FailoverMode::Takeover => {
                info!("Taking over the master (user request).");
                self.warn_of_force();
                self.take_new_epoch();
                self.replace(master);
            }
        }
        Ok(())
    }

    pub(super) fn pause_for_manual_failover(&mut self, replica: NodeId) {
        if self.view[replica].master != Some(self.view.me) || !self.view.myself().is(Flags::MASTER)
        {
            return;
        }
        info!("Manual failover requested by replica {}.", self.view[replica]);
        let until = self.now() + TIME_LIMIT;
        self.manual_failover =
            Some(ManualFailover::OnMaster { replica: self.view[replica].name, until });
        self.actions.push(Action::PauseWrites { until: until + TIME_LIMIT });
        self.manual_failover_cron();
    }

    pub(super) fn manual_failover_cron(&mut self) {
        match self.manual_failover {
            Some(
                ManualFailover::OnMaster { until, .. } | ManualFailover::OnReplica { until, .. },
            ) if until < self.now() => {
                warn!("Manual failover timed out.");
                self.end_manual_failover();
            }
            Some(ManualFailover::OnMaster { replica, .. }) => {
                for link in self.outbound_links(|node| node.name == replica) {
                    self.send_heartbeat(link, kind::PING);
                }
            }
            _ => {}
        }
    }

    pub(super) fn end_manual_failover(&mut self) {
        if let Some(ManualFailover::OnMaster { .. }) = self.manual_failover.take() {
            self.actions.push(Action::ResumeWrites);
        }
    }

    pub(super) fn manual_failover_signals(&self) -> Signals {
        match self.manual_failover {
            Some(ManualFailover::OnMaster { .. }) if !self.situation.is_busy => Signals::PAUSED,
            Some(ManualFailover::OnReplica { is_ready: true, .. }) => Signals::FORCED,
            _ if self.standing.is_master_lost => Signals::FORCED,
            _ => Signals::empty(),
        }
    }

    pub(super) fn hear_final_offset(&mut self, sender: NodeId, offset: i64) {
        if let Some(ManualFailover::OnReplica { final_offset, .. }) = &mut self.manual_failover
            && self.view.myself().master == Some(sender)
        {
            *final_offset = Some(offset);
        }
    }

    pub(super) fn check_caught_up(&mut self) {
        if self.is_catching_up() && self.situation.has_missed_writes {
            warn!("Manual failover abandoned: {MISSED_WRITES}.");
            return self.end_manual_failover();
        }
        if let Some(ManualFailover::OnReplica { final_offset: Some(offset), is_ready, .. }) =
            &mut self.manual_failover
            && !*is_ready
            && self.situation.is_synced
            && self.situation.offset >= *offset
        {
            info!("All master replication stream processed, manual failover can start.");
            *is_ready = true;
            self.election = None;
            self.election_cron();
        }
    }

    /// Whether an operator wants this replica to take over, whatever that loses.
    pub(super) fn is_forced(&self) -> bool {
        matches!(
            self.manual_failover,
            Some(ManualFailover::OnReplica { mode: FailoverMode::Force, .. })
        )
    }

    pub(super) fn is_ready_to_take_over(&self) -> bool {
        matches!(self.manual_failover, Some(ManualFailover::OnReplica { is_ready: true, .. }))
    }
}
