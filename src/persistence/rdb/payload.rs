//! The payloads of `DUMP` and `FUNCTION DUMP`: a body, the format's version, and a checksum.

use tracing::warn;

use super::decode::{DecodeState, Decoder};
use super::encode::{self, Key};
use super::error::{Fault, Unwritable};
use super::format::{Checksum, Version, opcode};
use super::sink::{FIRST_ROOM, Sink, SinkOptions};
use super::source::Source;
use crate::collections::Corrupt;
use crate::config::Config;
use crate::sys::clock::Millis;
use crate::value::Entry;

#[derive(Debug, thiserror::Error)]
pub enum PayloadError {
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    #[error("Bad data format")]
    Body(#[from] Box<Fault>),
}

/// The value of an entry, without its key or deadline.
pub fn dump(entry: &Entry, config: &Config) -> Result<Vec<u8>, Unwritable> {
    let version = Version::chosen(config.persistence.rdb_format, || encode::needs(entry));
    let mut written = Ok(());
    let payload =
        seal(version, config, |sink| written = encode::value(sink, entry, Key::Omitted, version));
    written.map(|()| payload)
}

/// Whether a server that reads what `rdb-format` writes might refuse this payload.
pub fn is_foreign(payload: &[u8], config: &Config) -> bool {
    let own = Version::chosen(config.persistence.rdb_format, || None);
    let version = payload
        .last_chunk::<10>()
        .map(|footer| Version(u16::from_le_bytes([footer[0], footer[1]])));
    // Up to Redis 7.2, every dialect reads the versions before its own.
    version.is_some_and(|version| version != own && version > own.min(Version::REDIS_7_2))
}

/// The bytes that the value alone takes in a snapshot.
pub fn serialized_len(entry: &Entry, config: &Config) -> Result<usize, Unwritable> {
    /// The layout, the version and the checksum.
    const FRAME: usize = 1 + 2 + 8;
    dump(entry, config).map(|payload| payload.len() - FRAME)
}

pub fn restore(
    payload: &[u8],
    key: &[u8],
    deadline: Option<Millis>,
    config: &Config,
) -> Result<Entry, PayloadError> {
    let (mut body, version) = open(payload)?;
    let mut source = Source::new(&mut body);
    let layout = source.byte()?;
    let mut context = DecodeState::new(version);
    let mut decoder =
        Decoder { source: &mut source, context: &mut context, limits: &config.encoding };
    let entry = decoder.entry(layout, key, deadline)?;
    for warning in context.approximations.warnings() {
        warn!("RESTORE: {warning}");
    }
    entry.ok_or_else(|| PayloadError::Body(Corrupt("a value without elements").into()))
}

pub fn dump_libraries(sources: impl IntoIterator<Item: AsRef<[u8]>>, config: &Config) -> Vec<u8> {
    let version = Version::chosen(config.persistence.rdb_format, || None);
    seal(version, config, |sink| encode::libraries(sink, sources))
}

/// The source of each library in a payload.
pub fn restore_libraries(payload: &[u8]) -> Result<Vec<Vec<u8>>, PayloadError> {
    let (mut body, _) = open(payload)?;
    let len = body.len();
    let mut source = Source::new(&mut body);
    let mut libraries = Vec::new();
    while source.offset() < len as u64 {
        match source.byte()? {
            opcode::FUNCTION => libraries.push(source.owned_string()?),
            other => return Err(Box::new(Fault::UnknownType(other)).into()),
        }
    }
    Ok(libraries)
}

fn seal(version: Version, config: &Config, write_body: impl FnOnce(&mut Sink<'_>)) -> Vec<u8> {
    let mut payload = Vec::with_capacity(FIRST_ROOM);
    let options = SinkOptions { compresses: config.persistence.rdbcompression, has_checksum: true };
    let mut sink = Sink::new(&mut payload, options);
    write_body(&mut sink);
    sink.bytes(&version.0.to_le_bytes());
    sink.finish().expect("writing to memory does not fail");
    payload
}

fn open(payload: &[u8]) -> Result<(&[u8], Version), PayloadError> {
    let (covered, checksum) = payload.split_last_chunk().ok_or(PayloadError::Footer)?;
    let (body, version) = covered.split_last_chunk().ok_or(PayloadError::Footer)?;
    let version = Version(u16::from_le_bytes(*version));
    let is_sound = match u64::from_le_bytes(*checksum) {
        // Redis 8.10 leaves the checksum out of the payloads that it sends its replicas.
        0 if version == Version::REDIS_8_10 => true,
        stated => version.is_readable() && stated == Checksum::of(covered),
    };
    is_sound.then_some((body, version)).ok_or(PayloadError::Footer)
}
