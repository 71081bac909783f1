//! The one place where a changed configuration takes effect.

use std::mem;

use tracing::{info, warn};

use super::stats::Stats;
use super::{Engine, EventLoop, environment};
use crate::command_spec::CommandError;
use crate::config::sections::memory::Amount;
use crate::config::{self, Config, Directive, OwnedLines};

/// What is done again when a directive is set to the value that it has. Such a value names something
/// outside the server, which may have been replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Renewal {
    Directory,
    Listeners,
    Tls,
}

impl Renewal {
    pub(super) fn of(directive: &Directive) -> Option<Self> {
        match directive.name {
            "dir" => Some(Self::Directory),
            "bind" => Some(Self::Listeners),
            "tls-cert-file"
            | "tls-key-file"
            | "tls-client-cert-file"
            | "tls-client-key-file"
            | "tls-ca-cert-file"
            | "tls-ca-cert-dir"
            | "tls-dh-params-file" => Some(Self::Tls),
            _ => None,
        }
    }
}

impl Engine {
    /// Switches to `new`, or keeps the current configuration and says why.
    pub(super) fn reconfigure(
        &mut self,
        host: &mut dyn EventLoop,
        new: Config,
        renewals: &[Renewal],
    ) -> Result<(), String> {
        let old = mem::replace(&mut self.config, new);
        let renewed = self.renew(host, &old, renewals);
        renewed.and_then(|()| self.apply_config(host, &old)).inspect_err(|_| {
            let refused = mem::replace(&mut self.config, old);
            if let Err(cause) = self.apply_config(host, &refused) {
                warn!("Failed restoring the configuration after a failed change: {cause}");
            }
        })
    }

    /// Does the renewals that no difference between `old` and `self.config` is about to cause.
    fn renew(
        &mut self,
        host: &mut dyn EventLoop,
        old: &Config,
        renewals: &[Renewal],
    ) -> Result<(), String> {
        let new = &mut self.config;
        if renewals.contains(&Renewal::Directory) && old.general.dir == new.general.dir {
            environment::enter_directory(new)?;
        }
        if renewals.contains(&Renewal::Tls) && old.tls == new.tls {
            host.reload_tls(new)?;
        }
        if renewals.contains(&Renewal::Listeners) && old.network.bind == new.network.bind {
            host.bind_again(old)?;
        }
        Ok(())
    }

    /// Acts on what differs between `old` and `self.config`. To undo a change that failed part of
    /// the way, it runs again with the two exchanged. Steps that can fail come first.
    fn apply_config(&mut self, host: &mut dyn EventLoop, old: &Config) -> Result<(), String> {
        environment::apply(old, &mut self.config)?;
        host.reconfigure(old, &self.config)?;
        self.configure_memory()?;
        self.reconfigure_aof(old)?;
        if old.security.requirepass != self.config.security.requirepass {
            self.apply_requirepass();
        }
        self.apply_channel_default();
        self.reconfigure_cluster();
        self.refresh_consumers();
        Ok(())
    }

    /// A directive's value, as CONFIG GET shows it. Clients read `maxmemory` as a number, so a
    /// percentage is given in bytes; the configuration, and so its file, keeps the percentage.
    pub(super) fn shown_value(&self, directive: &Directive) -> Vec<u8> {
        match (directive.name, self.config.memory.maxmemory) {
            ("maxmemory", Amount::Percent(_)) => self.memory_limit().to_string().into(),
            _ => (directive.get)(&self.config),
        }
    }

    /// Writes the running configuration to its file; with `everything`, the defaults too.
    pub(super) fn rewrite_config(&self, everything: bool) -> Result<(), CommandError> {
        let file = self.config.source.file.as_ref();
        let file =
            file.ok_or(CommandError::Plain("The server is running without a config file"))?;
        let mut config = self.config.clone();
        // In a cluster, the master is in nodes.conf.
        config.replication.replicaof.take_if(|_| config.cluster.enabled);
        config::rewrite(file, &config, &self.owned_config_lines(), everything).map_err(
            |cause| {
                warn!("CONFIG REWRITE failed: {cause}");
                CommandError::other(format!("Rewriting config file: {cause}"))
            },
        )?;
        info!("CONFIG REWRITE executed with success.");
        Ok(())
    }

    /// The lines that subsystems write for themselves. Other such lines stay as they are.
    fn owned_config_lines(&self) -> Vec<OwnedLines> {
        vec![self.user_lines()]
    }

    /// Zeroes the counters behind INFO.
    pub(super) fn reset_stats(&mut self) {
        self.stats = Stats::new(self.table.len());
        self.keyspace.stats = Default::default();
        self.reset_cluster_stats();
        self.reset_aof_stats();
        self.reset_replication_stats();
        self.reset_persistence_stats();
        self.reset_script_stats();
        self.keyspace.lazy_free.reset_stats();
    }
}
