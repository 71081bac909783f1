//! The engine while it loads data: most commands are refused, nothing expires, nothing is
//! propagated, and other clients get a turn now and then.

use std::io::{BufRead, ErrorKind};
use std::path::{self, PathBuf};
use std::time::Instant;

use tracing::{info, warn};

use super::pause_for;
use crate::client::ClientId;
use crate::command_spec::{CommandError, Flags, Spec};
use crate::engine::{Engine, EventLoop};
use crate::persistence::loading::{self, Interrupted, Loading};
use crate::persistence::rdb::{Fault, LoadError, LoadOptions, Loaded, Loader};
use crate::scripting::Policy;
use crate::text::number;

#[cold]
pub fn loading_error() -> CommandError {
    CommandError::coded("LOADING", "Redis is loading the dataset in memory")
}

impl Engine {
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.persistence.loads.current.is_some()
    }

    /// Whether the load is into the data that clients see, rather than beside it.
    #[inline]
    pub(in crate::engine) fn is_replacing_data(&self) -> bool {
        self.is_loading() && !self.is_loading_aside()
    }

    #[inline]
    pub(in crate::engine) fn check_loading(
        &self,
        id: ClientId,
        spec: &Spec,
    ) -> Result<(), CommandError> {
        if self.is_loading() && self.needs_data(id, spec) {
            return Err(loading_error());
        }
        Ok(())
    }

    /// Whether the command, or one that it would run from the client's queue, cannot do without.
    #[cold]
    fn needs_data(&self, id: ClientId, spec: &Spec) -> bool {
        let transaction = self.clients[id].transaction.iter().filter(|_| spec.name == "exec");
        let queued = transaction.flat_map(|transaction| &transaction.queued);
        queued.map(|&(command, _)| self.table[command].spec).chain([spec]).any(|spec| {
            match self.is_loading_aside() {
                true => spec.is(Flags::NO_ASYNC_LOADING),
                false => !spec.is(Flags::LOADING),
            }
        })
    }

    /// Drops all that a snapshot holds: the keys and the libraries.
    pub(in crate::engine) fn discard_data(&mut self, lazily: bool) {
        self.flush(None, lazily);
        self.clear_libraries();
    }

    /// Runs `load` in the loading state. What it changes does not count towards a save point.
    pub(in crate::engine) fn while_loading<T>(
        &mut self,
        total_bytes: u64,
        load: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let dirty = self.keyspace.effects.dirty;
        self.set_loading(Some(Loading::new(total_bytes)));
        let result = load(self);
        self.set_loading(None);
        self.keyspace.effects.dirty = dirty;
        result
    }

    fn set_loading(&mut self, loading: Option<Loading>) {
        self.persistence.loads.current = loading;
        self.refresh_expiry_mode();
        self.refresh_consumers();
    }

    /// Notes that so many more `bytes` are loaded, and serves other clients if it is their turn.
    pub(in crate::engine) fn loading_progress(
        &mut self,
        host: &mut dyn EventLoop,
        bytes: u64,
    ) -> Result<(), Interrupted> {
        let loads = &mut self.persistence.loads;
        if let Some(loading) = &mut loads.current {
            loading.loaded_bytes += bytes;
        }
        loads.unserved += bytes;
        if loads.unserved >= self.config.persistence.loading_process_events_interval_bytes as u64 {
            loads.unserved = 0;
            if let Some(line) = loads.current.as_mut().and_then(Loading::log_line) {
                info!("{line}");
            }
            host.serve_others(self);
        }
        if self.is_stopping() { Err(Interrupted) } else { Ok(()) }
    }

    /// Sets what INFO says of the last snapshot loaded.
    pub(in crate::engine) fn note_loaded_keys(&mut self, loaded: u64, expired: u64) {
        let loads = &mut self.persistence.loads;
        (loads.keys_loaded, loads.keys_expired) = (loaded, expired);
    }

    /// Applies `key-load-delay` to one key or command.
    pub(in crate::engine) fn delay_loading(&self) {
        pause_for(self.config.persistence.key_load_delay);
    }

    /// Loads the keys and libraries of one snapshot, and leaves `input` just behind it.
    pub(in crate::engine) fn load_rdb(
        &mut self,
        host: &mut dyn EventLoop,
        input: &mut dyn BufRead,
        options: LoadOptions,
    ) -> Result<Loaded, LoadError> {
        let mut loader = Loader::new(input, options)?;
        let (mut reported, mut goes_on) = (0, true);
        while goes_on {
            goes_on = loader.step(Some(&mut self.keyspace), &self.config)?;
            let loaded = loader.loaded();
            if reported == 0 {
                self.introduce_snapshot(loaded);
            }
            self.note_loaded_keys(loaded.keys, loaded.expired);
            self.delay_loading();
            self.loading_progress(host, loaded.bytes - reported)
                .map_err(|interrupted| LoadError::new(interrupted, loaded.bytes))?;
            reported = loaded.bytes;
        }
        let loaded = loader.finish();
        let policy = if options.replace_duplicates { Policy::Replace } else { Policy::Append };
        self.install_libraries(&loaded, policy)?;
        log_summary(&loaded);
        Ok(loaded)
    }

    pub(in crate::engine) fn install_libraries(
        &mut self,
        loaded: &Loaded,
        policy: Policy,
    ) -> Result<(), LoadError> {
        self.restore_libraries(&loaded.libraries, policy)
            .map_err(|cause| LoadError::new(Fault::Library(cause), loaded.bytes))
    }

    fn introduce_snapshot(&mut self, loaded: &Loaded) {
        let writer = loaded.aux("valkey-ver").or(loaded.aux("redis-ver"));
        if let Some(version) = writer {
            info!("Loading RDB produced by version {}", version.escape_ascii());
        }
        let number = |name| loaded.aux(name).and_then(number::parse_int);
        if let Some(created) = number("ctime") {
            info!("RDB age {} seconds", (self.keyspace.now / 1000).saturating_sub(created).max(0));
        }
        if let Some(memory) = number("used-mem").and_then(|bytes| u64::try_from(bytes).ok()) {
            info!("RDB memory usage when created {:.2} Mb", memory as f64 / f64::from(1 << 20));
            if let Some(loading) = &mut self.persistence.loads.current {
                loading.writer_memory = memory;
            }
        }
    }

    /// Loads the snapshot that `dbfilename` names, if there is one.
    pub(in crate::engine) fn load_snapshot(
        &mut self,
        host: &mut dyn EventLoop,
    ) -> Result<Option<Loaded>, String> {
        let started = Instant::now();
        let loaded = self.load_snapshot_with(host, LoadOptions::default(), |_| {})?;
        if loaded.is_some() {
            info!("DB loaded from disk: {:.3} seconds", started.elapsed().as_secs_f64());
        }
        Ok(loaded)
    }

    /// Like [`Self::load_snapshot`]; `prepare` runs in the loading state, once the file is open.
    pub(super) fn load_snapshot_with(
        &mut self,
        host: &mut dyn EventLoop,
        options: LoadOptions,
        prepare: impl FnOnce(&mut Self),
    ) -> Result<Option<Loaded>, String> {
        let name = PathBuf::from(&self.config.persistence.dbfilename);
        let (mut input, size) = match loading::open(&name) {
            Ok(opened) => opened,
            Err(error) if error.source.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(format!("Fatal error loading the DB: {error}")),
        };
        // A due key goes when the master says so, and the replicas must be told.
        let keep_expired = options.keep_expired || self.is_replica() || self.is_producing_stream();
        let options = LoadOptions { size: Some(size), keep_expired, ..options };
        let loaded = self.while_loading(size, |engine| {
            prepare(engine);
            engine.load_rdb(host, &mut input, options)
        });
        loaded.map(Some).map_err(|error| {
            let path = path::absolute(&name).unwrap_or(name);
            format!("Fatal error loading the DB from {}: {error}", path.display())
        })
    }
}

pub fn log_summary(loaded: &Loaded) {
    loaded.warnings().for_each(|warning| warn!("{warning}"));
    if !loaded.is_verified {
        info!("The RDB's checksum is absent or turned off: no check performed.");
    }
    let empty = match loaded.empty {
        0 => String::new(),
        keys => format!(", empty keys skipped: {keys}"),
    };
    info!(
        "Done loading RDB, keys loaded: {}, keys expired: {}{empty}.",
        loaded.keys, loaded.expired
    );
}
