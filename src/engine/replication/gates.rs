//! What a server refuses for its role, or for the state of its links.

use super::Replication;
use crate::client::{Client, ClientId, State};
use crate::command_spec::{CommandError, Flags, Spec};
use crate::engine::Core;
use crate::engine::scripting::Scripting;
use crate::quorum::Status;
use crate::scripting::Flags as ScriptFlags;

const TOO_FEW: &str = "Not enough good replicas to write.";

#[cold]
fn master_down() -> CommandError {
    CommandError::coded(
        "MASTERDOWN",
        "Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
    )
}

impl Replication {
    /// Refuses writes on a read-only replica, and on a master with too few replicas.
    #[inline]
    pub fn check_writable(&self, core: &Core, flags: Flags) -> Result<(), CommandError> {
        let settings = &core.config.replication;
        let needs_replicas = settings.min_replicas_to_write > 0 || settings.durable_replicas > 0;
        let may_refuse = self.is_replica() | needs_replicas | self.state.member.is_lost();
        if may_refuse && flags.contains(Flags::WRITE) { self.judge_write(core) } else { Ok(()) }
    }

    fn judge_write(&self, core: &Core) -> Result<(), CommandError> {
        let settings = &core.config.replication;
        if self.is_replica() && settings.read_only {
            return Err(CommandError::coded(
                "READONLY",
                "You can't write against a read only replica.",
            ));
        }
        let has_too_few = |good| good < settings.min_replicas_to_write;
        if !self.is_replica() && self.good_replicas(core).is_some_and(has_too_few) {
            return Err(CommandError::coded("NOREPLICAS", TOO_FEW));
        }
        if settings.durable_replicas > 0 || self.state.member.is_lost() {
            self.check_quorum()?;
        }
        Ok(())
    }

    /// Sends writes to this replica's master, and reads too unless the client has said READONLY.
    pub fn check_redirect(&self, client: &Client, flags: Flags) -> Result<(), CommandError> {
        let needs_master = flags.contains(Flags::WRITE)
            || (flags.contains(Flags::READONLY) && !client.is(State::READONLY));
        let Some(link) = self.state.master_link().filter(|_| needs_master) else {
            return Ok(());
        };
        let master = link.status();
        Err(CommandError::coded("REDIRECT", format!("{}:{}", master.host, master.port)))
    }

    /// Why a master with `durable-replicas` can confirm no write.
    pub fn check_quorum(&self) -> Result<(), CommandError> {
        let cause = match self.state.member.status() {
            None | Some(Status::Ready) => return Ok(()),
            Some(Status::TooFewReplicas) => TOO_FEW,
            Some(Status::AwaitingConsent) => {
                "The replicas have changed, and the Sentinels or the cluster have yet to consent. \
                 REPLCONF ELECTABLE YES goes on without them."
            }
            Some(Status::Lost) => {
                "This master may lack writes that were confirmed. It awaits a failover; REPLCONF \
                 ELECTABLE YES makes it serve what it has."
            }
        };
        Err(CommandError::coded("NOREPLICAS", cause))
    }

    /// Nothing, unless both `min-replicas-` directives are in use.
    pub(super) fn good_replicas(&self, core: &Core) -> Option<usize> {
        let settings = &core.config.replication;
        (settings.min_replicas_to_write > 0 && settings.min_replicas_max_lag > 0)
            .then(|| self.state.replicas.good(settings.min_replicas_max_lag, core.now()))
    }

    /// Whether the data may be out of date, and is not to be served so.
    #[inline]
    fn is_stale(&self, core: &Core) -> bool {
        !core.config.replication.serve_stale_data && self.is_link_down()
    }

    #[inline]
    pub fn check_fresh(
        &self,
        core: &Core,
        scripting: &Scripting,
        id: ClientId,
        flags: Flags,
    ) -> Result<(), CommandError> {
        if !self.is_stale(core) {
            return Ok(());
        }
        let mut queued = core.clients[id].queue_run_by(flags).iter();
        let is_allowed = flags.contains(Flags::STALE)
            && queued.all(|(command, words)| {
                scripting.declared_flags(core.spec(*command), words.words()).contains(Flags::STALE)
            });
        if is_allowed { Ok(()) } else { Err(master_down()) }
    }

    /// Whether a script with these `flags`, or without any, may start.
    #[inline]
    pub fn check_script_role(
        &self,
        core: &Core,
        caller: ClientId,
        flags: Option<ScriptFlags>,
    ) -> Result<(), CommandError> {
        if !self.is_replica() || core.must_obey(caller) {
            return Ok(());
        }
        let Some(flags) = flags else {
            return if self.is_stale(core) { Err(master_down()) } else { Ok(()) };
        };
        if self.is_stale(core) && !flags.contains(ScriptFlags::ALLOW_STALE) {
            return Err(CommandError::coded(
                "MASTERDOWN",
                "Link with MASTER is down, replica-serve-stale-data is set to 'no' and 'allow-stale' flag is \
                 not set on the script.",
            ));
        }
        if core.config.replication.read_only && !flags.contains(ScriptFlags::NO_WRITES) {
            return Err(CommandError::coded(
                "READONLY",
                "Can not run script with write flag on readonly replica",
            ));
        }
        Ok(())
    }

    /// Whether a script may call a command, as far as the link to the master goes.
    #[inline]
    pub fn check_fresh_in_script(
        &self,
        core: &Core,
        caller: ClientId,
        spec: &Spec,
    ) -> Result<(), CommandError> {
        if self.is_stale(core) && !spec.is(Flags::STALE) && !core.must_obey(caller) {
            return Err(CommandError::Plain("Can not execute the command on a stale replica"));
        }
        Ok(())
    }
}
