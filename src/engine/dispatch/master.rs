//! Runs the master's commands. They pass no gate but a pause, and are not answered.

use std::process;

use tracing::warn;

use super::call::MayBlock;
use crate::client::{ClientId, State};
use crate::command_spec::{CommandError, CommandId, Flags, Spec};
use crate::config::sections::replication::OnError;
use crate::engine::{Engine, EventLoop};
use crate::replication::Retry;
use crate::resp::{Batch, Words};
use crate::text::number;
use crate::text::words::excerpt;

/// A master may change data and ask for reports. It may not reconfigure or stop its replicas.
#[inline]
fn may_come_from_master(spec: &Spec) -> bool {
    spec.changes_data() || spec.is(Flags::FROM_MASTER)
}

impl Engine {
    /// Applies a batch of the master's requests, and tells how many bytes of `input` that took.
    pub(super) fn apply_batch(
        &mut self,
        reactor: &mut dyn EventLoop,
        id: ClientId,
        batch: &Batch,
        input: &[u8],
    ) -> usize {
        if !self.core.is_at_rest() {
            self.core.clients[id].state |= State::HELD;
            self.replication.is_master_held = true;
            return 0;
        }
        let commands = self.look_ahead(id, batch, input, &mut Vec::new());
        let mut consumed = 0;
        // The end of the last request outside a transaction, and the database selected there.
        let mut whole = 0;
        let mut db = 0;
        let mut obstacle = None;
        for ((words, end), command) in batch.iter(input).zip(commands) {
            if !words.is_empty() {
                let command = command.or_else(|| self.core.table.resolve_replayed(words));
                obstacle = self.apply(reactor, id, command, words).err();
            }
            let client = &self.core.clients[id];
            if client.is(State::STOPPED) || self.core.is_stopping {
                break;
            }
            consumed = end;
            if client.transaction.is_none() {
                whole = end;
                db = client.db;
            }
        }
        self.replication.state.applied(&input[..whole], db, &input[whole..consumed]);
        if let Some(obstacle) = obstacle {
            let cause = format!("Replication stops at a command of the master's: {obstacle}");
            self.replication.state.give_up(&cause, Retry::Later, self.core.now());
        }
        consumed
    }

    /// Runs or queues one request, or holds the link before it. The error is why the request must
    /// neither be run nor skipped; the link is then closed, to be tried again from before it.
    #[inline]
    fn apply(
        &mut self,
        reactor: &mut dyn EventLoop,
        id: ClientId,
        command: Option<CommandId>,
        words: Words<'_>,
    ) -> Result<(), String> {
        let start = self.core.clients[id].reply().mark();
        self.core.clients[id].last_command = command;
        match command.map(|command| (command, self.core.spec(command))) {
            None => self.reply_error(id, "", &self.core.table.unknown(words.take(2))),
            Some((_, spec)) if !spec.accepts(words.len()) => {
                self.reply_error(id, spec.name, &CommandError::Arity);
            }
            Some((_, spec)) if !may_come_from_master(spec) => {
                self.reply_error(id, spec.name, &CommandError::Plain("not allowed from a master"));
            }
            Some((command, spec)) => {
                let flags = self.scripting.effective_flags(&self.core.clients[id], spec, words);
                if self.pauses.holds(&self.core, id, flags) {
                    self.core.clients[id].state |= State::HELD;
                    return Ok(());
                }
                if let Some(obstacle) = self.obstacle(spec, flags, words) {
                    self.core.clients.close(id);
                    return Err(obstacle);
                }
                if self.memory.limit() > 0 {
                    // It makes room if it may, and never refuses a master.
                    let _ = self.check_memory(id, spec, flags);
                }
                self.run_or_enqueue(reactor, id, command, words, MayBlock::No);
            }
        }
        self.core.clients[id].reply().rewind(start);
        if self.blocking.waiters.has_ready() {
            self.serve_waiters(reactor);
        }
        Ok(())
    }

    #[inline]
    fn obstacle(&self, spec: &Spec, flags: Flags, words: Words<'_>) -> Option<String> {
        if flags.contains(Flags::WRITE) {
            let is_ignored = self.core.config.replication.ignore_disk_write_errors;
            let error = self.disk_error().filter(|_| !is_ignored)?;
            let text = String::from_utf8_lossy(&error.text("")).into_owned();
            return Some(format!(
                "it cannot be persisted, and replica-ignore-disk-write-errors is 'no'. {text}"
            ));
        }
        // The commands after a failed SELECT would change another database.
        let databases = self.core.keyspace.databases().len() as i64;
        let is_known =
            |word| number::parse_int(word).is_some_and(|db| (0..databases).contains(&db));
        (spec.is(Flags::SELECTS_DB) && !is_known(&words[1])).then(|| {
            format!("it selects database {}, but `databases` is {databases}", excerpt(&words[1]))
        })
    }

    /// Makes known that one of the master's commands has not had the effect that it had there.
    #[cold]
    pub(super) fn master_command_failed(&mut self, id: ClientId, name: &str, error: &[u8]) {
        let spec = self.core.clients[id].last_command.map(|command| self.core.spec(command));
        // An unknown command may change data too.
        if spec.is_none_or(|spec| spec.changes_data() || spec.is(Flags::WRAPPER)) {
            if !self.replication.has_missed_writes() {
                // Only the AOF's base can say so.
                self.aof.schedule_rewrite();
            }
            self.replication.state.miss_writes(1);
        }
        self.replication.note_failed_command(self.core.now(), name, error);
        let settings = &self.core.config.replication;
        // On a writable replica, a client's write may be to blame.
        if settings.propagation_error_behavior != OnError::Ignore && settings.read_only {
            warn!("Exiting, as propagation-error-behavior asks.");
            self.aof.flush(&mut self.core, &self.persistence);
            self.kill_child();
            process::exit(1);
        }
    }
}
