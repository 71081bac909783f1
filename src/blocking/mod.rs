//! The clients that wait inside a command, for a key or for a condition.
//!
//! A waiter holds no claim on anything: when its key changes, its command simply runs again. The
//! waiters of one key get their turn in the order they came.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

use crate::client::{ClientId, KeyInterests};
use crate::collections::deadlines::NEVER;
use crate::resp::{Argv, Words};
use crate::spec::CommandId;
use crate::sys::clock::Millis;
use crate::value::Kind;

/// What a command that cannot finish yet is waiting for.
#[derive(Debug)]
pub struct Wait {
    /// `NEVER` waits for ever.
    pub deadline: Millis,
    pub cause: Cause,
    /// The words to run again, if not the command as it came.
    pub retry: Option<Argv>,
}

#[derive(Debug)]
pub enum Cause {
    /// One of `keys` holds a `kind`; without a kind, one of them changes in any way. At the
    /// deadline the reply is a null array.
    Keys { keys: Argv, kind: Option<Kind> },
    /// Something that a subsystem knows of, and calls for a retry on. At the deadline the command
    /// runs once more, and may not block.
    Condition,
}

impl Wait {
    pub fn for_keys(keys: Words<'_>, kind: Option<Kind>, deadline: Millis) -> Self {
        Self { deadline, cause: Cause::Keys { keys: keys.into(), kind }, retry: None }
    }
}

pub struct Waiter {
    pub command: CommandId,
    pub words: Argv,
    pub cause: Cause,
    pub deadline: Millis,
}

#[derive(Default)]
pub struct Blocking {
    waiters: HashMap<ClientId, Waiter>,
    keys: KeyInterests,
    deadlines: BTreeSet<(Millis, ClientId)>,
    /// Keys that have changed since their waiters last had a turn, in order and as a set.
    ready: VecDeque<(usize, Box<[u8]>)>,
    is_ready: HashSet<(usize, Box<[u8]>)>,
}

impl Blocking {
    pub fn add(&mut self, client: ClientId, db: usize, waiter: Waiter) {
        if let Cause::Keys { keys, .. } = &waiter.cause {
            for key in keys.words().iter() {
                self.keys.add(client, db, key);
            }
        }
        self.deadlines.insert((waiter.deadline, client));
        self.waiters.insert(client, waiter);
    }

    pub fn remove(&mut self, client: ClientId) -> Option<Waiter> {
        let waiter = self.waiters.remove(&client)?;
        self.keys.remove_client(client);
        self.deadlines.remove(&(waiter.deadline, client));
        Some(waiter)
    }

    pub fn get(&self, client: ClientId) -> Option<&Waiter> {
        self.waiters.get(&client)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (ClientId, &Waiter)> {
        self.waiters.iter().map(|(&client, waiter)| (client, waiter))
    }

    #[inline]
    pub fn keys(&self) -> &KeyInterests {
        &self.keys
    }

    /// The number of keys whose waiters wake even if the key is deleted.
    pub fn keys_awaited_for_any_change(&self) -> usize {
        let wakes = |client| matches!(self.waiters[&client].cause, Cause::Keys { kind: None, .. });
        self.keys
            .iter()
            .map(|(_, keys)| keys.names().filter(|key| keys.clients(key).any(wakes)).count())
            .sum()
    }

    pub fn next_deadline(&self) -> Millis {
        self.deadlines.first().map_or(NEVER, |&(deadline, _)| deadline)
    }

    /// A client whose deadline lies before `now`.
    pub fn overdue(&self, now: Millis) -> Option<ClientId> {
        self.deadlines.first().filter(|(deadline, _)| *deadline < now).map(|&(_, client)| client)
    }

    pub fn key_changed(&mut self, db: usize, key: &[u8]) {
        let is_awaited = self.keys.get(db).is_some_and(|keys| keys.clients(key).next().is_some());
        if is_awaited && self.is_ready.insert((db, key.into())) {
            self.ready.push_back((db, key.into()));
        }
    }

    pub fn database_changed(&mut self, db: usize) {
        let keys: Argv = self.keys.get(db).into_iter().flat_map(|keys| keys.names()).collect();
        keys.words().iter().for_each(|key| self.key_changed(db, key));
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn next_ready(&mut self) -> Option<(usize, Box<[u8]>)> {
        let ready = self.ready.pop_front()?;
        self.is_ready.take(&ready)
    }
}
