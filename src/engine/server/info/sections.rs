//! The fields of each section of INFO. A subsystem with many fields reports them itself.

use super::InfoText;
use crate::client::State;
use crate::collections::deadlines::NEVER;
use crate::config::Config;
use crate::config::syntax::Named;
use crate::engine::stats::{CommandStats, Sample};
use crate::engine::{Engine, REDIS_VERSION};
use crate::keyspace::usage;
use crate::sys::resources::Whose;
use crate::sys::{clock, cpu, resources};

const BUILD_ID: &str = "0";

pub fn server(engine: &Engine, report: &mut InfoText) {
    let port = engine.config.network.port;
    let uptime = engine.stopwatch.uptime().as_secs();
    report.field("redis_version", REDIS_VERSION);
    report.field("larder_version", env!("CARGO_PKG_VERSION"));
    // Redis gives these zeroes too when it is built outside git, or by another compiler than GCC.
    report.field("redis_git_sha1", "00000000");
    report.field("redis_git_dirty", 0);
    report.field("redis_build_id", BUILD_ID);
    report.field("gcc_version", "0.0.0");
    report.field("redis_mode", engine.mode());
    report.field("os", resources::system().join(" "));
    report.field("arch_bits", usize::BITS);
    report.field(
        "monotonic_clock",
        if cpu::has_steady_cycles() { "cycle counter" } else { "POSIX clock_gettime" },
    );
    report.field("multiplexing_api", resources::POLLER);
    report.field("process_id", std::process::id());
    report.field("process_supervised", engine.config.general.supervised.name());
    report.field("run_id", engine.run_id());
    report.field("tcp_port", if port == 0 { engine.config.tls.port } else { port });
    report.field("server_time_usec", clock::since_epoch().as_micros());
    report.field("uptime_in_seconds", uptime);
    report.field("uptime_in_days", uptime / 86_400);
    report.field("hz", engine.hz());
    report.field("configured_hz", engine.hz());
    report.field("lru_clock", usage::used_at(engine.keyspace.now));
    report.field("executable", std::env::current_exe().unwrap_or_default().display());
    report.field("config_file", engine.config.source.file.clone().unwrap_or_default().display());
    report.field("io_threads_active", 0);
    if let Some(millis) = engine.time_until_shutdown() {
        report.field("shutdown_in_milliseconds", millis);
    }
    listeners(&engine.config, report);
}

/// As in Redis, each kind of listener has a fixed number.
fn listeners(config: &Config, report: &mut InfoText) {
    let binds: String =
        config.network.bind.iter().map(|address| format!(",bind={address}")).collect();
    if config.network.port != 0 {
        report.field("listener0", format_args!("name=tcp{binds},port={}", config.network.port));
    }
    if !config.network.unixsocket.is_empty() {
        report.field("listener1", format_args!("name=unix,bind={}", config.network.unixsocket));
    }
    if config.tls.port != 0 {
        report.field("listener2", format_args!("name=tls{binds},port={}", config.tls.port));
    }
}

pub fn clients(engine: &Engine, report: &mut InfoText) {
    let all = || engine.clients.iter().map(|(_, client)| client);
    let count = |state| all().filter(|client| client.is(state)).count();
    let largest_input = all().map(|client| client.input.capacity()).max();
    let largest_output = all().map(|client| client.output.footprint()).max();
    let timed_waiters = engine.waiters().filter(|(_, waiter)| waiter.deadline != NEVER);
    let watchers = engine.clients.iter().filter(|&(id, _)| engine.watch_count(id) > 0);
    report.field("connected_clients", engine.clients.connected() - engine.replica_count());
    report.field("cluster_connections", engine.cluster_connections());
    report.field("maxclients", engine.config.network.maxclients);
    report.field("client_recent_max_input_buffer", largest_input.unwrap_or(0));
    report.field("client_recent_max_output_buffer", largest_output.unwrap_or(0));
    report.field("blocked_clients", count(State::BLOCKED | State::HELD));
    report.field("tracking_clients", count(State::TRACKING));
    report.field("pubsub_clients", count(State::SUBSCRIBED));
    report.field("watching_clients", watchers.count());
    report.field("clients_in_timeout_table", timed_waiters.count());
    report.field("total_watched_keys", engine.watched_key_count());
    engine.report_awaited_keys(report);
}

