//! Tells clients that cache keys when their copies are out of date.

mod commands;

pub(super) use self::commands::COMMANDS;
use super::acl::Acl;
use super::core::{Core, InfoText};
use crate::client::{ClientId, State};
use crate::command_spec::{Flags, Spec};
use crate::resp::{Protocol, Reply, Words};
use crate::tracking::{Mode, TrackingTable};

#[derive(Default)]
pub struct Tracking {
    pub table: TrackingTable,
}

impl Tracking {
    pub fn stop(&mut self, core: &mut Core, id: ClientId) {
        self.table.disable(id);
        core.clients[id].state -= State::TRACKING | State::CACHING;
    }

    /// The number of the client that gets this one's invalidations: 0 for itself, -1 for nobody.
    pub fn redirection(&self, id: ClientId) -> i64 {
        self.table.settings(id).map_or(-1, |settings| settings.redirect.unwrap_or(0) as i64)
    }

    /// Looks at a command that has ended.
    #[inline(always)]
    pub fn observe(&mut self, core: &Core, id: ClientId, spec: &Spec, words: Words<'_>) {
        if self.table.is_active() {
            self.track_read(core, core.running.client.unwrap_or(id), spec, words);
        }
    }

    /// Remembers the keys of a read, for the client whose request led to it.
    #[inline(never)]
    fn track_read(&mut self, core: &Core, id: ClientId, spec: &Spec, words: Words<'_>) {
        let is_cached = self.table.settings(id).is_some_and(|settings| match settings.mode {
            Mode::Reads => true,
            Mode::OptIn => core.clients[id].is(State::CACHING),
            Mode::OptOut => !core.clients[id].is(State::CACHING),
            Mode::Broadcast => false,
        });
        if is_cached && spec.is(Flags::READONLY) && !spec.is(Flags::WRAPPER) {
            spec.find_keys(words, |index, _| self.table.remember(id, &words[index]));
        }
    }

    pub fn invalidate(&mut self, core: &mut Core, key: &[u8], writer: Option<ClientId>) {
        for id in self.table.changed(key, writer) {
            self.send_invalidation(core, id, |out| out.bulks([key]));
        }
    }

    pub fn invalidate_all(&mut self, core: &mut Core) {
        for id in self.table.clients() {
            self.send_invalidation(core, id, |out| out.null());
        }
        if self.table.key_count() > 0 {
            core.keyspace.lazy_free.send(self.table.forget_all(), 0);
        }
    }

    /// Call it before permissions change too, since a cache may hold what they will hide.
    pub fn send_broadcasts(&mut self, core: &mut Core, acl: &Acl) {
        for (id, mut keys) in self.table.take_broadcasts() {
            keys.retain(|key| acl.directory.may_read_key(id, key));
            if !keys.is_empty() {
                self.send_invalidation(core, id, |out| out.bulks(&keys));
            }
        }
    }

    /// Sends the turn's broadcasts, and keeps the table within its limit.
    pub fn end_turn(&mut self, core: &mut Core, acl: &Acl) {
        self.send_broadcasts(core, acl);
        let limit = core.config.monitoring.tracking_table_max_keys;
        for (key, readers) in self.table.shed(limit, &mut core.rng) {
            for id in readers {
                self.send_invalidation(core, id, |out| out.bulks([&key]));
            }
        }
    }

    fn send_invalidation(
        &mut self,
        core: &mut Core,
        id: ClientId,
        write_keys: impl FnOnce(&mut Reply<'_>),
    ) {
        let Some(settings) = self.table.settings_mut(id) else { return };
        let receiver = settings.redirect.map_or(Some(id), |number| core.clients.by_number(number));
        settings.is_redirect_broken = receiver.is_none();
        let client = &core.clients[receiver.unwrap_or(id)];
        let mut message = Vec::new();
        let mut out = Reply::new(&mut message, client.protocol);
        match (client.protocol, settings.redirect) {
            (Protocol::Resp3, Some(number)) if receiver.is_none() => {
                out.push(2);
                out.field("tracking-redir-broken").count(number as usize);
            }
            (Protocol::Resp3, _) => {
                out.push(2);
                write_keys(out.field("invalidate"));
            }
            (Protocol::Resp2, Some(_)) if receiver.is_some() && client.is(State::SUBSCRIBED) => {
                out.push(3);
                write_keys(out.field("message").field("__redis__:invalidate"));
            }
            // RESP2 has no way to tell a message from a reply.
            (Protocol::Resp2, _) => return,
        }
        core.push(receiver.unwrap_or(id), &message.into());
    }

    pub fn report(&self, info: &mut InfoText) {
        info.field("tracking_total_keys", self.table.key_count());
        info.field("tracking_total_items", self.table.item_count());
        info.field("tracking_total_prefixes", self.table.prefix_count());
    }
}
