//! From a client's bytes to its commands: parse ahead, prefetch, then run them one by one.

use std::mem;

use tracing::debug;

use super::gates::{Clearance, Refusal};
use super::table::Row;
use super::{Engine, EventLoop};
use crate::client::{ClientId, Role, State};
use crate::command_spec::{CommandError, CommandGroup, CommandId, Flags};
use crate::keyspace::{Prefetcher, Reach};
use crate::resp::{Batch, Limits, Progress, ProtocolError, Words};

/// After this many nanoseconds of one client's commands, the others get a turn.
const TURN_NANOS: u64 = 2_000_000;

/// A client that has yet to authenticate may not have more input waiting than this.
const UNAUTHENTICATED_INPUT: usize = 1 << 20;

impl Engine {
    /// Takes in bytes from a client's socket, and runs what it can of them.
    pub fn receive(&mut self, host: &mut dyn EventLoop, id: ClientId, bytes: &[u8]) {
        let client = &mut self.clients[id];
        if client.is(State::CLOSE_AFTER_REPLY | State::CLOSING) {
            return;
        }
        client.last_active = self.keyspace.now;
        client.traffic.bytes_in += bytes.len() as u64;
        if client.input.pending().is_empty() {
            let consumed = self.run_requests(host, id, bytes, Progress::default());
            self.clients[id].input.extend(&bytes[consumed..]);
        } else {
            client.input.extend(bytes);
            self.run_pending(host, id);
        }
        self.enforce_input_limit(id);
    }

    /// Gives one turn to each client whose input had to wait.
    pub fn run_backlog(&mut self, host: &mut dyn EventLoop) {
        for _ in 0..self.clients.waiting_to_run() {
            if let Some(id) = self.clients.next_to_run() {
                self.run_pending(host, id);
            }
        }
    }

    fn run_pending(&mut self, host: &mut dyn EventLoop, id: ClientId) {
        if self.clients[id].is(State::RUNNING) {
            return;
        }
        let mut input = mem::take(&mut self.clients[id].input);
        let consumed = self.run_requests(host, id, input.pending(), input.progress);
        input.consume(consumed);
        input.progress = self.clients[id].input.progress;
        self.clients[id].input = input;
    }

    /// Runs the requests that `input` starts with, and tells how many bytes they took.
    fn run_requests(
        &mut self,
        host: &mut dyn EventLoop,
        id: ClientId,
        input: &[u8],
        mut progress: Progress,
    ) -> usize {
        if let Role::Link(owner) = self.clients[id].role {
            return self.link_input(host, id, owner, input);
        }
        let is_master = self.clients[id].role == Role::Master;
        let mut batch = mem::take(&mut self.batch);
        self.refresh_clock();
        let (started, mut consumed) = (self.running.lap, 0);
        self.clients[id].state |= State::RUNNING;
        while consumed < input.len() && !self.clients[id].is(State::STOPPED) && !self.is_stopping()
        {
            if self.stopwatch.nanos_between(started, self.running.lap) > TURN_NANOS {
                self.clients.queue_run(id);
                break;
            }
            let limits = Limits {
                max_bulk_len: if is_master {
                    isize::MAX as usize
                } else {
                    self.config.network.proto_max_bulk_len
                },
                authenticated: !self.must_log_in(id),
            };
            match batch.parse(&input[consumed..], limits, &mut progress) {
                Ok(()) if batch.is_empty() => break,
                Ok(()) if is_master => {
                    consumed += self.apply_batch(host, id, &batch, &input[consumed..])
                }
                Err(error) if is_master => self.master_broke_protocol(error),
                Ok(()) => consumed += self.run_batch(host, id, &batch, &input[consumed..]),
                Err(error) => self.refuse_protocol(id, error),
            }
        }
        self.batch = batch;
        let client = &mut self.clients[id];
        client.input.progress = progress;
        client.last_active = self.keyspace.now;
        client.state -= State::RUNNING;
        self.clients.queue_flush(id);
        consumed
    }

    #[inline(never)]
    fn run_batch(
        &mut self,
        host: &mut dyn EventLoop,
        id: ClientId,
        batch: &Batch,
        input: &[u8],
    ) -> usize {
        let commands = self.look_ahead(id, batch, input);
        let (hints, mut clearance, mut consumed) = (self.take_hints(), Clearance::default(), 0);
        for (index, ((words, end), &command)) in batch.iter(input).zip(&commands).enumerate() {
            if let Some(&hint) = hints.get(index) {
                self.keyspace.hint_slot(hint);
            }
            match command {
                Some(command) if self.is_cleared(id, command, words, &mut clearance) => {
                    self.run_cleared(host, id, command, words);
                }
                _ if words.is_empty() => {}
                _ => {
                    self.run_request(host, id, command, words);
                    clearance = Clearance::default();
                }
            }
            let client = &self.clients[id];
            if client.is(State::STOPPED) || self.is_stopping() {
                consumed = if client.is(State::HELD) { consumed } else { end };
                break;
            }
            consumed = end;
        }
        self.return_hints(hints);
        consumed
    }

