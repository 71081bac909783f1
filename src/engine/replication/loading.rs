//! Replaces a replica's data with its master's snapshot, once that is known to be sound.
//!
//! From the link, a snapshot is loaded beside the data and then swapped in. From a file, it is read
//! twice: once to check it, and once, after the data has been dropped, to load it.

use std::cell::RefCell;
use std::io::{self, BufRead};

use tracing::{info, warn};

use super::Replicator;
use super::receiving::{Incoming, Lent, LinkReader};
use super::restart::stream_database;
use crate::client::ClientId;
use crate::cluster::Sender;
use crate::engine::persistence::log_summary;
use crate::engine::{Engine, EventLoop};
use crate::keyspace::Keyspace;
use crate::persistence::loading;
use crate::persistence::rdb::{Fault, LoadError, LoadOptions, Loaded, Loader};
use crate::replication::{LocalDeadlines, Offer, Position, Rescue, Retry};
use crate::scripting::Policy;
use crate::sys::clock::Millis;
use crate::sys::durable::TempFile;

/// The master says when a key is gone.
const OPTIONS: LoadOptions =
    LoadOptions { size: None, keep_expired: true, replace_duplicates: false };

/// Why a snapshot was not taken, and when to try again.
type Failure = (String, Retry);

impl Engine {
    /// Whether a snapshot is being read while the present data is still served.
    #[inline]
    pub(in crate::engine) fn is_loading_aside(&self) -> bool {
        self.replication.is_loading_aside
    }

    /// Runs `read` in the loading state; if it does so `aside`, the data is served meanwhile.
    pub(super) fn while_reading<T>(
        &mut self,
        size: Option<u64>,
        aside: bool,
        read: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.replication.is_loading_aside = aside;
        let result = self.while_loading(size.unwrap_or(0), read);
        self.replication.is_loading_aside = false;
        self.refresh_clock();
        result
    }

    /// Loads the snapshot that has arrived, if any, and goes on with the stream or gives the link up.
    pub(super) fn load_if_ready(&mut self, host: &mut dyn EventLoop) {
        let Replicator { machine, incoming, .. } = &mut self.replication;
        incoming.take_if(|incoming| !machine.is_link(incoming.link));
        let Some(Incoming { is_ready: true, offered_at, .. }) = incoming else { return };
        // The clock may have been set back.
        *offered_at = self.keyspace.now.min(*offered_at);
        let offered_at = *offered_at;
        if self.holds_data() && !self.confirm_sender(offered_at) {
            return;
        }
        let Some(incoming) = self.replication.incoming.take() else { return };
        let Incoming { link, offer, .. } = incoming;
        match self.load_incoming(host, incoming) {
            Ok(db) => {
                info!("MASTER <-> REPLICA sync: Finished with success");
                let position = Position { db, ..offer.position };
                self.replication.machine.snapshot_loaded(link, position, self.keyspace.now);
                for db in 0..self.keyspace.databases().len() {
                    self.database_replaced(db, None);
                }
            }
            Err((cause, retry)) if self.replication.machine.is_link(link) => {
                self.replication.machine.give_up(&cause, retry, self.keyspace.now)
            }
            Err((cause, _)) => warn!("{cause}"),
        }
        self.act();
        if !self.is_stopping() {
            self.suspend_aof(false);
        }
    }

    /// Whether the snapshot is known to be the master's. A stranger's is turned down.
    fn confirm_sender(&mut self, offered_at: Millis) -> bool {
        let sender = self.snapshot_sender(offered_at);
        if sender == Sender::Stranger {
            let cause = "Keeping this replica's data: another node has its master's address";
            self.replication.machine.give_up(cause, Retry::Later, self.keyspace.now);
            self.act();
        }
        sender == Sender::Master
    }

    /// Returns the database that the stream has selected.
    fn load_incoming(
        &mut self,
        host: &mut dyn EventLoop,
        Incoming { link, offer, file, .. }: Incoming,
    ) -> Result<usize, Failure> {
        // A child that saves the old data would only keep its memory, and then overwrite the new.
        self.cancel_background_save();
        match file {
            Some(file) => self.load_from_file(host, file, offer.rescue),
            None => self.load_from_link(host, link, offer),
        }
    }

