//! Runs one command that has passed the gates, and accounts for it.

use bytes::Bytes;

use super::Wrapping;
use super::table::Handler;
use crate::blocking::{Cause, Wait};
use crate::client::{Client, ClientId, Role, State, Written};
use crate::command_spec::{Args, CommandError, CommandId, Flags};
use crate::commands::{Ctx, Flow, Outcome};
use crate::engine::latency::Cost;
use crate::engine::{Core, Engine, EventLoop};
use crate::keyspace::{Keys, Targets};
use crate::resp::{Mark, Reply, Words};
use crate::value::SharedBytes;

/// After a command this slow, in nanoseconds, the next one gets a fresh reading of the clock.
const CLOCK_DRIFT_NANOS: u64 = 20_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MayBlock {
    Yes,
    /// Inside a transaction or a script, and when a wait has reached its deadline.
    No,
}

/// What the handler of a server command gets.
pub struct Call<'a> {
    pub engine: &'a mut Engine,
    pub reactor: &'a mut dyn EventLoop,
    pub id: ClientId,
    pub may_block: bool,
}

impl Call<'_> {
    pub fn client(&mut self) -> &mut Client {
        &mut self.engine.core.clients[self.id]
    }

    pub fn out(&mut self) -> Reply<'_> {
        let limit = self.engine.core.reply_limit(self.id);
        self.client().reply().within(limit)
    }

    /// The client's selected database.
    pub fn keys(&mut self) -> Keys<'_> {
        let db = self.client().db;
        self.engine.core.keys(db)
    }

    /// Replies `OK` and ends the command.
    pub fn ok(&mut self) -> Outcome {
        self.out().ok();
        Ok(Flow::Done)
    }
}

impl Engine {
    /// The one way that any command runs, whoever asks for it. The reply goes to the client's
    /// output. Returns what the command waits for, which it does only if it `may_block`.
    pub(crate) fn call(
        &mut self,
        reactor: &mut dyn EventLoop,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        may_block: MayBlock,
    ) -> Option<Box<Wait>> {
        let caller = self.core.running.client.unwrap_or(id);
        self.prepare_keyspace(self.core.clients[caller].role);
        self.call_prepared(reactor, id, command, words, may_block)
    }

    /// The rest of [`Self::call`], after [`Self::prepare_keyspace`].
    #[inline(always)]
    pub(super) fn call_prepared(
        &mut self,
        reactor: &mut dyn EventLoop,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        may_block: MayBlock,
    ) -> Option<Box<Wait>> {
        let core = &mut self.core;
        let spec = core.spec(command);
        let start = core.clients[id].reply().mark();
        let db = core.clients[id].db;
        let started = core.running.lap;
        let dirty = core.keyspace.effects.dirty;
        core.keyspace.effects.journal.rewritten = false;
        core.running.depth += 1;
        core.running.client.get_or_insert(id);

        self.monitors.show_if_script(core, id, spec, words);
        let outcome = self.invoke(reactor, id, command, words, may_block == MayBlock::Yes);

        let has_changed = self.core.keyspace.effects.dirty != dirty;
        if self.quorum.is_on() {
            self.quorum.observe(&mut self.core, id, spec, words, has_changed);
        }
        let effects = &mut self.core.keyspace.effects;
        if has_changed && !effects.journal.rewritten && !spec.is(Flags::WRAPPER) {
            effects.journal.record(db, Targets::all(), words.iter());
        }
        let mut shared_bytes = 0;
        let waiting = match outcome {
            Ok(Flow::Done) => None,
            Ok(Flow::Block(wait)) => wait_or_give_up(&mut self.core, id, wait, may_block),
            Ok(Flow::Bulk(bytes)) => {
                shared_bytes = bytes.as_ref().len();
                reply_with_shared(&mut self.core, id, bytes);
                None
            }
            Err(error) => {
                self.fail(id, command, start, error);
                None
            }
        };
        self.deliver_changes();

        let core = &mut self.core;
        core.running.depth -= 1;
        core.start_lap();
        let nanos = core.stopwatch.nanos_between(started, core.running.lap);
        if waiting.is_none() {
            let client = &mut core.clients[id];
            client.traffic.commands += 1;
            let reply_bytes = client.reply().written_since(start).max(shared_bytes);
            core.stats.record_call(command, nanos, core.config.monitoring.latency_tracking);
            self.latency.observe(core, id, spec, words, Cost { nanos, reply_bytes });
            self.tracking.observe(core, id, spec, words);
            self.monitors.show(core, id, spec, words);
        }
        if core.running.depth == 0 {
            core.running.client = None;
            if !core.keyspace.effects.journal.is_empty() {
                let wrapping =
                    if spec.walks_keys() { Wrapping::None } else { Wrapping::Transaction };
                self.deliver_journal(wrapping);
                self.core.clients[id].written =
                    Written { offset: self.replication.offset(), aof: self.aof.position() };
            }
            if nanos > CLOCK_DRIFT_NANOS {
                self.core.refresh_clock();
            }
        }
        waiting
    }

