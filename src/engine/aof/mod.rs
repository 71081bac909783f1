//! Drives the append-only file: flushes it before replies leave, and switches it on and off.

mod commands;
mod report;
mod rewrite;

use std::thread;
use std::time::Instant;

use tracing::{info, warn};

pub(super) use self::commands::{COMMANDS, debug_flush_sleep, debug_load_aof};
use self::rewrite::may_fork_now;
pub use self::rewrite::write_first_base;
use super::Core;
use super::persistence::{Persistence, Saver};
use crate::client::{Role, State};
use crate::command_spec::CommandError;
use crate::config::Config;
use crate::config::sections::general::ShutdownOptions;
use crate::config::sections::persistence::Fsync;
use crate::persistence::aof::{AofState, Error, Folder, Mode};
use crate::sys::clock::{self, Millis};

#[derive(Default)]
pub struct Aof {
    state: AofState,
}

impl Aof {
    /// Whether writes are being logged.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.state.log.is_open()
    }

    /// The position that holds every write so far.
    #[inline]
    pub fn position(&self) -> u64 {
        self.state.log.appended()
    }

    /// The position up to which writes would survive a power cut; none unless the AOF is on.
    pub fn durable_position(&self) -> Option<u64> {
        self.state.durable_position()
    }

    /// The number of its base and its size, while it is on and has had no fault.
    pub fn extent(&self) -> Option<(u64, u64)> {
        let is_sound = self.state.mode() == Mode::On && self.state.log.fault().is_none();
        is_sound.then(|| (self.state.last_base(), self.state.size()))
    }

    /// The bytes that wait to be written.
    #[inline]
    pub fn buffered(&self) -> usize {
        self.state.log.buffered()
    }

    /// Adds one command in RESP, which must run in `db` if it has one.
    #[inline]
    pub fn feed(&mut self, db: Option<usize>, command: &[u8], now: Millis) {
        // A transaction may have switched the AOF off after its first writes were recorded.
        if self.is_open() {
            self.state.log.append(db, command, now);
        }
    }

    /// Writes what this turn has appended. No reply may leave before it has run.
    #[inline]
    pub fn flush(&mut self, core: &mut Core, persistence: &Persistence) {
        if self.is_open() {
            self.flush_open(core, persistence);
        }
    }

    fn flush_open(&mut self, core: &mut Core, persistence: &Persistence) {
        let settings = &core.config.persistence;
        let skips_fsync = settings.no_appendfsync_on_rewrite && persistence.child().is_some();
        let policy = if skips_fsync { Fsync::No } else { settings.appendfsync };
        let log = &mut self.state.log;
        if !self.state.flush_delay.is_zero() && log.buffered() > 0 {
            thread::sleep(self.state.flush_delay);
        }
        let was_sound = log.fault().is_none();
        let started = Instant::now();
        log.flush(policy, clock::now());
        if was_sound && log.fault().is_some() && settings.appendfsync == Fsync::Always {
            withhold_replies(core);
        }
        let event = if policy == Fsync::Always { "aof-fsync-always" } else { "aof-write" };
        core.note_latency(event, started.elapsed());
    }

    /// Why writes are refused, if the AOF cannot keep them.
    #[inline]
    pub fn error(&self) -> Option<CommandError> {
        let error = self.state.log.fault()?;
        Some(CommandError::coded("MISCONF", format!("Errors writing to the AOF file: {error}")))
    }

    /// Goes on logging in a folder that has just been loaded.
    pub fn resume(&mut self, folder: Folder, config: &Config) -> Result<(), Error> {
        self.state.resume(folder, config)
    }

    /// Makes the files hold all of the data, so that they can be loaded in its place.
    pub fn prepare_to_reload(
        &mut self,
        core: &mut Core,
        persistence: &mut Persistence,
    ) -> Result<(), String> {
        self.flush(core, persistence);
        if let Some(error) = self.state.log.write_fault() {
            return Err(error.to_string());
        }
        self.cancel_rewrite(core, persistence);
        Ok(())
    }

    pub fn resume_after_reload(&mut self, folder: Folder, config: &Config) -> Result<(), Error> {
        if self.state.mode() == Mode::On {
            self.state.log.sync_here();
            self.resume(folder, config)?;
        }
        Ok(())
    }

    /// Acts on the AOF's directives that differ from `old`.
    pub fn reconfigure(&mut self, saver: &mut Saver<'_>, old: &Config) -> Result<(), String> {
        let new = &saver.core.config;
        if old.persistence.aof_timestamp_enabled != new.persistence.aof_timestamp_enabled {
            self.state.log.set_timestamps(new.persistence.aof_timestamp_enabled);
        }
        if old.persistence.aof_disable_auto_gc && !saver.core.is_loading() {
            self.state.remove_history(new);
        }
        let is_switched = old.persistence.appendonly != new.persistence.appendonly;
        if is_switched || old.general.dir != new.general.dir {
            self.switch(saver).map_err(|cause| format!("Unable to turn on AOF: {cause}"))?;
        }
        Ok(())
    }

    /// Brings the AOF in line with `appendonly` and `dir`. During a load, that is left to cron.
    fn switch(&mut self, saver: &mut Saver<'_>) -> Result<(), String> {
        if saver.core.is_loading() {
            return Ok(());
        }
        let is_wanted = self.is_wanted(&saver.core.config);
        if self.state.mode() != Mode::Off
            && (!is_wanted || self.state.has_moved(&saver.core.config))
        {
            self.stop(saver.core, saver.persistence);
        }
        if self.state.mode() == Mode::Off && is_wanted {
            // Nothing has logged the writes since a rewrite that began while the AOF was off.
            self.cancel_rewrite(saver.core, saver.persistence);
            self.state.start(&saver.core.config);
            if may_fork_now(saver) {
                return self.rewrite(saver);
            }
            info!("AOF was enabled. An AOF background was scheduled to start when possible.");
        }
        Ok(())
    }

    fn is_wanted(&self, config: &Config) -> bool {
        config.persistence.appendonly && !self.state.is_suspended
    }

    fn stop(&mut self, core: &mut Core, persistence: &mut Persistence) {
        self.sync(core, persistence);
        self.cancel_rewrite(core, persistence);
        self.state.stop();
    }

    /// Puts all that has been appended on disk, whatever the policy.
    fn sync(&mut self, core: &mut Core, persistence: &Persistence) {
        self.flush(core, persistence);
        self.state.log.write(clock::now());
        self.state.log.sync_here();
    }

    /// Stops the AOF while the data is replaced by other means than commands, as in a full sync.
    pub fn suspend(&mut self, core: &mut Core, persistence: &mut Persistence) {
        self.state.is_suspended = true;
        self.stop(core, persistence);
    }

    /// The AOF starts afresh, with a rewrite.
    pub fn end_suspension(&mut self, saver: &mut Saver<'_>) {
        self.state.is_suspended = false;
        self.cron(saver);
    }

    /// Starts the rewrite that is due, if any. Each failure has been logged, and is tried again.
    pub fn cron(&mut self, saver: &mut Saver<'_>) {
        if self.is_wanted(&saver.core.config) == (self.state.mode() == Mode::Off) {
            let _ = self.switch(saver);
        }
        let growth = self.state.overgrowth(&saver.core.config);
        let is_due = self.state.is_scheduled || self.state.log.needs_rebase() || growth.is_some();
        let is_possible = may_fork_now(saver) && self.state.log.write_fault().is_none();
        if is_due && is_possible && self.state.attempts.allows_retry(saver.core.now()) {
            if let Some(growth) = growth {
                info!("Starting automatic rewriting of AOF on {growth}% growth");
            }
            let _ = self.rewrite(saver);
        }
    }

    /// Readies the AOF for the end of the process, or says what exiting now would lose.
    pub fn prepare_to_exit(
        &mut self,
        core: &mut Core,
        persistence: &mut Persistence,
        options: ShutdownOptions,
    ) -> Result<(), &'static str> {
        if self.state.mode() == Mode::Starting && !options.force {
            return Err("Writing initial AOF, can't exit.");
        }
        if self.state.mode() == Mode::On {
            info!("Calling fsync() on the AOF file.");
            self.sync(core, persistence);
            let were_acknowledged = core.config.persistence.appendfsync != Fsync::Always;
            if self.state.log.fault().is_some() && were_acknowledged && !options.force {
                return Err(
                    "The AOF lacks acknowledged writes, can't exit. SHUTDOWN FORCE gives them up.",
                );
            }
        }
        self.cancel_rewrite(core, persistence);
        Ok(())
    }
}

/// Under `always` a reply promises that the write is on disk, and those that wait may be lies.
/// A closed connection truthfully says that the outcome is unknown.
#[cold]
fn withhold_replies(core: &mut Core) {
    let waiting = core.select_clients(|_, client| {
        client.role == Role::Normal && (client.output.has_unreleased() || client.is(State::RUNNING))
    });
    warn!(
        "Closing {} clients whose writes may not be on disk, as appendfsync is 'always'",
        waiting.len()
    );
    for id in waiting {
        core.clients.close(id);
    }
}
