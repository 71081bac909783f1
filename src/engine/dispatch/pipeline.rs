//! From a client's bytes to its commands: parse ahead, prefetch, then run them one by one.

use std::mem;

use tracing::debug;

use super::call::MayBlock;
use super::gates::{Clearance, Refusal};
use super::table::Row;
use crate::client::{Client, ClientId, Role, State};
use crate::command_spec::{CommandError, CommandGroup, CommandId, Flags};
use crate::engine::{Engine, EventLoop};
use crate::keyspace::{Prefetcher, Reach, SlotHint};
use crate::resp::{Batch, Limits, Mark, Progress, ProtocolError, Words};

/// After this many nanoseconds of one client's commands, the others get a turn.
const TURN_NANOS: u64 = 2_000_000;

/// A client that has yet to authenticate may not have more input waiting than this.
const UNAUTHENTICATED_INPUT: usize = 1 << 20;

impl Engine {
    /// Takes in bytes from a client's socket, and runs what it can of them.
    pub fn receive(&mut self, reactor: &mut dyn EventLoop, id: ClientId, bytes: &[u8]) {
        let client = &mut self.core.clients[id];
        if client.is(State::CLOSE_AFTER_REPLY | State::CLOSING) {
            return;
        }
        client.last_active = self.core.keyspace.now;
        client.traffic.bytes_in += bytes.len() as u64;
        if client.input.pending().is_empty() {
            let consumed = self.run_requests(reactor, id, bytes, Progress::default());
            self.core.clients[id].input.extend(&bytes[consumed..]);
        } else {
            client.input.extend(bytes);
            self.run_pending(reactor, id);
        }
        self.enforce_input_limit(id);
    }

    /// Starts loading the keys of requests that several clients are about to run, of whom `first`
    /// is one. `inputs` is their bytes, end to end. It is only a hint, so it may be misread.
    pub fn prefetch(&mut self, first: ClientId, inputs: &[u8]) {
        let mut batch = mem::take(&mut self.batch);
        let limits = Limits { max_bulk_len: inputs.len().max(1000), authenticated: true };
        if batch.parse(inputs, limits, &mut Progress::default()).is_ok() {
            self.look_ahead(first, &batch, inputs, &mut Vec::new());
            self.core.stats.prefetch_batches += 1;
            self.core.stats.prefetch_entries += batch.len() as u64;
        }
        self.batch = batch;
    }

    /// Gives one turn to each client whose input had to wait.
    pub fn run_backlog(&mut self, reactor: &mut dyn EventLoop) {
        for _ in 0..self.core.clients.waiting_to_run() {
            if let Some(id) = self.core.clients.next_to_run() {
                self.run_pending(reactor, id);
            }
        }
    }

    fn run_pending(&mut self, reactor: &mut dyn EventLoop, id: ClientId) {
        if self.core.clients[id].is(State::RUNNING) {
            return;
        }
        let mut input = mem::take(&mut self.core.clients[id].input);
        let consumed = self.run_requests(reactor, id, input.pending(), input.progress);
        input.consume(consumed);
        input.progress = self.core.clients[id].input.progress;
        self.core.clients[id].input = input;
    }

    /// Runs the requests that `input` starts with, and tells how many bytes they took.
    fn run_requests(
        &mut self,
        reactor: &mut dyn EventLoop,
        id: ClientId,
        input: &[u8],
        mut progress: Progress,
    ) -> usize {
        if let Role::Link(owner) = self.core.clients[id].role {
            return self.link_input(id, owner, input);
        }
        let is_master = self.core.clients[id].role == Role::Master;
        let mut batch = mem::take(&mut self.batch);
        self.core.refresh_clock();
        let started = self.core.running.lap;
        let mut consumed = 0;
        self.core.clients[id].state |= State::RUNNING;
        while consumed < input.len()
            && !self.core.clients[id].is(State::STOPPED)
            && !self.core.is_stopping
        {
            if self.core.stopwatch.nanos_between(started, self.core.running.lap) > TURN_NANOS {
                self.core.clients.queue_run(id);
                break;
            }
            let limits = Limits {
                max_bulk_len: if is_master {
                    isize::MAX as usize
                } else {
                    self.core.config.network.proto_max_bulk_len
                },
                authenticated: !self.acl.must_log_in(&self.core, id),
            };
            let rest = &input[consumed..];
            match batch.parse(rest, limits, &mut progress) {
                Ok(()) if batch.is_empty() => break,
                Ok(()) if is_master => consumed += self.apply_batch(reactor, id, &batch, rest),
                Ok(()) => consumed += self.run_batch(reactor, id, &batch, rest),
                Err(error) => self.refuse_protocol(id, error),
            }
        }
        self.batch = batch;
        let client = &mut self.core.clients[id];
        client.input.progress = progress;
        client.last_active = self.core.keyspace.now;
        client.state -= State::RUNNING;
        self.core.clients.queue_flush(id);
        consumed
    }

