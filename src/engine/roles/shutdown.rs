//! The steps of stopping the server.

use tracing::{info, warn};

use crate::config::sections::general::ShutdownOptions;
use crate::engine::Engine;
use crate::engine::quorum::Proof;
use crate::engine::shutdown::Urgency;
use crate::sys::process::Interruption;
use crate::sys::service::{self, State};

impl Engine {
    pub fn signalled(&mut self, signal: i32) {
        if self.shutdown.request_by_signal(&self.core, signal) == Urgency::Now {
            self.shut_down_if_due();
        }
    }

    /// Carries out the shutdown that a signal has asked for, or that need wait no longer.
    pub(crate) fn shut_down_if_due(&mut self) {
        let Some(options) = self.shutdown.take_due(&self.core, &self.replication) else { return };
        self.persistence.interruption = Interruption::watch().ok();
        if let Err(cause) = self.shut_down(options) {
            warn!("Errors trying to shut down the server: {cause}");
        }
        self.persistence.interruption = None;
    }

    /// Stops the server, unless that would lose data that was to be kept. While replicas lag, it
    /// only begins to wait for them.
    pub(crate) fn shut_down(&mut self, mut options: ShutdownOptions) -> Result<(), String> {
        let core = &mut self.core;
        if !self.shutdown.is_waiting() {
            warn!("User requested shutdown...");
        }
        if core.is_replacing_data() || core.is_sentinel() {
            // Part of the data, or none, must not replace all of it.
            options.save = Some(false);
        }
        let may_wait = !options.now
            && core.config.general.shutdown_timeout > 0
            && !core.is_loading()
            && core.running.depth <= 1;
        if may_wait && !self.replication.are_replicas_in_sync() {
            self.shutdown.await_replicas(core, &mut self.replication, &mut self.pauses, options);
            return Ok(());
        }
        self.replication.log_replicas_at_exit(core.now());
        service::notify_systemd(State::Stopping);
        if let Err(cause) = self.prepare_to_exit(options) {
            service::notify_systemd(State::Ready);
            self.shutdown.call_off(&mut self.core, &mut self.pauses, &mut self.blocking, &cause);
            return Err(cause);
        }
        // This removes the file of a snapshot that will never be loaded.
        self.replication.incoming = None;
        self.core.is_stopping = true;
        Ok(())
    }

    fn prepare_to_exit(&mut self, options: ShutdownOptions) -> Result<(), String> {
        self.aof.prepare_to_exit(&mut self.core, &mut self.persistence, options)?;
        if self.persistence.is_saving() {
            warn!("There is a child saving an .rdb. Killing it!");
        }
        self.kill_child();
        let mut proof = Proof::of_aof(&self.aof);
        if options.save.unwrap_or(!self.core.config.persistence.save.is_empty()) {
            info!("Saving the final RDB snapshot before exiting.");
            match self.save() {
                Ok(()) if !self.core.config.persistence.appendonly => {
                    proof = Some(Proof::Snapshot { offset: self.replication.offset() });
                }
                Ok(()) => {}
                Err(_) if self.persistence.is_save_interrupted() => {
                    warn!("You insist... exiting now.");
                }
                Err(_) if options.force => warn!("Error trying to save the DB. Exit anyway."),
                Err(cause) => {
                    warn!("Error trying to save the DB, can't exit.");
                    return Err(cause);
                }
            }
        }
        self.quorum.note_exit(&self.core, &self.replication, proof);
        Ok(())
    }
}
