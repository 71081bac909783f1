//! The fields of each section of INFO. A subsystem with many fields reports them itself.

use std::sync::LazyLock;

use crate::client::State;
use crate::collections::deadlines::NEVER;
use crate::config::Config;
use crate::config::syntax::Named;
use crate::engine::core::stats::{CommandStats, Sample, SocketCalls};
use crate::engine::core::{Fixed, InfoText};
use crate::engine::{Engine, REDIS_VERSION};
use crate::keyspace::usage;
use crate::sys::resources::Whose;
use crate::sys::{clock, cpu, resources};

const BUILD_ID: &str = "0";

static SYSTEM: LazyLock<String> = LazyLock::new(|| resources::system().join(" "));

static EXECUTABLE: LazyLock<String> =
    LazyLock::new(|| std::env::current_exe().unwrap_or_default().display().to_string());

pub fn server(engine: &Engine, info: &mut InfoText) {
    let port = engine.core.config.network.port;
    let uptime = engine.core.stopwatch.uptime().as_secs();
    info.field("redis_version", REDIS_VERSION);
    info.field("larder_version", env!("CARGO_PKG_VERSION"));
    // Redis gives these zeroes too when it is built outside git, or by another compiler than GCC.
    info.field("redis_git_sha1", "00000000");
    info.field("redis_git_dirty", 0);
    info.field("redis_build_id", BUILD_ID);
    info.field("gcc_version", "0.0.0");
    info.field("redis_mode", engine.core.mode());
    info.field("os", &*SYSTEM);
    info.field("arch_bits", usize::BITS);
    info.field(
        "monotonic_clock",
        if cpu::has_steady_cycles() { "cycle counter" } else { "POSIX clock_gettime" },
    );
    info.field("multiplexing_api", resources::POLLER);
    info.field("process_id", std::process::id());
    info.field("process_supervised", engine.core.config.general.supervised.name());
    info.field("run_id", &engine.core.run_id);
    info.field("tcp_port", if port == 0 { engine.core.config.tls.port } else { port });
    info.field("server_time_usec", clock::since_epoch().as_micros());
    info.field("uptime_in_seconds", uptime);
    info.field("uptime_in_days", uptime / 86_400);
    info.field("hz", engine.core.hz());
    info.field("configured_hz", engine.core.hz());
    info.field("lru_clock", usage::used_at(engine.core.now()));
    info.field("executable", &*EXECUTABLE);
    info.field(
        "config_file",
        engine.core.config.source.file.clone().unwrap_or_default().display().to_string(),
    );
    info.flag("io_threads_active", engine.core.config.network.io_threads > 1);
    if let Some(millis) = engine.shutdown.time_left(engine.core.now()) {
        info.field("shutdown_in_milliseconds", millis);
    }
    listeners(&engine.core.config, info);
}

/// As in Redis, each kind of listener has a fixed number.
fn listeners(config: &Config, info: &mut InfoText) {
    let binds: String =
        config.network.bind.iter().map(|address| format!(",bind={address}")).collect();
    if config.network.port != 0 {
        info.field("listener0", format_args!("name=tcp{binds},port={}", config.network.port));
    }
    if !config.network.unixsocket.is_empty() {
        info.field("listener1", format_args!("name=unix,bind={}", config.network.unixsocket));
    }
    if config.tls.port != 0 {
        info.field("listener2", format_args!("name=tls{binds},port={}", config.tls.port));
    }
}