    #[inline(never)]
    fn run_batch(
        &mut self,
        reactor: &mut dyn EventLoop,
        id: ClientId,
        batch: &Batch,
        input: &[u8],
    ) -> usize {
        let mut hints = self.cluster.as_mut().map_or(Vec::new(), |cluster| cluster.take_hints());
        let commands = self.look_ahead(id, batch, input, &mut hints);
        let mut clearance = Clearance::default();
        let mut consumed = 0;
        for (index, ((words, end), &command)) in batch.iter(input).zip(&commands).enumerate() {
            if let Some(&hint) = hints.get(index) {
                self.core.keyspace.hint_slot(hint);
            }
            match command {
                Some(command) if self.is_cleared(id, command, words, &mut clearance) => {
                    self.run_cleared(reactor, id, command, words);
                }
                _ if words.is_empty() => {}
                _ => {
                    self.run_request(reactor, id, command, words);
                    clearance = Clearance::default();
                }
            }
            let client = &self.core.clients[id];
            if client.is(State::STOPPED) || self.core.is_stopping {
                consumed = if client.is(State::HELD) { consumed } else { end };
                break;
            }
            consumed = end;
        }
        if let Some(cluster) = &mut self.cluster {
            cluster.return_hints(&mut self.core, hints);
        }
        consumed
    }

    /// Finds each request's command, and starts loading the keys that they name. In a cluster it
    /// adds each request's slot to `hints`.
    #[inline(never)]
    pub(super) fn look_ahead(
        &mut self,
        id: ClientId,
        batch: &Batch,
        input: &[u8],
        hints: &mut Vec<SlotHint>,
    ) -> [Option<CommandId>; Batch::CAPACITY] {
        let core = &mut self.core;
        let mut commands = [None; Batch::CAPACITY];
        let mut prefetcher = Prefetcher::new(&core.keyspace.databases()[core.clients[id].db]);
        for ((words, _), command) in batch.iter(input).zip(&mut commands) {
            *command = core.table.resolve(words);
            if let Some(command) = *command {
                add_keys(&mut prefetcher, &core.table[command], words);
            }
            if core.config.cluster.enabled {
                hints.push(prefetcher.end_request(words));
            }
        }
        prefetcher.finish();
        drop(prefetcher);
        core.start_lap();
        commands
    }

    /// What [`Self::run_request`] comes to for a request that [`Self::is_cleared`].
    #[inline(always)]
    fn run_cleared(
        &mut self,
        reactor: &mut dyn EventLoop,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) {
        self.core.clients[id].last_command = Some(command);
        match self.check_request(id, command, self.core.spec(command).flags, words) {
            Ok(()) => {
                if let Some(wait) = self.call_prepared(reactor, id, command, words, MayBlock::Yes) {
                    self.block(id, command, words, *wait);
                }
            }
            Err(refusal) => self.turn_away(id, Some(command), refusal),
        }
        self.finish_request(reactor, id);
    }

