//! The one place where a changed configuration takes effect.

use std::{env, mem};

use tracing::warn;

use super::stats::Stats;
use super::{Engine, Host};
use crate::config::Config;

impl Engine {
    /// Switches to `new`, or keeps the current configuration and says why.
    pub(super) fn reconfigure(&mut self, host: &mut dyn Host, new: Config) -> Result<(), String> {
        let old = mem::replace(&mut self.config, new);
        self.apply_config(host, &old).inspect_err(|_| {
            let refused = mem::replace(&mut self.config, old);
            if let Err(cause) = self.apply_config(host, &refused) {
                warn!("Failed restoring the configuration after a failed change: {cause}");
            }
        })
    }

    /// Acts on what differs between `old` and `self.config`. To undo a change that failed part of
    /// the way, it runs again with the two exchanged. Steps that can fail come first.
    fn apply_config(&mut self, host: &mut dyn Host, old: &Config) -> Result<(), String> {
        if old.general.dir != self.config.general.dir {
            self.config.general.dir = enter(&self.config.general.dir)?;
        }
        host.reconfigure(old, &self.config)?;
        self.refresh_consumers();
        Ok(())
    }

    /// Zeroes the counters behind INFO.
    pub(super) fn reset_stats(&mut self) {
        self.stats = Stats::new(self.table.len());
        self.keyspace.stats = Default::default();
    }
}

/// Changes the working directory, and returns its absolute path.
fn enter(dir: &str) -> Result<String, String> {
    let entered = env::set_current_dir(dir).and_then(|()| env::current_dir());
    entered.map(|path| path.to_string_lossy().into_owned()).map_err(|error| error.to_string())
}
