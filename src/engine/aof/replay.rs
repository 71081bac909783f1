//! Loads the AOF by running its commands, as a client without a connection.

use std::error::Error;
use std::io::{BufRead, Cursor, Read, Seek};
use std::path::Path;
use std::time::Instant;

use tracing::{info, warn};

use crate::client::{ClientId, Endpoints, Role, State};
use crate::config::sections::replication::OnError;
use crate::engine::{Engine, Host};
use crate::persist::aof::reader::{Fault, Reader};
use crate::persist::aof::{self, Folder, Mode};
use crate::persist::durable::FileError;
use crate::persist::loading::Interrupted;
use crate::persist::rdb::{self, LoadOptions};
use crate::resp::Words;
use crate::spec::{Flags, Group, Spec};

/// Failed commands that are logged one by one; the rest are only counted.
const LOGGED_FAILURES: u64 = 10;

/// Bytes of a name or an error that a message quotes.
const QUOTED: usize = 200;

type Failure = Box<dyn Error>;

/// Why the commands of a file did not run to its end.
enum Halt {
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
    /// Loads the AOF, or without one the snapshot, and goes on logging from there.
    pub(in crate::engine) fn start_from_aof(&mut self, host: &mut dyn Host) -> Result<(), String> {
        let mut start = || -> Result<(), Failure> {
            let (mut folder, started) = (self.open_aof()?, Instant::now());
            folder.sweep();
            if !folder.manifest().is_empty() {
                self.load_aof(host, &folder, |_| {})?;
                info!(
                    "DB loaded from append only file: {:.3} seconds",
                    started.elapsed().as_secs_f64()
                );
            } else {
                if self.load_snapshot(host)?.is_some() {
                    info!(
                        "There is no append only file yet, so it starts from the snapshot's data"
                    );
                }
                self.write_first_base(&mut folder)?;
            }
            Ok(self.aof.resume(folder, &self.config)?)
        };
        start().map_err(|failure| failure.to_string())?;
        // The replayed commands are no client's.
        self.reset_stats();
        self.refresh_consumers();
        Ok(())
    }

    /// Replaces the data with what the AOF's files hold.
    pub(super) fn reload_aof(&mut self, host: &mut dyn Host) -> Result<(), Failure> {
        if self.is_loading() || self.running.depth > 1 {
            Err("it cannot be loaded during another load or a transaction")?;
        }
        self.flush_aof();
        if let Some(error) = self.aof.log.write_fault() {
            Err(error.to_string())?;
        }
        self.cancel_rewrite();
        let folder = self.open_aof()?;
        self.load_aof(host, &folder, |engine| {
            engine.flush(None, false);
            engine.clear_libraries();
        })?;
        self.forget_unsaved_changes();
        if self.aof.mode() == Mode::On {
            self.aof.log.sync_here();
            self.aof.resume(folder, &self.config)?;
        }
        Ok(())
    }

    fn open_aof(&self) -> Result<Folder, aof::Error> {
        let mut folder = Folder::open(&self.config)?;
        folder.upgrade()?;
        Ok(folder)
    }

    /// `prepare` runs in the loading state, once every file is known to exist.
    fn load_aof(
        &mut self,
        host: &mut dyn Host,
        folder: &Folder,
        prepare: fn(&mut Self),
    ) -> Result<(), Failure> {
        let files = folder.files()?;
        self.while_loading(files.iter().map(|(_, len)| len).sum(), |engine| {
            prepare(engine);
            for (index, (path, len)) in files.iter().enumerate() {
                let (started, is_last) =
                    (Instant::now(), files[index + 1..].iter().all(|(_, len)| *len == 0));
                if let Some((offset, halt)) =
                    engine.load_part(host, aof::open(path)?, path, *len)?
                {
                    engine.settle(folder, path, offset, halt, is_last)?;
                }
                let kind =
                    if index == 0 && folder.manifest().base.is_some() { "base" } else { "incr" };
                let (name, seconds) = (aof::file_name(path), started.elapsed().as_secs_f64());
                info!("DB loaded from {kind} file {name}: {seconds:.3} seconds");
            }
            Ok(())
        })
    }

