//! The names that redis_exporter gives to the fields of INFO, after its prefix `redis_`.

/// The fields that label `instance_info`.
pub const IDENTITY: [&str; 8] = [
    "role",
    "redis_version",
    "redis_mode",
    "os",
    "maxmemory_policy",
    "tcp_port",
    "run_id",
    "process_id",
];

/// Fields that keep their name, as gauges.
pub const KEPT: &[&str] = &[
    "uptime_in_seconds",
    "process_id",
    "connected_clients",
    "blocked_clients",
    "tracking_clients",
    "clients_in_timeout_table",
    "mem_fragmentation_ratio",
    "mem_fragmentation_bytes",
    "mem_clients_slaves",
    "mem_clients_normal",
    "allocator_frag_ratio",
    "allocator_frag_bytes",
    "allocator_rss_ratio",
    "allocator_rss_bytes",
    "lazyfree_pending_objects",
    "active_defrag_running",
    "pubsub_channels",
    "pubsub_patterns",
    "tracking_total_keys",
    "tracking_total_items",
    "tracking_total_prefixes",
    "rdb_changes_since_last_save",
    "rdb_bgsave_in_progress",
    "rdb_last_bgsave_status",
    "aof_enabled",
    "aof_rewrite_in_progress",
    "aof_rewrite_scheduled",
    "aof_last_bgrewrite_status",
    "aof_last_write_status",
    "aof_buffer_length",
    "aof_delayed_fsync",
    "connected_slaves",
    "master_repl_offset",
    "second_repl_offset",
    "slave_priority",
    "cluster_enabled",
    "sentinel_masters",
    "sentinel_tilt",
];

/// Fields under another name. One that ends in `_total` is a counter.
pub const RENAMED: &[(&str, &str)] = &[
    ("maxclients", "config_maxclients"),
    ("maxmemory", "memory_max_bytes"),
    ("maxmemory", "config_maxmemory"),
    ("client_recent_max_input_buffer", "client_recent_max_input_buffer_bytes"),
    ("client_recent_max_output_buffer", "client_recent_max_output_buffer_bytes"),
    ("used_memory", "memory_used_bytes"),
    ("used_memory_rss", "memory_used_rss_bytes"),
    ("used_memory_peak", "memory_used_peak_bytes"),
    ("used_memory_lua", "memory_used_lua_bytes"),
    ("used_memory_overhead", "memory_used_overhead_bytes"),
    ("used_memory_startup", "memory_used_startup_bytes"),
    ("used_memory_dataset", "memory_used_dataset_bytes"),
    ("used_memory_scripts", "memory_used_scripts_bytes"),
    ("allocator_allocated", "allocator_allocated_bytes"),
    ("allocator_active", "allocator_active_bytes"),
    ("allocator_resident", "allocator_resident_bytes"),
    ("mem_not_counted_for_evict", "mem_not_counted_for_eviction_bytes"),
    ("active_defrag_key_hits", "defrag_key_hits"),
    ("loading", "loading_dump_file"),
    ("rdb_last_save_time", "rdb_last_save_timestamp_seconds"),
    ("rdb_last_cow_size", "rdb_last_cow_size_bytes"),
    ("aof_last_cow_size", "aof_last_cow_size_bytes"),
    ("aof_current_size", "aof_current_size_bytes"),
    ("aof_base_size", "aof_base_size_bytes"),
    ("total_connections_received", "connections_received_total"),
    ("total_commands_processed", "commands_processed_total"),
    ("rejected_connections", "rejected_connections_total"),
    ("total_net_input_bytes", "net_input_bytes_total"),
    ("total_net_output_bytes", "net_output_bytes_total"),
    ("total_reads_processed", "total_reads_processed"),
    ("total_writes_processed", "total_writes_processed"),
    ("total_error_replies", "total_error_replies"),
    ("expired_keys", "expired_keys_total"),
    ("evicted_keys", "evicted_keys_total"),
    ("keyspace_hits", "keyspace_hits_total"),
    ("keyspace_misses", "keyspace_misses_total"),
    ("sync_full", "replica_resyncs_full"),
    ("sync_partial_ok", "replica_partial_resync_accepted"),
    ("sync_partial_err", "replica_partial_resync_denied"),
    ("repl_backlog_active", "repl_backlog_is_active"),
    ("repl_backlog_size", "replication_backlog_bytes"),
    ("repl_backlog_histlen", "repl_backlog_history_bytes"),
    ("repl_backlog_first_byte_offset", "repl_backlog_first_byte_offset"),
    ("used_cpu_sys", "cpu_sys_seconds_total"),
    ("used_cpu_user", "cpu_user_seconds_total"),
    ("used_cpu_sys_children", "cpu_sys_children_seconds_total"),
    ("used_cpu_user_children", "cpu_user_children_seconds_total"),
];

/// A replica's fields, which are labelled with its master.
pub const OF_REPLICA: &[(&str, &str)] = &[
    ("master_link_status", "master_link_up"),
    ("master_last_io_seconds_ago", "master_last_io_seconds_ago"),
    ("master_sync_in_progress", "master_sync_in_progress"),
    ("slave_repl_offset", "slave_repl_offset"),
    ("slave_missed_writes", "slave_missed_writes"),
];

/// A kind of field whose value has the form `part=number,...`, and whose name gives a label.
pub struct Labelled {
    pub label: &'static str,
    /// The label's value, if a field of that name is of this kind.
    pub subject: fn(&str) -> Option<&str>,
    /// Each part, its metric, and what to divide by.
    pub parts: &'static [(&'static str, &'static str, f64)],
}

pub const LABELLED: &[Labelled] = &[
    Labelled {
        label: "cmd",
        subject: |field| field.strip_prefix("cmdstat_"),
        parts: &[
            ("calls", "commands_total", 1.0),
            ("usec", "commands_duration_seconds_total", 1e6),
            ("rejected_calls", "commands_rejected_calls_total", 1.0),
            ("failed_calls", "commands_failed_calls_total", 1.0),
        ],
    },
    Labelled {
        label: "err",
        subject: |field| field.strip_prefix("errorstat_"),
        parts: &[("count", "errors_total", 1.0)],
    },
    Labelled {
        label: "db",
        subject: |field| field.starts_with("db").then_some(field),
        parts: &[
            ("keys", "db_keys", 1.0),
            ("expires", "db_keys_expiring", 1.0),
            ("avg_ttl", "db_avg_ttl_seconds", 1e3),
        ],
    },
];

/// The parts of a master's `slaveN` fields, which are labelled with the replica.
pub const PER_REPLICA: &[(&str, &str, f64)] =
    &[("offset", "connected_slave_offset_bytes", 1.0), ("lag", "connected_slave_lag_seconds", 1.0)];