    fn load_from_link(
        &mut self,
        host: &mut dyn EventLoop,
        link: ClientId,
        offer: Offer,
    ) -> Result<usize, Failure> {
        info!("MASTER <-> REPLICA sync: Loading DB in memory");
        // An earlier state of the same history is worth serving; another history is not.
        let aside = offer.position.id == self.replication.machine.history.id();
        let mut fresh = Keyspace::new(&self.config, self.keyspace.now);
        let loaded = self.while_reading(offer.size, aside, |engine| {
            let lent = RefCell::new((engine, &mut *host as &mut dyn EventLoop));
            let mut input = LinkReader::new(&lent, link);
            let loaded = read_aside(&lent, &mut input, None, Some(&mut fresh))?;
            // What is left to read is the mark at its end.
            io::copy(&mut input, &mut io::sink())
                .map_err(|error| LoadError::new(Fault::Io(error), loaded.bytes))?;
            Ok(loaded)
        });
        let accepted = loaded
            .map_err(explain)
            .and_then(|loaded| Ok((self.make_way(host, &loaded, offer.rescue)?, loaded)));
        let (db, loaded) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                for db in 0..fresh.databases().len() {
                    self.keyspace.lazy_free.send(fresh.take(db), 0);
                }
                return Err(error);
            }
        };
        info!("MASTER <-> REPLICA sync: Swapping active DB with loaded DB");
        self.drop_keys();
        self.keyspace.adopt(fresh);
        self.adopt_missed_writes(&loaded);
        // No file holds this data yet.
        self.keyspace.effects.dirty += loaded.keys + 1;
        self.note_loaded_keys(loaded.keys, 0);
        log_summary(&loaded);
        Ok(db)
    }

    fn load_from_file(
        &mut self,
        host: &mut dyn EventLoop,
        file: TempFile,
        rescue: Rescue,
    ) -> Result<usize, Failure> {
        let open = || match loading::open(file.path()) {
            Ok((input, size)) => Ok((Some(size), input)),
            Err(error) => Err(explain(LoadError::new(Fault::Io(error.into()), 0))),
        };
        if self.holds_data() {
            info!("MASTER <-> REPLICA sync: Checking the snapshot");
            let (size, mut input) = open()?;
            let checked = self.while_reading(size, true, |engine| {
                read_aside(&RefCell::new((engine, &mut *host)), &mut input, size, None)
            });
            self.make_way(host, &checked.map_err(explain)?, rescue)?;
        }
        let (size, mut input) = open()?;
        let db = self.while_reading(size, false, |engine| {
            info!("MASTER <-> REPLICA sync: Flushing old data");
            engine.drop_keys();
            engine.clear_libraries();
            info!("MASTER <-> REPLICA sync: Loading DB in memory");
            let loaded = engine.load_rdb(host, &mut input, LoadOptions { size, ..OPTIONS });
            let loaded = loaded.and_then(|loaded| {
                let db = engine.selected_database(&loaded)?;
                engine.adopt_missed_writes(&loaded);
                Ok(db)
            });
            loaded.inspect_err(|_| engine.discard_data(true)).map_err(explain)
        })?;
        if !self.deletes_sync_files()
            && let Err(error) = file.commit(&self.config.persistence.dbfilename)
        {
            warn!("The master's snapshot is loaded, but not kept on disk: {error}");
            self.keyspace.effects.dirty += 1;
        }
        Ok(db)
    }

    /// The last steps that can fail: rescues the data if need be, and takes the snapshot's
    /// functions. Returns the database that the stream has selected.
    fn make_way(
        &mut self,
        host: &mut dyn EventLoop,
        loaded: &Loaded,
        rescue: Rescue,
    ) -> Result<usize, Failure> {
        let db = self.selected_database(loaded).map_err(explain)?;
        let held = self.key_count() + self.library_sources().count();
        let offered = loaded.keys + loaded.libraries.len() as u64;
        if rescue.is_needed(held as u64, offered) {
            self.rescue(host).map_err(|cause| (cause, Retry::Later))?;
        }
        self.install_libraries(loaded, Policy::Flush).map_err(explain)?;
        Ok(db)
    }

    fn selected_database(&self, loaded: &Loaded) -> Result<usize, LoadError> {
        match (stream_database(loaded).unwrap_or(0), self.keyspace.databases().len()) {
            (db, count) if db < count => Ok(db),
            (db, count) => Err(LoadError::new(Fault::Database(db as u64, count), loaded.bytes)),
        }
    }

    /// Drops the keys, and all that stands for them: the history, the AOF and local deadlines.
    fn drop_keys(&mut self) {
        self.replication.machine.abandon_history();
        self.act();
        self.suspend_aof(true);
        self.replication.local_deadlines = LocalDeadlines::default();
        self.flush(None, self.config.replication.lazy_flush);
    }
}

/// Reads a snapshot without touching the data: `into` another keyspace, or only to check it.
fn read_aside(
    lent: &Lent<'_>,
    input: &mut dyn BufRead,
    size: Option<u64>,
    mut into: Option<&mut Keyspace>,
) -> Result<Loaded, LoadError> {
    let config = lent.borrow().0.config.clone();
    let mut loader = Loader::new(input, LoadOptions { size, ..OPTIONS })?;
    let (mut reported, mut goes_on) = (0, true);
    while goes_on {
        goes_on = loader.step(into.as_deref_mut(), &config)?;
        let ((engine, host), bytes) = (&mut *lent.borrow_mut(), loader.loaded().bytes);
        if into.is_some() {
            engine.delay_loading();
        }
        engine
            .loading_progress(*host, bytes - reported)
            .map_err(|stop| LoadError::new(stop, bytes))?;
        reported = bytes;
    }
    let (loaded, count) = (loader.finish(), lent.borrow().0.keyspace.databases().len());
    match loaded.last_database {
        db if db < count as u64 => Ok(loaded),
        db => Err(LoadError::new(Fault::Database(db, count), loaded.bytes)),
    }
}

/// A failure to read may pass. A fault in the snapshot itself would come again, so it waits longer.
fn explain(error: LoadError) -> Failure {
    let cause = format!(
        "Failed trying to load the MASTER synchronization DB. Internal error in RDB reading: {error}"
    );
    (cause, if matches!(*error.fault, Fault::Io(_)) { Retry::Soon } else { Retry::Later })
}
