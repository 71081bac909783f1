//! The engine's side of scripts: their state, the BUSY gate, and their flags for other gates.

mod checks;
mod commands;
mod report;
mod session;

use std::rc::Rc;
use std::time::Duration;

pub(super) use self::commands::eval::COMMANDS as EVAL_COMMANDS;
pub(super) use self::commands::function::COMMANDS as FUNCTION_COMMANDS;
use super::Engine;
use crate::client::{ClientId, Clients, Endpoints, Role};
use crate::command_spec::{CommandError, Flags, Spec};
use crate::keyspace::Targets;
use crate::resp::{Argv, Words};
use crate::scripting::{self, Allowance, Cache, Dialect, Libraries, Policy, Program};
use crate::sys::clock::{self, Tick};

/// How long the body of a library may run, if a client sent it.
const LOAD_TIME: Duration = Duration::from_millis(500);

/// The same, if it has been accepted before: a busy machine must not make a snapshot unloadable.
const RELOAD_TIME: Duration = Duration::from_secs(30);

pub struct Scripts {
    cache: Cache,
    libraries: Libraries,
    /// Runs the commands of every script.
    client: ClientId,
    run: Option<Run>,
    /// Scripts may call the commands that are flagged `noscript`.
    allows_any_command: bool,
}

/// The script that is running.
struct Run {
    program: Rc<Program>,
    caller: ClientId,
    started: Tick,
    /// The same moment by the wall clock, once the script has asked for it.
    time: Option<Duration>,
    is_read_only: bool,
    has_written: bool,
    is_killed: bool,
    targets: Targets,
    /// In a cluster, the slot of the first key that it has declared or used.
    slot: Option<usize>,
    /// The caller's command, once the script has passed `busy-reply-threshold`.
    busy_with: Option<Argv>,
}

impl Scripts {
    pub fn new(clients: &mut Clients) -> Self {
        Self {
            cache: Cache::default(),
            libraries: Libraries::default(),
            client: clients.add(Role::Internal, Endpoints::None, -1, clock::now()),
            run: None,
            allows_any_command: false,
        }
    }
}

#[cold]
fn busy(dialect: Dialect) -> CommandError {
    let kill = kill_command(dialect);
    CommandError::coded(
        "BUSY",
        format!("Redis is busy running a script. You can only call {kill} or SHUTDOWN NOSAVE."),
    )
}

fn kill_command(dialect: Dialect) -> &'static str {
    match dialect {
        Dialect::Eval => "SCRIPT KILL",
        Dialect::Function => "FUNCTION KILL",
    }
}

impl Engine {
    /// The gate. A request arrives during a script only once that script is busy.
    #[inline]
    pub(super) fn check_busy(&self, spec: &Spec, words: Words<'_>) -> Result<(), CommandError> {
        let Some(run) = &self.scripts.run else { return Ok(()) };
        let has = |option: &[u8]| words.iter().any(|word| word.eq_ignore_ascii_case(option));
        // A snapshot would hold half of the script's writes.
        let may_save = spec.name == "shutdown" && !has(b"NOSAVE") && !has(b"ABORT");
        if spec.is(Flags::ALLOW_BUSY) && !may_save {
            Ok(())
        } else {
            Err(busy(run.program.dialect))
        }
    }

    /// A command's flags; for one that runs a script, as that script's own flags amend them.
    #[inline(always)]
    pub(super) fn declared_flags(&self, spec: &Spec, words: Words<'_>) -> Flags {
        if spec.is(Flags::WRAPPER) { self.flags_of_script(spec, words) } else { spec.flags }
    }

    fn flags_of_script(&self, spec: &Spec, words: Words<'_>) -> Flags {
        let Scripts { cache, libraries, .. } = &self.scripts;
        let declared = match spec.name {
            "evalsha" | "evalsha_ro" => cache.peek(&words[1]).and_then(|script| script.flags),
            "eval" | "eval_ro" => {
                scripting::parse_shebang(&words[1]).ok().and_then(|(flags, _)| flags)
            }
            "fcall" | "fcall_ro" => {
                libraries.function(&words[1]).and_then(|function| function.flags)
            }
            _ => None,
        };
        declared.map_or(spec.flags, |flags| flags.applied_to(spec.flags))
    }

    /// The time since the epoch at which the running script started, which is all that it sees.
    pub(super) fn script_time(&mut self) -> Option<Duration> {
        let run = self.scripts.run.as_mut()?;
        let elapsed = Duration::from_nanos(self.stopwatch.nanos_since(run.started));
        Some(*run.time.get_or_insert_with(|| clock::since_epoch().saturating_sub(elapsed)))
    }

    fn kill_script(&mut self, dialect: Dialect) -> Result<(), CommandError> {
        let must_obey = self.scripts.run.as_ref().is_some_and(|run| self.must_obey(run.caller));
        match &mut self.scripts.run {
            None => Err(CommandError::coded("NOTBUSY", "No scripts in execution right now.")),
            Some(_) if must_obey => Err(CommandError::coded(
                "UNKILLABLE",
                "The busy script was sent by a master instance in the context of replication and cannot be killed.",
            )),
            Some(run) if run.has_written => Err(CommandError::coded(
                "UNKILLABLE",
                "Sorry the script already executed write commands against the dataset. You can either wait \
                 the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            )),
            Some(run) if run.program.dialect != dialect => Err(busy(run.program.dialect)),
            Some(run) => {
                run.is_killed = true;
                Ok(())
            }
        }
    }

    /// The bytes that each interpreter may hold.
    fn lua_memory_limit(&self) -> usize {
        match self.config.scripting.lua_memory_limit {
            0 => usize::MAX,
            limit => limit,
        }
    }

    /// The bytes at which a client's reply stops growing; 0 is no limit. What a script's command
    /// replies must fit in the interpreter.
    #[inline]
    pub(super) fn reply_limit(&self, id: ClientId) -> usize {
        if id == self.scripts.client {
            self.config.scripting.lua_memory_limit
        } else {
            self.output_limit(id).hard
        }
    }

    /// What a library may take to load, if this client sent it; without one, a file holds it.
    fn allowance(&self, sender: Option<ClientId>) -> Allowance {
        let is_new = sender.is_some_and(|id| !self.must_obey(id));
        Allowance {
            time: if is_new { LOAD_TIME } else { RELOAD_TIME },
            memory: self.lua_memory_limit(),
        }
    }

    /// Lets scripts call the commands that are flagged `noscript`, or not.
    pub(super) fn allow_any_command_in_scripts(&mut self, is_allowed: bool) {
        self.scripts.allows_any_command = is_allowed;
    }

    /// The source of each library of functions.
    pub(super) fn library_sources(&self) -> impl Iterator<Item = &[u8]> {
        self.scripts.libraries.sources()
    }

    pub(super) fn clear_libraries(&mut self) {
        self.scripts.libraries.clear();
    }

    /// Adds the libraries of a snapshot: all of them, or none.
    pub(super) fn restore_libraries(
        &mut self,
        sources: &[Vec<u8>],
        policy: Policy,
    ) -> Result<(), String> {
        let allowance = self.allowance(None);
        self.scripts.libraries.restore(sources, policy, allowance).map_err(|error| {
            let text = error.text("");
            String::from_utf8_lossy(text.strip_prefix(b"ERR ").unwrap_or(&text)).into()
        })
    }
}
