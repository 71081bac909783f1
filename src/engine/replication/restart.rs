//! Carries the position in the history across a restart, in the snapshot's aux fields.

use std::fs::File;
use std::io::{self, BufReader, Write};
use std::mem;

use tracing::info;

use crate::engine::{Engine, EventLoop};
use crate::persistence::rdb::{LoadOptions, Loaded, Loader};
use crate::replication::{Cause, Position};
use crate::text::number;

/// The aux field that counts the master's writes which the data lacks. Redis passes over it.
const MISSED_WRITES: &str = "larder-missed-writes";

/// The database that the stream had selected where the snapshot was taken.
pub fn stream_database(loaded: &Loaded) -> Option<usize> {
    number::parse_int(loaded.aux("repl-stream-db")?)?.try_into().ok()
}

impl Engine {
    /// Writes the data as a snapshot that says where in the history it stands, if it stands at a
    /// point of it: in the middle of a write it does not.
    pub(in crate::engine) fn write_positioned_rdb(
        &self,
        stream: &mut dyn Write,
        progress: &mut dyn FnMut(usize),
    ) -> io::Result<()> {
        let is_writing = !self.keyspace.effects.journal.is_empty()
            || self.running.client.is_some_and(|id| self.must_obey(id));
        let position = self.replication.machine.history.position().filter(|_| !is_writing);
        let mut aux = Vec::new();
        if let Some(position) = position {
            aux.push(("repl-stream-db", position.db.to_string()));
            aux.push(("repl-id", position.id.to_string()));
            aux.push(("repl-offset", position.offset.to_string()));
        }
        aux.extend(self.missed_writes_field());
        aux.push(("aof-base", "0".into()));
        let aux: Vec<_> = aux.iter().map(|(name, value)| (*name, value.as_str())).collect();
        self.write_rdb(stream, &aux, progress)
    }

    /// The aux field for a snapshot of data that lacks writes.
    pub(in crate::engine) fn missed_writes_field(&self) -> Option<(&'static str, String)> {
        let count = self.replication.machine.missed_writes();
        (count > 0).then(|| (MISSED_WRITES, count.to_string()))
    }

    /// The data is now that of a snapshot, and lacks what that lacked.
    pub(in crate::engine) fn adopt_missed_writes(&mut self, loaded: &Loaded) {
        let count = loaded.aux(MISSED_WRITES).and_then(number::parse_int);
        self.replication.machine.miss_writes(count.map_or(0, i64::unsigned_abs));
    }

    /// Takes the role that the configuration gives. The master is dialled once the data is loaded.
    pub(in crate::engine) fn take_configured_role(&mut self) {
        if let Some((host, port)) = &self.config.replication.replicaof {
            self.replication.machine.follow(host, *port, Cause::Reconnection, self.keyspace.now);
            self.act();
        }
    }

    /// Loads the snapshot at start-up, and goes on in the history from where that was saved.
    pub(in crate::engine) fn start_from_snapshot(
        &mut self,
        host: &mut dyn EventLoop,
    ) -> Result<(), String> {
        let position = self.saved_position();
        if let Some(position) = position {
            self.replication.machine.history.restart_at(position);
        }
        let Some(loaded) = self.load_snapshot(host)? else { return Ok(()) };
        self.adopt_missed_writes(&loaded);
        let Some(position) = position else { return Ok(()) };
        info!(
            "The snapshot stands at offset {} of the replication ID {}",
            position.offset, position.id
        );
        if !self.is_replica() {
            // Replicas may have had writes that the snapshot has not.
            self.replication.machine.history.branch();
            // The replicas still hold the keys that became due meanwhile, and must be told.
            while self.keyspace.expire_some(&self.config) {
                self.deliver_journal(false);
            }
            self.deliver_journal(false);
            let expired = mem::take(&mut self.keyspace.stats).expired_keys;
            self.note_loaded_keys(loaded.keys.saturating_sub(expired), expired);
        }
        Ok(())
    }

    /// Reads the head of the snapshot. Whatever is wrong with the file, the load will say.
    fn saved_position(&self) -> Option<Position> {
        let mut input = BufReader::new(File::open(&self.config.persistence.dbfilename).ok()?);
        let mut loader = Loader::new(&mut input, LoadOptions::default()).ok()?;
        loader.step(None, &self.config).ok()?;
        let head = loader.loaded();
        let db = stream_database(head).filter(|&db| db < self.keyspace.databases().len())?;
        Some(Position { db, ..Position::parse(head.aux("repl-id")?, head.aux("repl-offset")?)? })
    }
}
