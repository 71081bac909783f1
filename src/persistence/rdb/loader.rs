//! Reads a whole snapshot, a few keys at a time, so that its caller can do other work in between.

use std::io::BufRead;
use std::mem;

use super::decode::{Approximations, DecodeState, Decoder};
use super::error::{Fault, LoadError, Result};
use super::format::{Version, layout, opcode};
use super::module;
use super::source::Source;
use crate::config::Config;
use crate::keyspace::{IMPORT_BATCH, Keyspace, SavedUsage};
use crate::sys::clock::Millis;
use crate::value::{Entry, Kind};

/// A step ends once it has read this many bytes.
const STEP_BYTES: u64 = 64 << 10;

/// No key takes fewer bytes, apart from a handful with names of up to one byte.
const SMALLEST_KEY: u64 = 4;

/// Room is made for at most so many keys before they arrive, if the input's size is unknown.
const KEYS_ON_TRUST: u64 = 1 << 20;

/// Only so many aux fields are kept: old files have one for each cached script.
const MOST_AUX_FIELDS: usize = 256;

#[derive(Clone, Copy, Debug, Default)]
pub struct LoadOptions {
    /// The most bytes that the input can have, if that is known.
    pub size: Option<u64>,
    /// Load keys that are past their deadline too, as a replica and an AOF need.
    pub keep_expired: bool,
    /// A key that exists already is replaced, rather than an error.
    pub replace_duplicates: bool,
}

/// What a snapshot held.
#[derive(Debug, Default)]
pub struct Loaded {
    pub version: u16,
    pub bytes: u64,
    pub keys: u64,
    /// The keys loaded of each [`Kind`], and those that have a deadline.
    pub kinds: [u64; Kind::ALL.len()],
    pub volatile: u64,
    /// Keys left out because they were past their deadline, or had no elements.
    pub expired: u64,
    pub empty: u64,
    /// The highest index of a database that it names.
    pub last_database: u64,
    pub aux_fields: Vec<(Vec<u8>, Vec<u8>)>,
    pub libraries: Vec<Vec<u8>>,
    /// Whether it had a checksum, and that was compared.
    pub is_verified: bool,
    approximations: Approximations,
}

impl Loaded {
    /// What could not be loaded exactly as it was written.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.approximations.warnings()
    }

    pub fn aux(&self, name: &str) -> Option<&[u8]> {
        let mut fields = self.aux_fields.iter();
        fields
            .find(|(known, _)| known.eq_ignore_ascii_case(name.as_bytes()))
            .map(|(_, value)| &**value)
    }
}

pub struct Loader<'a> {
    source: Source<'a>,
    context: DecodeState,
    options: LoadOptions,
    loaded: Loaded,
    db: usize,
    /// How many more keys may be announced and have room made for them.
    credit: u64,
    /// The expiry and the LRU or LFU data that opcodes have given for the next key.
    deadline: Option<Millis>,
    saved_usage: SavedUsage,
    key: Vec<u8>,
    is_in_value: bool,
    /// Entries that are yet to go into `db`.
    batch: Vec<Entry>,
}

impl<'a> Loader<'a> {
    /// Reads the header.
    pub fn new(
        input: &'a mut dyn BufRead,
        options: LoadOptions,
    ) -> std::result::Result<Self, LoadError> {
        let mut source = Source::new(input);
        let header = source.array().map_err(|fault| LoadError::new(*fault, 0))?;
        let version = match Version::from_header(&header) {
            Some(version) if version.is_readable() => version,
            Some(Version(number)) => return Err(LoadError::new(Fault::Version(number), 0)),
            None => return Err(LoadError::new(Fault::Signature, 0)),
        };
        Ok(Self {
            source,
            context: DecodeState::new(version),
            options,
            loaded: Loaded { version: version.0, ..Loaded::default() },
            db: 0,
            credit: options.size.map_or(KEYS_ON_TRUST, |size| size / SMALLEST_KEY),
            deadline: None,
            saved_usage: SavedUsage::default(),
            key: Vec::new(),
            is_in_value: false,
            batch: Vec::with_capacity(IMPORT_BATCH),
        })
    }

    /// What has been read so far.
    pub fn loaded(&self) -> &Loaded {
        &self.loaded
    }

    /// Loads a few keys, or with `key-load-delay` one; without a keyspace it only checks them.
    /// Tells whether the snapshot goes on.
    pub fn step(
        &mut self,
        mut space: Option<&mut Keyspace>,
        config: &Config,
    ) -> std::result::Result<bool, LoadError> {
        let result = self.read_some(&mut space, config).and_then(|goes_on| {
            self.import(&mut space)?;
            Ok(goes_on)
        });
        self.loaded.bytes = self.source.offset();
        result.map_err(|fault| {
            let key = self.is_in_value.then(|| mem::take(&mut self.key));
            LoadError { fault, offset: self.loaded.bytes, key }
        })
    }

    /// Leaves the input at the first byte after the snapshot.
    pub fn finish(self) -> Loaded {
        self.source.release();
        Loaded { approximations: self.context.approximations, ..self.loaded }
    }

    fn read_some(&mut self, space: &mut Option<&mut Keyspace>, config: &Config) -> Result<bool> {
        let now = space.as_ref().map_or(0, |space| space.now);
        let mut keys_left = if config.persistence.key_load_delay == 0 { IMPORT_BATCH } else { 1 };
        let end = self.source.offset() + STEP_BYTES;
        while keys_left > 0 && self.source.offset() < end {
            match self.source.byte()? {
                opcode::EXPIRE_MILLIS => self.deadline = Some(self.source.millis()?),
                opcode::END => return self.verify(config).map(|()| false),
                code @ opcode::HASH_TEMPLATE.. => self.read_opcode(code, space)?,
                layout => {
                    self.read_key(layout, now, config)?;
                    keys_left -= 1;
                }
            }
        }
        Ok(true)
    }

