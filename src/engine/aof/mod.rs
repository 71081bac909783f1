//! Drives the append-only file: flushes it before replies leave, and switches it on and off.

mod commands;
mod loading;
mod replay;
mod report;
mod rewrite;

use std::thread;
use std::time::Instant;

use tracing::{info, warn};

pub use self::commands::{COMMANDS, debug_flush_sleep, debug_load_aof};
pub use self::replay::changes_data;
use super::Engine;
use crate::client::{Role, State};
use crate::command_spec::CommandError;
use crate::config::Config;
use crate::config::sections::persistence::Fsync;
use crate::persistence::aof::Mode;
use crate::sys::clock;

impl Engine {
    /// Whether writes are being logged.
    #[inline]
    pub(super) fn is_aof_open(&self) -> bool {
        self.aof.log.is_open()
    }

    /// The position that holds every write so far.
    #[inline]
    pub(super) fn aof_position(&self) -> u64 {
        self.aof.log.appended()
    }

    /// The position up to which writes would survive a power cut; none unless the AOF is on.
    pub(super) fn durable_aof_position(&self) -> Option<u64> {
        self.aof.durable_position()
    }

    #[inline]
    pub(super) fn feed_aof(&mut self, db: Option<usize>, command: &[u8]) {
        // A transaction may have switched the AOF off after its first writes were recorded.
        if self.is_aof_open() {
            self.aof.log.append(db, command, self.keyspace.now);
        }
    }

    /// Writes what this turn has appended. No reply may leave before it has run.
    #[inline]
    pub(super) fn flush_aof(&mut self) {
        if self.is_aof_open() {
            self.flush_open_aof();
        }
    }

    fn flush_open_aof(&mut self) {
        let settings = &self.config.persistence;
        let skips_fsync = settings.no_appendfsync_on_rewrite && self.child_purpose().is_some();
        let policy = if skips_fsync { Fsync::No } else { settings.appendfsync };
        let log = &mut self.aof.log;
        if !self.aof.flush_delay.is_zero() && log.buffered() > 0 {
            thread::sleep(self.aof.flush_delay);
        }
        let (was_sound, started) = (log.fault().is_none(), Instant::now());
        log.flush(policy, clock::now());
        if was_sound && log.fault().is_some() && settings.appendfsync == Fsync::Always {
            self.withhold_replies();
        }
        self.note_latency(
            if policy == Fsync::Always { "aof-fsync-always" } else { "aof-write" },
            started.elapsed(),
        );
    }

    /// Under `always` a reply promises that the write is on disk, and those that wait may be lies.
    /// A closed connection truthfully says that the outcome is unknown.
    #[cold]
    fn withhold_replies(&mut self) {
        let waiting = self.clients.iter().filter(|(_, client)| {
            client.role == Role::Normal && (!client.output.is_empty() || client.is(State::RUNNING))
        });
        let ids: Vec<_> = waiting.map(|(id, _)| id).collect();
        warn!(
            "Closing {} clients whose writes may not be on disk, as appendfsync is 'always'",
            ids.len()
        );
        ids.into_iter().for_each(|id| self.clients.close(id));
    }

    /// Why writes are refused, if the AOF cannot keep them.
    #[inline]
    pub(super) fn aof_error(&self) -> Option<CommandError> {
        let error = self.aof.log.fault()?;
        Some(CommandError::coded("MISCONF", format!("Errors writing to the AOF file: {error}")))
    }

    /// Acts on the AOF's directives that differ from `old`.
    pub(super) fn reconfigure_aof(&mut self, old: &Config) -> Result<(), String> {
        let (old_settings, settings) = (&old.persistence, &self.config.persistence);
        let is_switched = old_settings.appendonly != settings.appendonly;
        if old_settings.aof_timestamp_enabled != settings.aof_timestamp_enabled {
            self.aof.log.set_timestamps(settings.aof_timestamp_enabled);
        }
        if old_settings.aof_disable_auto_gc && !self.is_loading() {
            self.aof.remove_history(&self.config);
        }
        if is_switched || old.general.dir != self.config.general.dir {
            self.switch_aof().map_err(|cause| format!("Unable to turn on AOF: {cause}"))?;
        }
        Ok(())
    }

    /// Brings the AOF in line with `appendonly` and `dir`. During a load, that is left to cron.
    fn switch_aof(&mut self) -> Result<(), String> {
        if self.is_loading() {
            return Ok(());
        }
        if self.aof.mode() != Mode::Off && (!self.wants_aof() || self.aof.has_moved(&self.config)) {
            self.stop_aof();
        }
        if self.aof.mode() == Mode::Off && self.wants_aof() {
            // Nothing has logged the writes since a rewrite that began while the AOF was off.
            self.cancel_rewrite();
            self.aof.start(&self.config);
            if self.may_fork_now() {
                return self.rewrite_aof();
            }
            info!("AOF was enabled. An AOF background was scheduled to start when possible.");
        }
        Ok(())
    }

    fn wants_aof(&self) -> bool {
        self.config.persistence.appendonly && !self.aof.is_suspended
    }

    fn stop_aof(&mut self) {
        self.sync_aof();
        self.cancel_rewrite();
        self.aof.stop();
        self.refresh_consumers();
    }

    /// Puts all that has been appended on disk, whatever the policy.
    fn sync_aof(&mut self) {
        self.flush_aof();
        self.aof.log.write(clock::now());
        self.aof.log.sync_here();
    }

    /// Stops the AOF while the data is replaced by other means than commands, as in a full sync.
    /// Once it is no longer suspended, it starts afresh with a rewrite.
    pub(super) fn suspend_aof(&mut self, is_suspended: bool) {
        self.aof.is_suspended = is_suspended;
        if is_suspended {
            self.stop_aof();
        } else {
            self.aof_cron();
        }
    }

    /// Starts the rewrite that is due, if any. Each failure has been logged, and is tried again.
    pub(super) fn aof_cron(&mut self) {
        if self.wants_aof() == (self.aof.mode() == Mode::Off) {
            let _ = self.switch_aof();
        }
        let growth = self.aof.overgrowth(&self.config);
        let is_due = self.aof.is_scheduled || self.aof.log.needs_rebase() || growth.is_some();
        let is_possible = self.may_fork_now() && self.aof.log.write_fault().is_none();
        if is_due && is_possible && self.aof.attempts.allows_retry(self.keyspace.now) {
            if let Some(growth) = growth {
                info!("Starting automatic rewriting of AOF on {growth}% growth");
            }
            let _ = self.rewrite_aof();
        }
    }

    /// Readies the AOF for the end of the process, or says what exiting now would lose.
    pub(super) fn prepare_aof_to_exit(&mut self, is_forced: bool) -> Result<(), &'static str> {
        if self.aof.mode() == Mode::Starting && !is_forced {
            return Err("Writing initial AOF, can't exit.");
        }
        if self.aof.mode() == Mode::On {
            info!("Calling fsync() on the AOF file.");
            self.sync_aof();
            let were_acknowledged = self.config.persistence.appendfsync != Fsync::Always;
            if self.aof.log.fault().is_some() && were_acknowledged && !is_forced {
                return Err(
                    "The AOF lacks acknowledged writes, can't exit. SHUTDOWN FORCE gives them up.",
                );
            }
        }
        self.cancel_rewrite();
        Ok(())
    }
}
