//! Runs one command that has passed the gates, and accounts for it.

use super::table::Handler;
use super::{Engine, EventLoop};
use crate::blocking::{Cause, Wait};
use crate::client::{Client, ClientId, Role, State};
use crate::command_spec::{Args, CommandError, CommandId, Flags};
use crate::commands::{Ctx, Flow, Outcome};
use crate::keyspace::{Keys, Targets};
use crate::resp::{Mark, Reply, Words};

/// After a command this slow, in nanoseconds, the next one gets a fresh reading of the clock.
const CLOCK_DRIFT_NANOS: u64 = 20_000;

/// What the handler of a server command gets.
pub struct Call<'a> {
    pub engine: &'a mut Engine,
    pub host: &'a mut dyn EventLoop,
    pub id: ClientId,
    /// False inside a transaction or a script, and when a wait has reached its deadline.
    pub may_block: bool,
}

impl Call<'_> {
    pub fn client(&mut self) -> &mut Client {
        &mut self.engine.clients[self.id]
    }

    pub fn out(&mut self) -> Reply<'_> {
        let limit = self.engine.reply_limit(self.id);
        self.client().reply().within(limit)
    }

    /// The client's selected database.
    pub fn keys(&mut self) -> Keys<'_> {
        self.engine.keyspace.keys(self.engine.clients[self.id].db, &self.engine.config)
    }

    /// Replies `OK` and ends the command.
    pub fn ok(&mut self) -> Outcome {
        self.out().ok();
        Ok(Flow::Done)
    }
}

impl Engine {
    /// Runs a client's own request, and makes the client wait if the command must.
    #[inline(always)]
    pub(super) fn execute(
        &mut self,
        host: &mut dyn EventLoop,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) {
        if let Some(wait) = self.call(host, id, command, words, true) {
            self.block(id, command, words, *wait);
        }
    }

    /// The one way that any command runs, whoever asks for it. The reply goes to the client's
    /// output. Returns what the command waits for, which it does only if it `may_block`.
    #[inline(always)]
    pub(super) fn call(
        &mut self,
        host: &mut dyn EventLoop,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        may_block: bool,
    ) -> Option<Box<Wait>> {
        let row = self.table[command];
        let client = &mut self.clients[id];
        let (start, db) = (client.reply().mark(), client.db);
        let (started, dirty) = (self.running.lap, self.keyspace.effects.dirty);
        self.keyspace.effects.journal.rewritten = false;
        self.running.depth += 1;
        self.running.client.get_or_insert(id);

        self.show_if_script(id, row.spec, words);
        let outcome = self.invoke(host, id, command, words, may_block);

        let effects = &mut self.keyspace.effects;
        if effects.dirty != dirty && !effects.journal.rewritten && !row.spec.is(Flags::WRAPPER) {
            effects.journal.record(db, Targets::all(), words.iter());
        }
        let waiting = match outcome {
            Ok(Flow::Done) => None,
            Ok(Flow::Block(wait)) => self.wait_or_give_up(id, wait, may_block),
            Err(error) => {
                self.fail(id, command, start, error);
                None
            }
        };
        self.deliver_changes();

        self.running.depth -= 1;
        self.running.lap = self.stopwatch.tick();
        let nanos = self.stopwatch.nanos_between(started, self.running.lap);
        if waiting.is_none() {
            self.clients[id].traffic.commands += 1;
            self.observe(id, command, words, nanos);
        }
        if self.running.depth == 0 {
            self.running.client = None;
            if !self.keyspace.effects.journal.is_empty() {
                self.deliver_journal(!row.spec.walks_keys());
                self.note_written(id);
            }
            if nanos > CLOCK_DRIFT_NANOS {
                self.refresh_clock();
            }
        }
        waiting
    }

    #[inline(always)]
    fn invoke(
        &mut self,
        host: &mut dyn EventLoop,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        may_block: bool,
    ) -> Outcome {
        let row = self.table[command];
        let may_read_any_key =
            !self.clients[id].is(State::RESTRICTED) || self.may_read_any_key(id, command, words);
        let args = Args::new(words, 1 + usize::from(row.parent.is_some()));
        match row.handler {
            Handler::Data(handler) => {
                // A short request can ask for a reply of any size.
                let limit = self.reply_limit(id);
                let (client, config) = (&mut self.clients[id], &self.config);
                let keys =
                    self.keyspace.keys(client.db, config).touching(!client.is(State::NO_TOUCH));
                handler(
                    &mut Ctx {
                        keys,
                        out: client.reply().within(limit),
                        config,
                        rng: &mut self.rng,
                        may_block,
                        may_read_any_key,
                    },
                    args,
                )
            }
            Handler::Server(handler) => {
                handler(&mut Call { engine: self, host, id, may_block }, args)
            }
        }
    }

    #[cold]
    fn wait_or_give_up(
        &mut self,
        id: ClientId,
        wait: Box<Wait>,
        may_block: bool,
    ) -> Option<Box<Wait>> {
        if may_block {
            return Some(wait);
        }
        debug_assert!(
            matches!(wait.cause, Cause::Keys { .. }),
            "a condition checks `may_block` itself"
        );
        self.clients[id].reply().null_array();
        None
    }

    /// Replaces what a handler has replied since `start` with its error.
    #[cold]
    fn fail(&mut self, id: ClientId, command: CommandId, start: Mark, error: CommandError) {
        if error == CommandError::ReplyTooLarge && self.output_limit(id).hard > 0 {
            return self.close_for_output(id);
        }
        self.clients[id].reply().rewind(start);
        self.stats.command(command).failed += 1;
        self.reply_error(id, self.table[command].spec.name, &error);
    }

    /// Replies with an error of the command called `name`, and counts it.
    #[cold]
    pub(super) fn reply_error(&mut self, id: ClientId, name: &str, error: &CommandError) {
        let text = error.text(name);
        self.stats.record_error(&text);
        if self.clients[id].role == Role::Master {
            self.master_command_failed(name, &text);
        }
        self.clients[id].reply().error(text);
    }
}