pub fn clients(engine: &Engine, info: &mut InfoText) {
    let all = || engine.core.clients.iter().map(|(_, client)| client);
    let count = |state| all().filter(|client| client.is(state)).count();
    let largest_input = all().map(|client| client.input.capacity()).max();
    let largest_output = all().map(|client| client.output.footprint()).max();
    let timed_waiters =
        engine.blocking.waiters.iter().filter(|(_, waiter)| waiter.deadline != NEVER);
    let watchers =
        engine.core.clients.iter().filter(|&(id, _)| engine.watches.keys.count_of(id) > 0);
    info.field(
        "connected_clients",
        engine.core.clients.connected() - engine.replication.state.replicas.len(),
    );
    info.field(
        "cluster_connections",
        engine.cluster.as_ref().map_or(0, |cluster| cluster.link_count()),
    );
    info.field("maxclients", engine.core.config.network.maxclients);
    info.field("client_recent_max_input_buffer", largest_input.unwrap_or(0));
    info.field("client_recent_max_output_buffer", largest_output.unwrap_or(0));
    info.field("blocked_clients", count(State::BLOCKED | State::HELD));
    info.field("tracking_clients", count(State::TRACKING));
    info.field("pubsub_clients", count(State::SUBSCRIBED));
    info.field("watching_clients", watchers.count());
    info.field("clients_in_timeout_table", timed_waiters.count());
    info.field("total_watched_keys", engine.watches.keys.key_count());
    engine.blocking.report(info);
}

pub fn threads(engine: &Engine, info: &mut InfoText) {
    let threads = &engine.core.stats.threads;
    let mut clients = vec![0; threads.len()];
    for (_, client) in engine.core.clients.iter() {
        clients[client.profile.io_thread] += 1;
    }
    for (number, (SocketCalls { reads, writes }, clients)) in
        threads.iter().zip(clients).enumerate()
    {
        info.field(
            ("io_thread_", number),
            format_args!("clients={clients},reads={reads},writes={writes}"),
        );
    }
}

pub fn stats(engine: &Engine, info: &mut InfoText) {
    let stats = &engine.core.stats;
    let keys = &engine.core.keyspace.stats;
    let kilobytes = |counter: fn(&Sample) -> u64| Fixed(stats.rate(counter) / 1024.0, 2);
    info.field("total_connections_received", stats.connections);
    info.field("total_commands_processed", stats.calls);
    info.field("instantaneous_ops_per_sec", stats.rate(|sample| sample.calls) as u64);
    info.field("total_net_input_bytes", stats.bytes_in);
    info.field("total_net_output_bytes", stats.bytes_out);
    info.field("instantaneous_input_kbps", kilobytes(|sample| sample.bytes_in));
    info.field("instantaneous_output_kbps", kilobytes(|sample| sample.bytes_out));
    info.field("instantaneous_input_repl_kbps", kilobytes(|sample| sample.replication_bytes_in));
    info.field("instantaneous_output_repl_kbps", kilobytes(|sample| sample.replication_bytes_out));
    info.field("rejected_connections", stats.rejected_connections);
    engine.replication.report_stats(&engine.core, info);
    info.field("expired_subkeys", keys.expired_fields);
    info.field("expired_subkeys_active", keys.expired_fields_active);
    info.field("expired_keys", keys.expired_keys);
    info.field("expired_keys_active", keys.expired_keys_active);
    info.field("expired_stale_perc", Fixed(engine.core.keyspace.stale_percentage(), 2));
    info.field("expired_time_cap_reached_count", stats.expiry_time_caps);
    info.field("expire_cycle_cpu_milliseconds", stats.expiry_nanos / 1_000_000);
    info.field("evicted_scripts", engine.scripting.cache.evicted);
    info.field("evicted_keys", keys.evicted_keys);
    info.field("evicted_clients", stats.evicted_clients);
    let now = engine.core.now();
    info.field("total_eviction_exceeded_time", stats.eviction_exceeded.total(now));
    info.field("current_eviction_exceeded_time", stats.eviction_exceeded.current(now));
    info.field("active_defrag_hits", keys.defrag_hits);
    // A key that is left where it was is one allocation.
    info.field("active_defrag_misses", keys.defrag_key_misses);
    info.field("active_defrag_key_hits", keys.defrag_key_hits);
    info.field("active_defrag_key_misses", keys.defrag_key_misses);
    info.field("total_active_defrag_time", stats.defrag.total(now));
    info.field("current_active_defrag_time", stats.defrag.current(now));
    info.field("keyspace_hits", keys.hits);
    info.field("keyspace_misses", keys.misses);
    engine.pubsub.report(info);
    engine.persistence.report_stats(info);
    engine.tracking.report(info);
    info.field("total_error_replies", stats.errors);
    info.field("dump_payload_sanitizations", keys.checked_payloads);
    let all = SocketCalls::sum(&stats.threads);
    let threaded = SocketCalls::sum(&stats.threads[1..]);
    info.field("total_reads_processed", all.reads);
    info.field("total_writes_processed", all.writes);
    info.field("io_threaded_reads_processed", threaded.reads);
    info.field("io_threaded_writes_processed", threaded.writes);
    info.field("io_threaded_total_prefetch_batches", stats.prefetch_batches);
    info.field("io_threaded_total_prefetch_entries", stats.prefetch_entries);
    info.field("reply_buffer_shrinks", stats.reply_buffer_shrinks);
    info.field("reply_buffer_expands", stats.reply_buffer_expands);
    info.field("client_query_buffer_limit_disconnections", stats.input_limit_disconnections);
    let overflows = stats.output_limit_disconnections + engine.replication.state.stats.overflows;
    info.field("client_output_buffer_limit_disconnections", overflows);
    engine.core.report_turns(info);
    for (reason, count) in ["auth", "cmd", "key", "channel"].into_iter().zip(stats.denials) {
        info.field(("acl_access_denied_", reason), count);
    }
    info.field("acl_access_denied_tls_cert", 0);
}

