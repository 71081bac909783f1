//! Replaces a replica's data with its master's snapshot, once that is known to be sound.
//!
//! From the link, a snapshot is loaded beside the data and then swapped in. From a file, it is read
//! twice: once to check it, and once, after the data has been dropped, to load it.

use std::cell::RefCell;
use std::time::Duration;
use std::{io, thread};

use tracing::{info, warn};

use super::link_reader::{LinkReader, OPTIONS, read_aside};
use crate::client::ClientId;
use crate::cluster::Sender;
use crate::engine::persistence::log_summary;
use crate::engine::replication::{Incoming, deletes_sync_files, stream_database};
use crate::engine::{Core, Engine, EventLoop};
use crate::keyspace::Freeing;
use crate::persistence::child::Purpose;
use crate::persistence::loading::{self, LoadTarget};
use crate::persistence::rdb::{Fault, LoadError, LoadOptions, Loaded};
use crate::replication::{Offer, Position, Rescue, Retry};
use crate::scripting::Policy;
use crate::sys::clock::Millis;
use crate::sys::durable::TempFile;

/// How often to look whether the child that rescues the data has ended.
const RESCUE_POLL: Duration = Duration::from_millis(2);

/// Why a snapshot was not taken, and when to try again.
type Failure = (String, Retry);

impl Engine {
    /// Loads the snapshot that has arrived, and goes on with the stream or gives the link up.
    pub(super) fn finish_full_sync(&mut self, reactor: &mut dyn EventLoop, offered_at: Millis) {
        // Outside a cluster, a master is only an address.
        let cluster = self.cluster.as_ref().filter(|_| self.scripting.holds_data(&self.core));
        match cluster.map_or(Sender::Master, |cluster| cluster.state.snapshot_sender(offered_at)) {
            Sender::Master => {}
            Sender::Unconfirmed => return,
            Sender::Stranger => {
                let cause = "Keeping this replica's data: another node has its master's address";
                self.replication.state.give_up(cause, Retry::Later, self.core.now());
                return self.settle_replication();
            }
        }
        let Some(Incoming { link, offer, file, .. }) = self.replication.incoming.take() else {
            return;
        };
        // A child that saves the old data would only keep its memory, and then overwrite the new.
        self.cancel_background_save();
        let loaded = match file {
            Some(file) => self.load_from_file(reactor, file, offer.rescue),
            None => self.load_from_link(reactor, link, offer),
        };
        let now = self.core.now();
        match loaded {
            Ok(db) => {
                info!("MASTER <-> REPLICA sync: Finished with success");
                self.replication.state.snapshot_loaded(
                    link,
                    Position { db, ..offer.position },
                    now,
                );
                for db in 0..self.core.keyspace.databases().len() {
                    self.announce_replacement(db, None);
                }
            }
            Err((cause, retry)) if self.replication.state.is_link(link) => {
                self.replication.state.give_up(&cause, retry, now);
            }
            Err((cause, _)) => warn!("{cause}"),
        }
        self.settle_replication();
        if !self.core.is_stopping {
            let (aof, mut saver) = self.aof_and_saver();
            aof.end_suspension(&mut saver);
        }
    }

