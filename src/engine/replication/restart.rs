//! Carries the position in the history across a restart, in the snapshot's aux fields.

use std::fs::File;
use std::io::BufReader;

use super::Replication;
use crate::engine::Core;
use crate::engine::persistence::{Extras, MISSED_WRITES};
use crate::engine::scripting::Scripting;
use crate::persistence::rdb::{LoadOptions, Loaded, Loader};
use crate::replication::Position;
use crate::text::number;

/// The database that the stream had selected where the snapshot was taken.
pub fn stream_database(loaded: &Loaded) -> Option<usize> {
    number::parse_int(loaded.aux("repl-stream-db")?)?.try_into().ok()
}

/// Reads the head of the snapshot. Whatever is wrong with the file, the load will say.
pub fn saved_position(core: &Core) -> Option<Position> {
    let mut input = BufReader::new(File::open(&core.config.persistence.dbfilename).ok()?);
    let mut loader = Loader::new(&mut input, LoadOptions::default()).ok()?;
    loader.step(None, &core.config).ok()?;
    let head = loader.loaded();
    let db = stream_database(head).filter(|&db| db < core.keyspace.databases().len())?;
    Some(Position { db, ..Position::parse(head.aux("repl-id")?, head.aux("repl-offset")?)? })
}

impl Replication {
    /// What a snapshot that is taken now holds beside the keys.
    pub fn snapshot_extras<'a>(&self, core: &Core, scripting: &'a Scripting) -> Extras<'a> {
        let is_writing = !core.keyspace.effects.journal.is_empty()
            || core.running.client.is_some_and(|id| core.must_obey(id));
        Extras {
            libraries: &scripting.libraries,
            position: self.state.history.position().filter(|_| !is_writing),
            missed_writes: self.state.missed_writes(),
        }
    }

    /// The data is now that of a snapshot, and lacks what that lacked.
    pub fn adopt_missed_writes(&mut self, loaded: &Loaded) {
        let count = loaded.aux(MISSED_WRITES).and_then(number::parse_int);
        self.state.miss_writes(count.map_or(0, i64::unsigned_abs));
    }
}
