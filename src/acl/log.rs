//! The recent denials and failed logins, for ACL LOG.

use std::collections::VecDeque;

use crate::sys::clock::Millis;

/// A denial that repeats one of the latest entries within this time is counted on that entry.
const GROUPING_MILLIS: Millis = 60_000;
const GROUPING_ENTRIES: usize = 10;

/// Where a command was when it was denied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    Transaction,
    Script,
}

impl Context {
    pub fn name(self) -> &'static str {
        match self {
            Self::TopLevel => "toplevel",
            Self::Transaction => "multi",
            Self::Script => "lua",
        }
    }
}

pub struct LogEntry {
    pub reason: &'static str,
    pub context: Context,
    pub object: Vec<u8>,
    pub user: Vec<u8>,
    pub client: String,
    pub number: u64,
    pub count: u64,
    pub created: Millis,
    pub updated: Millis,
}

#[derive(Default)]
pub struct Log {
    /// Newest first.
    pub entries: VecDeque<LogEntry>,
    next_number: u64,
}

impl Log {
    /// Adds the entry, or merges it with a similar recent one, and keeps the newest `limit`.
    pub fn add(&mut self, new: LogEntry, limit: usize) {
        let is_alike = |old: &LogEntry| {
            (old.reason, old.context, &old.object, &old.user)
                == (new.reason, new.context, &new.object, &new.user)
                && new.updated - old.updated <= GROUPING_MILLIS
        };
        let earlier = self
            .entries
            .iter()
            .take(GROUPING_ENTRIES)
            .position(is_alike)
            .and_then(|index| self.entries.remove(index));
        self.entries.push_front(match earlier {
            Some(old) => {
                LogEntry { number: old.number, count: old.count + 1, created: old.created, ..new }
            }
            None => {
                self.next_number += 1;
                LogEntry { number: self.next_number - 1, ..new }
            }
        });
        self.entries.truncate(limit);
    }
}
