//! Puts clients to sleep inside a command, and wakes them.

mod commands;

pub(super) use self::commands::COMMANDS;
use super::server::InfoText;
use super::{Engine, EventLoop};
use crate::blocking::{Awaited, Cause, Wait, Waiter};
use crate::client::{ClientId, State};
use crate::command_spec::{CommandError, CommandId};
use crate::resp::Words;
use crate::sys::clock::Millis;
use crate::value::Entry;

impl Engine {
    pub(super) fn block(&mut self, id: ClientId, command: CommandId, words: Words<'_>, wait: Wait) {
        self.show_to_monitors(id, self.table[command].spec, words);
        let Wait { deadline, cause, retry } = wait;
        let words = retry.unwrap_or_else(|| words.into());
        self.clients[id].state |= State::BLOCKED;
        self.blocking.add(id, self.clients[id].db, Waiter { command, words, cause, deadline });
        self.refresh_consumers();
    }

    pub(super) fn waiter(&self, id: ClientId) -> Option<&Waiter> {
        self.blocking.get(id)
    }

    pub(super) fn waiters(&self) -> impl Iterator<Item = (ClientId, &Waiter)> {
        self.blocking.iter()
    }

    #[inline]
    pub(super) fn is_any_key_awaited(&self) -> bool {
        !self.blocking.queues().is_empty()
    }

    /// Readies the waiters of a key that has changed, for [`Self::serve_waiters`].
    #[inline]
    pub(super) fn ready_waiters(&mut self, db: usize, key: &[u8]) {
        self.blocking.key_changed(db, key);
    }

    pub(super) fn ready_all_waiters(&mut self, db: usize) {
        self.blocking.database_changed(db);
    }

    #[inline]
    pub(super) fn has_ready_waiters(&self) -> bool {
        self.blocking.has_ready()
    }

    /// Gives the waiters of every changed key a turn. Serving one may make more keys ready.
    pub(super) fn serve_waiters(&mut self, host: &mut dyn EventLoop) {
        while self.running.depth == 0
            && !self.is_loading()
            && let Some((db, key)) = self.blocking.next_ready()
        {
            let queues: Vec<_> = self.blocking.queues().awaited(db, &key).cloned().collect();
            for awaited in &queues {
                self.serve_queue(host, db, &key, awaited);
            }
        }
    }

    /// Retries the waiters of one queue in order, for as long as the key has something for them.
    fn serve_queue(&mut self, host: &mut dyn EventLoop, db: usize, key: &[u8], awaited: &Awaited) {
        let mut last = 0;
        while let Some((ticket, id)) = self.blocking.queues().next_waiter(db, key, awaited, last) {
            last = ticket;
            let entry = self.keyspace.databases()[db].get(key);
            let kind = entry.filter(|entry| !self.keyspace.is_expired(entry)).map(Entry::kind);
            if !awaited.may_be_in(kind) {
                return;
            }
            if self.clients[id].is(State::CLOSING) {
                continue;
            }
            self.retry(host, id, true);
            if awaited.is_contested() && self.blocking.get(id).is_some() {
                return;
            }
        }
    }

    /// Runs a waiter's command again. If it must still wait, it keeps its place and its deadline.
    pub(super) fn retry(&mut self, host: &mut dyn EventLoop, id: ClientId, may_block: bool) {
        let Some(waiter) = self.blocking.get(id).filter(|_| !self.clients[id].is(State::CLOSING))
        else {
            return;
        };
        let (command, words) = (waiter.command, waiter.words.clone());
        self.running.lap = self.stopwatch.tick();
        let is_done = self.answer(id, |engine| match engine.readmit(id, command, words.words()) {
            Ok(()) => engine.call(host, id, command, words.words(), may_block).is_none(),
            Err(error) => {
                engine.refuse(id, Some(command), &error);
                true
            }
        });
        if is_done {
            self.unblock(id);
        }
    }

    #[inline]
    pub(super) fn next_wait_deadline(&self) -> Millis {
        self.blocking.next_deadline()
    }

    /// Ends the waits whose deadline has passed.
    #[inline]
    pub(super) fn time_out_overdue(&mut self, host: &mut dyn EventLoop) {
        let now = self.keyspace.now;
        while let Some(id) = self.blocking.overdue(now) {
            self.time_out(host, id);
        }
    }

    /// Ends a wait as its deadline would.
    fn time_out(&mut self, host: &mut dyn EventLoop, id: ClientId) {
        match self.blocking.get(id) {
            Some(Waiter { cause: Cause::Condition, .. }) => self.retry(host, id, false),
            Some(&Waiter { command, .. }) => {
                self.stats.record_call(command, 0, false);
                self.answer(id, |engine| engine.clients[id].reply().null_array());
            }
            None => {}
        }
        self.unblock(id);
    }

    /// Ends a wait with an error.
    pub(super) fn interrupt(&mut self, id: ClientId, error: &CommandError) {
        if let Some(&Waiter { command, .. }) = self.blocking.get(id) {
            self.stats.record_call(command, 0, false);
            self.stats.command(command).failed += 1;
            self.answer(id, |engine| engine.reply_error(id, "", error));
            self.unblock(id);
        }
    }

    /// Writes a waiter's reply, outside the turn in which its request came.
    fn answer<T>(&mut self, id: ClientId, write: impl FnOnce(&mut Self) -> T) -> T {
        let client = &mut self.clients[id];
        let (start, was_running) = (client.reply().mark(), client.is(State::RUNNING));
        client.state |= State::RUNNING;
        let result = write(self);
        let client = &mut self.clients[id];
        client.state.set(State::RUNNING, was_running);
        if client.is(State::MUTED | State::SKIP_REPLY) {
            client.reply().rewind(start);
        }
        self.finish_reply(id);
        self.clients.queue_flush(id);
        result
    }

    /// Ends a wait without a reply.
    pub(super) fn unblock(&mut self, id: ClientId) {
        if self.blocking.remove(id).is_none() {
            return;
        }
        let client = &mut self.clients[id];
        client.state -= State::BLOCKED | State::SKIP_REPLY;
        client.last_active = self.keyspace.now;
        self.clients.queue_run(id);
        self.refresh_consumers();
    }

    pub(super) fn report_awaited_keys(&self, report: &mut InfoText) {
        report.field("total_blocking_keys", self.blocking.queues().key_count());
        report.field(
            "total_blocking_keys_on_nokey",
            self.blocking.queues().count_keys_awaited_by_groups(),
        );
    }
}