    /// Tells where and why it stopped, unless it reached the end.
    fn load_part(
        &mut self,
        host: &mut dyn Host,
        mut file: impl BufRead + Seek,
        path: &Path,
        len: u64,
    ) -> Result<Option<(u64, Halt)>, Failure> {
        let mut start = 0;
        if rdb::is_rdb(file.fill_buf().map_err(FileError::of("read", path))?) {
            info!("Reading RDB base file on AOF loading...");
            // A key that is due by now may have been changed or made lasting by a later command.
            let options =
                LoadOptions { size: Some(len), keep_expired: true, ..LoadOptions::default() };
            let loaded = self.load_rdb(host, &mut file, options, None).map_err(|error| {
                format!(
                    "Error reading the RDB base file {}, AOF loading aborted: {error}",
                    path.display()
                )
            })?;
            start = loaded.bytes;
        }
        let mut reader = Reader::new(file, start).map_err(FileError::of("read", path))?;
        Ok(self.replay(host, &mut reader).err())
    }

    /// Loads a snapshot, commands, or the one and then the other from memory, as the fuzz targets
    /// do. Tells whether all of it was sound.
    pub fn load_bytes(&mut self, host: &mut dyn Host, bytes: &[u8]) -> bool {
        let len = bytes.len() as u64;
        self.while_loading(len, |engine| {
            matches!(engine.load_part(host, Cursor::new(bytes), Path::new("memory"), len), Ok(None))
        })
    }

    fn replay(
        &mut self,
        host: &mut dyn Host,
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
        host: &mut dyn Host,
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
        host: &mut dyn Host,
        replay: &mut Replay,
        words: Words<'_>,
        offset: u64,
    ) -> Result<(), String> {
        let command = self
            .table
            .resolve_replayed(words)
            .ok_or_else(|| format!("Unknown command '{}'", quoted(&words[0])))?;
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
        let error = output.slices().next().and_then(|reply| reply.strip_prefix(b"-")).map(quoted);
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

    /// Trims a torn tail if that is allowed. Anything else ends the load, with its remedy.
    fn settle(
        &self,
        folder: &Folder,
        path: &Path,
        offset: u64,
        halt: Halt,
        is_last: bool,
    ) -> Result<(), Failure> {
        let place = format!("reading the append only file {} at offset {offset}", path.display());
        let remedy = format!(
            "make a backup of the folder, then run `larder check-aof --fix {}`",
            folder.manifest_path().display()
        );
        let restore = "Later files build on this one, so restore it from a backup or a replica";
        let fault = match halt {
            Halt::Interrupted(interrupted) => return Err(interrupted.into()),
            Halt::Refused(cause) => Err(format!(
                "{cause} {place}. Load it with the server and settings that wrote it, or edit the command out"
            ))?,
            Halt::Unreadable(Fault::Io(error)) => {
                Err(format!("Unrecoverable error {place}: {error}"))?
            }
            Halt::Unreadable(fault) => fault,
        };
        match (fault.is_torn_tail(), is_last) {
            (false, true) => Err(format!(
                "Bad file format {place}: {fault}. To give up all that follows, {remedy}"
            ))?,
            (false, false) => Err(format!("Bad file format {place}: {fault}. {restore}"))?,
            (true, false) => Err(format!(
                "The truncated file is not the last file, {place}: {fault}. {restore}"
            ))?,
            (true, true) if !self.config.persistence.aof_load_truncated => Err(format!(
                "Unexpected end of file {place}: {fault}. Set aof-load-truncated to yes, or {remedy}"
            ))?,
            (true, true) => {}
        }
        let name = aof::file_name(path);
        warn!("!!! Warning: short read while loading the AOF file {name}: {fault} !!!");
        let side = aof::trim(path, offset)?;
        warn!(
            "!!! Truncated the AOF {name} at offset {offset}; the removed bytes are in {} !!!",
            side.display()
        );
        warn!("AOF {name} loaded anyway because aof-load-truncated is enabled");
        Ok(())
    }
}

/// A file may change data, also by the scripts that Redis logged before 7.0. It may not
/// reconfigure or stop the server, nor reach other servers.
pub fn changes_data(spec: &Spec) -> bool {
    (spec.is(Flags::WRITE | Flags::MAY_REPLICATE) && spec.name != "migrate")
        || matches!(spec.name, "select" | "script|load" | "script|flush")
        || (spec.group == Group::Scripting && spec.is(Flags::WRAPPER))
}

fn quoted(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes[..bytes.len().min(QUOTED)].trim_ascii_end()).into_owned()
}
