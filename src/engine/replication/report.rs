//! Replication's part of INFO, CLIENT LIST and the account of memory.

use crate::client::ClientId;
use crate::engine::Engine;
use crate::engine::server::InfoText;
use crate::replication::{Failover, MasterLink, Stats};

impl Engine {
    pub(in crate::engine) fn report_replication(&self, report: &mut InfoText) {
        let (replication, now) = (&self.replication.machine, self.keyspace.now);
        report.field("role", if self.is_replica() { "slave" } else { "master" });
        if let Some(master_link) = replication.master_link() {
            self.report_link(master_link, report);
        }
        report.field("connected_slaves", replication.replicas.len());
        if let Some(good) = self.good_replicas() {
            report.field("min_slaves_good_slaves", good);
        }
        for (index, (_, replica)) in replication.replicas.iter().enumerate() {
            let (ip, port, state) = (&replica.ip, replica.port, replica.state());
            let (offset, lag) = (replica.acked, replica.lag(now));
            report.field(
                format_args!("slave{index}"),
                format_args!("ip={ip},port={port},state={state},offset={offset},lag={lag}"),
            );
        }
        let failover = match replication.failover() {
            None => "no-failover",
            Some(Failover::Waiting(_)) => "waiting-for-sync",
            Some(Failover::HandingOver) => "failover-in-progress",
        };
        let (history, backlog) = (&replication.history, replication.history.backlog());
        report.field("master_failover_state", failover);
        report.field("master_replid", history.id());
        report.field("master_replid2", history.previous().0);
        report.field("master_repl_offset", history.offset());
        report.field("second_repl_offset", history.previous().1);
        report.flag("repl_backlog_active", history.is_recording());
        report.field("repl_backlog_size", self.config.replication.backlog_size);
        report.field(
            "repl_backlog_first_byte_offset",
            if history.is_recording() { backlog.start() + 1 } else { 0 },
        );
        report.field("repl_backlog_histlen", backlog.len());
    }

    fn report_link(&self, master_link: &MasterLink, report: &mut InfoText) {
        let (status, settings) = (master_link.status(), &self.config.replication);
        let seconds_since = |time: i64| (self.keyspace.now - time).max(0) / 1000;
        let link = master_link.link.and_then(|link| self.clients.get(link));
        let unapplied = link
            .filter(|_| status.is_up)
            .map_or(0, |link| link.input.pending().len() + master_link.unfinished_len());
        report.field("master_host", status.host);
        report.field("master_port", status.port);
        report.field("master_link_status", if status.is_up { "up" } else { "down" });
        let silence = seconds_since(link.map_or(status.last_heard, |link| link.last_active));
        report.field("master_last_io_seconds_ago", if status.is_up { silence } else { -1 });
        report.flag("master_sync_in_progress", master_link.is_syncing());
        report.field("slave_read_repl_offset", self.replication_offset() + unapplied as i64);
        report.field("slave_repl_offset", self.replication_offset());
        if master_link.is_syncing() {
            report_transfer(master_link, report);
            report.field("master_sync_last_io_seconds_ago", silence);
        }
        if !status.is_up {
            report.field(
                "master_link_down_since_seconds",
                status.down_since.map_or(-1, seconds_since),
            );
            report.flag("master_sync_refused", master_link.is_refusing());
        }
        if let Some(problem) = &master_link.problem {
            report.field("master_link_last_error", problem);
        }
        if let Some((failure, _)) = &self.replication.last_failure {
            report.field("master_last_failed_command", failure);
        }
        let standing = self.standing();
        report.field("slave_data", standing.name());
        report.field("slave_missed_writes", self.replication.machine.missed_writes());
        let priority = standing.priority(settings.priority);
        report.field("slave_priority", priority);
        if priority != settings.priority {
            report.field("slave_configured_priority", settings.priority);
        }
        report.flag("slave_read_only", settings.read_only);
        report.flag("replica_announced", settings.announced);
    }

    /// Its counters in the section on statistics.
    pub(in crate::engine) fn report_replication_stats(&self, report: &mut InfoText) {
        let stats = &self.replication.machine.stats;
        report.field("total_net_repl_input_bytes", stats.bytes_in);
        report.field("total_net_repl_output_bytes", stats.bytes_out);
        report.field("sync_full", stats.full_syncs);
        report.field("sync_partial_ok", stats.partial_syncs);
        report.field("sync_partial_err", stats.refused_partial_syncs);
        report.field("slave_expires_tracked_keys", self.replication.local_deadlines.len());
        report.field("unexpected_error_replies", stats.failed_commands);
    }

    pub(in crate::engine) fn replication_stats(&self) -> Stats {
        self.replication.machine.stats
    }

    pub(in crate::engine) fn reset_replication_stats(&mut self) {
        self.replication.machine.stats = Stats::default();
    }

    pub(in crate::engine) fn replica_count(&self) -> usize {
        self.replication.machine.replicas.len()
    }

    /// How many replicas were closed for falling too far behind.
    pub(in crate::engine) fn replica_overflows(&self) -> u64 {
        self.replication.machine.stats.overflows
    }

    /// The bytes of the stream that have yet to leave for a client; none unless it is a replica.
    pub(in crate::engine) fn bytes_behind(&self, id: ClientId) -> usize {
        let replica = self.replication.machine.replicas.get(id);
        replica.map_or(0, |replica| replica.bytes_behind(self.replication_offset()))
    }

    /// Heap bytes that only wait for replicas to take them.
    pub(in crate::engine) fn memory_awaiting_replicas(&self) -> usize {
        let replicas = self.replication.machine.replicas.iter();
        let clients = replicas.filter_map(|(id, _)| self.clients.get(id));
        // The rest of a replica's output is shared with the stream.
        let copies: usize = clients.map(|client| client.output.tail_capacity()).sum();
        self.stream_excess() + copies
    }

    /// Heap bytes of the stream: those within the backlog's size, and those kept only for replicas
    /// that lag.
    pub(in crate::engine) fn stream_memory(&self) -> (usize, usize) {
        let held = self.replication.machine.history.backlog().footprint();
        let for_replicas =
            if self.replication.machine.replicas.is_empty() { 0 } else { self.stream_excess() };
        (held - for_replicas, for_replicas)
    }

    /// Heap bytes of the stream beyond the backlog's size.
    pub(in crate::engine) fn stream_excess(&self) -> usize {
        let held = self.replication.machine.history.backlog().footprint();
        held.saturating_sub(self.config.replication.backlog_size)
    }
}

/// How much of the master's snapshot has arrived.
fn report_transfer(master_link: &MasterLink, report: &mut InfoText) {
    let (total, read) = (master_link.snapshot_size.unwrap_or(0), master_link.snapshot_received);
    let percent = if total == 0 { 0.0 } else { read as f64 * 100.0 / total as f64 };
    report.field("master_sync_total_bytes", total);
    report.field("master_sync_read_bytes", read);
    report.field("master_sync_left_bytes", total.saturating_sub(read));
    report.field("master_sync_perc", format_args!("{percent:.2}"));
}
