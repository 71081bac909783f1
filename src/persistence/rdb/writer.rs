//! Writes a whole keyspace.

use std::io::{self, Write};

use super::encode::{self, Key};
use super::format::{Version, opcode};
use super::sink::{Sink, SinkOptions};
use crate::config::Config;
use crate::config::sections::memory::Memory;
use crate::keyspace::{Keyspace, usage};
use crate::value::Entry;
use crate::value::stream;

/// Everything that goes into a snapshot.
pub struct Snapshot<'a> {
    pub keyspace: &'a Keyspace,
    pub config: &'a Config,
    /// Names and values that describe it.
    pub aux: &'a [(&'a str, &'a str)],
    /// The source of each library of functions.
    pub libraries: &'a [&'a [u8]],
}

impl Snapshot<'_> {
    /// Writes it in the configured format, telling `progress` after each key how many are done.
    /// An error from `progress` ends it.
    pub fn write(
        &self,
        stream: &mut dyn Write,
        mut progress: impl FnMut(usize) -> io::Result<()>,
    ) -> io::Result<()> {
        let settings = &self.config.persistence;
        let databases = self.keyspace.databases();
        let version = Version::chosen(settings.rdb_format, || {
            if stream::may_have_extensions() {
                return databases.iter().flat_map(|db| db.iter()).filter_map(encode::needs).max();
            }
            databases.iter().any(|db| db.volatile_hashes() > 0).then_some(Version::REDIS_7_4)
        });
        let options =
            SinkOptions { compresses: settings.rdbcompression, has_checksum: settings.rdbchecksum };
        let mut sink = Sink::new(stream, options);
        self.write_head(&mut sink, version);
        let mut keys_done = 0;
        for (index, db) in databases.iter().enumerate().filter(|(_, db)| !db.is_empty()) {
            sink.byte(opcode::SELECT_DB);
            sink.count(index);
            sink.byte(opcode::RESIZE_DB);
            sink.count(db.len());
            sink.count(db.volatile());
            db.iter().try_for_each(|entry| {
                self.write_expiry_and_use(&mut sink, entry, &self.config.memory);
                encode::value(&mut sink, entry, Key::Included, version)
                    .map_err(io::Error::other)?;
                keys_done += 1;
                progress(keys_done)?;
                sink.take_error()
            })?;
        }
        sink.byte(opcode::END);
        sink.finish()
    }

    fn write_head(&self, sink: &mut Sink<'_>, version: Version) {
        sink.bytes(version.header().as_bytes());
        for (name, value) in self.aux {
            sink.byte(opcode::AUX);
            sink.string(name.as_bytes());
            sink.string(value.as_bytes());
        }
        encode::libraries(sink, self.libraries);
    }

    #[inline(always)]
    fn write_expiry_and_use(&self, sink: &mut Sink<'_>, entry: &Entry, memory: &Memory) {
        if let Some(deadline) = entry.deadline() {
            sink.byte(opcode::EXPIRE_MILLIS);
            sink.millis(deadline);
        }
        if memory.maxmemory_policy.is_lfu() {
            sink.byte(opcode::FREQUENCY);
            sink.byte(usage::frequency(entry.usage(), self.keyspace.now, memory));
        } else if memory.maxmemory_policy.is_lru() {
            sink.byte(opcode::IDLE);
            sink.number(usage::idle_seconds(entry.usage(), self.keyspace.now).into());
        }
    }
}