    /// Returns the database that the stream has selected.
    fn load_from_link(
        &mut self,
        reactor: &mut dyn EventLoop,
        link: ClientId,
        offer: Offer,
    ) -> Result<usize, Failure> {
        info!("MASTER <-> REPLICA sync: Loading DB in memory");
        // An earlier state of the same history is worth serving; another history is not.
        let is_same_history = offer.position.id == self.replication.state.history.id();
        let target = if is_same_history { LoadTarget::Aside } else { LoadTarget::Data };
        let mut fresh = self.core.keyspace.successor();
        let loaded = self.while_loading(offer.size, target, |engine| {
            let lent = RefCell::new((engine, &mut *reactor as &mut dyn EventLoop));
            let mut input = LinkReader::new(&lent, link);
            let loaded = read_aside(&lent, &mut input, None, Some(&mut fresh))?;
            // What is left to read is the mark at its end.
            io::copy(&mut input, &mut io::sink())
                .map_err(|error| LoadError::new(Fault::Io(error), loaded.bytes))?;
            Ok(loaded)
        });
        let accepted = loaded
            .map_err(explain)
            .and_then(|loaded| Ok((self.accept_snapshot(reactor, &loaded, offer.rescue)?, loaded)));
        let (db, loaded) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                self.core.keyspace.abandon(fresh);
                return Err(error);
            }
        };
        info!("MASTER <-> REPLICA sync: Swapping active DB with loaded DB");
        self.drop_keys_for_sync();
        self.core.keyspace.adopt(fresh);
        self.replication.adopt_missed_writes(&loaded);
        // No file holds this data yet.
        self.core.keyspace.effects.dirty += loaded.keys + 1;
        self.persistence.note_loaded_keys(loaded.keys, 0);
        log_summary(&loaded);
        Ok(db)
    }

    /// Returns the database that the stream has selected.
    fn load_from_file(
        &mut self,
        reactor: &mut dyn EventLoop,
        file: TempFile,
        rescue: Rescue,
    ) -> Result<usize, Failure> {
        let open = || match loading::open(file.path()) {
            Ok((input, size)) => Ok((Some(size), input)),
            Err(error) => Err(explain(LoadError::new(Fault::Io(error.into()), 0))),
        };
        if self.scripting.holds_data(&self.core) {
            info!("MASTER <-> REPLICA sync: Checking the snapshot");
            let (size, mut input) = open()?;
            let checked = self.while_loading(size, LoadTarget::Aside, |engine| {
                read_aside(&RefCell::new((engine, &mut *reactor)), &mut input, size, None)
            });
            self.accept_snapshot(reactor, &checked.map_err(explain)?, rescue)?;
        }
        let (size, mut input) = open()?;
        let db = self.while_loading(size, LoadTarget::Data, |engine| {
            info!("MASTER <-> REPLICA sync: Flushing old data");
            engine.drop_keys_for_sync();
            engine.scripting.libraries.clear();
            info!("MASTER <-> REPLICA sync: Loading DB in memory");
            let loaded = engine.load_rdb(reactor, &mut input, LoadOptions { size, ..OPTIONS });
            let loaded = loaded.and_then(|loaded| {
                let db = selected_database(&engine.core, &loaded)?;
                engine.replication.adopt_missed_writes(&loaded);
                Ok(db)
            });
            loaded.inspect_err(|_| engine.discard_data(Freeing::Lazy)).map_err(explain)
        })?;
        if !deletes_sync_files(&self.core.config)
            && let Err(error) = file.commit(&self.core.config.persistence.dbfilename)
        {
            warn!("The master's snapshot is loaded, but not kept on disk: {error}");
            self.core.keyspace.effects.dirty += 1;
        }
        Ok(db)
    }

    /// The last steps that can fail: rescues the data if need be, and takes the snapshot's
    /// functions. Returns the database that the stream has selected.
    fn accept_snapshot(
        &mut self,
        reactor: &mut dyn EventLoop,
        loaded: &Loaded,
        rescue: Rescue,
    ) -> Result<usize, Failure> {
        let db = selected_database(&self.core, loaded).map_err(explain)?;
        let held = self.core.keyspace.key_count() + self.scripting.libraries.sources().count();
        let offered = loaded.keys + loaded.libraries.len() as u64;
        if rescue.is_needed(held as u64, offered) {
            self.rescue(reactor).map_err(|cause| (cause, Retry::Later))?;
        }
        let installed = self.scripting.install_libraries(&self.core.config, loaded, Policy::Flush);
        installed.map_err(explain)?;
        Ok(db)
    }

    /// Returns once the data is in a file of its own. A child writes it, and clients are served.
    fn rescue(&mut self, reactor: &mut dyn EventLoop) -> Result<(), String> {
        let state = (self.replication.state.history.position(), self.core.keyspace.effects.dirty);
        if self.replication.rescues.has_saved(state) {
            return Ok(());
        }
        self.kill_child();
        let Self { replication, core, persistence, scripting, .. } = self;
        let path = replication.start_rescue(core, persistence, scripting);
        self.while_loading(None, LoadTarget::Aside, |engine| {
            while engine.persistence.child_purpose() == Some(Purpose::Rescue) {
                thread::sleep(RESCUE_POLL);
                reactor.serve_others(engine);
                engine.poll_child();
            }
        });
        self.replication.rescues.finish(&self.core.config, &path, state)
    }

    /// Drops the keys, and all that stands for them: the history and the AOF.
    fn drop_keys_for_sync(&mut self) {
        self.drive_replication(|replication, _| replication.state.abandon_history());
        self.aof.suspend(&mut self.core, &mut self.persistence);
        self.flush_databases(None, Freeing::lazy_if(self.core.config.replication.lazy_flush));
    }
}

fn selected_database(core: &Core, loaded: &Loaded) -> Result<usize, LoadError> {
    let db = stream_database(loaded).unwrap_or(0);
    let count = core.keyspace.databases().len();
    if db >= count {
        return Err(LoadError::new(Fault::Database(db as u64, count), loaded.bytes));
    }
    Ok(db)
}

/// A failure to read may pass. A fault in the snapshot itself would come again, so it waits longer.
fn explain(error: LoadError) -> Failure {
    let cause = format!(
        "Failed trying to load the MASTER synchronization DB. Internal error in RDB reading: {error}"
    );
    (cause, if matches!(*error.fault, Fault::Io(_)) { Retry::Soon } else { Retry::Later })
}
