//! The checks that a request passes before it runs, in Redis's order.

use tracing::warn;

use super::table::Row;
use crate::acl::Context;
use crate::client::{Client, ClientId, Role, State};
use crate::command_spec::{CommandError, CommandGroup, CommandId, Flags, Spec};
use crate::engine::memory::out_of_memory;
use crate::engine::persistence::check_loading;
use crate::engine::{Core, Engine};
use crate::resp::{Protocol, Words};

pub enum Refusal {
    Error(CommandError),
    /// Another node of the cluster must serve it, or none can.
    Redirect(CommandError),
    /// Not now: the request stays in the client's input until it is released.
    Hold,
    /// The client is closed without a reply.
    Close,
}

impl From<CommandError> for Refusal {
    fn from(error: CommandError) -> Self {
        Self::Error(error)
    }
}

/// Whether a client's plain reads, and its plain writes, are known to pass every gate that does
/// not look at their words, and find the keyspace prepared. No plain command can change that; any
/// other ends the clearance. A verdict that time alone can change is not kept.
#[derive(Default)]
pub struct Clearance([bool; 2]);

/// A read and a write that are exempt from nothing. Where they pass, every plain command does.
static STRICTEST: [Spec; 2] =
    [Spec::new(CommandGroup::String, "", 0).read(), Spec::new(CommandGroup::String, "", 0).write()];

impl Engine {
    pub(super) fn admit(
        &mut self,
        id: ClientId,
        command: Option<CommandId>,
        words: Words<'_>,
    ) -> Result<CommandId, Refusal> {
        let command = command.ok_or_else(|| self.refuse_unknown(id, words))?;
        let spec = self.core.spec(command);
        if !spec.accepts(words.len()) {
            return Err(CommandError::Arity.into());
        }
        self.check_caller(id, spec)?;
        let flags = self.scripting.effective_flags(&self.core.clients[id], spec, words);
        self.check_request(id, command, flags, words)?;
        self.check_circumstances(id, spec, flags, words)?;
        Ok(command)
    }

    /// Whether a request has only [`Self::check_request`] left to pass, and will then run at once
    /// and be answered.
    #[inline(always)]
    pub(super) fn is_cleared(
        &mut self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        Clearance(known): &mut Clearance,
    ) -> bool {
        let Row { spec, is_plain, .. } = self.core.table[command];
        let kind = usize::from(spec.is(Flags::WRITE | Flags::MAY_REPLICATE));
        if !is_plain || !spec.accepts(words.len()) {
            return false;
        }
        let is_cleared = known[kind] || self.seek_clearance(id, &STRICTEST[kind], &mut known[kind]);
        debug_assert!(!is_cleared || self.is_unhindered(id, spec));
        is_cleared
    }

    /// Tells whether `spec` passes, and sets `lasts` if the next command need not ask again.
    #[inline(never)]
    fn seek_clearance(&mut self, id: ClientId, spec: &Spec, lasts: &mut bool) -> bool {
        if !self.is_unhindered(id, spec) {
            return false;
        }
        self.prepare_keyspace(Role::Normal);
        // A replica that has fallen silent can stop counting between any two commands.
        *lasts = !spec.is(Flags::WRITE) || self.core.config.replication.min_replicas_to_write == 0;
        true
    }

    #[inline(always)]
    fn is_unhindered(&self, id: ClientId, spec: &Spec) -> bool {
        let client = &self.core.clients[id];
        client.role == Role::Normal
            && client.transaction.is_none()
            && !client.is(State::ONE_SHOT | State::UNANSWERED)
            && self.check_caller(id, spec).is_ok()
            && self.check_circumstances(id, spec, spec.flags, Words::default()).is_ok()
    }

    #[inline(always)]
    fn check_caller(&self, id: ClientId, spec: &Spec) -> Result<(), Refusal> {
        let client = &self.core.clients[id];
        // A replica's connection carries the stream, so there is no place for a reply on it.
        if client.role == Role::Replica && !spec.is(Flags::FROM_REPLICA) {
            return Err(refuse_replica(spec, &self.describe(id)));
        }
        check_protected(&self.core, client, spec)?;
        if self.acl.must_log_in(&self.core, id) && !spec.is(Flags::NO_AUTH) {
            return Err(CommandError::coded("NOAUTH", "Authentication required.").into());
        }
        if spec.is(Flags::NO_MULTI) && client.transaction.is_some() {
            return Err(CommandError::Plain("Command not allowed inside a transaction").into());
        }
        Ok(())
    }

