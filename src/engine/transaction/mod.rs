//! The keys that transactions watch, and the breaking of those watches when the keys change.

mod commands;

pub(super) use self::commands::COMMANDS;
use super::Core;
use crate::client::{ClientId, KeyInterests, State};

#[derive(Default)]
pub struct Watches {
    pub keys: KeyInterests,
}

impl Watches {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Ends a client's transaction and its watches.
    pub fn discard(&mut self, core: &mut Core, id: ClientId) {
        core.clients[id].transaction = None;
        self.unwatch(core, id);
    }

    fn unwatch(&mut self, core: &mut Core, id: ClientId) {
        core.clients[id].state -= State::WATCH_BROKEN;
        self.keys.remove_client(id);
    }

    fn names(&self, db: usize) -> impl Iterator<Item = &[u8]> {
        self.keys.get(db).into_iter().flat_map(|watches| watches.names())
    }

    pub fn break_on(&self, core: &mut Core, db: usize, key: &[u8]) {
        let Some(watches) = self.keys.get(db) else { return };
        for id in watches.clients(key) {
            core.clients[id].state |= State::WATCH_BROKEN;
        }
    }

    /// Breaks the watches in `db` on keys that it has, or that the database `incoming` brings.
    pub fn break_on_all(&self, core: &mut Core, db: usize, incoming: Option<usize>) {
        for key in self.names(db) {
            let is_held = core.keyspace.databases()[db].get(key).is_some();
            let is_coming = incoming.is_some_and(|other| core.keyspace.peek(other, key).is_some());
            if is_held || is_coming {
                self.break_on(core, db, key);
            }
        }
    }

    /// Before a swap, removes the due keys of `incoming` that are watched in `db`. To those watchers
    /// they never exist, so their expiry must not break a watch later.
    pub fn expire_incoming(&self, core: &mut Core, db: usize, incoming: usize) {
        for key in self.names(db) {
            core.keys(incoming).is_alive(key);
        }
    }

    /// Removes a client's watched keys that are due. Delivering that breaks the watches on them.
    fn expire_watched(&self, core: &mut Core, id: ClientId) {
        for (db, watches) in self.keys.iter() {
            for key in watches.names_of(id) {
                core.keys(db).is_alive(&key);
            }
        }
    }
}
