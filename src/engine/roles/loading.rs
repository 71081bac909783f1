//! The engine while it loads data: most commands are refused, nothing expires, nothing is
//! propagated, and other clients get a turn now and then.

use std::io::{BufRead, ErrorKind};
use std::path::{self, PathBuf};
use std::time::Instant;

use tracing::info;

use crate::client::Role;
use crate::engine::persistence::{delay_loading, introduce_snapshot, log_summary};
use crate::engine::{Engine, EventLoop};
use crate::keyspace::Freeing;
use crate::persistence::loading::{self, Interrupted, LoadTarget, Loading};
use crate::persistence::rdb::{LoadError, LoadOptions, Loaded, Loader};
use crate::scripting::Policy;

impl Engine {
    /// Drops all that a snapshot holds: the keys and the libraries.
    pub(crate) fn discard_data(&mut self, freeing: Freeing) {
        self.flush_databases(None, freeing);
        self.scripting.libraries.clear();
    }

    /// Runs `load` in the loading state. What it changes does not count towards a save point.
    pub(super) fn while_loading<T>(
        &mut self,
        total_bytes: Option<u64>,
        target: LoadTarget,
        load: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let dirty = self.core.keyspace.effects.dirty;
        self.core.loading = Some(Loading::new(total_bytes.unwrap_or(0), target));
        self.prepare_keyspace(Role::Internal);
        let result = load(self);
        self.core.loading = None;
        self.core.keyspace.effects.dirty = dirty;
        self.core.refresh_clock();
        self.prepare_keyspace(Role::Internal);
        result
    }

    /// Notes that so many more `bytes` are loaded, and serves other clients if it is their turn.
    pub(crate) fn loading_progress(
        &mut self,
        reactor: &mut dyn EventLoop,
        bytes: u64,
    ) -> Result<(), Interrupted> {
        let interval = self.core.config.persistence.loading_process_events_interval_bytes as u64;
        if let Some(loading) = &mut self.core.loading
            && loading.advance(bytes, interval)
        {
            if let Some(line) = loading.log_line() {
                info!("{line}");
            }
            reactor.serve_others(self);
        }
        if self.core.is_stopping { Err(Interrupted) } else { Ok(()) }
    }

    /// Loads the keys and libraries of one snapshot, and leaves `input` just behind it.
    pub(super) fn load_rdb(
        &mut self,
        reactor: &mut dyn EventLoop,
        input: &mut dyn BufRead,
        options: LoadOptions,
    ) -> Result<Loaded, LoadError> {
        let mut loader = Loader::new(input, options)?;
        let mut reported = 0;
        let mut goes_on = true;
        while goes_on {
            goes_on = loader.step(Some(&mut self.core.keyspace), &self.core.config)?;
            let loaded = loader.loaded();
            if reported == 0 {
                introduce_snapshot(&mut self.core, loaded);
            }
            self.persistence.note_loaded_keys(loaded.keys, loaded.expired);
            delay_loading(&self.core.config);
            self.loading_progress(reactor, loaded.bytes - reported)
                .map_err(|interrupted| LoadError::new(interrupted, loaded.bytes))?;
            reported = loaded.bytes;
        }
        let loaded = loader.finish();
        let policy = if options.replace_duplicates { Policy::Replace } else { Policy::Append };
        self.scripting.install_libraries(&self.core.config, &loaded, policy)?;
        log_summary(&loaded);
        Ok(loaded)
    }

    /// Loads the snapshot that `dbfilename` names, if there is one.
    pub(super) fn load_snapshot(
        &mut self,
        reactor: &mut dyn EventLoop,
    ) -> Result<Option<Loaded>, String> {
        let started = Instant::now();
        let loaded = self.load_snapshot_with(reactor, LoadOptions::default(), |_| {})?;
        if loaded.is_some() {
            info!("DB loaded from disk: {:.3} seconds", started.elapsed().as_secs_f64());
        }
        Ok(loaded)
    }

    /// Like [`Self::load_snapshot`]; `prepare` runs in the loading state, once the file is open.
    pub(crate) fn load_snapshot_with(
        &mut self,
        reactor: &mut dyn EventLoop,
        options: LoadOptions,
        prepare: impl FnOnce(&mut Self),
    ) -> Result<Option<Loaded>, String> {
        let name = PathBuf::from(&self.core.config.persistence.dbfilename);
        let (mut input, size) = match loading::open(&name) {
            Ok(opened) => opened,
            Err(error) if error.source.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(format!("Fatal error loading the DB: {error}")),
        };
        // A due key goes when the master says so, and the replicas must be told.
        let keep_expired = options.keep_expired
            || self.replication.is_replica()
            || self.replication.state.is_producing();
        let options = LoadOptions { size: Some(size), keep_expired, ..options };
        let loaded = self.while_loading(Some(size), LoadTarget::Data, |engine| {
            prepare(engine);
            engine.load_rdb(reactor, &mut input, options)
        });
        loaded.map(Some).map_err(|error| {
            let path = path::absolute(&name).unwrap_or(name);
            format!("Fatal error loading the DB from {}: {error}", path.display())
        })
    }
}
