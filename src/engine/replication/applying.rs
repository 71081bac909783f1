//! Runs the master's commands. They pass no gate but a pause, and are not answered.

use std::process;

use tracing::warn;

use crate::client::{ClientId, State};
use crate::command_spec::{CommandError, CommandId, Flags, Spec};
use crate::config::sections::replication::OnError;
use crate::engine::aof::changes_data;
use crate::engine::{Engine, EventLoop};
use crate::keyspace::ExpiryMode;
use crate::replication::Retry;
use crate::resp::{Batch, ProtocolError, Words};
use crate::sys::resources;
use crate::text::number;
use crate::text::words::excerpt;

/// Failures that are logged one by one; after that, one a second is.
const LOGGED_FAILURES: u64 = 100;

/// A master may change data and ask for reports. It may not reconfigure or stop its replicas.
#[inline]
fn may_come_from_master(spec: &Spec) -> bool {
    changes_data(spec) || matches!(spec.name, "ping" | "multi" | "exec" | "discard" | "replconf")
}

impl Engine {
    /// Applies a batch of the master's requests, and tells how many bytes of `input` that took.
    pub(in crate::engine) fn apply_batch(
        &mut self,
        host: &mut dyn EventLoop,
        id: ClientId,
        batch: &Batch,
        input: &[u8],
    ) -> usize {
        if self.running.depth > 0 || self.is_loading() {
            self.clients[id].state |= State::HELD;
            self.replication.is_master_held = true;
            return 0;
        }
        let commands = self.look_ahead(id, batch, input);
        let (mut consumed, mut whole, mut db) = (0, 0, 0);
        for ((words, end), command) in batch.iter(input).zip(commands) {
            if !words.is_empty() {
                self.apply(host, id, command.or_else(|| self.table.resolve_replayed(words)), words);
            }
            let client = &self.clients[id];
            if client.is(State::STOPPED) || self.is_stopping() {
                break;
            }
            consumed = end;
            if client.transaction.is_none() {
                (whole, db) = (end, client.db);
            }
        }
        self.replication.machine.applied(&input[..whole], db, &input[whole..consumed]);
        if let Some(cause) = self.replication.obstacle.take() {
            self.replication.machine.give_up(&cause, Retry::Later, self.keyspace.now);
        }
        consumed
    }

    /// Runs or queues one request; or stops the link before it, by holding or closing it.
    #[inline]
    fn apply(
        &mut self,
        host: &mut dyn EventLoop,
        id: ClientId,
        command: Option<CommandId>,
        words: Words<'_>,
    ) {
        let start = self.clients[id].reply().mark();
        self.clients[id].last_command = command;
        match command.map(|command| (command, self.table[command].spec)) {
            Some((command, spec)) if spec.accepts(words.len()) && may_come_from_master(spec) => {
                if self.may_apply_now(id, spec, words) {
                    self.obey(host, id, command, words);
                }
            }
            Some((_, spec)) if !spec.accepts(words.len()) => {
                self.reply_error(id, spec.name, &CommandError::Arity)
            }
            Some((_, spec)) => {
                self.reply_error(id, spec.name, &CommandError::Plain("not allowed from a master"))
            }
            None => self.reply_error(id, "", &self.table.unknown(words.take(2))),
        }
        self.clients[id].reply().rewind(start);
        if self.has_ready_waiters() {
            self.serve_waiters(host);
        }
    }

    #[inline]
    fn may_apply_now(&mut self, id: ClientId, spec: &Spec, words: Words<'_>) -> bool {
        let flags = self.effective_flags(id, spec, words);
        if self.check_paused(id, flags).is_err() {
            self.clients[id].state |= State::HELD;
            return false;
        }
        let Some(obstacle) = self.obstacle(spec, flags, words) else {
            // It makes room if it may, and never refuses a master.
            let _ = self.check_memory(id, spec, flags);
            return true;
        };
        self.replication.obstacle =
            Some(format!("Replication stops at a command of the master's: {obstacle}"));
        self.clients.close(id);
        false
    }