    #[inline(always)]
    fn invoke(
        &mut self,
        reactor: &mut dyn EventLoop,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        may_block: bool,
    ) -> Outcome {
        let core = &mut self.core;
        let row = core.table[command];
        let args = Args::new(words, 1 + usize::from(row.parent.is_some()));
        match row.handler {
            Handler::Data(handler) => {
                let may_read_any_key = !core.clients[id].is(State::RESTRICTED)
                    || self.acl.may_read_any_key(core, id, command, words);
                // A short request can ask for a reply of any size.
                let limit = core.reply_limit(id);
                let client = &mut core.clients[id];
                let keys = core.keyspace.keys(client.db, &core.config);
                let mut cx = Ctx {
                    keys: keys.touching(!client.is(State::NO_TOUCH)),
                    out: client.reply().within(limit),
                    config: &core.config,
                    rng: &mut core.rng,
                    may_block,
                    may_read_any_key,
                };
                handler(&mut cx, args)
            }
            Handler::Server(handler) => {
                handler(&mut Call { engine: self, reactor, id, may_block }, args)
            }
        }
    }

    /// Replaces what a handler has replied since `start` with its error.
    #[cold]
    fn fail(&mut self, id: ClientId, command: CommandId, start: Mark, error: CommandError) {
        if error == CommandError::ReplyTooLarge && self.core.output_limit(id).hard > 0 {
            return self.core.close_for_output(id);
        }
        self.core.clients[id].reply().rewind(start);
        self.core.stats.command(command).failed += 1;
        self.reply_error(id, self.core.spec(command).name, &error);
    }

    /// Like [`Core::reply_error`], for a client that may be this server's master.
    #[cold]
    pub(super) fn reply_error(&mut self, id: ClientId, name: &str, error: &CommandError) {
        if self.core.clients[id].role == Role::Master {
            self.master_command_failed(id, name, &error.text(name));
        }
        self.core.reply_error(id, name, error);
    }
}

/// Sharing ends the buffer that marks point into, so it is done only where nobody holds a mark: in a
/// client's own request, whose reply is certain to be sent.
#[inline(never)]
fn reply_with_shared(core: &mut Core, id: ClientId, bytes: SharedBytes) {
    let limit = core.reply_limit(id);
    let client = &mut core.clients[id];
    if core.running.depth > 1 || client.role != Role::Normal || client.is(State::UNANSWERED) {
        return client.reply().within(limit).bulk(bytes);
    }
    client.reply().bulk_header(bytes.as_ref().len());
    client.output.share(&Bytes::from_owner(bytes));
    client.reply().raw(b"\r\n");
}

#[cold]
fn wait_or_give_up(
    core: &mut Core,
    id: ClientId,
    wait: Box<Wait>,
    may_block: MayBlock,
) -> Option<Box<Wait>> {
    if may_block == MayBlock::Yes {
        return Some(wait);
    }
    debug_assert!(
        matches!(wait.cause, Cause::Keys { .. }),
        "a condition checks `may_block` itself"
    );
    core.clients[id].reply().null_array();
    None
}
