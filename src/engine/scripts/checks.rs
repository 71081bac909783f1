//! What a script, and each command that it calls, must pass; in Redis's order.
//!
//! The gates have already seen the flags that a script declares (`declared_flags`). A script that
//! declares none is checked only here, command by command.

use super::Run;
use crate::acl::Context;
use crate::client::ClientId;
use crate::command_spec::{CommandError, CommandId, Flags};
use crate::engine::Engine;
use crate::resp::Words;
use crate::scripting::{self, Program};

fn refuse_if(is_refused: bool, text: &'static str) -> Result<(), CommandError> {
    if is_refused { Err(CommandError::Plain(text)) } else { Ok(()) }
}

impl Run {
    /// A script that declares its flags keeps to one slot of a cluster, unless they allow more.
    fn stay_in(&mut self, slot: usize) -> Result<(), CommandError> {
        let may_roam = self
            .program
            .flags
            .is_none_or(|flags| flags.contains(scripting::Flags::ALLOW_CROSS_SLOT_KEYS));
        refuse_if(
            !may_roam && *self.slot.get_or_insert(slot) != slot,
            "Script attempted to access keys that do not hash to the same slot",
        )
    }
}

impl Engine {
    /// Whether a script may start. `is_read_only` is true for the `_RO` commands.
    #[inline]
    pub(super) fn admit_script(
        &self,
        caller: ClientId,
        program: &Program,
        is_read_only: bool,
    ) -> Result<(), CommandError> {
        refuse_if(self.scripts.run.is_some(), "Scripts cannot be run from a script")?;
        self.check_script_role(caller, program.flags)?;
        let Some(flags) = program.flags else { return Ok(()) };
        let is_misplaced =
            flags.contains(scripting::Flags::NO_CLUSTER) && self.config.cluster.enabled;
        refuse_if(is_misplaced, "Can not run script on cluster, 'no-cluster' flag is set.")?;
        if !flags.contains(scripting::Flags::NO_WRITES) {
            self.admit_first_write(caller)?;
            refuse_if(
                is_read_only,
                "Can not execute a script with write flag using *_ro command.",
            )?;
        }
        Ok(())
    }

    /// Whether the running script may call a command.
    #[inline]
    pub(super) fn admit_from_script(
        &mut self,
        command: Option<CommandId>,
        words: Words<'_>,
    ) -> Result<CommandId, CommandError> {
        let command =
            command.ok_or(CommandError::Plain("Unknown Redis command called from script"))?;
        let (spec, run) = (self.table[command].spec, self.current_run());
        let (caller, is_read_only, has_written) = (run.caller, run.is_read_only, run.has_written);
        refuse_if(
            !spec.accepts(words.len()),
            "Wrong number of args calling Redis command from script",
        )?;
        let is_denied = spec.is(Flags::NOSCRIPT) && !self.scripts.allows_any_command;
        refuse_if(is_denied, "This Redis command is not allowed from script")?;
        self.check_fresh_in_script(caller, spec)?;
        self.check_permissions(caller, command, words, Context::Script)?;
        let may_write = spec.is(Flags::WRITE | Flags::MAY_REPLICATE);
        refuse_if(
            is_read_only && may_write,
            "Write commands are not allowed from read-only scripts.",
        )?;
        if spec.is(Flags::WRITE) && !has_written {
            self.admit_first_write(caller)?;
            // A script that declares its flags was judged by them at the gate.
            if spec.is(Flags::DENYOOM)
                && self.current_run().program.flags.is_none()
                && !self.must_obey(caller)
            {
                self.check_not_exhausted()?;
            }
        }
        if let Some(slot) = self.check_script_slot(caller, spec, words)? {
            self.current_run().stay_in(slot)?;
        }
        self.current_run().has_written |= spec.is(Flags::WRITE);
        Ok(command)
    }

    /// The server's reasons to refuse writes. They do not stop a script that has begun to write.
    #[inline]
    fn admit_first_write(&self, caller: ClientId) -> Result<(), CommandError> {
        if self.must_obey(caller) {
            return Ok(());
        }
        self.disk_error().map_or(Ok(()), Err)?;
        self.check_writable(Flags::WRITE)
    }
}
