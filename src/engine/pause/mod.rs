//! Puts off clients' commands for a while: for CLIENT PAUSE, a failover or a shutdown.

mod commands;

use std::mem;

pub(super) use self::commands::COMMANDS;
use super::Core;
use crate::client::{ClientId, Role};
use crate::collections::deadlines::NEVER;
use crate::command_spec::Flags;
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

    /// A second pause for the same reason can only make it longer or stricter.
    pub fn pause(&mut self, core: &mut Core, reason: Reason, paused: Paused, until: Millis) {
        let held = &mut self.by_reason[reason as usize];
        *held = Some(held.map_or((paused, until), |(was, end)| (was.max(paused), end.max(until))));
        self.end_overdue(core);
    }

    pub fn resume(&mut self, core: &mut Core, reason: Reason) {
        self.by_reason[reason as usize] = None;
        self.end_overdue(core);
    }

    /// Ends the pauses whose time is up, and puts the strictest of the rest in force.
    pub fn end_overdue(&mut self, core: &mut Core) {
        for held in &mut self.by_reason {
            held.take_if(|(_, until)| *until < core.now());
        }
        let in_force = self.by_reason.iter().flatten().map(|&(paused, _)| paused).max();
        let before = mem::replace(&mut self.in_force, in_force);
        if in_force < before {
            core.release_held();
        }
    }

    /// Whether a request must wait. `flags` are the command's, or those of the script or transaction
    /// that it would run.
    #[inline]
    pub fn holds(&self, core: &Core, id: ClientId, flags: Flags) -> bool {
        let Some(paused) = self.in_force else { return false };
        matches!(core.clients[id].role, Role::Normal | Role::Master)
            && (paused == Paused::All || flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE))
    }
}