    /// Why a command must neither be run nor skipped. The link is tried again from before it.
    #[inline]
    fn obstacle(&self, spec: &Spec, flags: Flags, words: Words<'_>) -> Option<String> {
        if flags.contains(Flags::WRITE) {
            let error =
                self.disk_error().filter(|_| !self.config.replication.ignore_disk_write_errors)?;
            let text = String::from_utf8_lossy(&error.text("")).into_owned();
            return Some(format!(
                "it cannot be persisted, and replica-ignore-disk-write-errors is 'no'. {text}"
            ));
        }
        // The commands after a failed SELECT would change another database.
        let databases = self.keyspace.databases().len() as i64;
        let is_known =
            |word| number::parse_int(word).is_some_and(|db| (0..databases).contains(&db));
        (spec.name == "select" && !is_known(&words[1])).then(|| {
            format!("it selects database {}, but `databases` is {databases}", excerpt(&words[1]))
        })
    }

    #[inline]
    fn obey(
        &mut self,
        host: &mut dyn EventLoop,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) {
        if self.clients[id].transaction.is_some() && !self.table[command].spec.is(Flags::UNQUEUED) {
            return self.enqueue(id, command, words);
        }
        // The master says when a key is gone, so until then its commands must find it.
        self.keyspace.expiry = ExpiryMode::Ignore;
        self.call(host, id, command, words, false);
        self.refresh_expiry_mode();
    }

    /// Makes known that one of the master's commands has not had the effect that it had there.
    #[cold]
    pub(in crate::engine) fn master_command_failed(&mut self, name: &str, error: &[u8]) {
        if self.is_applying_write() {
            if !self.has_missed_writes() {
                // Only the AOF's base can say so.
                self.schedule_rewrite();
            }
            self.replication.machine.miss_writes(1);
        }
        let (stats, now) = (&mut self.replication.machine.stats, self.keyspace.now);
        stats.failed_commands += 1;
        let name = if name.is_empty() { "<unknown>" } else { name };
        let failure = format!("'{}' after processing the command '{name}'", excerpt(error));
        let mut logged = self.replication.last_failure.as_ref().map_or(0, |(_, when)| *when);
        if stats.failed_commands <= LOGGED_FAILURES || !(0..1000).contains(&(now - logged)) {
            let count = stats.failed_commands;
            warn!(
                "== CRITICAL == This replica cannot apply a command of its master: {failure} (failure {count})"
            );
            logged = now;
        }
        // The arguments name a key, which a user who may read INFO need not be allowed to see.
        let error = excerpt(error);
        let error = error.split(", with args").next().unwrap_or_default();
        let shown = format!("'{error}' after processing the command '{name}'");
        self.replication.last_failure = Some((shown, logged));
        let settings = &self.config.replication;
        // On a writable replica, a client's write may be to blame.
        if settings.propagation_error_behavior != OnError::Ignore && settings.read_only {
            warn!("Exiting, as propagation-error-behavior asks.");
            self.flush_aof();
            self.kill_child();
            process::exit(1);
        }
    }

    /// Whether the master's present command may change data, as an unknown one may.
    fn is_applying_write(&self) -> bool {
        let link = self.replication.machine.master_link().and_then(|master_link| master_link.link);
        let command = link.and_then(|link| self.clients.get(link)?.last_command);
        let spec = command.map(|command| self.table[command].spec);
        spec.is_none_or(|spec| changes_data(spec) || spec.is(Flags::WRAPPER))
    }

    #[cold]
    pub(in crate::engine) fn master_broke_protocol(&mut self, error: ProtocolError) {
        let cause = format!("Protocol error from MASTER: {error}");
        self.replication.machine.distrust_stream(&cause, self.keyspace.now);
        self.act();
    }

    /// A master has accepted its commands already, so only the machine limits their size.
    #[cold]
    pub(in crate::engine) fn may_exceed_input_limit(&self, id: ClientId, bytes: usize) -> bool {
        self.replication.machine.is_link(id) && bytes <= resources::physical_memory() / 2
    }
}
