//! Directives that Redis keeps for its own developers, and those that came after 7.4.

use crate::config::directive::section;
use crate::config::syntax::{INT_MAX, Int, LONG_MAX, Size, Text, YesNo};

const LATER: &str = "it belongs to a feature of Redis 8";

section! {
    debugging: Debugging;

    /// Milliseconds without a return to the event loop after which the stack is logged.
    "watchdog-period" => watchdog_period: u32 = "0", Int(0, INT_MAX), hidden(), inert("there is no watchdog");
    /// Exit rather than abort after a crash.
    "use-exit-on-panic" => use_exit_on_panic: bool = "no", YesNo, hidden(), inert("a crash always aborts");
    /// Protocol that clients start with.
    "client-default-resp" => client_default_resp: u8 = "2", Int(2, 3), hidden(), fixed(), inert("clients start with RESP2");
    /// File that records every request and reply.
    "req-res-logfile" => req_res_logfile: String = "", Text, hidden(), fixed(), inert("requests are not recorded");
    /// Milliseconds between pings on the cluster bus; 0 means half the node timeout.
    "cluster-ping-interval" => cluster_ping_interval: i64 = "0", Int(0, LONG_MAX), hidden();
    /// Send a full sync over a connection of its own.
    "repl-rdb-channel" => repl_rdb_channel: bool = "yes", YesNo, hidden(), inert(LATER);
    /// Writes that a replica buffers during such a sync.
    "replica-full-sync-buffer-limit" => replica_full_sync_buffer_limit: usize = "0", Size(0, LONG_MAX), inert(LATER);
    /// Commands whose keys are prefetched together.
    "prefetch-batch-max-size" => prefetch_batch_max_size: u32 = "16", Int(0, 128), hidden(), inert("the size of a batch is fixed");
    /// Keep statistics for each hash slot.
    "cluster-slot-stats-enabled" => cluster_slot_stats_enabled: Vec<String> = "no", Text, words(), inert(LATER);
    /// Percentage of commands that are checked for whether a cluster could run them.
    "cluster-compatibility-sample-ratio" => cluster_compatibility_sample_ratio: u8 = "0", Int(0, 100), inert(LATER);
    /// Search vector sets on the main thread.
    "vset-force-single-threaded-execution" => vset_single_threaded: bool = "no", YesNo, inert(LATER);
    /// Offer the parts of the Lua API that Redis has deprecated.
    "lua-enable-deprecated-api" => lua_enable_deprecated_api: bool = "no", YesNo, alias("lua-enable-insecure-api"), hidden(), fixed(), inert(LATER);
}
