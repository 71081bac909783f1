//! Commands that had to wait, and now run again.

use super::call::MayBlock;
use crate::blocking::{Awaited, Cause, Wait};
use crate::client::{ClientId, State};
use crate::command_spec::CommandId;
use crate::engine::blocking::Answer;
use crate::engine::{Engine, EventLoop};
use crate::resp::Words;
use crate::sys::clock::Millis;
use crate::value::Entry;

/// An alarm that finds writes impossible rings again after so long.
const SNOOZE: Millis = 10;

impl Engine {
    pub(super) fn block(&mut self, id: ClientId, command: CommandId, words: Words<'_>, wait: Wait) {
        let spec = self.core.spec(command);
        self.monitors.show(&mut self.core, id, spec, words);
        self.blocking.block(&mut self.core, id, command, words, wait);
    }

    /// Gives the waiters of every changed key a turn. Serving one may make more keys ready.
    pub(crate) fn serve_waiters(&mut self, reactor: &mut dyn EventLoop) {
        while self.core.is_at_rest()
            && let Some((db, key)) = self.blocking.waiters.next_ready()
        {
            let queues: Vec<_> =
                self.blocking.waiters.queues().awaited(db, &key).cloned().collect();
            for awaited in &queues {
                self.serve_queue(reactor, db, &key, awaited);
            }
        }
    }

    /// Retries the waiters of one queue in order, for as long as the key has something for them.
    fn serve_queue(
        &mut self,
        reactor: &mut dyn EventLoop,
        db: usize,
        key: &[u8],
        awaited: &Awaited,
    ) {
        let mut last = 0;
        while let Some((ticket, id)) =
            self.blocking.waiters.queues().next_waiter(db, key, awaited, last)
        {
            last = ticket;
            if !awaited.may_be_in(self.core.keyspace.peek(db, key).map(Entry::kind)) {
                return;
            }
            if self.core.clients[id].is(State::CLOSING) {
                continue;
            }
            if reactor.has_left(id) {
                self.hang_up(id);
                continue;
            }
            self.retry(reactor, id, MayBlock::Yes);
            if awaited.is_contested() && self.blocking.waiters.get(id).is_some() {
                return;
            }
        }
    }

    /// Runs a waiter's command again. If it must still wait, it keeps its place and its deadline.
    pub(crate) fn retry(&mut self, reactor: &mut dyn EventLoop, id: ClientId, may_block: MayBlock) {
        let Some(waiter) = self.blocking.waiters.get(id) else { return };
        if self.core.clients[id].is(State::CLOSING) {
            return;
        }
        let command = waiter.command;
        let words = waiter.words.clone();
        self.core.start_lap();
        let answer = Answer::begin(&mut self.core, id);
        let is_done = match self.readmit(id, command, words.words()) {
            Ok(()) => match self.call(reactor, id, command, words.words(), may_block) {
                Some(wait) => {
                    self.blocking.waiters.set_alarm(id, wait.alarm);
                    false
                }
                None => true,
            },
            Err(error) => {
                self.refuse(id, Some(command), &error);
                true
            }
        };
        answer.end(&mut self.core);
        if is_done {
            self.blocking.unblock(&mut self.core, id);
        }
    }

    /// Acts on a waiter's deadline, or on its alarm.
    pub(crate) fn attend_to_overdue(
        &mut self,
        reactor: &mut dyn EventLoop,
        id: ClientId,
        now: Millis,
    ) {
        if self.blocking.waiters.get(id).is_some_and(|waiter| waiter.deadline < now) {
            return self.time_out(reactor, id);
        }
        self.blocking.waiters.set_alarm(id, now + SNOOZE);
        if self.core.is_at_rest() && !self.pauses.is_active() {
            self.retry(reactor, id, MayBlock::Yes);
        }
    }

    /// Ends a wait as its deadline would.
    pub(crate) fn time_out(&mut self, reactor: &mut dyn EventLoop, id: ClientId) {
        let Some(waiter) = self.blocking.waiters.get(id) else { return };
        if matches!(waiter.cause, Cause::Condition) {
            self.retry(reactor, id, MayBlock::No);
        } else {
            self.core.stats.record_wait(waiter.command);
            let answer = Answer::begin(&mut self.core, id);
            self.core.clients[id].reply().null_array();
            answer.end(&mut self.core);
        }
        self.blocking.unblock(&mut self.core, id);
    }
}