pub fn stats(engine: &Engine, report: &mut InfoText) {
    let (stats, keys) = (&engine.stats, &engine.keyspace.stats);
    let kilobytes = |counter: fn(&Sample) -> u64| format!("{:.2}", stats.rate(counter) / 1024.0);
    report.field("total_connections_received", stats.connections);
    report.field("total_commands_processed", stats.calls);
    report.field("instantaneous_ops_per_sec", stats.rate(|sample| sample.calls) as u64);
    report.field("total_net_input_bytes", stats.bytes_in);
    report.field("total_net_output_bytes", stats.bytes_out);
    report.field("instantaneous_input_kbps", kilobytes(|sample| sample.bytes_in));
    report.field("instantaneous_output_kbps", kilobytes(|sample| sample.bytes_out));
    report.field("instantaneous_input_repl_kbps", kilobytes(|sample| sample.replication_bytes_in));
    report
        .field("instantaneous_output_repl_kbps", kilobytes(|sample| sample.replication_bytes_out));
    report.field("rejected_connections", stats.rejected_connections);
    engine.report_replication_stats(report);
    report.field("expired_subkeys", keys.expired_fields);
    report.field("expired_keys", keys.expired_keys);
    report.field("expired_stale_perc", format_args!("{:.2}", engine.keyspace.stale_percentage()));
    report.field("expired_time_cap_reached_count", stats.expiry_time_caps);
    report.field("expire_cycle_cpu_milliseconds", stats.expiry_nanos / 1_000_000);
    report.field("evicted_scripts", engine.evicted_scripts());
    report.field("evicted_keys", keys.evicted_keys);
    report.field("evicted_clients", stats.evicted_clients);
    let now = engine.keyspace.now;
    report.field("total_eviction_exceeded_time", stats.eviction_exceeded.total(now));
    report.field("current_eviction_exceeded_time", stats.eviction_exceeded.current(now));
    report.field("active_defrag_hits", keys.defrag_hits);
    // A key that is left where it was is one allocation.
    report.field("active_defrag_misses", keys.defrag_key_misses);
    report.field("active_defrag_key_hits", keys.defrag_key_hits);
    report.field("active_defrag_key_misses", keys.defrag_key_misses);
    report.field("total_active_defrag_time", stats.defrag.total(now));
    report.field("current_active_defrag_time", stats.defrag.current(now));
    report.field("keyspace_hits", keys.hits);
    report.field("keyspace_misses", keys.misses);
    engine.report_subscriptions(report);
    engine.report_persistence_stats(report);
    engine.report_tracking(report);
    report.field("total_error_replies", stats.errors);
    report.field("dump_payload_sanitizations", keys.checked_payloads);
    report.field("total_reads_processed", stats.reads);
    report.field("total_writes_processed", stats.writes);
    for counter in
        ["reads_processed", "writes_processed", "total_prefetch_batches", "total_prefetch_entries"]
    {
        report.field(format_args!("io_threaded_{counter}"), 0);
    }
    report.field("reply_buffer_shrinks", stats.reply_buffer_shrinks);
    report.field("reply_buffer_expands", stats.reply_buffer_expands);
    report.field("client_query_buffer_limit_disconnections", stats.input_limit_disconnections);
    let overflows = stats.output_limit_disconnections + engine.replica_overflows();
    report.field("client_output_buffer_limit_disconnections", overflows);
    engine.report_turns(report);
    for (reason, count) in ["auth", "cmd", "key", "channel"].into_iter().zip(stats.denials) {
        report.field(format_args!("acl_access_denied_{reason}"), count);
    }
    report.field("acl_access_denied_tls_cert", 0);
}

pub fn persistence(engine: &Engine, report: &mut InfoText) {
    engine.report_persistence(report);
    report.field("module_fork_in_progress", 0);
    report.field("module_fork_last_cow_size", 0);
}

pub fn cpu(_: &Engine, report: &mut InfoText) {
    for (whose, suffix) in [
        (Whose::Process, ""),
        (Whose::EndedChildren, "_children"),
        (Whose::ThisThread, "_main_thread"),
    ] {
        for (mode, time) in ["sys", "user"].into_iter().zip(resources::cpu_time(whose)) {
            report.field(
                format_args!("used_cpu_{mode}{suffix}"),
                format_args!("{:.6}", time.as_secs_f64()),
            );
        }
    }
}

pub fn commands(engine: &Engine, report: &mut InfoText) {
    for ((_, row), &CommandStats { calls, nanos, rejected, failed, .. }) in
        engine.table.iter().zip(&engine.stats.commands)
    {
        if calls + rejected + failed > 0 {
            let (micros, each) = (nanos / 1000, nanos as f64 / 1000.0 / calls.max(1) as f64);
            let counts = format!(
                "calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"
            );
            report.field(format_args!("cmdstat_{}", row.spec.name), counts);
        }
    }
}

pub fn errors(engine: &Engine, report: &mut InfoText) {
    for (code, count) in &engine.stats.error_codes {
        report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub fn latencies(engine: &Engine, report: &mut InfoText) {
    let percentiles = &engine.config.monitoring.latency_percentiles;
    for ((_, row), stats) in engine.table.iter().zip(&engine.stats.commands) {
        if let Some(histogram) =
            stats.histogram.as_ref().filter(|_| engine.config.monitoring.latency_tracking)
        {
            let show = |&percentile: &f64| {
                format!("p{percentile}={:.3}", histogram.percentile(percentile) as f64 / 1000.0)
            };
            let values: Vec<_> = percentiles.iter().map(show).collect();
            report.field(
                format_args!("latency_percentiles_usec_{}", row.spec.name),
                values.join(","),
            );
        }
    }
}

pub fn cluster(engine: &Engine, report: &mut InfoText) {
    report.flag("cluster_enabled", engine.config.cluster.enabled);
}

pub fn keyspace(engine: &Engine, report: &mut InfoText) {
    let databases = engine.keyspace.databases().iter().enumerate();
    for (index, db) in databases.filter(|(_, db)| !db.is_empty()) {
        let (keys, expires, hashes) = (db.len(), db.volatile(), db.volatile_hashes());
        let average = db.average_ttl(engine.keyspace.now);
        report.field(
            format_args!("db{index}"),
            format_args!("keys={keys},expires={expires},avg_ttl={average},subexpiry={hashes}"),
        );
    }
}
