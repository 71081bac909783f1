//! Starting and stopping.

mod commands;

use tracing::{info, warn};

pub use self::commands::COMMANDS;
use super::pause::{Paused, Reason};
use super::{Engine, EventLoop, environment};
use crate::collections::deadlines::NEVER;
use crate::command_spec::CommandError;
use crate::config::sections::general::ShutdownOptions;
use crate::sys::clock::Millis;
use crate::sys::process::{self, Interruption};
use crate::sys::service::{self, State};
use crate::text::random;

#[derive(Default)]
pub struct Lifecycle {
    run_id: String,
    is_stopping: bool,
    /// A signal has asked for this shutdown, which waits until no command is half done.
    requested: Option<ShutdownOptions>,
    /// This shutdown waits, until then at most, for replicas to catch up.
    waiting: Option<(ShutdownOptions, Millis)>,
    /// While that shutdown is saving, a SIGINT ends the save.
    interruption: Option<Interruption>,
}

impl Lifecycle {
    pub fn new() -> Self {
        Self { run_id: random::hex(40), ..Self::default() }
    }
}

fn shutdown_error(cause: &str) -> CommandError {
    CommandError::other(format!("Errors trying to SHUTDOWN. Check logs. Cause: {cause}"))
}

impl Engine {
    /// Does what must happen before the first command; the listeners are open by now.
    pub fn start(&mut self, host: &mut dyn EventLoop) -> Result<(), String> {
        process::prepare_signals();
        environment::start(&self.config);
        self.set_up_access()?;
        self.configure_memory()?;
        self.open_cluster()?;
        info!("Server initialized");
        if self.is_sentinel() {
            return self.start_sentinel();
        }
        self.take_configured_role();
        match self.load_at_start(host) {
            Err(_) if self.is_stopping() => Ok(()),
            loaded => loaded.map(|()| self.reconcile_cluster()),
        }
    }

    fn load_at_start(&mut self, host: &mut dyn EventLoop) -> Result<(), String> {
        if self.config.persistence.appendonly {
            return self.start_from_aof(host);
        }
        self.start_from_snapshot(host)
    }

    /// Tells this run of the server from any other.
    pub(super) fn run_id(&self) -> &str {
        &self.lifecycle.run_id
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
        let insists = signal == libc::SIGINT
            && (self.lifecycle.requested.is_some() || self.is_awaiting_replicas());
        if insists {
            warn!("You insist... exiting now.");
            options = ShutdownOptions { save: Some(false), now: true, force: true };
        } else if self.is_loading() {
            warn!("Received shutdown signal during loading, scheduling shutdown.");
            if self.running.depth > 0 {
                // A command that was served during the load may have done half of its writes.
                options.save = Some(false);
            }
        } else {
            warn!("Received {name} scheduling shutdown...");
        }
        self.lifecycle.requested = Some(options);
        // Otherwise it waits for the end of the turn, when no script has done half of its writes.
        if self.is_loading() || insists {
            self.shutdown_cron();
        }
    }

    /// Carries out the shutdown that a signal has asked for, or that need wait no longer.
    pub(super) fn shutdown_cron(&mut self) {
        let has_waited =
            |&(_, until): &(_, Millis)| until <= self.keyspace.now || self.are_replicas_in_sync();
        let waited = self.lifecycle.waiting.filter(has_waited);
        let waited = waited.map(|(options, _)| ShutdownOptions { now: true, ..options });
        let Some(options) = self.lifecycle.requested.take().or(waited) else { return };
        self.lifecycle.interruption = Interruption::watch().ok();
        if let Err(cause) = self.shut_down(options) {
            warn!("Errors trying to shut down the server: {cause}");
        }
        self.lifecycle.interruption = None;
    }

    /// Whether the user has interrupted a shutdown, to have the server exit without saving.
    #[inline]
    pub(super) fn is_save_interrupted(&self) -> bool {
        self.lifecycle.interruption.as_ref().is_some_and(Interruption::has_come)
    }

    /// Calls off a shutdown that is waiting, and tells whether there was one.
    fn abort_shutdown(&mut self) -> bool {
        let was_pending = self.lifecycle.requested.take().is_some() || self.is_awaiting_replicas();
        if was_pending {
            info!("Shutdown manually aborted.");
            self.stop_awaiting_replicas("it was aborted");
        }
        was_pending
    }

    pub(super) fn is_awaiting_replicas(&self) -> bool {
        self.lifecycle.waiting.is_some()
    }

    /// How much longer a shutdown may wait for replicas, if one does.
    pub(super) fn time_until_shutdown(&self) -> Option<Millis> {
        self.lifecycle.waiting.map(|(_, until)| (until - self.keyspace.now).max(0))
    }

    fn await_replicas(&mut self, options: ShutdownOptions) {
        let timeout = Millis::from(self.config.general.shutdown_timeout) * 1000;
        let until = self.keyspace.now + self.time_until_shutdown().unwrap_or(timeout);
        if self.lifecycle.waiting.replace((options, until)).is_none() {
            info!("Waiting for replicas before shutting down.");
            if !self.is_paused() {
                self.ask_replicas_for_reports();
            }
            self.pause(Reason::Shutdown, Paused::Writes, NEVER);
        }
    }

    /// Goes on serving, and tells the clients that wait in SHUTDOWN why.
    fn stop_awaiting_replicas(&mut self, cause: &str) {
        self.lifecycle.waiting = None;
        self.resume(Reason::Shutdown);
        let waiting =
            self.waiters().filter(|(_, it)| self.table[it.command].spec.name == "shutdown");
        for id in waiting.map(|(id, _)| id).collect::<Vec<_>>() {
            self.interrupt(id, &shutdown_error(cause));
        }
    }

    /// Stops the server, unless that would lose data that was to be kept. While replicas lag, it
    /// only begins to wait for them.
    fn shut_down(&mut self, mut options: ShutdownOptions) -> Result<(), String> {
        if !self.is_awaiting_replicas() {
            warn!("User requested shutdown...");
        }
        if self.is_replacing_data() || self.is_sentinel() {
            // Part of the data, or none, must not replace all of it.
            options.save = Some(false);
        }
        let may_wait = !options.now
            && self.config.general.shutdown_timeout > 0
            && !self.is_loading()
            && self.running.depth <= 1;
        if may_wait && !self.are_replicas_in_sync() {
            self.await_replicas(options);
            return Ok(());
        }
        self.log_replicas_at_exit();
        service::notify_systemd(State::Stopping);
        self.prepare_to_exit(options).inspect_err(|cause| {
            service::notify_systemd(State::Ready);
            self.stop_awaiting_replicas(cause);
        })?;
        self.discard_incoming_snapshot();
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
                Err(_) if self.is_save_interrupted() => warn!("You insist... exiting now."),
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
