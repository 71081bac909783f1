//! The one place where a changed configuration takes effect.

use std::mem;

use tracing::{info, warn};

use super::core::environment;
use super::core::stats::Stats;
use super::{Engine, EventLoop};
use crate::command_spec::CommandError;
use crate::config::{self, Config, Defaults, Directive};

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
        reactor: &mut dyn EventLoop,
        new: Config,
        renewals: &[Renewal],
    ) -> Result<(), String> {
        let old = mem::replace(&mut self.core.config, new);
        let renewed = self.renew(reactor, &old, renewals);
        renewed.and_then(|()| self.apply_config(reactor, &old)).inspect_err(|_| {
            let refused = mem::replace(&mut self.core.config, old);
            if let Err(cause) = self.apply_config(reactor, &refused) {
                warn!("Failed restoring the configuration after a failed change: {cause}");
            }
        })
    }

    /// Does the renewals that no difference between `old` and the configuration is about to cause.
    fn renew(
        &mut self,
        reactor: &mut dyn EventLoop,
        old: &Config,
        renewals: &[Renewal],
    ) -> Result<(), String> {
        let new = &mut self.core.config;
        if renewals.contains(&Renewal::Directory) && old.general.dir == new.general.dir {
            environment::enter_directory(new)?;
        }
        if renewals.contains(&Renewal::Tls) && old.tls == new.tls {
            reactor.reload_tls(new)?;
        }
        if renewals.contains(&Renewal::Listeners) && old.network.bind == new.network.bind {
            reactor.bind_again(old)?;
        }
        Ok(())
    }

    /// Acts on what differs between `old` and the configuration. To undo a change that failed part of
    /// the way, it runs again with the two exchanged. Steps that can fail come first.
    fn apply_config(&mut self, reactor: &mut dyn EventLoop, old: &Config) -> Result<(), String> {
        environment::apply(old, &mut self.core.config)?;
        reactor.reconfigure(old, &self.core.config)?;
        self.memory.configure(&mut self.core)?;
        let (aof, mut saver) = self.aof_and_saver();
        aof.reconfigure(&mut saver, old)?;
        if old.security.requirepass != self.core.config.security.requirepass {
            self.acl.apply_requirepass(&mut self.core);
        }
        self.acl.apply_channel_default(&self.core.config);
        self.replication.follow_local_writes(&mut self.core);
        self.quorum.configure(&mut self.core, &self.replication);
        self.drive_cluster(|cluster, core| cluster.configure(&core.config));
        Ok(())
    }

    /// Writes the running configuration to its file.
    pub(super) fn rewrite_config(&self, defaults: Defaults) -> Result<(), CommandError> {
        let mut config = self.core.config.clone();
        // In a cluster, the master is in nodes.conf.
        if config.cluster.enabled {
            config.replication.replicaof = None;
        }
        let Some(file) = &config.source.file else {
            return Err(CommandError::Plain("The server is running without a config file"));
        };
        let users = self.acl.user_lines(&config);
        config::rewrite(file, &config, &[users], defaults).map_err(|cause| {
            warn!("CONFIG REWRITE failed: {cause}");
            CommandError::other(format!("Rewriting config file: {cause}"))
        })?;
        info!("CONFIG REWRITE executed with success.");
        Ok(())
    }

    /// Zeroes the counters behind INFO.
    pub(super) fn reset_stats(&mut self) {
        self.core.stats = Stats::new(self.core.table.len(), &self.core.config);
        self.core.keyspace.stats = Default::default();
        self.core.keyspace.lazy_free.reset_stats();
        if let Some(cluster) = &mut self.cluster {
            cluster.reset_stats();
        }
        self.aof.reset_stats();
        self.quorum.reset_stats();
        self.replication.state.stats = Default::default();
        self.persistence.reset_stats();
        self.scripting.cache.evicted = 0;
    }
}
