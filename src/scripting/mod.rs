//! Lua scripts and functions. This module knows nothing of the engine but the [`Server`] trait.
//!
//! The [`Cache`] of scripts and the [`Libraries`] of functions each have an interpreter, and hand
//! out a [`Program`] to run. `vm` is the fence around the C API, `sandbox` and `library` make
//! what scripts see, and `to_lua` and `from_lua` convert replies.

mod cache;
mod from_lua;
mod functions;
mod library;
mod native;
mod register;
mod run;
mod sandbox;
mod shebang;
mod state;
#[cfg(test)]
mod tests;
mod to_lua;
mod vm;

use std::time::{Duration, Instant};

pub use self::cache::Cache;
pub use self::functions::{Allowance, Libraries, Policy};
pub use self::native::OUT_OF_MEMORY;
pub use self::run::{Invocation, Program};
pub use self::shebang::{Flags, of_script as parse_shebang};
use crate::keyspace::Targets;
use crate::resp::{Protocol, Words};

/// How a program gets its keys and arguments, and which command kills it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Eval,
    Function,
}

/// Why a script must end now.
#[derive(Clone, Copy, Debug)]
pub struct Stop(pub &'static str);

/// What a running script asks of the server.
pub trait Server {
    /// Runs a command, and appends its reply in `protocol`, or its refusal, to `reply`.
    fn call(
        &mut self,
        words: Words<'_>,
        protocol: Protocol,
        reply: &mut Vec<u8>,
    ) -> Result<(), Stop>;

    /// Whether the caller's user may run a command; nothing if there is no such command.
    fn permits(&mut self, words: Words<'_>) -> Option<bool>;

    /// Chooses who receives the effects of the commands that follow.
    fn propagate_to(&mut self, targets: Targets);

    /// Called every few microseconds of a script's work.
    fn check_in(&mut self) -> Result<(), Stop>;

    /// Notes an error in the reply for the statistics. `is_counted` is set if the command that
    /// raised it has counted it already.
    fn note_error(&mut self, line: &[u8], is_counted: bool);

    /// Takes the script's reply, in RESP.
    fn reply(&mut self, reply: &[u8]);
}

/// The host of code that is being loaded, which has no server to talk to.
struct Absent {
    deadline: Option<Instant>,
}

impl Absent {
    fn forever() -> Self {
        Self { deadline: None }
    }

    fn within(time: Duration) -> Self {
        Self { deadline: Instant::now().checked_add(time) }
    }
}

impl Server for Absent {
    fn call(&mut self, _: Words<'_>, _: Protocol, _: &mut Vec<u8>) -> Result<(), Stop> {
        Err(Stop("commands cannot be called while a library loads"))
    }

    fn permits(&mut self, _: Words<'_>) -> Option<bool> {
        None
    }

    fn propagate_to(&mut self, _: Targets) {}

    fn check_in(&mut self) -> Result<(), Stop> {
        let is_late = self.deadline.is_some_and(|deadline| Instant::now() > deadline);
        if is_late { Err(Stop("FUNCTION LOAD timeout")) } else { Ok(()) }
    }

    fn note_error(&mut self, _: &[u8], _: bool) {}

    fn reply(&mut self, _: &[u8]) {}
}
