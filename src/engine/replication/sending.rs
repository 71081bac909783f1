//! Gets snapshots to replicas: from a file that a child has saved, or from the child as it writes.
//!
//! Either way the bytes pass through this process, which alone can speak on a TLS link, and no
//! faster than the slowest replica takes them.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::mem;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::{self, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tracing::{info, warn};

use super::moment;
use crate::client::ClientId;
use crate::engine::{Engine, EventLoop};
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
    flow: Flow,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Flow {
    /// There may be more to read, and no event will say so.
    Full,
    Empty,
    Closed,
}

impl Engine {
    /// Starts the snapshot that is due, or stops one that nobody waits for.
    pub(super) fn snapshot_for_replicas_cron(&mut self, host: &mut dyn EventLoop) {
        let (outgoing, replicas) = (&self.replication.outgoing, &self.replication.machine.replicas);
        let is_deserted = |stage| replicas.count(|replica| replica.stage == stage) == 0;
        if let Some(pipe) = &outgoing.pipe {
            if is_deserted(Stage::ReceivingDirectly) {
                warn!("Diskless rdb transfer, last replica dropped, killing fork child.");
                self.kill_child();
            } else if pipe.flow == Flow::Closed {
                self.child_cron();
            }
        } else if outgoing.saving.is_some()
            && is_deserted(Stage::AwaitingFile)
            && self.config.persistence.save.is_empty()
        {
            self.kill_child();
        }
        if self.child_purpose().is_none()
            && !self.is_stopping()
            && let Some(medium) = self.replication.machine.due_snapshot(moment!(self))
        {
            let started = match medium {
                Medium::File => self.save_for_replicas(),
                Medium::Direct => self.pipe_to_replicas(host).map_err(|error| error.to_string()),
            };
            if let Err(cause) = started {
                self.replication.machine.snapshot_not_started(&cause);
            }
        }
    }

    fn save_for_replicas(&mut self) -> Result<(), String> {
        info!("Starting BGSAVE for SYNC with target: disk");
        let path = path::absolute(&self.config.persistence.dbfilename)
            .map_err(|error| error.to_string())?;
        self.save_in_background()?;
        self.replication.outgoing.saving = Some(path);
        self.replication.machine.snapshot_started(Medium::File);
        Ok(())
    }

    fn pipe_to_replicas(&mut self, host: &mut dyn EventLoop) -> io::Result<()> {
        info!("Starting BGSAVE for SYNC with target: replicas sockets");
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        host.wake_on_input(reader.as_raw_fd())?;
        let inheritance =
            Inheritance { descriptors: &[writer.as_raw_fd()], ..Inheritance::default() };
        let pid = self.fork(Purpose::Replication, inheritance, |engine, reporter| {
            engine.write_positioned_rdb(&mut &writer, &mut |keys| reporter.progress(keys))
        })?;
        info!("Background RDB transfer started by pid {pid}");
        let mark = self.replication.machine.snapshot_started(Medium::Direct);
        self.replication.outgoing.pipe = Some(Pipe { reader, mark, flow: Flow::Empty });
        Ok(())
    }

    /// A background save has ended; if replicas were waiting for it, they get its file.
    pub(in crate::engine) fn save_for_replicas_ended(&mut self, ending: &Ending) {
        let Some(path) = self.replication.outgoing.saving.take() else { return };
        let opened = match ending.failure() {
            Some(cause) => Err(cause),
            None => loading::open(&path).map_err(|error| error.to_string()),
        };
        let (file, len) = match opened {
            Ok((input, len)) => (Rc::new(input.into_inner()), len),
            Err(cause) => return self.fail_sync(&cause, Stage::AwaitingFile),
        };
        for replica in self.replication.machine.file_ready(len, self.keyspace.now) {
            let transfer = FileTransfer { replica, file: Rc::clone(&file), sent: 0, len };
            self.replication.outgoing.files.push(transfer);
        }
        if self.deletes_sync_files() && fs::remove_file(&path).is_ok() {
            info!("Removing the RDB file used to feed replicas in a persistence-less instance");
        }
    }

    /// Only the child's success shows that the snapshot is whole, so the mark is sent from here.
    pub(in crate::engine) fn pipe_to_replicas_ended(&mut self, report: ChildReport) {
        let Some(mut pipe) = self.replication.outgoing.pipe.take() else { return };
        let mut rest = Vec::new();
        let read_rest = || pipe.reader.read_to_end(&mut rest).err().map(|error| error.to_string());
        if let Some(cause) = report.ending.failure().or_else(read_rest) {
            return self.fail_sync(&cause, Stage::ReceivingDirectly);
        }
        self.act();
        rest.extend(pipe.mark.as_bytes());
        let rest = Bytes::from(rest);
        let replicas = self.direct_receivers();
        info!(
            "Diskless rdb transfer, done reading from pipe, {} replicas still up.",
            replicas.len()
        );
        info!("Background RDB transfer terminated with success");
        for id in replicas {
            self.send_piece(id, &rest);
            self.replication.machine.snapshot_sent(id, &mut self.clients, self.keyspace.now);
        }
    }

