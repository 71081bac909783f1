//! Runs a script, and serves it: its commands, and other clients once it is busy.

use std::rc::Rc;

use tracing::{info, warn};

use super::{Run, kill_command};
use crate::client::State;
use crate::command_spec::{CommandError, CommandId};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::call::Call;
use crate::keyspace::{Targets, hash_slot};
use crate::resp::{Protocol, Words};
use crate::scripting::{self, Invocation, Program, Stop};
use crate::sys::clock::Tick;

/// The nanoseconds that a busy script runs between two turns of the reactor.
const BUSY_SLICE_NANOS: u64 = 1_000_000;

/// What the scripts' client takes over from the caller.
const INHERITED: State =
    State::NO_TOUCH.union(State::RESTRICTED).union(State::ASKING).union(State::READONLY);

struct Session<'a, 'b> {
    call: &'a mut Call<'b>,
    command: Words<'a>,
    /// When other clients were last served.
    served: Tick,
    has_failed: bool,
}

impl Call<'_> {
    /// Runs `program` for a `command` whose first `key_count` arguments, from word 3 on, are keys.
    pub(super) fn run_script(
        &mut self,
        program: Rc<Program>,
        command: Words<'_>,
        key_count: usize,
        is_read_only: bool,
    ) -> Outcome {
        self.engine.admit_script(self.id, &program, is_read_only)?;
        let invocation = Invocation {
            keys: command.skip(3).take(key_count),
            arguments: command.skip(3 + key_count),
            protocol: self.client().protocol,
            memory_limit: self.engine.lua_memory_limit(),
        };
        self.lend_identity();
        let started = self.engine.running.lap;
        let is_clustered = self.engine.config.cluster.enabled;
        self.engine.scripts.run = Some(Run {
            program: Rc::clone(&program),
            caller: self.id,
            started,
            time: None,
            is_read_only: is_read_only
                || program.flags.is_some_and(|flags| flags.contains(scripting::Flags::NO_WRITES)),
            has_written: false,
            is_killed: false,
            targets: Targets::all(),
            slot: invocation.keys.get(0).filter(|_| is_clustered).map(hash_slot),
            busy_with: None,
        });
        let mut session = Session { call: self, command, served: started, has_failed: false };
        let result = program.run(&mut session, invocation);
        if session.has_failed
            && let Some(command) = self.engine.table.resolve(command)
        {
            self.engine.stats.command(command).failed += 1;
        }
        self.engine.scripts.run = None;
        result.map(|()| Flow::Done)
    }

    /// Has the scripts' client take the caller's database, state and user.
    fn lend_identity(&mut self) {
        let Engine { clients, scripts, .. } = &mut *self.engine;
        let (db, state) = (clients[self.id].db, clients[self.id].state & INHERITED);
        let client = &mut clients[scripts.client];
        (client.db, client.state) = (db, state);
        if state.contains(State::RESTRICTED) {
            self.engine.lend_login(self.id, self.engine.scripts.client);
        }
    }
}

impl Engine {
    #[inline]
    pub(super) fn current_run(&mut self) -> &mut Run {
        self.scripts.run.as_mut().expect("only a running script asks")
    }
}

impl Session<'_, '_> {
    #[cold]
    fn serve_others(&mut self, elapsed_millis: u64) -> Result<(), Stop> {
        let Call { engine, host, id, .. } = self.call;
        let run = engine.current_run();
        let kill = kill_command(run.program.dialect);
        if run.busy_with.is_none() {
            run.busy_with = Some(self.command.into());
            warn!(
                "Slow script detected: still in execution after {elapsed_millis} milliseconds. You can try \
                 killing the script using the {kill} command. Script name is: {}.",
                run.program.name
            );
        }
        host.serve_others(engine);
        engine.running.lap = engine.stopwatch.tick();
        self.served = engine.running.lap;
        if engine.is_stopping() {
            engine.clients.close(*id);
            return Err(Stop("The server is shutting down"));
        }
        if engine.current_run().is_killed {
            info!("Lua script killed by user with {kill}.");
            return Err(Stop("Script killed by user with SCRIPT KILL..."));
        }
        Ok(())
    }

    /// Runs a command whose effects only `targets` receive.
    #[cold]
    fn call_for(&mut self, targets: Targets, command: CommandId, words: Words<'_>) {
        let Call { engine, host, .. } = self.call;
        let id = engine.scripts.client;
        // Everyone must hear of a key that expires, whatever the script has chosen.
        let mut keys = engine.keyspace.keys(engine.clients[id].db, &engine.config);
        engine.table[command].spec.find_keys(words, |index, _| _ = keys.is_alive(&words[index]));
        engine.keyspace.effects.journal.targets &= targets;
        engine.call(*host, id, command, words, false);
        engine.refresh_consumers();
    }
}

impl scripting::Server for Session<'_, '_> {
    fn call(
        &mut self,
        words: Words<'_>,
        protocol: Protocol,
        reply: &mut Vec<u8>,
    ) -> Result<(), Stop> {
        self.check_in()?;
        let Call { engine, host, .. } = self.call;
        let (id, command) = (engine.scripts.client, engine.table.resolve(words));
        engine.clients[id].protocol = protocol;
        let targets = engine.current_run().targets;
        match engine.admit_from_script(command, words) {
            Ok(command) if targets.is_all() => drop(engine.call(*host, id, command, words, false)),
            Ok(command) => self.call_for(targets, command, words),
            Err(error) => {
                if let Some(command) = command {
                    engine.stats.command(command).rejected += 1;
                }
                engine.reply_error(id, "", &error);
            }
        }
        let engine = &mut *self.call.engine;
        // A reply of this size may have been cut short.
        if engine.clients[id].output.len() >= engine.lua_memory_limit() {
            engine.clients[id].output.clear();
            engine.reply_error(id, "", &CommandError::Plain(scripting::OUT_OF_MEMORY));
        }
        let output = &mut engine.clients[id].output;
        output.slices().for_each(|bytes| reply.extend_from_slice(bytes));
        output.clear();
        Ok(())
    }

    fn permits(&mut self, words: Words<'_>) -> Option<bool> {
        let Call { engine, id, .. } = self.call;
        Some(engine.is_permitted(*id, engine.table.resolve(words)?, words))
    }

    fn propagate_to(&mut self, targets: Targets) {
        self.call.engine.current_run().targets = targets;
    }

    /// Also starts the stopwatch for the next command, which is not to be charged for Lua's time.
    #[inline]
    fn check_in(&mut self) -> Result<(), Stop> {
        let engine = &mut *self.call.engine;
        let (now, started) = (engine.stopwatch.tick(), engine.current_run().started);
        engine.running.lap = now;
        if engine.stopwatch.nanos_between(self.served, now) < BUSY_SLICE_NANOS {
            return Ok(());
        }
        let elapsed = engine.stopwatch.nanos_between(started, now) / 1_000_000;
        let is_busy = (1..=elapsed).contains(&engine.config.scripting.busy_reply_threshold);
        if is_busy { self.serve_others(elapsed) } else { Ok(()) }
    }

    fn note_error(&mut self, line: &[u8], is_counted: bool) {
        self.has_failed = true;
        if !is_counted {
            self.call.engine.stats.record_error(line);
        }
    }

    fn reply(&mut self, reply: &[u8]) {
        self.call.out().raw(reply);
    }
}
