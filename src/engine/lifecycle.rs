//! Starting and stopping.

use tracing::{info, warn};

use super::{Engine, Host};
use crate::config::sections::general::ShutdownOptions;
use crate::sys::process::{self, Interruption};

#[derive(Default)]
pub struct Lifecycle {
    is_stopping: bool,
    /// A signal has asked for this shutdown, which waits until no command is half done.
    requested: Option<ShutdownOptions>,
    /// While that shutdown is saving, a SIGINT ends the save.
    interruption: Option<Interruption>,
}

impl Engine {
    /// Does what must happen before the first command; the listeners are open by now.
    pub fn start(&mut self, host: &mut dyn Host) -> Result<(), String> {
        process::prepare_signals();
        self.set_up_access()?;
        self.configure_memory()?;
        info!("Server initialized");
        match self.load_at_start(host) {
            Err(_) if self.is_stopping() => Ok(()),
            loaded => loaded,
        }
    }

    fn load_at_start(&mut self, host: &mut dyn Host) -> Result<(), String> {
        if self.config.persistence.appendonly {
            return self.start_from_aof(host);
        }
        self.load_snapshot(host).map(drop)
    }

    /// Whether the reactor should send what it can and exit.
    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.lifecycle.is_stopping
    }

    pub fn signalled(&mut self, signal: i32) {
        let general = &self.config.general;
        let (name, mut options) = match signal {
            libc::SIGINT => ("SIGINT", general.shutdown_on_sigint),
            _ => ("SIGTERM", general.shutdown_on_sigterm),
        };
        let insists = signal == libc::SIGINT && self.lifecycle.requested.is_some();
        if insists {
            warn!("You insist... exiting now.");
            options = ShutdownOptions { save: Some(false), now: true, force: true };
        } else if self.is_loading() {
            warn!("Received shutdown signal during loading, scheduling shutdown.");
        } else {
            warn!("Received {name} scheduling shutdown...");
        }
        self.lifecycle.requested = Some(options);
        // Otherwise it waits for the end of the turn, when no script has done half of its writes.
        if self.is_loading() || insists {
            self.tend_shutdown();
        }
    }

    /// Carries out the shutdown that a signal has asked for, if any.
    pub(super) fn tend_shutdown(&mut self) {
        let Some(options) = self.lifecycle.requested.take() else { return };
        self.lifecycle.interruption = Interruption::watch().ok();
        if let Err(cause) = self.shut_down(options) {
            warn!("Errors trying to shut down the server: {cause}");
        }
        self.lifecycle.interruption = None;
    }

    /// Whether the user has interrupted a shutdown, to have the server exit without saving.
    #[inline]
    pub(super) fn is_hurried(&self) -> bool {
        self.lifecycle.interruption.as_ref().is_some_and(Interruption::has_come)
    }

    /// Calls off a shutdown that is waiting, and tells whether there was one.
    pub(super) fn abort_shutdown(&mut self) -> bool {
        self.lifecycle.requested.take().inspect(|_| info!("Shutdown manually aborted.")).is_some()
    }

    /// Stops the server, unless that would lose data that was to be kept.
    pub(super) fn shut_down(&mut self, mut options: ShutdownOptions) -> Result<(), String> {
        warn!("User requested shutdown...");
        if self.is_loading() {
            // Part of the data must not replace all of it.
            options.save = Some(false);
        }
        // Unless `options.now`, this is the point at which to wait for replicas that lag.
        self.prepare_to_exit(options)?;
        self.lifecycle.is_stopping = true;
        Ok(())
    }

    fn prepare_to_exit(&mut self, options: ShutdownOptions) -> Result<(), String> {
        self.prepare_aof_to_exit(options.force)?;
        if self.is_saving() {
            warn!("There is a child saving an .rdb. Killing it!");
        }
        self.kill_child();
        if options.save.unwrap_or(!self.config.persistence.save.is_empty()) {
            info!("Saving the final RDB snapshot before exiting.");
            match self.save() {
                Ok(()) => {}
                Err(_) if self.is_hurried() => warn!("You insist... exiting now."),
                Err(_) if options.force => warn!("Error trying to save the DB. Exit anyway."),
                Err(cause) => {
                    warn!("Error trying to save the DB, can't exit.");
                    return Err(cause);
                }
            }
        }
        Ok(())
    }
}
