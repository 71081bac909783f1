//! Runs a script, and serves it: its commands, and other clients once it is busy.
//!
//! The gates have already seen the flags that a script declares. A script that declares none is
//! checked only here, command by command, in Redis's order.

use std::rc::Rc;

use tracing::{info, warn};

use super::call::{Call, MayBlock};
use crate::acl::Context;
use crate::client::{ClientId, State};
use crate::command_spec::{CommandError, CommandId, Flags};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::memory::out_of_memory;
use crate::engine::scripting::{Intent, kill_command, memory_limit, refuse_if};
use crate::keyspace::Targets;
use crate::resp::{Protocol, Words};
use crate::scripting::{self, Invocation, Program, Stop};
use crate::sys::clock::Tick;

/// The nanoseconds that a busy script runs between two turns of the reactor.
const BUSY_SLICE_NANOS: u64 = 1_000_000;

/// The server, as one running script sees it.
struct ScriptCall<'a, 'b> {
    call: &'a mut Call<'b>,
    command: Words<'a>,
    /// When other clients were last served.
    served: Tick,
    has_failed: bool,
}

impl Call<'_> {
    /// Runs `program` for a `command` whose first `key_count` arguments, from word 3 on, are keys.
    pub(crate) fn run_script(
        &mut self,
        program: Rc<Program>,
        command: Words<'_>,
        key_count: usize,
        intent: Intent,
    ) -> Outcome {
        self.engine.admit_script(self.id, &program, intent)?;
        let Engine { core, scripting, acl, .. } = &mut *self.engine;
        let invocation = Invocation {
            keys: command.skip(3).take(key_count),
            arguments: command.skip(3 + key_count),
            protocol: core.clients[self.id].protocol,
            memory_limit: memory_limit(&core.config),
        };
        scripting.begin(core, acl, self.id, &program, invocation.keys, intent);
        let served = core.running.lap;
        let mut server = ScriptCall { call: self, command, served, has_failed: false };
        let result = program.run(&mut server, invocation);
        if server.has_failed
            && let Some(command) = self.engine.core.table.resolve(command)
        {
            self.engine.core.stats.command(command).failed += 1;
        }
        self.engine.scripting.end();
        result.map(|()| Flow::Done)
    }
}

impl Engine {
    #[inline]
    fn admit_script(
        &self,
        caller: ClientId,
        program: &Program,
        intent: Intent,
    ) -> Result<(), CommandError> {
        refuse_if(self.scripting.is_running(), "Scripts cannot be run from a script")?;
        self.replication.check_script_role(&self.core, caller, program.flags)?;
        let Some(flags) = program.flags else { return Ok(()) };
        let is_misplaced = flags.contains(scripting::Flags::NO_CLUSTER) && self.cluster.is_some();
        refuse_if(is_misplaced, "Can not run script on cluster, 'no-cluster' flag is set.")?;
        if !flags.contains(scripting::Flags::NO_WRITES) {
            self.admit_first_write(caller)?;
            refuse_if(
                intent == Intent::ReadOnly,
                "Can not execute a script with write flag using *_ro command.",
            )?;
        }
        Ok(())
    }

    /// Whether the running script may call a command.
    #[inline]
    fn admit_from_script(
        &mut self,
        command: Option<CommandId>,
        words: Words<'_>,
    ) -> Result<CommandId, CommandError> {
        let command =
            command.ok_or(CommandError::Plain("Unknown Redis command called from script"))?;
        let spec = self.core.spec(command);
        let caller = self.scripting.run().caller;
        refuse_if(
            !spec.accepts(words.len()),
            "Wrong number of args calling Redis command from script",
        )?;
        let is_denied = spec.is(Flags::NOSCRIPT) && !self.scripting.allows_any_command;
        refuse_if(is_denied, "This Redis command is not allowed from script")?;
        self.replication.check_fresh_in_script(&self.core, caller, spec)?;
        if self.core.clients[caller].is(State::RESTRICTED) {
            self.check_permissions(caller, command, words, Context::Script)?;
        }
        let run = self.scripting.run();
        refuse_if(
            run.is_read_only && spec.is(Flags::WRITE | Flags::MAY_REPLICATE),
            "Write commands are not allowed from read-only scripts.",
        )?;
        if spec.is(Flags::WRITE) && !run.has_written {
            // A script that declares its flags was judged by them at the gate.
            let may_grow = spec.is(Flags::DENYOOM) && run.program.flags.is_none();
            self.admit_first_write(caller)?;
            if may_grow && self.memory.is_exhausted() && !self.core.must_obey(caller) {
                return Err(out_of_memory());
            }
        }
        if let Some(cluster) = &self.cluster
            && let Some(slot) = cluster.check_script_slot(&self.core, caller, spec, words)?
        {
            self.scripting.run().stay_in(slot)?;
        }
        self.scripting.run().has_written |= spec.is(Flags::WRITE);
        Ok(command)
    }

