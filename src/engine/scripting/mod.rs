//! The scripts and functions that the server holds, and the one that is running.

mod commands;
mod run;

use std::time::Duration;

pub(super) use self::commands::eval::COMMANDS as EVAL_COMMANDS;
pub(super) use self::commands::function::COMMANDS as FUNCTION_COMMANDS;
use self::run::Run;
pub use self::run::{Intent, kill_command, refuse_if};
use super::core::{Core, InfoText};
use crate::client::{Client, ClientId, Endpoints, Role};
use crate::command_spec::{Flags, Spec};
use crate::config::Config;
use crate::persistence::rdb::{Fault, LoadError, Loaded};
use crate::resp::Words;
use crate::scripting::{self, Allowance, Cache, Libraries, Policy};

/// How long the body of a library may run, if a client sent it.
const LOAD_TIME: Duration = Duration::from_millis(500);

/// The same, if it has been accepted before: a busy machine must not make a snapshot unloadable.
const RELOAD_TIME: Duration = Duration::from_secs(30);

pub struct Scripting {
    pub cache: Cache,
    pub libraries: Libraries,
    /// Runs the commands of every script.
    pub client: ClientId,
    run: Option<Run>,
    /// Scripts may call the commands that are flagged `noscript`.
    pub allows_any_command: bool,
}

/// The bytes that each interpreter may hold.
pub fn memory_limit(config: &Config) -> usize {
    match config.scripting.lua_memory_limit {
        0 => usize::MAX,
        limit => limit,
    }
}

/// What a library that this client has sent may take to load.
fn allowance(core: &Core, sender: ClientId) -> Allowance {
    let time = if core.must_obey(sender) { RELOAD_TIME } else { LOAD_TIME };
    Allowance { time, memory: memory_limit(&core.config) }
}

impl Scripting {
    pub fn new(core: &mut Core) -> Self {
        Self {
            cache: Cache::default(),
            libraries: Libraries::default(),
            client: core.clients.add(Role::Internal, Endpoints::None, -1, core.now()),
            run: None,
            allows_any_command: false,
        }
    }

    /// Whether a snapshot would hold anything. Libraries are data, like keys.
    pub fn holds_data(&self, core: &Core) -> bool {
        core.keyspace.key_count() > 0 || self.libraries.sources().next().is_some()
    }

    /// A command's flags, with those of the transaction or the script that it would run.
    #[inline]
    pub fn effective_flags(&self, client: &Client, spec: &Spec, words: Words<'_>) -> Flags {
        match &client.transaction {
            Some(transaction) if spec.is(Flags::RUNS_QUEUE) => spec.flags | transaction.flags,
            _ => self.declared_flags(spec, words),
        }
    }

    /// A command's flags; for one that runs a script, as that script's own flags amend them.
    #[inline(always)]
    pub fn declared_flags(&self, spec: &Spec, words: Words<'_>) -> Flags {
        if spec.is(Flags::WRAPPER) { self.flags_of_script(spec, words) } else { spec.flags }
    }

    fn flags_of_script(&self, spec: &Spec, words: Words<'_>) -> Flags {
        let declared = if spec.is(Flags::RUNS_DIGEST) {
            self.cache.peek(&words[1]).and_then(|script| script.flags)
        } else if spec.is(Flags::RUNS_SOURCE) {
            scripting::parse_shebang(&words[1]).ok().and_then(|(flags, _)| flags)
        } else if spec.is(Flags::RUNS_FUNCTION) {
            self.libraries.function(&words[1]).and_then(|function| function.flags)
        } else {
            None
        };
        declared.map_or(spec.flags, |flags| flags.applied_to(spec.flags))
    }

    /// Adds the libraries of a snapshot: all of them, or none.
    pub fn install_libraries(
        &mut self,
        config: &Config,
        loaded: &Loaded,
        policy: Policy,
    ) -> Result<(), LoadError> {
        let allowance = Allowance { time: RELOAD_TIME, memory: memory_limit(config) };
        self.libraries.restore(&loaded.libraries, policy, allowance).map_err(|error| {
            let text = error.text("");
            let cause = String::from_utf8_lossy(text.strip_prefix(b"ERR ").unwrap_or(&text));
            LoadError::new(Fault::Library(cause.into()), loaded.bytes)
        })
    }

    pub fn report_memory(&self, info: &mut InfoText) {
        let Self { cache, libraries, .. } = self;
        info.bytes("used_memory_lua", cache.heap());
        info.field("used_memory_vm_eval", cache.heap());
        info.field("used_memory_scripts_eval", cache.overhead());
        info.field("number_of_cached_scripts", cache.count());
        info.field("number_of_functions", libraries.function_count());
        info.field("number_of_libraries", libraries.iter().len());
        info.field("used_memory_vm_functions", libraries.heap());
        info.bytes("used_memory_vm_total", cache.heap() + libraries.heap());
        info.field("used_memory_functions", libraries.overhead());
        info.bytes("used_memory_scripts", cache.overhead() + libraries.overhead());
    }
}