    fn fail_sync(&mut self, cause: &str, stage: Stage) {
        self.replication
            .machine
            .dismiss(&format!("SYNC failed ({cause})"), |replica| replica.stage == stage);
    }

    /// The replicas that get their snapshot from the pipe.
    fn direct_receivers(&self) -> Vec<ClientId> {
        self.replication.machine.replicas.at_stage(Stage::ReceivingDirectly)
    }

    fn has_room(&self, id: ClientId) -> bool {
        self.clients.get(id).is_some_and(|client| client.output.len() < WINDOW)
    }

    fn send_piece(&mut self, id: ClientId, bytes: &Bytes) {
        self.clients[id].output.share(bytes);
        self.clients.queue_flush(id);
        self.replication.machine.stats.bytes_out += bytes.len() as u64;
    }

    /// Gives the replicas that have room the next piece of their snapshots.
    pub(super) fn send_snapshots(&mut self) {
        if !self.replication.outgoing.files.is_empty() {
            let mut files = mem::take(&mut self.replication.outgoing.files);
            files.retain_mut(|transfer| self.send_from_file(transfer));
            self.replication.outgoing.files = files;
        }
        if self.replication.outgoing.pipe.is_some() {
            self.send_from_pipe();
        }
    }

    /// Tells whether the transfer goes on.
    fn send_from_file(&mut self, transfer: &mut FileTransfer) -> bool {
        let id = transfer.replica;
        if self.replication.machine.replicas.get(id).is_none() {
            return false;
        }
        if self.has_room(id) {
            let mut piece = vec![0; (transfer.len - transfer.sent).min(WINDOW as u64) as usize];
            if let Err(error) = transfer.file.read_exact_at(&mut piece, transfer.sent) {
                warn!("Read error sending DB to replica: {error}");
                self.clients.close(id);
                return false;
            }
            transfer.sent += piece.len() as u64;
            self.send_piece(id, &piece.into());
            self.replication.machine.heard(id, self.keyspace.now);
        }
        if transfer.sent == transfer.len {
            self.replication.machine.snapshot_sent(id, &mut self.clients, self.keyspace.now);
        }
        transfer.sent < transfer.len
    }

    fn send_from_pipe(&mut self) {
        let replicas = self.direct_receivers();
        let ready: Vec<_> = replicas.iter().copied().filter(|&id| self.has_room(id)).collect();
        // It is not their fault if they have to wait.
        ready.iter().for_each(|&id| self.replication.machine.heard(id, self.keyspace.now));
        let Some(pipe) = &mut self.replication.outgoing.pipe else { return };
        if ready.len() < replicas.len() {
            pipe.flow = Flow::Full;
            return;
        }
        let mut piece = Vec::new();
        pipe.flow = match (&pipe.reader).take(WINDOW as u64).read_to_end(&mut piece) {
            Ok(WINDOW) => Flow::Full,
            Err(error) if error.kind() == ErrorKind::WouldBlock => Flow::Empty,
            _ => Flow::Closed,
        };
        if !piece.is_empty() {
            let piece = piece.into();
            ready.into_iter().for_each(|id| self.send_piece(id, &piece));
        }
    }

    /// How soon the transfers need another turn, if no event will bring one about.
    pub(super) fn snapshot_patience(&self) -> Duration {
        let Outgoing { files, pipe, .. } = &self.replication.outgoing;
        let all_have_room = || self.direct_receivers().into_iter().all(|id| self.has_room(id));
        match pipe.as_ref().map(|pipe| pipe.flow) {
            _ if files.iter().any(|transfer| self.has_room(transfer.replica)) => Duration::ZERO,
            Some(Flow::Full) if all_have_room() => Duration::ZERO,
            Some(Flow::Closed) => EXIT_POLL,
            _ => Duration::MAX,
        }
    }

    /// A snapshot without keys, which needs no child.
    pub(super) fn keyless_snapshot(&self, with_functions: bool) -> io::Result<Vec<u8>> {
        let libraries: Vec<_> = self.library_sources().filter(|_| with_functions).collect();
        let (keyspace, mut bytes) = (&Keyspace::new(&self.config, self.keyspace.now), Vec::new());
        let position = self.replication.machine.history.position();
        let db = position.map_or(0, |position| position.db).to_string();
        let aux = &[("repl-stream-db", db.as_str())];
        Snapshot { keyspace, config: &self.config, aux, libraries: &libraries }
            .write(&mut bytes, |_| Ok(()))?;
        Ok(bytes)
    }
}