    /// Finds each request's command, and starts loading the keys that they name.
    #[inline(never)]
    pub(super) fn look_ahead(
        &mut self,
        id: ClientId,
        batch: &Batch,
        input: &[u8],
    ) -> [Option<CommandId>; Batch::CAPACITY] {
        let (mut commands, mut hints) = ([None; Batch::CAPACITY], self.take_hints());
        hints.clear();
        let mut prefetcher = Prefetcher::new(&self.keyspace.databases()[self.clients[id].db]);
        for ((words, _), command) in batch.iter(input).zip(&mut commands) {
            *command = self.table.resolve(words);
            if let Some(command) = *command {
                add_keys(&mut prefetcher, &self.table[command], words);
            }
            if self.config.cluster.enabled {
                hints.push(prefetcher.end_request(words));
            }
        }
        prefetcher.finish();
        drop(prefetcher);
        self.return_hints(hints);
        self.running.lap = self.stopwatch.tick();
        commands
    }

    /// What [`Self::run_request`] comes to for a request that [`Self::is_cleared`].
    #[inline(always)]
    fn run_cleared(
        &mut self,
        host: &mut dyn EventLoop,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) {
        self.clients[id].last_command = Some(command);
        match self.check_request(id, command, self.table[command].spec.flags, words) {
            Ok(()) => self.execute(host, id, command, words),
            Err(refusal) => self.turn_away(id, Some(command), refusal),
        }
        self.finish_request(host, id);
    }

    /// Takes one request through the gates, to its handler or its transaction.
    #[inline(never)]
    fn run_request(
        &mut self,
        host: &mut dyn EventLoop,
        id: ClientId,
        command: Option<CommandId>,
        words: Words<'_>,
    ) {
        let client = &mut self.clients[id];
        client.last_command = command;
        let one_shot = client.state & State::ONE_SHOT;
        let verdict = self.admit(id, command, words);
        let start = self.clients[id].reply().mark();
        match verdict {
            Ok(command)
                if self.clients[id].transaction.is_some()
                    && !self.table[command].spec.is(Flags::UNQUEUED) =>
            {
                self.enqueue(id, command, words);
            }
            Ok(command) => self.execute(host, id, command, words),
            Err(Refusal::Hold) => return self.turn_away(id, command, Refusal::Hold),
            Err(refusal) => self.turn_away(id, command, refusal),
        }
        let client = &mut self.clients[id];
        if !one_shot.is_empty() && client.transaction.is_none() {
            let renewed = command.is_some_and(|command| {
                ["asking", "client|caching"].contains(&self.table[command].spec.name)
            });
            client.state.set(one_shot, renewed);
        }
        if client.is(State::UNANSWERED) {
            if !self.answers_when_muted(command) {
                self.clients[id].reply().rewind(start);
            }
            let state = &mut self.clients[id].state;
            // A command that waits has yet to give the reply that is to be skipped.
            if !state.contains(State::BLOCKED) {
                state.set(State::SKIP_REPLY, state.contains(State::SKIP_NEXT_REPLY));
                state.remove(State::SKIP_NEXT_REPLY);
            }
        }
        self.finish_request(host, id);
    }

    #[inline(always)]
    fn finish_request(&mut self, host: &mut dyn EventLoop, id: ClientId) {
        self.finish_reply(id);
        if self.has_ready_waiters() {
            self.serve_waiters(host);
            // What the waiters did may have been announced to this client.
            self.finish_reply(id);
        }
    }

    /// Changes to subscriptions are confirmed by push messages, which are never muted.
    fn answers_when_muted(&self, command: Option<CommandId>) -> bool {
        command.is_some_and(|command| {
            self.table[command].spec.flags.contains(Flags::PUBSUB | Flags::SUBSCRIBED)
        })
    }

    /// Sends the messages that waited for a reply to end, and checks the client's output.
    #[inline(always)]
    pub(super) fn finish_reply(&mut self, id: ClientId) {
        let limit = self.output_limit(id);
        if self.clients[id].output.has_deferred() || limit.hard | limit.soft != 0 {
            self.clients[id].output.release_deferred();
            self.enforce_output_limit(id);
        }
    }

    fn refuse_protocol(&mut self, id: ClientId, error: ProtocolError) {
        debug!("Protocol error ({error}) from client: {}", self.describe(id));
        self.reply_error(id, "", &CommandError::other(format!("Protocol error: {error}")));
        self.clients[id].state |= State::CLOSE_AFTER_REPLY;
    }

    #[inline]
    fn enforce_input_limit(&mut self, id: ClientId) {
        let client = &self.clients[id];
        let queued = client.transaction.as_ref().map_or(0, |transaction| transaction.footprint);
        let limit = match self.must_log_in(id) {
            true => UNAUTHENTICATED_INPUT,
            false => self.config.network.client_query_buffer_limit,
        };
        let held = client.input.pending().len() + queued;
        if held > limit && !self.may_exceed_input_limit(id, held) {
            self.warn_of_client(id, |client| {
                format!("Closing client that reached max query buffer length: {client}")
            });
            self.stats.input_limit_disconnections += 1;
            self.clients.close(id);
        }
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
