//! Whether a replica's data fits it to take its master's place.

use tracing::warn;

use super::ReplicationState;

/// The worst priority with which a Sentinel still promotes a replica.
const LAST_PRIORITY: u32 = i32::MAX as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It holds a state that its master had, or its own files' data.
    Whole,
    /// It could not apply one of its master's writes.
    Incomplete,
    /// It has neither synced, nor loaded anything.
    Blank,
}

impl Standing {
    /// As INFO names it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Whole => "whole",
            Self::Incomplete => "incomplete",
            Self::Blank => "none",
        }
    }

    /// The priority to announce, which is all that Redis's Sentinels go by.
    pub fn priority(self, configured: u32) -> u32 {
        match self {
            Self::Whole => configured,
            Self::Incomplete if configured != 0 => LAST_PRIORITY,
            Self::Incomplete | Self::Blank => 0,
        }
    }

    /// Refuses a manual failover unless the data is whole, as that must lose nothing.
    pub fn check_takeover(self) -> Result<(), &'static str> {
        match self {
            Self::Whole => Ok(()),
            Self::Incomplete => Err("This replica has missed a write of its master, and cannot \
                take over until a full sync or REPLCONF ELECTABLE YES."),
            Self::Blank => Err("This replica has never had its master's data."),
        }
    }
}

impl ReplicationState {
    pub fn standing(&self, holds_data: bool) -> Standing {
        if self.missed_writes > 0 {
            Standing::Incomplete
        } else if holds_data || self.history.is_recording() || self.is_vouched_for() {
            Standing::Whole
        } else {
            Standing::Blank
        }
    }

    /// The master's writes that the data lacks. A promoted replica keeps the count until another
    /// server follows it: from then on, its data is what counts.
    pub fn missed_writes(&self) -> u64 {
        self.missed_writes
    }

    pub fn miss_writes(&mut self, count: u64) {
        if self.missed_writes == 0 && count > 0 {
            warn!(
                "The data lacks a write of the master's. As a replica, this server is not ready, \
                 and comes last in elections, until a full sync or REPLCONF ELECTABLE YES."
            );
        }
        self.missed_writes = self.missed_writes.saturating_add(count);
    }

    /// An operator takes the data as it is, even none, to be whole.
    pub fn vouch(&mut self) -> Result<(), &'static str> {
        let master_link = self.master_link.as_mut().ok_or("This server is not a replica.")?;
        master_link.is_vouched_for = true;
        self.missed_writes = 0;
        Ok(())
    }

    pub fn is_vouched_for(&self) -> bool {
        self.master_link.as_ref().is_some_and(|master_link| master_link.is_vouched_for)
    }
}
