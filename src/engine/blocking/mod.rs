//! Puts clients to sleep inside a command, and wakes them.

mod commands;

pub(super) use self::commands::COMMANDS;
use super::core::{Core, InfoText};
use crate::blocking::{Wait, Waiter, Waiters};
use crate::client::{ClientId, State};
use crate::command_spec::{CommandError, CommandId, Flags};
use crate::resp::{Mark, Words};

#[derive(Default)]
pub struct Blocking {
    pub waiters: Waiters,
}

impl Blocking {
    pub fn block(
        &mut self,
        core: &mut Core,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        wait: Wait,
    ) {
        let Wait { deadline, alarm, cause, retry } = wait;
        let words = retry.unwrap_or_else(|| words.into());
        core.clients[id].state |= State::BLOCKED;
        self.waiters.add(id, core.clients[id].db, Waiter { command, words, cause, deadline });
        self.waiters.set_alarm(id, alarm);
    }

    /// Whether the client waits in a command that has one of `flags`.
    pub fn waits_in(&self, core: &Core, id: ClientId, flags: Flags) -> bool {
        self.waiters.get(id).is_some_and(|waiter| core.spec(waiter.command).is(flags))
    }

    /// Ends a wait with an error.
    pub fn interrupt(&mut self, core: &mut Core, id: ClientId, error: &CommandError) {
        let Some(&Waiter { command, .. }) = self.waiters.get(id) else { return };
        core.stats.record_wait(command);
        core.stats.command(command).failed += 1;
        let answer = Answer::begin(core, id);
        core.reply_error(id, "", error);
        answer.end(core);
        self.unblock(core, id);
    }

    /// Ends a wait without a reply.
    pub fn unblock(&mut self, core: &mut Core, id: ClientId) {
        if self.waiters.remove(id).is_none() {
            return;
        }
        let client = &mut core.clients[id];
        client.state -= State::BLOCKED | State::SKIP_REPLY;
        client.last_active = core.keyspace.now;
        core.clients.queue_run(id);
    }

    pub fn report(&self, info: &mut InfoText) {
        let queues = self.waiters.queues();
        info.field("total_blocking_keys", queues.key_count());
        info.field("total_blocking_keys_on_nokey", queues.count_keys_awaited_by_groups());
    }
}

/// A waiter's reply, which is written outside the turn in which its request came.
#[must_use]
pub struct Answer {
    id: ClientId,
    start: Mark,
    was_running: bool,
}

impl Answer {
    pub fn begin(core: &mut Core, id: ClientId) -> Self {
        let client = &mut core.clients[id];
        let answer =
            Self { id, start: client.reply().mark(), was_running: client.is(State::RUNNING) };
        client.state |= State::RUNNING;
        answer
    }

    pub fn end(self, core: &mut Core) {
        let client = &mut core.clients[self.id];
        client.state.set(State::RUNNING, self.was_running);
        if client.is(State::MUTED | State::SKIP_REPLY) {
            client.reply().rewind(self.start);
        }
        core.finish_reply(self.id);
        core.clients.queue_flush(self.id);
    }
}
