//! The checks that a request passes before it runs, in Redis's order.

use super::Engine;
use super::table::Row;
use crate::acl::Context;
use crate::client::{ClientId, Role, State};
use crate::command_spec::{CommandError, CommandGroup, CommandId, Flags, Spec};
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
/// not look at their words. No plain command can change that; any other ends the clearance. A
/// verdict that time alone can change is not kept.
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
        let spec = self.table[command].spec;
        if !spec.accepts(words.len()) {
            return Err(CommandError::Arity.into());
        }
        self.check_caller(id, spec)?;
        let flags = self.effective_flags(id, spec, words);
        self.check_request(id, command, flags, words)?;
        self.check_circumstances(id, spec, flags, words)?;
        Ok(command)
    }

    /// Whether a request has only [`Self::check_request`] left to pass, and will then run at once
    /// and be answered.
    #[inline(always)]
    pub(super) fn is_cleared(
        &self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        Clearance(known): &mut Clearance,
    ) -> bool {
        let Row { spec, is_plain, .. } = self.table[command];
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
    fn seek_clearance(&self, id: ClientId, spec: &Spec, lasts: &mut bool) -> bool {
        let passes = self.is_unhindered(id, spec);
        // A replica that has fallen silent can stop counting between any two commands.
        let may_lapse = spec.is(Flags::WRITE) && self.config.replication.min_replicas_to_write > 0;
        *lasts = passes && !may_lapse;
        passes
    }

    #[inline(always)]
    fn is_unhindered(&self, id: ClientId, spec: &Spec) -> bool {
        let client = &self.clients[id];
        client.role == Role::Normal
            && client.transaction.is_none()
            && !client.is(State::ONE_SHOT | State::UNANSWERED)
            && self.check_caller(id, spec).is_ok()
            && self.check_circumstances(id, spec, spec.flags, Words::default()).is_ok()
    }

    #[inline(always)]
    fn check_caller(&self, id: ClientId, spec: &Spec) -> Result<(), Refusal> {
        self.check_not_replica(id, spec)?;
        self.check_protected(id, spec)?;
        self.check_authenticated(id, spec)?;
        Ok(self.check_transaction(id, spec)?)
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
        let spec = self.table[command].spec;
        self.check_permissions(id, command, words, Context::TopLevel)?;
        self.check_slot(id, spec, flags, words)?;
        Ok(self.check_memory(id, spec, flags)?)
    }

    #[inline(always)]
    fn check_circumstances(
        &self,
        id: ClientId,
        spec: &Spec,
        flags: Flags,
        words: Words<'_>,
    ) -> Result<(), Refusal> {
        self.check_disk(spec, flags)?;
        self.check_writable(flags)?;
        self.check_subscribed(id, spec)?;
        self.check_fresh(id, spec, flags)?;
        self.check_loading(id, spec)?;
        self.check_busy(spec, words)?;
        self.check_paused(id, flags)
    }

    /// The checks that can have changed while a command was queued or blocked.
    pub(super) fn readmit(
        &mut self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) -> Result<(), CommandError> {
        let context = if self.running.depth > 0 { Context::Transaction } else { Context::TopLevel };
        self.check_permissions(id, command, words, context)?;
        match context {
            Context::TopLevel => {
                self.check_waiter_slot(id, command, words)?;
                self.check_writable(self.table[command].spec.flags)
            }
            // EXEC has passed for all of its commands, and must not stop half way.
            _ => Ok(()),
        }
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
        self.table.unknown(words).into()
    }

    #[inline]
    fn check_protected(&self, id: ClientId, spec: &Spec) -> Result<(), CommandError> {
        let is_local = || self.clients[id].profile.endpoints.is_local();
        if spec.is(Flags::PROTECTED)
            && !self.config.security.enable_debug_command.includes(is_local())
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
    fn check_authenticated(&self, id: ClientId, spec: &Spec) -> Result<(), CommandError> {
        if self.must_log_in(id) && !spec.is(Flags::NO_AUTH) {
            return Err(CommandError::coded("NOAUTH", "Authentication required."));
        }
        Ok(())
    }

    #[inline]
    fn check_transaction(&self, id: ClientId, spec: &Spec) -> Result<(), CommandError> {
        if spec.is(Flags::NO_MULTI) && self.clients[id].transaction.is_some() {
            return Err(CommandError::Plain("Command not allowed inside a transaction"));
        }
        Ok(())
    }

    #[inline]
    fn check_subscribed(&self, id: ClientId, spec: &Spec) -> Result<(), CommandError> {
        let client = &self.clients[id];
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
    pub(super) fn turn_away(&mut self, id: ClientId, command: Option<CommandId>, refusal: Refusal) {
        match refusal {
            Refusal::Error(error) => self.refuse(id, command, &error),
            Refusal::Redirect(error) => self.redirect(id, command, &error),
            Refusal::Hold => self.clients[id].state |= State::HELD,
            Refusal::Close => self.clients.close(id),
        }
    }

    /// Answers a request that did not pass. That spoils a transaction, and ends it if it was EXEC.
    #[cold]
    pub(super) fn refuse(
        &mut self,
        id: ClientId,
        command: Option<CommandId>,
        error: &CommandError,
    ) {
        let name = command.map_or("", |command| self.table[command].spec.name);
        if let Some(command) = command {
            self.stats.command(command).rejected += 1;
        }
        if name == "exec" {
            let text = error.text(name);
            let cause = text.strip_prefix(b"ERR ").unwrap_or(&text);
            self.discard(id);
            self.reply_error(
                id,
                name,
                &CommandError::line(&[b"EXECABORT Transaction discarded because of: ", cause]),
            );
        } else {
            self.clients[id]
                .transaction
                .iter_mut()
                .for_each(|transaction| transaction.failed = true);
            self.reply_error(id, name, error);
        }
    }

    /// Lets every client that a gate has put off try again.
    pub(super) fn release_held(&mut self) {
        let held: Vec<_> = self
            .clients
            .iter()
            .filter(|(_, client)| client.is(State::HELD))
            .map(|(id, _)| id)
            .collect();
        for id in held {
            self.clients[id].state -= State::HELD;
            self.clients.queue_run(id);
        }
    }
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
        let id = engine.clients.add(Role::Normal, Endpoints::None, -1, 0);
        let (request, mut clearance) = (Argv::from_iter(["SET", "k", "v"]), Clearance::default());
        let command = engine.table.resolve(request.words()).unwrap();
        engine.config.replication.min_replicas_to_write = 1;
        // A lag of 0 waives the demand, so raising it stands for the last replica falling silent.
        for (max_lag, is_cleared) in [(0, true), (10, false)] {
            engine.config.replication.min_replicas_max_lag = max_lag;
            assert_eq!(engine.is_cleared(id, command, request.words(), &mut clearance), is_cleared);
        }
    }
}
