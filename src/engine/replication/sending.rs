//! Gets snapshots to replicas: from a file that a child has saved, or from the child as it writes.
//!
//! Either way the bytes pass through this process, which alone can speak on a TLS link, and no
//! faster than the slowest replica takes them.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::mem;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::{self, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tracing::{info, warn};

use super::{Replication, deletes_sync_files, moment};
use crate::client::ClientId;
use crate::config::Config;
use crate::engine::Core;
use crate::engine::persistence::{Persistence, Saver, SnapshotKind};
use crate::engine::scripting::Scripting;
use crate::keyspace::Keyspace;
use crate::persistence::child::{ChildReport, Ending, Inheritance, Purpose};
use crate::persistence::loading;
use crate::persistence::rdb::Snapshot;
use crate::replication::{Medium, Stage};

/// A replica with less than this in its output is given up to so much more.
const WINDOW: usize = 256 << 10;

/// How soon to look again for a child that has closed its end.
const EXIT_POLL: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Outgoing {
    /// The file that the child is saving for replicas.
    saving: Option<PathBuf>,
    files: Vec<FileTransfer>,
    pipe: Option<Pipe>,
}

struct FileTransfer {
    replica: ClientId,
    file: Rc<File>,
    sent: u64,
    len: u64,
}

struct Pipe {
    reader: UnixStream,
    mark: String,
    state: PipeState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PipeState {
    /// There may be more to read, and no event will say so.
    Full,
    Empty,
    Closed,
}

/// What is to be done about the child that makes a snapshot for replicas.
pub enum ChildNeed {
    /// Nobody waits for its snapshot any more.
    Kill,
    /// It has closed its pipe, and is about to end.
    Poll,
}

fn has_room(core: &Core, id: ClientId) -> bool {
    core.clients.get(id).is_some_and(|client| client.output.len() < WINDOW)
}

impl Replication {
    #[inline]
    pub fn child_need(&self, config: &Config) -> Option<ChildNeed> {
        let is_deserted = |stage| self.state.replicas.count(|replica| replica.stage == stage) == 0;
        if let Some(pipe) = &self.outgoing.pipe {
            if is_deserted(Stage::ReceivingDirectly) {
                warn!("Diskless rdb transfer, last replica dropped, killing fork child.");
                return Some(ChildNeed::Kill);
            }
            return (pipe.state == PipeState::Closed).then_some(ChildNeed::Poll);
        }
        let is_pointless = self.outgoing.saving.is_some()
            && is_deserted(Stage::AwaitingFile)
            && config.persistence.save.is_empty();
        is_pointless.then_some(ChildNeed::Kill)
    }

    /// `wake_on_input` has the reactor watch a pipe.
    #[inline]
    pub fn start_snapshot_if_due(
        &mut self,
        core: &mut Core,
        persistence: &mut Persistence,
        scripting: &Scripting,
        wake_on_input: impl FnOnce(RawFd) -> io::Result<()>,
    ) {
        if persistence.child().is_some() || core.is_stopping {
            return;
        }
        let Some(medium) = self.state.due_snapshot(moment(core)) else { return };
        let extras = self.snapshot_extras(core, scripting);
        let saver = Saver { core, persistence, extras };
        let started = match medium {
            Medium::File => self.save_for_replicas(saver),
            Medium::Direct => {
                self.pipe_to_replicas(saver, wake_on_input).map_err(|error| error.to_string())
            }
        };
        if let Err(cause) = started {
            self.state.snapshot_not_started(&cause);
        }
    }

    fn save_for_replicas(&mut self, mut saver: Saver<'_>) -> Result<(), String> {
        info!("Starting BGSAVE for SYNC with target: disk");
        let path = path::absolute(&saver.core.config.persistence.dbfilename)
            .map_err(|error| error.to_string())?;
        saver.save_in_background()?;
        self.outgoing.saving = Some(path);
        self.state.snapshot_started(Medium::File);
        Ok(())
    }

    fn pipe_to_replicas(
        &mut self,
        Saver { core, persistence, extras }: Saver<'_>,
        wake_on_input: impl FnOnce(RawFd) -> io::Result<()>,
    ) -> io::Result<()> {
        info!("Starting BGSAVE for SYNC with target: replicas sockets");
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        wake_on_input(reader.as_raw_fd())?;
        let inheritance =
            Inheritance { descriptors: &[writer.as_raw_fd()], ..Inheritance::default() };
        let pid = persistence.fork(core, Purpose::Replication, inheritance, |core, reporter| {
            extras.write_rdb(core, &mut &writer, SnapshotKind::Positioned, |keys_done| {
                reporter.progress(keys_done);
                Ok(())
            })
        })?;
        info!("Background RDB transfer started by pid {pid}");
        let mark = self.state.snapshot_started(Medium::Direct);
        self.outgoing.pipe = Some(Pipe { reader, mark, state: PipeState::Empty });
        Ok(())
    }

    /// A background save has ended; if replicas were waiting for it, they get its file.
    pub fn save_ended(&mut self, core: &Core, ending: &Ending) {
        let Some(path) = self.outgoing.saving.take() else { return };
        let opened = match ending.failure() {
            Some(cause) => Err(cause),
            None => loading::open(&path).map_err(|error| error.to_string()),
        };
        let (file, len) = match opened {
            Ok((input, len)) => (Rc::new(input.into_inner()), len),
            Err(cause) => return self.fail_sync(&cause, Stage::AwaitingFile),
        };
        for replica in self.state.file_ready(len, core.now()) {
            let transfer = FileTransfer { replica, file: Rc::clone(&file), sent: 0, len };
            self.outgoing.files.push(transfer);
        }
        if deletes_sync_files(&core.config) && fs::remove_file(&path).is_ok() {
            info!("Removing the RDB file used to feed replicas in a persistence-less instance");
        }
    }

