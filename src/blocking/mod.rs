//! The clients that wait inside a command, for a key or for a condition.
//!
//! A waiter holds no claim on anything: when its key changes, its command simply runs again. The
//! waiters of one key get their turn in the order they came.

mod queues;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;

pub use self::queues::Queues;
use crate::client::ClientId;
use crate::collections::deadlines::NEVER;
use crate::command_spec::CommandId;
use crate::resp::{Argv, Words};
use crate::sys::clock::Millis;
use crate::value::Kind;

/// Room that the queue of changed keys keeps when it is empty.
const KEPT_READY_KEYS: usize = 64;

/// What a command that cannot finish yet is waiting for.
#[derive(Debug)]
pub struct Wait {
    /// `NEVER` waits for ever.
    pub deadline: Millis,
    /// When the command is to run again, even if no key has changed.
    pub alarm: Millis,
    pub cause: Cause,
    /// The words to run again, if not the command as it came.
    pub retry: Option<Argv>,
}

#[derive(Debug)]
pub enum Cause {
    /// One of `keys` has what is `awaited`. At the deadline the reply is a null array.
    Keys { keys: Argv, awaited: Awaited },
    /// A condition that a subsystem tracks; the subsystem asks for a retry when it may hold. At the
    /// deadline the command runs once more, and may not block.
    Condition,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Awaited {
    /// An element of a list or a sorted set, or as many as each waiter needs.
    Element(Kind),
    /// An entry of a stream, after a position that is each waiter's own.
    Entry,
    /// An entry that this consumer group has yet to deliver, which goes to one waiter. These
    /// waiters wake too if the stream or the group is gone.
    GroupEntry(Box<[u8]>),
    /// The same, or a pending entry that has been idle for as long as each waiter asks.
    IdleEntry,
}

impl Awaited {
    /// Whether a key that holds `kind`, or nothing, can end the wait.
    pub fn may_be_in(&self, kind: Option<Kind>) -> bool {
        match self {
            Self::Element(wanted) => kind == Some(*wanted),
            Self::Entry => kind == Some(Kind::Stream),
            Self::GroupEntry(_) | Self::IdleEntry => true,
        }
    }

    /// Whether all waiters want the same thing, so that if one finds nothing, the others would too.
    pub fn is_contested(&self) -> bool {
        matches!(self, Self::GroupEntry(_))
    }
}

impl Wait {
    pub fn for_keys(keys: Words<'_>, awaited: Awaited, deadline: Millis) -> Self {
        Self { cause: Cause::Keys { keys: keys.into(), awaited }, ..Self::for_condition(deadline) }
    }

    pub fn for_condition(deadline: Millis) -> Self {
        Self { deadline, alarm: NEVER, cause: Cause::Condition, retry: None }
    }
}

pub struct Waiter {
    pub command: CommandId,
    pub words: Argv,
    pub cause: Cause,
    pub deadline: Millis,
}

/// A waiter, and where it stands in the queues.
struct Queued {
    waiter: Waiter,
    db: usize,
    ticket: u64,
    /// Its deadline or its alarm, whichever is earlier.
    due: Millis,
}

#[derive(Default)]
pub struct Waiters {
    waiters: BTreeMap<ClientId, Queued>,
    queues: Queues,
    last_ticket: u64,
    deadlines: BTreeSet<(Millis, ClientId)>,
    /// Keys that have changed since their waiters last had a turn, in order and as a set.
    ready: VecDeque<(usize, Box<[u8]>)>,
    is_ready: BTreeSet<(usize, Box<[u8]>)>,
}

impl Waiters {
    pub fn add(&mut self, client: ClientId, db: usize, waiter: Waiter) {
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        if let Cause::Keys { keys, awaited } = &waiter.cause {
            for key in keys.words().iter() {
                self.queues.join(db, key, awaited, ticket, client);
            }
        }
        self.deadlines.insert((waiter.deadline, client));
        self.waiters.insert(client, Queued { due: waiter.deadline, waiter, db, ticket });
    }

    pub fn set_alarm(&mut self, client: ClientId, alarm: Millis) {
        let Some(queued) = self.waiters.get_mut(&client) else { return };
        let due = alarm.min(queued.waiter.deadline);
        if due != queued.due {
            self.deadlines.remove(&(mem::replace(&mut queued.due, due), client));
            self.deadlines.insert((due, client));
        }
    }

    pub fn remove(&mut self, client: ClientId) -> Option<Waiter> {
        let Queued { waiter, db, ticket, due } = self.waiters.remove(&client)?;
        if let Cause::Keys { keys, .. } = &waiter.cause {
            for key in keys.words().iter() {
                self.queues.leave(db, key, ticket);
            }
        }
        self.deadlines.remove(&(due, client));
        Some(waiter)
    }

    pub fn get(&self, client: ClientId) -> Option<&Waiter> {
        self.waiters.get(&client).map(|queued| &queued.waiter)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (ClientId, &Waiter)> {
        self.waiters.iter().map(|(&client, queued)| (client, &queued.waiter))
    }

    #[inline]
    pub fn queues(&self) -> &Queues {
        &self.queues
    }

    pub fn next_deadline(&self) -> Millis {
        self.deadlines.first().map_or(NEVER, |&(deadline, _)| deadline)
    }

    /// A client whose deadline or alarm lies before `now`.
    pub fn overdue(&self, now: Millis) -> Option<ClientId> {
        self.deadlines.first().filter(|(deadline, _)| *deadline < now).map(|&(_, client)| client)
    }

    pub fn key_changed(&mut self, db: usize, key: &[u8]) {
        let is_awaited = self.queues.awaited(db, key).next().is_some();
        if is_awaited && self.is_ready.insert((db, key.into())) {
            self.ready.push_back((db, key.into()));
        }
    }

    pub fn database_changed(&mut self, db: usize) {
        let keys: Argv = self.queues.keys(db).collect();
        for key in keys.words().iter() {
            self.key_changed(db, key);
        }
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn next_ready(&mut self) -> Option<(usize, Box<[u8]>)> {
        let ready = self.ready.pop_front()?;
        if self.ready.is_empty() {
            self.ready.shrink_to(KEPT_READY_KEYS);
        }
        self.is_ready.take(&ready)
    }
}
