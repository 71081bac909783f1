//! FAILOVER: a master waits, with its writes paused, until a replica has them all; then it asks to
//! be that replica's replica, which promotes it.

use tracing::{info, warn};

use super::{Action, Cause, Replica, ReplicationState};
use crate::sys::clock::Millis;

/// What FAILOVER was asked to do.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// Without one, the first replica that catches up.
    pub target: Option<(String, u16)>,
    pub deadline: Option<Millis>,
    /// At the deadline the target is promoted anyway.
    pub is_forced: bool,
}

impl Plan {
    fn allows(&self, replica: &Replica) -> bool {
        let is_named = self.target.as_ref().map_or(replica.port != 0, |(host, port)| {
            replica.ip.eq_ignore_ascii_case(host) && replica.port == *port
        });
        is_named && replica.introduction.only_functions.is_none()
    }
}

pub enum Failover {
    Waiting(Plan),
    InProgress,
}

impl ReplicationState {
    #[inline]
    pub fn failover(&self) -> Option<&Failover> {
        self.failover.as_ref()
    }

    pub(super) fn is_failover_in_progress(&self) -> bool {
        matches!(self.failover, Some(Failover::InProgress))
    }

    /// If it starts, the caller pauses writes until [`Action::ResumeWrites`].
    pub fn start_failover(&mut self, plan: Plan) -> Result<(), &'static str> {
        let target = self.replicas.0.iter().find(|replica| plan.allows(replica));
        match (&plan.target, target) {
            _ if self.failover.is_some() => Err("FAILOVER already in progress."),
            _ if self.master_link.is_some() => {
                Err("FAILOVER is not valid when server is a replica.")
            }
            _ if self.replicas.is_empty() => Err("FAILOVER requires connected replicas."),
            _ if plan.is_forced && (plan.deadline.is_none() || plan.target.is_none()) => {
                Err("FAILOVER with force option requires both a timeout and target HOST and IP.")
            }
            (Some(_), None) => Err("FAILOVER target HOST and PORT is not a replica."),
            (Some(_), Some(replica)) if !replica.is_online() => {
                Err("FAILOVER target replica is not online.")
            }
            _ => Ok(()),
        }?;
        match &plan.target {
            Some((host, port)) => info!("FAILOVER requested to {host}:{port}."),
            None => info!("FAILOVER requested to any replica."),
        }
        self.ask_for_reports();
        self.failover = Some(Failover::Waiting(plan));
        Ok(())
    }

    /// Starts to replicate from the target once it has caught up, or acts on the deadline.
    pub fn failover_cron(&mut self, now: Millis) {
        let Some(Failover::Waiting(plan)) = &self.failover else { return };
        let offset = self.history.offset();
        let synced = self.replicas.0.iter().find(|it| plan.allows(it) && it.has_applied(offset));
        let (host, port) = match (synced, &plan.target) {
            (Some(synced), _) => {
                info!("Failover target {synced} is synced, failing over.");
                (synced.ip.clone(), synced.port)
            }
            _ if plan.deadline.is_none_or(|deadline| now < deadline) => return,
            (None, Some((host, port))) if plan.is_forced => {
                info!("FAILOVER to {host}:{port} time out exceeded, failing over.");
                (host.clone(), *port)
            }
            _ => return self.abort_failover("Replica never caught up before timeout", now),
        };
        self.failover = Some(Failover::InProgress);
        self.follow(&host, port, Cause::Failover, now);
    }

    /// Stays a master, or becomes one again.
    pub fn abort_failover(&mut self, cause: &str, now: Millis) {
        warn!("FAILOVER aborted: {cause}");
        if self.is_failover_in_progress() {
            self.promote(now);
        }
        self.end_failover();
    }

    pub(super) fn end_failover(&mut self) {
        if self.failover.take().is_some() {
            self.actions.push_back(Action::ResumeWrites);
        }
    }
}
