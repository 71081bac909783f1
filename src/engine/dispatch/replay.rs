//! Runs the commands of one file of the AOF, as a client without a connection.

use std::io::{Read, Seek};

use tracing::warn;

use super::call::MayBlock;
use crate::client::{ClientId, Endpoints, Role, State};
use crate::command_spec::Flags;
use crate::config::sections::replication::OnError;
use crate::engine::persistence::delay_loading;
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
    pub(crate) fn replay(
        &mut self,
        reactor: &mut dyn EventLoop,
        reader: &mut Reader<impl Read + Seek>,
    ) -> Result<(), (u64, Halt)> {
        let client = self.core.clients.add(Role::Internal, Endpoints::None, -1, self.core.now());
        self.core.clients[client].state |= State::RUNNING;
        let mut replay = Replay { client, failures: 0 };
        self.core.refresh_clock();
        let result = loop {
            let offset = reader.offset();
            match self.replay_unit(reactor, reader, &mut replay) {
                Ok(true) => {}
                Ok(false) => break Ok(()),
                Err(halt) => break Err((offset, halt)),
            }
        };
        if replay.failures > LOGGED_FAILURES {
            warn!("{} commands of this append only file failed in all", replay.failures);
        }
        self.core.clients[client].state -= State::RUNNING;
        self.disconnect(client);
        result
    }

    /// Runs the next command or transaction, and tells whether there was one.
    fn replay_unit(
        &mut self,
        reactor: &mut dyn EventLoop,
        reader: &mut Reader<impl Read + Seek>,
        replay: &mut Replay,
    ) -> Result<bool, Halt> {
        let Some(unit) = reader.next().map_err(Halt::Unreadable)? else { return Ok(false) };
        for words in unit.commands() {
            self.replay_command(reactor, replay, words, unit.offset).map_err(Halt::Refused)?;
            delay_loading(&self.core.config);
        }
        self.loading_progress(reactor, unit.bytes.len() as u64).map_err(Halt::Interrupted)?;
        Ok(true)
    }

    fn replay_command(
        &mut self,
        reactor: &mut dyn EventLoop,
        replay: &mut Replay,
        words: Words<'_>,
        offset: u64,
    ) -> Result<(), String> {
        let command = self.core.table.resolve_replayed(words);
        let command = command.ok_or_else(|| format!("Unknown command '{}'", excerpt(&words[0])))?;
        let spec = self.core.spec(command);
        if !spec.accepts(words.len()) {
            return Err(format!("Wrong number of arguments for '{}'", spec.name));
        }
        if !spec.changes_data() {
            // A read has no effect to repeat, and its reply could be of any size.
            return if spec.is(Flags::READONLY | Flags::HEALTH_CHECK) {
                Ok(())
            } else {
                Err(format!("Forbidden command '{}'", spec.name))
            };
        }
        self.call(reactor, replay.client, command, words, MayBlock::No);
        let output = &mut self.core.clients[replay.client].output;
        let error = output.slices().next().and_then(|reply| reply.strip_prefix(b"-"));
        let error = error.map(|error| excerpt(error.trim_ascii_end()));
        output.advance(output.len());
        let Some(error) = error else { return Ok(()) };
        // After a failed SELECT, the commands that follow would change another database.
        if spec.is(Flags::SELECTS_DB)
            || self.core.config.replication.propagation_error_behavior == OnError::Panic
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
