//! Runs the commands of one file of the AOF, as a client without a connection.

use std::io::{Read, Seek};

use tracing::warn;

use crate::client::{ClientId, Endpoints, Role, State};
use crate::command_spec::{CommandGroup, Flags, Spec};
use crate::config::sections::replication::OnError;
use crate::engine::{Engine, EventLoop};
use crate::persistence::aof::reader::{Fault, Reader};
use crate::persistence::loading::Interrupted;
use crate::resp::Words;
use crate::text::words::excerpt;

/// Failed commands that are logged one by one; the rest are only counted.
const LOGGED_FAILURES: u64 = 10;

/// Why the commands of a file did not run to its end.
pub enum Halt {
    Unreadable(Fault),
    /// A command cannot be run, and skipping it would give other data than was logged.
    Refused(String),
    Interrupted(Interrupted),
}

/// The state of replaying one file.
struct Replay {
    client: ClientId,
    failures: u64,
}

impl Engine {
    /// Runs all that `reader` has; or tells at which offset it stopped, and why.
    pub(super) fn replay(
        &mut self,
        host: &mut dyn EventLoop,
        reader: &mut Reader<impl Read + Seek>,
    ) -> Result<(), (u64, Halt)> {
        let client = self.clients.add(Role::Internal, Endpoints::None, -1, self.keyspace.now);
        self.clients[client].state |= State::RUNNING;
        let mut replay = Replay { client, failures: 0 };
        self.refresh_clock();
        let result = loop {
            let offset = reader.offset();
            match self.replay_unit(host, reader, &mut replay) {
                Ok(true) => {}
                Ok(false) => break Ok(()),
                Err(halt) => break Err((offset, halt)),
            }
        };
        if replay.failures > LOGGED_FAILURES {
            warn!("{} commands of this append only file failed in all", replay.failures);
        }
        self.clients[client].state -= State::RUNNING;
        self.disconnect(client);
        result
    }

    /// Runs the next command or transaction, and tells whether there was one.
    fn replay_unit(
        &mut self,
        host: &mut dyn EventLoop,
        reader: &mut Reader<impl Read + Seek>,
        replay: &mut Replay,
    ) -> Result<bool, Halt> {
        let Some(unit) = reader.next().map_err(Halt::Unreadable)? else { return Ok(false) };
        for words in unit.commands() {
            self.replay_command(host, replay, words, unit.offset).map_err(Halt::Refused)?;
            self.delay_loading();
        }
        self.loading_progress(host, unit.bytes.len() as u64).map_err(Halt::Interrupted)?;
        Ok(true)
    }

    fn replay_command(
        &mut self,
        host: &mut dyn EventLoop,
        replay: &mut Replay,
        words: Words<'_>,
        offset: u64,
    ) -> Result<(), String> {
        let command = self
            .table
            .resolve_replayed(words)
            .ok_or_else(|| format!("Unknown command '{}'", excerpt(&words[0])))?;
        let spec = self.table[command].spec;
        if !spec.accepts(words.len()) {
            return Err(format!("Wrong number of arguments for '{}'", spec.name));
        }
        if !changes_data(spec) {
            // A read has no effect to repeat, and its reply could be of any size.
            let is_harmless = spec.is(Flags::READONLY) || spec.name == "ping";
            return if is_harmless {
                Ok(())
            } else {
                Err(format!("Forbidden command '{}'", spec.name))
            };
        }
        self.call(host, replay.client, command, words, false);
        let output = &mut self.clients[replay.client].output;
        let error = output.slices().next().and_then(|reply| reply.strip_prefix(b"-"));
        let error = error.map(|error| excerpt(error.trim_ascii_end()));
        output.advance(output.len());
        let Some(error) = error else { return Ok(()) };
        // After a failed SELECT, the commands that follow would change another database.
        if spec.name == "select"
            || self.config.replication.propagation_error_behavior == OnError::Panic
        {
            return Err(format!("Failed command '{}' ({error})", spec.name));
        }
        replay.failures += 1;
        if replay.failures <= LOGGED_FAILURES {
            warn!(
                "== CRITICAL == The command '{}' at offset {offset} of the AOF failed: {error}",
                spec.name
            );
        }
        Ok(())
    }
}

/// A file may change data, also by the scripts that Redis logged before 7.0. It may not
/// reconfigure or stop the server, nor reach other servers.
pub fn changes_data(spec: &Spec) -> bool {
    (spec.is(Flags::WRITE | Flags::MAY_REPLICATE) && spec.name != "migrate")
        || matches!(spec.name, "select" | "script|load" | "script|flush")
        || (spec.group == CommandGroup::Scripting && spec.is(Flags::WRAPPER))
}