    /// Only the child's success shows that the snapshot is whole, so the mark is sent from here.
    pub fn pipe_ended(&mut self, core: &mut Core, report: ChildReport) {
        let Some(mut pipe) = self.outgoing.pipe.take() else { return };
        let mut rest = Vec::new();
        let read_rest = || pipe.reader.read_to_end(&mut rest).err().map(|error| error.to_string());
        if let Some(cause) = report.ending.failure().or_else(read_rest) {
            return self.fail_sync(&cause, Stage::ReceivingDirectly);
        }
        rest.extend(pipe.mark.as_bytes());
        let rest = Bytes::from(rest);
        let replicas = self.direct_receivers();
        info!(
            "Diskless rdb transfer, done reading from pipe, {} replicas still up.",
            replicas.len()
        );
        info!("Background RDB transfer terminated with success");
        for id in replicas {
            self.send_piece(core, id, &rest);
            self.state.snapshot_sent(id, &mut core.clients, core.keyspace.now);
        }
    }

    fn fail_sync(&mut self, cause: &str, stage: Stage) {
        self.state.dismiss(&format!("SYNC failed ({cause})"), |replica| replica.stage == stage);
    }

    /// The replicas that get their snapshot from the pipe.
    fn direct_receivers(&self) -> Vec<ClientId> {
        self.state.replicas.at_stage(Stage::ReceivingDirectly)
    }

    fn send_piece(&mut self, core: &mut Core, id: ClientId, bytes: &Bytes) {
        core.clients[id].output.share(bytes);
        core.clients.queue_flush(id);
        self.state.stats.bytes_out += bytes.len() as u64;
    }

    /// Gives the replicas that have room the next piece of their snapshots.
    pub(super) fn send_snapshots(&mut self, core: &mut Core) {
        if !self.outgoing.files.is_empty() {
            let mut files = mem::take(&mut self.outgoing.files);
            files.retain_mut(|transfer| self.send_from_file(core, transfer));
            self.outgoing.files = files;
        }
        if self.outgoing.pipe.is_some() {
            self.send_from_pipe(core);
        }
    }

    /// Tells whether the transfer goes on.
    fn send_from_file(&mut self, core: &mut Core, transfer: &mut FileTransfer) -> bool {
        let id = transfer.replica;
        if self.state.replicas.get(id).is_none() {
            return false;
        }
        if has_room(core, id) {
            let mut piece = vec![0; (transfer.len - transfer.sent).min(WINDOW as u64) as usize];
            if let Err(error) = transfer.file.read_exact_at(&mut piece, transfer.sent) {
                warn!("Read error sending DB to replica: {error}");
                core.clients.close(id);
                return false;
            }
            transfer.sent += piece.len() as u64;
            self.send_piece(core, id, &piece.into());
            self.state.heard(id, core.now());
        }
        if transfer.sent == transfer.len {
            self.state.snapshot_sent(id, &mut core.clients, core.keyspace.now);
        }
        transfer.sent < transfer.len
    }

    fn send_from_pipe(&mut self, core: &mut Core) {
        let replicas = self.direct_receivers();
        let ready: Vec<_> = replicas.iter().copied().filter(|&id| has_room(core, id)).collect();
        // A replica that only waits for a slower one must not time out.
        for &id in &ready {
            self.state.heard(id, core.now());
        }
        let Some(pipe) = &mut self.outgoing.pipe else { return };
        if ready.len() < replicas.len() {
            pipe.state = PipeState::Full;
            return;
        }
        let mut piece = Vec::new();
        pipe.state = match (&pipe.reader).take(WINDOW as u64).read_to_end(&mut piece) {
            Ok(WINDOW) => PipeState::Full,
            Err(error) if error.kind() == ErrorKind::WouldBlock => PipeState::Empty,
            _ => PipeState::Closed,
        };
        if !piece.is_empty() {
            let piece = piece.into();
            for id in ready {
                self.send_piece(core, id, &piece);
            }
        }
    }

    /// How soon the transfers need another turn, if no event will bring one about.
    pub(super) fn snapshot_patience(&self, core: &Core) -> Duration {
        let Outgoing { files, pipe, .. } = &self.outgoing;
        let all_have_room = || self.direct_receivers().into_iter().all(|id| has_room(core, id));
        match pipe.as_ref().map(|pipe| pipe.state) {
            _ if files.iter().any(|transfer| has_room(core, transfer.replica)) => Duration::ZERO,
            Some(PipeState::Full) if all_have_room() => Duration::ZERO,
            Some(PipeState::Closed) => EXIT_POLL,
            _ => Duration::MAX,
        }
    }

    /// A snapshot with these libraries and no keys, which needs no child.
    pub(super) fn keyless_snapshot(&self, core: &Core, libraries: &[&[u8]]) -> io::Result<Vec<u8>> {
        let keyspace = &Keyspace::new(&core.config, core.now());
        let db = self.state.history.position().map_or(0, |position| position.db).to_string();
        let aux = &[("repl-stream-db", db.as_str())];
        let mut bytes = Vec::new();
        Snapshot { keyspace, config: &core.config, aux, libraries }
            .write(&mut bytes, |_| Ok(()))?;
        Ok(bytes)
    }
}