pub fn persistence(engine: &Engine, info: &mut InfoText) {
    engine.persistence.report(&engine.core, info);
    engine.aof.report(&engine.persistence, info);
    info.field("module_fork_in_progress", 0);
    info.field("module_fork_last_cow_size", 0);
}

pub fn replication(engine: &Engine, info: &mut InfoText) {
    engine.replication.report(&engine.core, &engine.scripting, info);
    engine.quorum.report(&engine.core, &engine.replication, info);
}

pub fn cpu(_: &Engine, info: &mut InfoText) {
    for (whose, suffix) in [
        (Whose::Process, ""),
        (Whose::EndedChildren, "_children"),
        (Whose::ThisThread, "_main_thread"),
    ] {
        for (mode, time) in ["sys", "user"].into_iter().zip(resources::cpu_time(whose)) {
            info.field(("used_cpu_", (mode, suffix)), Fixed(time.as_secs_f64(), 6));
        }
    }
}

pub fn commands(engine: &Engine, info: &mut InfoText) {
    for ((_, row), &CommandStats { calls, nanos, rejected, failed, .. }) in
        engine.core.table.iter().zip(&engine.core.stats.commands)
    {
        if calls + rejected + failed > 0 {
            let micros = nanos / 1000;
            let each = nanos as f64 / 1000.0 / calls.max(1) as f64;
            let counts = format!(
                "calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"
            );
            info.field(format_args!("cmdstat_{}", row.spec.name), counts);
        }
    }
}

pub fn errors(engine: &Engine, info: &mut InfoText) {
    for (code, count) in &engine.core.stats.error_codes {
        info.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub fn latencies(engine: &Engine, info: &mut InfoText) {
    let percentiles = &engine.core.config.monitoring.latency_percentiles;
    for ((_, row), stats) in engine.core.table.iter().zip(&engine.core.stats.commands) {
        if let Some(histogram) =
            stats.histogram.as_ref().filter(|_| engine.core.config.monitoring.latency_tracking)
        {
            let show = |&percentile: &f64| {
                format!("p{percentile}={:.3}", histogram.percentile(percentile) as f64 / 1000.0)
            };
            let values: Vec<_> = percentiles.iter().map(show).collect();
            info.field(
                format_args!("latency_percentiles_usec_{}", row.spec.name),
                values.join(","),
            );
        }
    }
}

pub fn cluster(engine: &Engine, info: &mut InfoText) {
    info.flag("cluster_enabled", engine.core.config.cluster.enabled);
}

pub fn keyspace(engine: &Engine, info: &mut InfoText) {
    let databases = engine.core.keyspace.databases().iter().enumerate();
    for (index, db) in databases.filter(|(_, db)| !db.is_empty()) {
        let keys = db.len();
        let expires = db.volatile();
        let hashes = db.volatile_hashes();
        let average = db.average_ttl(engine.core.now());
        info.field(
            format_args!("db{index}"),
            format_args!("keys={keys},expires={expires},avg_ttl={average},subexpiry={hashes}"),
        );
    }
}
