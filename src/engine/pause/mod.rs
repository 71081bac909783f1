//! Puts off clients' commands for a while: for CLIENT PAUSE, a failover or a shutdown.

mod commands;

use std::mem;

pub(super) use self::commands::COMMANDS;
use super::Engine;
use super::gates::Refusal;
use crate::client::{ClientId, Role};
use crate::collections::deadlines::NEVER;
use crate::command_spec::Flags;
use crate::keyspace::ExpiryMode;
use crate::sys::clock::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Paused {
    /// Whatever could reach a replica, expiry and eviction included.
    Writes,
    All,
}

#[derive(Clone, Copy, Debug)]
pub enum Reason {
    Command,
    Failover,
    Shutdown,
}

/// Each reason pauses and resumes by itself; the strictest is in force.
#[derive(Default)]
pub struct Pauses {
    by_reason: [Option<(Paused, Millis)>; 3],
    in_force: Option<Paused>,
}

impl Pauses {
    #[inline]
    pub fn is_active(&self) -> bool {
        self.in_force.is_some()
    }

    pub fn next_deadline(&self) -> Millis {
        self.by_reason.iter().flatten().map(|&(_, until)| until).fold(NEVER, Millis::min)
    }
}

impl Engine {
    #[inline]
    pub(super) fn is_paused(&self) -> bool {
        self.pauses.is_active()
    }

    #[inline]
    pub(super) fn next_pause_deadline(&self) -> Millis {
        self.pauses.next_deadline()
    }

    /// A second pause for the same reason can only make it longer or stricter.
    pub(super) fn pause(&mut self, reason: Reason, paused: Paused, until: Millis) {
        let held = &mut self.pauses.by_reason[reason as usize];
        *held = Some(held.map_or((paused, until), |(was, end)| (was.max(paused), end.max(until))));
        self.refresh_pause();
    }

    pub(super) fn resume(&mut self, reason: Reason) {
        self.pauses.by_reason[reason as usize] = None;
        self.refresh_pause();
    }

    /// Ends the pauses whose time is up.
    pub(super) fn refresh_pause(&mut self) {
        for held in &mut self.pauses.by_reason {
            held.take_if(|(_, until)| *until < self.keyspace.now);
        }
        let in_force = self.pauses.by_reason.iter().flatten().map(|&(paused, _)| paused).max();
        let before = mem::replace(&mut self.pauses.in_force, in_force);
        if in_force < before {
            self.release_held();
        }
        self.refresh_expiry_mode();
    }

    /// Decides what becomes of due keys. Whatever that depends on calls this when it changes.
    pub(super) fn refresh_expiry_mode(&mut self) {
        self.keyspace.expiry = if self.is_replacing_data() {
            ExpiryMode::Ignore
        } else if self.is_paused() || self.is_replica() {
            ExpiryMode::Hide
        } else {
            ExpiryMode::Delete
        };
    }

    /// `flags` are the command's, or those of the script or transaction that it would run.
    #[inline]
    pub(super) fn check_paused(&self, id: ClientId, flags: Flags) -> Result<(), Refusal> {
        match self.pauses.in_force {
            None => Ok(()),
            Some(_) if !matches!(self.clients[id].role, Role::Normal | Role::Master) => Ok(()),
            Some(Paused::Writes) if !flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) => {
                Ok(())
            }
            Some(_) => Err(Refusal::Hold),
        }
    }
}
