//! A shutdown that has been asked for, or that waits for replicas.

mod commands;

use tracing::{info, warn};

pub(super) use self::commands::COMMANDS;
use super::Core;
use super::blocking::Blocking;
use super::pause::{Paused, Pauses, Reason};
use super::replication::Replication;
use crate::collections::deadlines::NEVER;
use crate::command_spec::{CommandError, Flags};
use crate::config::sections::general::ShutdownOptions;
use crate::sys::clock::Millis;

#[derive(Default)]
pub struct Shutdown {
    /// A signal has asked for this shutdown, which waits until no command is half done.
    requested: Option<ShutdownOptions>,
    /// This shutdown waits, until then at most, for replicas to catch up.
    waiting: Option<(ShutdownOptions, Millis)>,
}

#[derive(PartialEq, Eq)]
pub enum Urgency {
    Now,
    /// At the end of the turn, when no script has done half of its writes.
    AtRest,
}

fn shutdown_error(cause: &str) -> CommandError {
    CommandError::other(format!("Errors trying to SHUTDOWN. Check logs. Cause: {cause}"))
}

impl Shutdown {
    pub fn request_by_signal(&mut self, core: &Core, signal: i32) -> Urgency {
        let general = &core.config.general;
        let (name, mut options) = match signal {
            libc::SIGINT => ("SIGINT", general.shutdown_on_sigint),
            _ => ("SIGTERM", general.shutdown_on_sigterm),
        };
        let insists = signal == libc::SIGINT && (self.requested.is_some() || self.is_waiting());
        if insists {
            warn!("You insist... exiting now.");
            options = ShutdownOptions { save: Some(false), now: true, force: true };
        } else if core.is_loading() {
            warn!("Received shutdown signal during loading, scheduling shutdown.");
            if core.running.depth > 0 {
                // A command that was served during the load may have done half of its writes.
                options.save = Some(false);
            }
        } else {
            warn!("Received {name} scheduling shutdown...");
        }
        self.requested = Some(options);
        if insists || core.is_loading() { Urgency::Now } else { Urgency::AtRest }
    }

    /// The shutdown that a signal has asked for, or that need wait no longer.
    #[inline]
    pub fn take_due(&mut self, core: &Core, replication: &Replication) -> Option<ShutdownOptions> {
        self.requested.take().or_else(|| {
            let (options, until) = self.waiting?;
            let has_waited = until <= core.now() || replication.are_replicas_in_sync();
            has_waited.then_some(ShutdownOptions { now: true, ..options })
        })
    }

    pub fn is_waiting(&self) -> bool {
        self.waiting.is_some()
    }

    /// How much longer a shutdown may wait for replicas, if one does.
    pub fn time_left(&self, now: Millis) -> Option<Millis> {
        self.waiting.map(|(_, until)| (until - now).max(0))
    }

    pub fn await_replicas(
        &mut self,
        core: &mut Core,
        replication: &mut Replication,
        pauses: &mut Pauses,
        options: ShutdownOptions,
    ) {
        let timeout = Millis::from(core.config.general.shutdown_timeout) * 1000;
        let until = core.now() + self.time_left(core.now()).unwrap_or(timeout);
        if self.waiting.replace((options, until)).is_none() {
            info!("Waiting for replicas before shutting down.");
            if !pauses.is_active() {
                replication.state.ask_for_reports();
            }
            pauses.pause(core, Reason::Shutdown, Paused::Writes, NEVER);
        }
    }

    /// SHUTDOWN ABORT. Tells whether there was a shutdown to call off.
    fn abort(&mut self, core: &mut Core, pauses: &mut Pauses, blocking: &mut Blocking) -> bool {
        let was_pending = self.requested.take().is_some() || self.is_waiting();
        if was_pending {
            info!("Shutdown manually aborted.");
            self.call_off(core, pauses, blocking, "it was aborted");
        }
        was_pending
    }

    /// Goes on serving, and tells the clients that wait in SHUTDOWN why.
    pub fn call_off(
        &mut self,
        core: &mut Core,
        pauses: &mut Pauses,
        blocking: &mut Blocking,
        cause: &str,
    ) {
        self.waiting = None;
        pauses.resume(core, Reason::Shutdown);
        for id in core.select_clients(|id, _| blocking.waits_in(core, id, Flags::STOPS_SERVER)) {
            blocking.interrupt(core, id, &shutdown_error(cause));
        }
    }
}
