//! What a server refuses for its role, or for the state of its links.

use tracing::warn;

use crate::client::{ClientId, Role};
use crate::command_spec::{CommandError, Flags, Spec};
use crate::engine::Engine;
use crate::engine::gates::Refusal;
use crate::scripting;

const KEYSPACE: Flags = Flags::WRITE.union(Flags::READONLY).union(Flags::MAY_REPLICATE);

#[cold]
fn master_down() -> CommandError {
    CommandError::coded(
        "MASTERDOWN",
        "Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
    )
}

impl Engine {
    /// Refuses writes on a read-only replica, and on a master with too few replicas.
    #[inline]
    pub(in crate::engine) fn check_writable(&self, flags: Flags) -> Result<(), CommandError> {
        let may_refuse = self.is_replica() | (self.config.replication.min_replicas_to_write > 0);
        if may_refuse && flags.contains(Flags::WRITE) { self.judge_write() } else { Ok(()) }
    }

    fn judge_write(&self) -> Result<(), CommandError> {
        if self.is_read_only_replica() {
            return Err(CommandError::coded(
                "READONLY",
                "You can't write against a read only replica.",
            ));
        }
        let wanted = self.config.replication.min_replicas_to_write;
        if !self.is_replica() && self.good_replicas().is_some_and(|good| good < wanted) {
            return Err(CommandError::coded("NOREPLICAS", "Not enough good replicas to write."));
        }
        Ok(())
    }

    fn is_read_only_replica(&self) -> bool {
        self.is_replica() && self.config.replication.read_only
    }

    /// Nothing, unless both `min-replicas-` directives are in use.
    pub(super) fn good_replicas(&self) -> Option<usize> {
        let settings = &self.config.replication;
        (settings.min_replicas_to_write > 0 && settings.min_replicas_max_lag > 0).then(|| {
            self.replication.machine.replicas.good(settings.min_replicas_max_lag, self.keyspace.now)
        })
    }

    /// Whether the data may be out of date, and is not to be served so.
    #[inline]
    fn is_stale(&self) -> bool {
        !self.config.replication.serve_stale_data
            && self
                .replication
                .machine
                .master_link()
                .is_some_and(|master_link| !master_link.is_up())
    }

    #[inline]
    pub(in crate::engine) fn check_fresh(
        &self,
        id: ClientId,
        spec: &Spec,
        flags: Flags,
    ) -> Result<(), CommandError> {
        if !self.is_stale() {
            return Ok(());
        }
        let transaction = self.clients[id].transaction.iter().filter(|_| spec.name == "exec");
        let mut queued = transaction.flat_map(|transaction| &transaction.queued);
        let is_allowed = flags.contains(Flags::STALE)
            && queued.all(|(command, words)| {
                self.declared_flags(self.table[*command].spec, words.words()).contains(Flags::STALE)
            });
        if is_allowed { Ok(()) } else { Err(master_down()) }
    }

    /// Whether a script with these `flags`, or without any, may start.
    #[inline]
    pub(in crate::engine) fn check_script_role(
        &self,
        caller: ClientId,
        flags: Option<scripting::Flags>,
    ) -> Result<(), CommandError> {
        match flags {
            _ if !self.is_replica() || self.must_obey(caller) => Ok(()),
            None if self.is_stale() => Err(master_down()),
            Some(flags) if self.is_stale() && !flags.contains(scripting::Flags::ALLOW_STALE) => {
                Err(CommandError::coded(
                    "MASTERDOWN",
                    "Link with MASTER is down, replica-serve-stale-data is set to 'no' and 'allow-stale' flag is \
                 not set on the script.",
                ))
            }
            Some(flags)
                if self.is_read_only_replica() && !flags.contains(scripting::Flags::NO_WRITES) =>
            {
                Err(CommandError::coded(
                    "READONLY",
                    "Can not run script with write flag on readonly replica",
                ))
            }
            _ => Ok(()),
        }
    }

    /// Whether a script may call a command, as far as the link to the master goes.
    #[inline]
    pub(in crate::engine) fn check_fresh_in_script(
        &self,
        caller: ClientId,
        spec: &Spec,
    ) -> Result<(), CommandError> {
        if self.is_stale() && !spec.is(Flags::STALE) && !self.must_obey(caller) {
            return Err(CommandError::Plain("Can not execute the command on a stale replica"));
        }
        Ok(())
    }

    /// A replica's connection carries the stream, so there is no place for a reply on it.
    #[inline]
    pub(in crate::engine) fn check_not_replica(
        &self,
        id: ClientId,
        spec: &Spec,
    ) -> Result<(), Refusal> {
        if self.clients[id].role == Role::Replica
            && !matches!(spec.name, "replconf" | "sync" | "psync")
        {
            return Err(self.refuse_replica(id, spec));
        }
        Ok(())
    }

    #[cold]
    fn refuse_replica(&self, id: ClientId, Spec { name, flags, .. }: &Spec) -> Refusal {
        if flags.intersects(KEYSPACE) {
            warn!(
                "== CRITICAL == This master is sending an error to its replica: 'Replica can't interact with \
                 the keyspace' after processing the command '{name}'"
            );
        }
        warn!(
            "Replica generated a reply to command '{name}', disconnecting it: {}",
            self.describe(id)
        );
        Refusal::Close
    }
}
