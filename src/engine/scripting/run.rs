//! The script that is running: its state, the BUSY gate, and how it is killed.

use std::rc::Rc;
use std::time::Duration;

use super::Scripting;
use crate::client::{ClientId, State};
use crate::command_spec::{CommandError, Flags, Spec};
use crate::engine::Core;
use crate::engine::acl::Acl;
use crate::keyspace::{Targets, hash_slot};
use crate::resp::{Argv, Words};
use crate::scripting::{self, Dialect, Program};
use crate::sys::clock::{self, Tick};

/// What the scripts' client takes over from the caller.
const INHERITED: State =
    State::NO_TOUCH.union(State::RESTRICTED).union(State::ASKING).union(State::READONLY);

/// What the command that runs a script allows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    MayWrite,
    /// It is one of the `_RO` commands.
    ReadOnly,
}

pub struct Run {
    pub program: Rc<Program>,
    pub caller: ClientId,
    pub started: Tick,
    /// The same moment by the wall clock, once the script has asked for it.
    time: Option<Duration>,
    pub is_read_only: bool,
    pub has_written: bool,
    pub is_killed: bool,
    pub targets: Targets,
    /// In a cluster, the slot of the first key that it has declared or used.
    slot: Option<usize>,
    /// The caller's command, once the script has passed `busy-reply-threshold`.
    pub busy_with: Option<Argv>,
}

impl Run {
    /// A script that declares its flags keeps to one slot of a cluster, unless they allow more.
    pub fn stay_in(&mut self, slot: usize) -> Result<(), CommandError> {
        let flags = self.program.flags;
        let may_roam =
            flags.is_none_or(|flags| flags.contains(scripting::Flags::ALLOW_CROSS_SLOT_KEYS));
        refuse_if(
            !may_roam && *self.slot.get_or_insert(slot) != slot,
            "Script attempted to access keys that do not hash to the same slot",
        )
    }
}

pub fn refuse_if(is_refused: bool, text: &'static str) -> Result<(), CommandError> {
    if is_refused { Err(CommandError::Plain(text)) } else { Ok(()) }
}

#[cold]
pub(super) fn busy(dialect: Dialect) -> CommandError {
    let kill = kill_command(dialect);
    CommandError::coded(
        "BUSY",
        format!("Redis is busy running a script. You can only call {kill} or SHUTDOWN NOSAVE."),
    )
}

pub fn kill_command(dialect: Dialect) -> &'static str {
    match dialect {
        Dialect::Eval => "SCRIPT KILL",
        Dialect::Function => "FUNCTION KILL",
    }
}

impl Scripting {
    /// Has the scripts' client take the caller's database, state and user, for a run of `program`.
    #[inline]
    pub fn begin(
        &mut self,
        core: &mut Core,
        acl: &mut Acl,
        caller: ClientId,
        program: &Rc<Program>,
        keys: Words<'_>,
        intent: Intent,
    ) {
        let db = core.clients[caller].db;
        let state = core.clients[caller].state & INHERITED;
        let client = &mut core.clients[self.client];
        client.db = db;
        client.state = state | State::SCRIPT;
        if state.contains(State::RESTRICTED) {
            acl.lend_login(caller, self.client);
        }
        let declares_no_writes =
            program.flags.is_some_and(|flags| flags.contains(scripting::Flags::NO_WRITES));
        self.run = Some(Run {
            program: Rc::clone(program),
            caller,
            started: core.running.lap,
            time: None,
            is_read_only: intent == Intent::ReadOnly || declares_no_writes,
            has_written: false,
            is_killed: false,
            targets: Targets::all(),
            slot: keys.get(0).filter(|_| core.config.cluster.enabled).map(hash_slot),
            busy_with: None,
        });
    }

    #[inline]
    pub fn end(&mut self) {
        self.run = None;
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.run.is_some()
    }

    #[inline]
    pub fn run(&mut self) -> &mut Run {
        self.run.as_mut().expect("only a running script asks")
    }

    /// The gate. A request arrives during a script only once that script is busy.
    #[inline]
    pub fn check_busy(&self, spec: &Spec, words: Words<'_>) -> Result<(), CommandError> {
        let Some(run) = &self.run else { return Ok(()) };
        let has = |option: &[u8]| words.iter().any(|word| word.eq_ignore_ascii_case(option));
        // A snapshot would hold half of the script's writes.
        let may_save = spec.is(Flags::STOPS_SERVER) && !has(b"NOSAVE") && !has(b"ABORT");
        if spec.is(Flags::ALLOW_BUSY) && !may_save {
            Ok(())
        } else {
            Err(busy(run.program.dialect))
        }
    }

    /// The time since the epoch at which the running script started, which is all that it sees.
    pub fn frozen_time(&mut self, core: &Core) -> Option<Duration> {
        let run = self.run.as_mut()?;
        let elapsed = Duration::from_nanos(core.stopwatch.nanos_since(run.started));
        Some(*run.time.get_or_insert_with(|| clock::since_epoch().saturating_sub(elapsed)))
    }

    pub(super) fn kill(&mut self, core: &Core, dialect: Dialect) -> Result<(), CommandError> {
        match &mut self.run {
            None => Err(CommandError::coded("NOTBUSY", "No scripts in execution right now.")),
            Some(run) if core.must_obey(run.caller) => Err(CommandError::coded(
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
}