    #[inline(always)]
    fn read_key(&mut self, layout: u8, now: Millis, config: &Config) -> Result<()> {
        let deadline = self.deadline.take();
        let saved_usage = mem::take(&mut self.saved_usage);
        self.key.clear();
        match self.source.string() {
            Ok(key) => self.key.extend_from_slice(key),
            // It may be an unknown opcode, which no key follows.
            Err(_) if layout > layout::TEMPLATE_STRINGS_REFERENCE => {
                return Err(Fault::UnknownType(layout).into());
            }
            Err(fault) => return Err(fault),
        }
        self.is_in_value = true;
        let mut decoder = Decoder {
            source: &mut self.source,
            context: &mut self.context,
            limits: &config.encoding,
        };
        let entry = decoder.entry(layout, &self.key, deadline)?;
        self.is_in_value = false;
        match entry {
            None => self.loaded.empty += 1,
            Some(_) if deadline.is_some_and(|at| at < now) && !self.options.keep_expired => {
                self.loaded.expired += 1;
            }
            Some(entry) => {
                entry.set_usage(saved_usage.usage(now, &config.memory));
                self.loaded.keys += 1;
                self.loaded.kinds[entry.kind() as usize] += 1;
                self.loaded.volatile += u64::from(deadline.is_some());
                self.batch.push(entry);
            }
        }
        Ok(())
    }

    fn read_opcode(&mut self, code: u8, space: &mut Option<&mut Keyspace>) -> Result<()> {
        let source = &mut self.source;
        match code {
            opcode::IDLE => self.saved_usage.idle_seconds = Some(source.number()?),
            opcode::FREQUENCY => self.saved_usage.frequency = Some(source.byte()?),
            opcode::EXPIRE_SECONDS => {
                self.deadline = Some(Millis::from(i32::from_le_bytes(source.array()?)) * 1000);
            }
            opcode::SELECT_DB => {
                let db = source.number()?;
                self.loaded.last_database = self.loaded.last_database.max(db);
                self.select(db, space)?;
            }
            opcode::RESIZE_DB => self.reserve(None, space)?,
            opcode::SLOT_INFO => {
                let slot = source.number()?;
                self.reserve(Some(slot as usize), space)?;
            }
            opcode::AUX => {
                let field = (source.owned_string()?, source.owned_string()?);
                if self.loaded.aux_fields.len() < MOST_AUX_FIELDS && field.0 != b"lua" {
                    self.loaded.aux_fields.push(field);
                }
            }
            opcode::FUNCTION => self.loaded.libraries.push(source.owned_string()?),
            opcode::MODULE_AUX => module::skip_empty_record(source)?,
            opcode::HASH_TEMPLATE if self.context.version == Version::REDIS_8_10 => {
                self.context.templates.read(source)?
            }
            _ => return Err(self.refusal(code).into()),
        }
        Ok(())
    }

    /// Names what an opcode stands for that cannot be loaded.
    fn refusal(&self, code: u8) -> Fault {
        match code {
            opcode::FUNCTION_PRERELEASE => {
                Fault::Unsupported("a function of a Redis 7.0 release candidate")
            }
            opcode::SLOT_IMPORT if self.context.version.is_valkey() => {
                Fault::Unsupported("the state of an unfinished atomic slot migration")
            }
            opcode::KEY_METADATA if self.context.version > Version::REDIS_7_4 => {
                Fault::Unsupported("a module's metadata of a key")
            }
            _ => Fault::UnknownType(code),
        }
    }

    fn select(&mut self, db: u64, space: &mut Option<&mut Keyspace>) -> Result<()> {
        self.import(space)?;
        match space.as_ref().map(|space| space.databases().len()) {
            Some(databases) if db >= databases as u64 => {
                return Err(Fault::Database(db, databases).into());
            }
            _ => self.db = db as usize,
        }
        Ok(())
    }

    /// Reads how many keys are to come, and makes room for as many as the input could hold.
    fn reserve(&mut self, slot: Option<usize>, space: &mut Option<&mut Keyspace>) -> Result<()> {
        let keys = self.source.number()?.min(self.credit);
        let _volatile = self.source.number()?;
        if space.as_mut().is_some_and(|space| space.reserve(self.db, slot, keys as usize)) {
            self.credit -= keys;
        }
        Ok(())
    }

    fn import(&mut self, space: &mut Option<&mut Keyspace>) -> Result<()> {
        let Some(space) = space else {
            self.batch.clear();
            return Ok(());
        };
        space.import(self.db, &mut self.batch, self.options.replace_duplicates).map_err(
            |duplicate| {
                self.key = duplicate.key().to_vec();
                self.is_in_value = true;
                Fault::Duplicate.into()
            },
        )
    }

    fn verify(&mut self, config: &Config) -> Result<()> {
        if self.context.version < Version::FIRST_WITH_CHECKSUM {
            return Ok(());
        }
        let actual = self.source.checksum();
        let stated = u64::from_le_bytes(self.source.array()?);
        // A writer that was told to skip the checksum writes zero.
        self.loaded.is_verified = stated != 0 && config.persistence.rdbchecksum;
        if self.loaded.is_verified && stated != actual {
            return Err(Fault::Checksum { stated, actual }.into());
        }
        Ok(())
    }
}
