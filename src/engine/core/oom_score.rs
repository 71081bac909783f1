//! Tells the kernel how readily to kill the server and its children.

use std::io;

use crate::config::Config;
use crate::config::sections::memory::OomScore as Adjustment;
use crate::sys::limits;

/// An index into `oom-score-adj-values`.
#[derive(Clone, Copy)]
pub enum ProcessKind {
    Master,
    Replica,
    Child,
}

#[derive(Default)]
pub struct OomScore {
    /// The score that the process came with, once it has been changed.
    inherited: Option<i32>,
}

impl OomScore {
    /// Follows the directives and the role.
    pub fn adjust(&mut self, config: &Config) -> Result<(), String> {
        let failed = |error| format!("Failed to set current oom_score_adj: {error}");
        if config.memory.oom_score_adj == Adjustment::No {
            return self.inherited.take().map_or(Ok(()), limits::set_oom_score).map_err(failed);
        }
        if self.inherited.is_none() {
            self.inherited = Some(limits::oom_score().map_err(failed)?);
        }
        let is_replica = config.replication.replicaof.is_some();
        let kind = if is_replica { ProcessKind::Replica } else { ProcessKind::Master };
        self.set(config, kind).map_err(failed)
    }

    pub fn set(&self, config: &Config, kind: ProcessKind) -> io::Result<()> {
        let Some(inherited) = self.inherited else { return Ok(()) };
        let base = if config.memory.oom_score_adj == Adjustment::Absolute { 0 } else { inherited };
        limits::set_oom_score(base + config.memory.oom_score_adj_values[kind as usize])
    }
}