    /// The gates whose verdict can differ from one plain command to the next.
    #[inline(always)]
    pub(super) fn check_request(
        &mut self,
        id: ClientId,
        command: CommandId,
        flags: Flags,
        words: Words<'_>,
    ) -> Result<(), Refusal> {
        let spec = self.core.spec(command);
        if self.core.clients[id].is(State::RESTRICTED) {
            self.check_permissions(id, command, words, Context::TopLevel)?;
        }
        if let Some(cluster) = &self.cluster {
            cluster.check_slot(&self.core, id, spec, flags, words).map_err(Refusal::Redirect)?;
        }
        if self.memory.limit() > 0 {
            self.check_memory(id, spec, flags)?;
        }
        if self.quorum.is_on() {
            self.quorum.check_read(&self.core, &self.replication, spec, words)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn check_circumstances(
        &self,
        id: ClientId,
        spec: &Spec,
        flags: Flags,
        words: Words<'_>,
    ) -> Result<(), Refusal> {
        let core = &self.core;
        if let Some(error) = self.disk_error()
            && flags.intersects(Flags::WRITE | Flags::HEALTH_CHECK)
        {
            return Err(error.into());
        }
        let is_held = self.pauses.holds(core, id, flags);
        if core.clients[id].is(State::TAKES_REDIRECTS) && self.cluster.is_none() && !is_held {
            self.replication.check_redirect(&core.clients[id], flags)?;
        }
        // A planned failover fences a durable master. Its writers wait to see how that ends.
        if !(is_held && self.quorum.is_on()) {
            self.replication.check_writable(core, flags)?;
        }
        check_subscribed(&core.clients[id], spec)?;
        self.replication.check_fresh(core, &self.scripting, id, flags)?;
        check_loading(core, id, spec)?;
        self.scripting.check_busy(spec, words)?;
        if is_held { Err(Refusal::Hold) } else { Ok(()) }
    }

    /// For a command in a script, `id` is the client that called the script.
    pub(super) fn check_permissions(
        &mut self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        context: Context,
    ) -> Result<(), CommandError> {
        let Some(denial) = self.acl.denial(&self.core, id, command, words, context) else {
            return Ok(());
        };
        let client = self.describe(id);
        Err(self.acl.refuse(&mut self.core, denial, &client))
    }

    /// Makes room, and refuses what would need more if there is none.
    pub(super) fn check_memory(
        &mut self,
        id: ClientId,
        spec: &Spec,
        flags: Flags,
    ) -> Result<(), CommandError> {
        // Clients beyond their limit are evicted before keys are.
        if self.core.running.depth == 0
            && let Some(previous) = self.memory.clients.note_turn_of(id)
        {
            self.limit_memory_of(previous);
        }
        self.make_room();
        let may_grow = flags.contains(Flags::DENYOOM);
        if may_grow && self.memory.is_evicting(&self.pauses) {
            let buffers = self.uncounted_buffers();
            self.memory.wait_for_lazy_free(&mut self.core, buffers);
        }
        // A client hears of its evicted keys before the reply that may depend on that.
        let client = &mut self.core.clients[id];
        client.output.release_deferred();
        // Whatever a transaction queues takes memory too.
        let is_queued = client.transaction.is_some() && !spec.is(Flags::UNQUEUED);
        if self.memory.is_exhausted() && (may_grow || is_queued) && !self.core.must_obey(id) {
            return Err(out_of_memory());
        }
        Ok(())
    }

    /// Why writes are refused, if the disk cannot be trusted to keep them.
    #[inline]
    pub(super) fn disk_error(&self) -> Option<CommandError> {
        self.persistence.error(&self.core.config).or_else(|| self.aof.error())
    }

    /// The checks that can have changed while a command was queued or blocked.
    pub(crate) fn readmit(
        &mut self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) -> Result<(), CommandError> {
        if self.core.running.depth > 0 {
            // EXEC has passed the other gates for all of its commands, and must not stop half way.
            return self.check_permissions(id, command, words, Context::Transaction);
        }
        self.check_permissions(id, command, words, Context::TopLevel)?;
        let spec = self.core.spec(command);
        if let Some(cluster) = &self.cluster {
            cluster.check_waiter_slot(&self.core, id, spec, words)?;
        }
        self.replication.check_writable(&self.core, spec.flags)
    }

    #[cold]
    fn refuse_unknown(&mut self, id: ClientId, words: Words<'_>) -> Refusal {
        // A web page can make a browser send HTTP here, with commands in the body.
        if [&b"post"[..], b"host:"].iter().any(|http| words[0].eq_ignore_ascii_case(http)) {
            self.warn_of_client(id, |client| {
                format!(
                    "Possible SECURITY ATTACK detected: closing a client that speaks HTTP: {client}"
                )
            });
            return Refusal::Close;
        }
        self.core.table.unknown(words).into()
    }

    #[cold]
    pub(super) fn turn_away(&mut self, id: ClientId, command: Option<CommandId>, refusal: Refusal) {
        let exec = command.filter(|&command| self.core.spec(command).is(Flags::RUNS_QUEUE));
        if matches!(refusal, Refusal::Redirect(_)) {
            self.quorum.hold_back(&mut self.core, id);
        }
        match (refusal, exec) {
            // EXEC gets the redirection itself, for the client to follow.
            (Refusal::Redirect(error), Some(exec)) => {
                self.core.stats.command(exec).rejected += 1;
                self.watches.discard(&mut self.core, id);
                self.core.reply_error(id, "", &error);
            }
            (Refusal::Error(error) | Refusal::Redirect(error), _) => {
                self.refuse(id, command, &error);
            }
            (Refusal::Hold, _) => self.core.clients[id].state |= State::HELD,
            (Refusal::Close, _) => self.core.clients.close(id),
        }
    }

    /// Answers a request that did not pass. That spoils a transaction, and ends it if it was EXEC.
    #[cold]
    pub(crate) fn refuse(
        &mut self,
        id: ClientId,
        command: Option<CommandId>,
        error: &CommandError,
    ) {
        let spec = command.map(|command| self.core.spec(command));
        let name = spec.map_or("", |spec| spec.name);
        if let Some(command) = command {
            self.core.stats.command(command).rejected += 1;
        }
        if spec.is_some_and(|spec| spec.is(Flags::RUNS_QUEUE)) {
            let text = error.text(name);
            let cause = text.strip_prefix(b"ERR ").unwrap_or(&text);
            let abort =
                CommandError::line(&[b"EXECABORT Transaction discarded because of: ", cause]);
            self.watches.discard(&mut self.core, id);
            return self.reply_error(id, name, &abort);
        }
        if let Some(transaction) = &mut self.core.clients[id].transaction {
            transaction.failed = true;
        }
        self.reply_error(id, name, error);
    }
}

#[inline]
fn check_protected(core: &Core, client: &Client, spec: &Spec) -> Result<(), CommandError> {
    let is_local = || client.profile.endpoints.is_local();
    if spec.is(Flags::PROTECTED) && !core.config.security.enable_debug_command.includes(is_local())
    {
        return Err(CommandError::Plain(
            "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can \
             run it from a local connection, otherwise you need to set this option in the configuration \
             file, and then restart the server.",
        ));
    }
    Ok(())
}

#[inline]
fn check_subscribed(client: &Client, spec: &Spec) -> Result<(), CommandError> {
    if client.is(State::SUBSCRIBED)
        && client.protocol == Protocol::Resp2
        && !spec.is(Flags::SUBSCRIBED)
    {
        return Err(CommandError::other(format!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
            spec.name
        )));
    }
    Ok(())
}

#[cold]
fn refuse_replica(Spec { name, flags, .. }: &Spec, replica: &str) -> Refusal {
    if flags.intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE) {
        warn!(
            "== CRITICAL == This master is sending an error to its replica: 'Replica can't interact with \
             the keyspace' after processing the command '{name}'"
        );
    }
    warn!("Replica generated a reply to command '{name}', disconnecting it: {replica}");
    Refusal::Close
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::Endpoints;
    use crate::config::Config;
    use crate::resp::Argv;

    #[test]
    fn every_write_of_a_run_needs_its_good_replicas() {
        let mut engine = Engine::new(Config::default());
        let id = engine.core.clients.add(Role::Normal, Endpoints::None, -1, 0);
        let request = Argv::from_iter(["SET", "k", "v"]);
        let mut clearance = Clearance::default();
        let command = engine.core.table.resolve(request.words()).unwrap();
        engine.core.config.replication.min_replicas_to_write = 1;
        // A lag of 0 waives the demand, so raising it stands for the last replica falling silent.
        for (max_lag, is_cleared) in [(0, true), (10, false)] {
            engine.core.config.replication.min_replicas_max_lag = max_lag;
            assert_eq!(engine.is_cleared(id, command, request.words(), &mut clearance), is_cleared);
        }
    }
}