    /// The server's reasons to refuse writes. They do not stop a script that has begun to write.
    #[inline]
    fn admit_first_write(&self, caller: ClientId) -> Result<(), CommandError> {
        if self.core.must_obey(caller) {
            return Ok(());
        }
        self.disk_error().map_or(Ok(()), Err)?;
        self.replication.check_writable(&self.core, Flags::WRITE)
    }
}

impl ScriptCall<'_, '_> {
    #[cold]
    fn serve_others(&mut self, elapsed_millis: u64) -> Result<(), Stop> {
        let Call { engine, reactor, id, .. } = self.call;
        let run = engine.scripting.run();
        let kill = kill_command(run.program.dialect);
        if run.busy_with.is_none() {
            run.busy_with = Some(self.command.into());
            warn!(
                "Slow script detected: still in execution after {elapsed_millis} milliseconds. You can try \
                 killing the script using the {kill} command. Script name is: {}.",
                run.program.name
            );
        }
        reactor.serve_others(engine);
        engine.core.start_lap();
        self.served = engine.core.running.lap;
        if engine.core.is_stopping {
            engine.core.clients.close(*id);
            return Err(Stop("The server is shutting down"));
        }
        if engine.scripting.run().is_killed {
            info!("Lua script killed by user with {kill}.");
            return Err(Stop("Script killed by user with SCRIPT KILL..."));
        }
        Ok(())
    }

    /// Runs a command whose effects only `targets` receive.
    #[cold]
    fn call_for(&mut self, targets: Targets, command: CommandId, words: Words<'_>) {
        let Call { engine, reactor, id: caller, .. } = self.call;
        let id = engine.scripting.client;
        engine.prepare_keyspace(engine.core.clients[*caller].role);
        // Everyone must hear of a key that expires, whatever the script has chosen.
        let spec = engine.core.spec(command);
        let mut keys = engine.core.keys(engine.core.clients[id].db);
        spec.find_keys(words, |index, _| _ = keys.is_alive(&words[index]));
        engine.core.keyspace.effects.journal.targets &= targets;
        engine.call_prepared(*reactor, id, command, words, MayBlock::No);
    }
}

impl scripting::Server for ScriptCall<'_, '_> {
    fn call(
        &mut self,
        words: Words<'_>,
        protocol: Protocol,
        reply: &mut Vec<u8>,
    ) -> Result<(), Stop> {
        self.check_in()?;
        let Call { engine, reactor, .. } = self.call;
        let id = engine.scripting.client;
        let command = engine.core.table.resolve(words);
        engine.core.clients[id].protocol = protocol;
        let targets = engine.scripting.run().targets;
        match engine.admit_from_script(command, words) {
            Ok(command) if targets.is_all() => {
                engine.call(*reactor, id, command, words, MayBlock::No);
            }
            Ok(command) => self.call_for(targets, command, words),
            Err(error) => {
                if let Some(command) = command {
                    engine.core.stats.command(command).rejected += 1;
                }
                engine.core.reply_error(id, "", &error);
            }
        }
        let core = &mut self.call.engine.core;
        // A reply of this size may have been cut short.
        if core.clients[id].output.len() >= memory_limit(&core.config) {
            core.clients[id].output.clear();
            core.reply_error(id, "", &CommandError::Plain(scripting::OUT_OF_MEMORY));
        }
        let output = &mut core.clients[id].output;
        for bytes in output.slices() {
            reply.extend_from_slice(bytes);
        }
        output.clear();
        Ok(())
    }

    fn permits(&mut self, words: Words<'_>) -> Option<bool> {
        let Engine { core, acl, .. } = &*self.call.engine;
        let command = core.table.resolve(words)?;
        Some(acl.denial(core, self.call.id, command, words, Context::Script).is_none())
    }

    fn propagate_to(&mut self, targets: Targets) {
        self.call.engine.scripting.run().targets = targets;
    }

    /// Also starts the stopwatch for the next command, which is not to be charged for Lua's time.
    #[inline]
    fn check_in(&mut self) -> Result<(), Stop> {
        let Engine { core, scripting, .. } = &mut *self.call.engine;
        core.start_lap();
        let now = core.running.lap;
        if core.stopwatch.nanos_between(self.served, now) < BUSY_SLICE_NANOS {
            return Ok(());
        }
        let elapsed = core.stopwatch.nanos_between(scripting.run().started, now) / 1_000_000;
        let is_busy = (1..=elapsed).contains(&core.config.scripting.busy_reply_threshold);
        if is_busy { self.serve_others(elapsed) } else { Ok(()) }
    }

    fn note_error(&mut self, line: &[u8], is_counted: bool) {
        self.has_failed = true;
        if !is_counted {
            self.call.engine.core.stats.record_error(line);
        }
    }

    fn reply(&mut self, reply: &[u8]) {
        self.call.out().raw(reply);
    }
}
