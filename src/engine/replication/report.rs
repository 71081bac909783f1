//! Replication's part of INFO, CLIENT LIST and the account of memory.

use super::Replication;
use crate::client::ClientId;
use crate::engine::core::{Core, InfoText};
use crate::engine::scripting::Scripting;
use crate::replication::{Failover, LocalDeadlines, MasterLink};

impl Replication {
    pub fn report(&self, core: &Core, scripting: &Scripting, info: &mut InfoText) {
        let replication = &self.state;
        let now = core.now();
        info.field("role", if self.is_replica() { "slave" } else { "master" });
        if let Some(master_link) = replication.master_link() {
            self.report_link(core, master_link, info);
            self.report_standing(core, scripting, info);
        }
        info.field("connected_slaves", replication.replicas.len());
        if let Some(good) = self.good_replicas(core) {
            info.field("min_slaves_good_slaves", good);
        }
        for (index, (_, replica)) in replication.replicas.iter().enumerate() {
            let ip = &replica.ip;
            let port = replica.port;
            let state = replica.state();
            let offset = replica.acked;
            let lag = replica.lag(now);
            info.field(
                format_args!("slave{index}"),
                format_args!("ip={ip},port={port},state={state},offset={offset},lag={lag}"),
            );
        }
        let failover = match replication.failover() {
            None => "no-failover",
            Some(Failover::Waiting(_)) => "waiting-for-sync",
            Some(Failover::InProgress) => "failover-in-progress",
        };
        let history = &replication.history;
        let backlog = replication.history.backlog();
        info.field("master_failover_state", failover);
        info.field("master_replid", format_args!("{}", history.id()));
        info.field("master_replid2", format_args!("{}", history.previous().0));
        info.field("master_repl_offset", history.offset());
        info.field("second_repl_offset", history.previous().1);
        info.flag("repl_backlog_active", history.is_recording());
        info.field("repl_backlog_size", core.config.replication.backlog_size);
        info.field(
            "repl_backlog_first_byte_offset",
            if history.is_recording() { backlog.start() + 1 } else { 0 },
        );
        info.field("repl_backlog_histlen", backlog.len());
    }

    fn report_link(&self, core: &Core, master_link: &MasterLink, info: &mut InfoText) {
        let status = master_link.status();
        let seconds_since = |time: i64| (core.now() - time).max(0) / 1000;
        let link = master_link.link.and_then(|link| core.clients.get(link));
        let unapplied = link
            .filter(|_| status.is_up)
            .map_or(0, |link| link.input.pending().len() + master_link.unfinished_len());
        info.field("master_host", status.host);
        info.field("master_port", status.port);
        info.field("master_link_status", if status.is_up { "up" } else { "down" });
        let silence = seconds_since(link.map_or(status.last_heard, |link| link.last_active));
        info.field("master_last_io_seconds_ago", if status.is_up { silence } else { -1 });
        info.flag("master_sync_in_progress", master_link.is_syncing());
        info.field("slave_read_repl_offset", self.offset() + unapplied as i64);
        info.field("slave_repl_offset", self.offset());
        if master_link.is_syncing() {
            report_transfer(master_link, info);
            info.field("master_sync_last_io_seconds_ago", silence);
        }
        if !status.is_up {
            info.field(
                "master_link_down_since_seconds",
                status.down_since.map_or(-1, seconds_since),
            );
            info.flag("master_sync_refused", master_link.is_refusing() || master_link.is_doubting);
        }
        if let Some(problem) = &master_link.problem {
            info.field("master_link_last_error", problem);
        }
        if let Some((failure, _)) = &self.last_failure {
            info.field("master_last_failed_command", failure);
        }
    }

    fn report_standing(&self, core: &Core, scripting: &Scripting, info: &mut InfoText) {
        let settings = &core.config.replication;
        let standing = self.standing(core, scripting);
        info.field("slave_data", standing.name());
        info.field("slave_missed_writes", self.state.missed_writes());
        let priority = standing.priority(settings.priority);
        info.field("slave_priority", priority);
        if priority != settings.priority {
            info.field("slave_configured_priority", settings.priority);
        }
        info.flag("slave_read_only", settings.read_only);
        info.flag("replica_announced", settings.announced);
    }

    /// Its counters in the section on statistics.
    pub fn report_stats(&self, core: &Core, info: &mut InfoText) {
        let stats = &self.state.stats;
        info.field("total_net_repl_input_bytes", stats.bytes_in);
        info.field("total_net_repl_output_bytes", stats.bytes_out);
        info.field("sync_full", stats.full_syncs);
        info.field("sync_partial_ok", stats.partial_syncs);
        info.field("sync_partial_err", stats.refused_partial_syncs);
        info.field("slave_expires_tracked_keys", LocalDeadlines::count(&core.keyspace));
        info.field("unexpected_error_replies", stats.failed_commands);
    }

    /// The bytes of the stream that have yet to leave for a client; none unless it is a replica.
    pub fn bytes_behind(&self, id: ClientId) -> usize {
        let replica = self.state.replicas.get(id);
        replica.map_or(0, |replica| replica.bytes_behind(self.offset()))
    }

    /// Heap bytes that only wait for replicas to take them.
    pub fn memory_awaiting_replicas(&self, core: &Core) -> usize {
        let replicas = self.state.replicas.iter();
        let clients = replicas.filter_map(|(id, _)| core.clients.get(id));
        // The rest of a replica's output is shared with the stream.
        let copies: usize = clients.map(|client| client.output.own_footprint()).sum();
        self.stream_excess(core) + copies
    }

    /// Heap bytes of the stream: those within the backlog's size, and those kept only for replicas
    /// that lag.
    pub fn stream_memory(&self, core: &Core) -> (usize, usize) {
        let held = self.state.history.backlog().footprint();
        let for_replicas =
            if self.state.replicas.is_empty() { 0 } else { self.stream_excess(core) };
        (held - for_replicas, for_replicas)
    }

    /// Heap bytes of the stream beyond the backlog's size.
    fn stream_excess(&self, core: &Core) -> usize {
        let held = self.state.history.backlog().footprint();
        held.saturating_sub(core.config.replication.backlog_size)
    }
}

/// How much of the master's snapshot has arrived.
fn report_transfer(master_link: &MasterLink, info: &mut InfoText) {
    let total = master_link.snapshot_size.unwrap_or(0);
    let read = master_link.snapshot_received;
    let percent = if total == 0 { 0.0 } else { read as f64 * 100.0 / total as f64 };
    info.field("master_sync_total_bytes", total);
    info.field("master_sync_read_bytes", read);
    info.field("master_sync_left_bytes", total.saturating_sub(read));
    info.field("master_sync_perc", format_args!("{percent:.2}"));
}