    /// Takes one request through the gates, to its handler or its transaction.
    #[inline(never)]
    fn run_request(
        &mut self,
        reactor: &mut dyn EventLoop,
        id: ClientId,
        command: Option<CommandId>,
        words: Words<'_>,
    ) {
        let client = &mut self.core.clients[id];
        client.last_command = command;
        let one_shot = client.state & State::ONE_SHOT;
        let verdict = self.admit(id, command, words);
        let start = self.core.clients[id].reply().mark();
        match verdict {
            Ok(command) => self.run_or_enqueue(reactor, id, command, words, MayBlock::Yes),
            Err(Refusal::Hold) => return self.turn_away(id, command, Refusal::Hold),
            Err(refusal) => self.turn_away(id, command, refusal),
        }
        let flags = command.map_or(Flags::empty(), |command| self.core.spec(command).flags);
        let client = &mut self.core.clients[id];
        if !one_shot.is_empty() && client.transaction.is_none() {
            client.state.set(one_shot, flags.contains(Flags::AFFECTS_NEXT));
        }
        if client.is(State::UNANSWERED) {
            drop_reply(client, flags, start);
        }
        self.finish_request(reactor, id);
    }

    #[inline]
    pub(super) fn run_or_enqueue(
        &mut self,
        reactor: &mut dyn EventLoop,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        may_block: MayBlock,
    ) {
        let spec = self.core.spec(command);
        let client = &mut self.core.clients[id];
        if let Some(transaction) = client.transaction.as_mut().filter(|_| !spec.is(Flags::UNQUEUED))
        {
            transaction.push(command, words, self.scripting.declared_flags(spec, words));
            client.reply().raw(b"+QUEUED\r\n");
        } else if let Some(wait) = self.call(reactor, id, command, words, may_block) {
            self.block(id, command, words, *wait);
        }
    }

    #[inline(always)]
    fn finish_request(&mut self, reactor: &mut dyn EventLoop, id: ClientId) {
        self.core.finish_reply(id);
        if self.blocking.waiters.has_ready() {
            self.serve_waiters(reactor);
            // What the waiters did may have been announced to this client.
            self.core.finish_reply(id);
        }
    }

    #[cold]
    fn refuse_protocol(&mut self, id: ClientId, error: ProtocolError) {
        if self.core.clients[id].role == Role::Master {
            let cause = format!("Protocol error from MASTER: {error}");
            return self.drive_replication(|replication, core| {
                replication.state.distrust_stream(&cause, core.now());
            });
        }
        debug!("Protocol error ({error}) from client: {}", self.describe(id));
        self.core.reply_error(id, "", &CommandError::other(format!("Protocol error: {error}")));
        self.core.clients[id].state |= State::CLOSE_AFTER_REPLY;
    }

    #[inline]
    fn enforce_input_limit(&mut self, id: ClientId) {
        let client = &self.core.clients[id];
        let queued = client.transaction.as_ref().map_or(0, |transaction| transaction.footprint);
        let limit = if self.acl.must_log_in(&self.core, id) {
            UNAUTHENTICATED_INPUT
        } else {
            self.core.config.network.client_query_buffer_limit
        };
        let held = client.input.pending().len() + queued;
        if held > limit && !self.replication.may_exceed_input_limit(id, held) {
            self.warn_of_client(id, |client| {
                format!("Closing client that reached max query buffer length: {client}")
            });
            self.core.stats.input_limit_disconnections += 1;
            self.core.clients.close(id);
        }
    }
}

/// Applies CLIENT REPLY OFF and SKIP to the reply that begins at `start`.
fn drop_reply(client: &mut Client, flags: Flags, start: Mark) {
    // Changes to subscriptions are confirmed by push messages, which are never muted.
    if !flags.contains(Flags::PUBSUB | Flags::SUBSCRIBED) {
        client.reply().rewind(start);
    }
    // A command that waits has yet to give the reply that is to be skipped.
    if !client.is(State::BLOCKED) {
        client.state.set(State::SKIP_REPLY, client.is(State::SKIP_NEXT_REPLY));
        client.state.remove(State::SKIP_NEXT_REPLY);
    }
}

#[inline(always)]
fn add_keys<'a>(prefetcher: &mut Prefetcher<'a>, row: &Row, words: Words<'a>) {
    let word = |index| words.get(index).unwrap_or_default();
    let reach = match row.spec.group {
        CommandGroup::String => Reach::Entry,
        _ => Reach::Value(row.spec.element_index(words.len()).and_then(|index| words.get(index))),
    };
    match row.sole_key {
        Some(index) => prefetcher.add(word(index.into()), reach),
        None => _ = row.spec.find_keys(words, |index, _| prefetcher.add(word(index), reach)),
    }
}
