//! Tells clients that cache keys when their copies are out of date.

mod commands;

pub(super) use self::commands::COMMANDS;
use super::Engine;
use super::server::InfoText;
use crate::client::{ClientId, State};
use crate::command_spec::{Flags, Spec};
use crate::resp::{Protocol, Reply, Words};
use crate::tracking::{Mode, Settings};

impl Engine {
    /// Whether any client tracks keys, or has left some behind.
    #[inline]
    pub(super) fn is_tracking(&self) -> bool {
        self.tracking.is_active()
    }

    pub(super) fn tracking_settings(&self, id: ClientId) -> Option<&Settings> {
        self.tracking.settings(id)
    }

    pub(super) fn stop_tracking(&mut self, id: ClientId) {
        self.tracking.disable(id);
        self.clients[id].state -= State::TRACKING | State::CACHING;
        self.refresh_consumers();
    }

    /// The number of the client that gets this one's invalidations: 0 for itself, -1 for nobody.
    pub(super) fn redirection(&self, id: ClientId) -> i64 {
        self.tracking.settings(id).map_or(-1, |settings| settings.redirect.unwrap_or(0) as i64)
    }

    /// Remembers the keys of a read, for the client whose request led to it.
    pub(super) fn track_read(&mut self, id: ClientId, spec: &Spec, words: Words<'_>) {
        let id = self.running.client.unwrap_or(id);
        let is_cached = self.tracking.settings(id).is_some_and(|settings| match settings.mode {
            Mode::Reads => true,
            Mode::OptIn => self.clients[id].is(State::CACHING),
            Mode::OptOut => !self.clients[id].is(State::CACHING),
            Mode::Broadcast => false,
        });
        if is_cached && spec.is(Flags::READONLY) && !spec.is(Flags::WRAPPER) {
            spec.find_keys(words, |index, _| self.tracking.remember(id, &words[index]));
        }
    }

    pub(super) fn invalidate(&mut self, key: &[u8], writer: Option<ClientId>) {
        for id in self.tracking.changed(key, writer) {
            self.send_invalidation(id, |out| out.bulks([key]));
        }
    }

    pub(super) fn invalidate_all(&mut self) {
        for id in self.tracking.clients() {
            self.send_invalidation(id, |out| out.null());
        }
        if self.tracking.key_count() > 0 {
            self.keyspace.lazy_free.send(self.tracking.forget_all(), 0);
        }
    }

    /// Sends the turn's broadcasts, and keeps the table within its limit.
    pub(super) fn finish_invalidations(&mut self) {
        for (id, mut keys) in self.tracking.take_broadcasts() {
            keys.retain(|key| self.may_read_key(id, key));
            if keys.is_empty() {
                continue;
            }
            self.send_invalidation(id, |out| out.bulks(&keys));
        }
        let limit = self.config.monitoring.tracking_table_max_keys;
        for (key, readers) in self.tracking.shed(limit, &mut self.rng) {
            readers.into_iter().for_each(|id| self.send_invalidation(id, |out| out.bulks([&key])));
        }
    }

    /// One step of dropping what departed clients have read. Tells whether there was any to take.
    pub(super) fn sweep_tracking_table(&mut self) -> bool {
        self.tracking.sweep_some()
    }

    fn send_invalidation(&mut self, id: ClientId, write_keys: impl FnOnce(&mut Reply<'_>)) {
        let Some(settings) = self.tracking.settings_mut(id) else { return };
        let receiver = settings.redirect.map_or(Some(id), |number| self.clients.by_number(number));
        settings.is_redirect_broken = receiver.is_none();
        let client = &self.clients[receiver.unwrap_or(id)];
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
        self.push(receiver.unwrap_or(id), &message.into());
    }

    pub(super) fn report_tracking(&self, report: &mut InfoText) {
        report.field("tracking_total_keys", self.tracking.key_count());
        report.field("tracking_total_items", self.tracking.item_count());
        report.field("tracking_total_prefixes", self.tracking.prefix_count());
    }
}
