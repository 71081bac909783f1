//! Directives for features of Valkey and Redis 8 that Larder lacks, so that their files load.
//!
//! One that would restrict access, or choose the data, takes only the value that turns it off.

use crate::config::directive::section;
use crate::config::syntax::{Checked, INT_MAX, Int, LONG_MAX, Size, Text, YesNo};

const NO_RDMA: &str = "there is no RDMA transport";
const NO_MULTIPATH: &str = "connections use plain TCP";
const NO_THREADS: &str = "it tunes Valkey's I/O threads";
const ONE_ADDRESS: &str = "clients are told the same address as other nodes";
const NO_ATOMIC_MIGRATION: &str = "slots move key by key";
const NO_TEMPLATES: &str = "hashes do not share their field names";
const NO_ARRAYS: &str = "there is no array type";
const NO_BACKUP: &str = "there is no BACKUP command";

const NO_CERTIFICATE_LOGIN: Checked = Checked(
    |text| text.eq_ignore_ascii_case(b"off"),
    "Larder cannot take the user from a certificate, so such clients would act as the default user; have them send AUTH, and set this to off",
);

const NO_PEER_NAME: Checked = Checked(
    <[u8]>::is_empty,
    "Larder cannot check the name in a peer's certificate; trust an authority that signs only your servers, and remove this setting",
);

const NO_PRELOAD: Checked = Checked(
    <[u8]>::is_empty,
    "Larder loads only the files in dir; put the data there, and remove this setting",
);

section! {
    foreign: Foreign;

    /// Field of a client's certificate that names its user. Anything but off is refused.
    "tls-auth-clients-user" => tls_auth_clients_user: String = "off", NO_CERTIFICATE_LOGIN, hidden();
    /// Names that another server's certificate must bear. Any name is refused.
    "tls-expected-peer-name" => tls_expected_peer_name: String = "", NO_PEER_NAME, hidden();
    /// File to load in place of the server's own. Any file is refused.
    "preload-file" => preload_file: String = "", NO_PRELOAD, hidden(), fixed();
    /// Seconds between two readings of the certificates.
    "tls-auto-reload-interval" => tls_auto_reload_interval: u32 = "0", Int(0, INT_MAX), hidden(), inert("renewed certificates are read at CONFIG SET tls-cert-file");
    /// Zone that the server reports to clients.
    "availability-zone" => availability_zone: String = "", Text, hidden(), inert("no zone is reported");
    /// Have Valkey call itself Redis.
    "extended-redis-compatibility" => extended_redis_compatibility: bool = "no", YesNo, hidden(), inert("replies always use Redis's name");
    /// Hold back expiry and eviction while a tool copies data in.
    "import-mode" => import_mode: bool = "no", YesNo, hidden(), inert("a master always expires and evicts keys");
    /// Seed that gives several servers one order of SCAN.
    "hash-seed" => hash_seed: Vec<u8> = "", Text, hidden(), fixed(), secret(), inert("each process draws its own seed");
    /// Whether to try snapshots of an unknown version.
    "rdb-version-check" => rdb_version_check: String = "strict", Text, hidden(), inert("an unknown version is always refused");
    /// Bytes of damage at the end of the append-only file that are cut off at start-up.
    "aof-load-corrupt-tail-max-size" => aof_load_corrupt_tail_max_size: usize = "0", Size(0, LONG_MAX), hidden(), inert("a damaged file needs larder check-aof --fix");
    /// Folder for backups.
    "backupdirname" => backupdirname: String = "backupdir", Text, hidden(), fixed(), inert(NO_BACKUP);
    /// Seconds that a finished backup is kept.
    "backup-sealed-ttl" => backup_sealed_ttl: u64 = "0", Int(0, LONG_MAX), hidden(), inert(NO_BACKUP);
    /// Send a full sync and the writes that follow it over two connections.
    "dual-channel-replication-enabled" => dual_channel_replication: bool = "no", YesNo, hidden(), inert("a sync uses one connection");
    /// Accept Multipath TCP.
    "mptcp" => mptcp: bool = "no", YesNo, hidden(), fixed(), inert(NO_MULTIPATH);
    /// Reach the master over Multipath TCP.
    "repl-mptcp" => repl_mptcp: bool = "no", YesNo, hidden(), fixed(), inert(NO_MULTIPATH);
    /// Addresses for RDMA.
    "rdma-bind" => rdma_bind: Vec<String> = "", Text, hidden(), words(), inert(NO_RDMA);
    /// Port for RDMA.
    "rdma-port" => rdma_port: u16 = "0", Int(0, 65535), hidden(), inert(NO_RDMA);
    /// Size of an RDMA connection's input buffer.
    "rdma-rx-size" => rdma_rx_size: usize = "1048576", Size(0, INT_MAX), hidden(), fixed(), inert(NO_RDMA);
    /// Interrupt vector for RDMA.
    "rdma-completion-vector" => rdma_completion_vector: i32 = "-1", Int(-1, INT_MAX), hidden(), fixed(), inert(NO_RDMA);
    /// Ready sockets for each I/O thread that is woken.
    "events-per-io-thread" => events_per_io_thread: u32 = "2", Int(0, INT_MAX), hidden(), inert(NO_THREADS);
    /// Keep idle I/O threads running.
    "io-threads-always-active" => io_threads_always_active: bool = "no", YesNo, hidden(), inert(NO_THREADS);
    /// I/O threads from which replies are sent without a copy.
    "min-io-threads-avoid-copy-reply" => uncopied_reply_threads: u32 = "7", Int(0, INT_MAX), hidden(), inert(NO_THREADS);
    /// Size from which a string is sent without a copy.
    "min-string-size-avoid-copy-reply" => uncopied_reply_size: usize = "16384", Size(0, INT_MAX), hidden(), inert(NO_THREADS);
    /// The same with I/O threads.
    "min-string-size-avoid-copy-reply-threaded" => uncopied_reply_size_threaded: usize = "65536", Size(0, INT_MAX), hidden(), inert(NO_THREADS);
    /// Commands of one client that are parsed ahead.
    "lookahead" => lookahead: u32 = "16", Int(1, INT_MAX), hidden(), inert("the size of a batch is fixed");
    /// Microseconds of one step of defragmentation.
    "active-defrag-cycle-us" => active_defrag_cycle_us: u32 = "500", Int(0, 100_000), hidden(), inert("a step takes half a millisecond");
    /// Let SCAN and RANDOMKEY delete expired keys inside transactions and scripts.
    "lazyexpire-nested-arbitrary-keys" => lazyexpire_nested_arbitrary_keys: bool = "yes", YesNo, hidden(), inert("expiry follows one rule everywhere");
    /// Count keys by the memory that they take.
    "key-memory-histograms" => key_memory_histograms: bool = "no", YesNo, hidden(), inert("there are no such histograms");
    /// IPv4 address of this node for clients.
    "cluster-announce-client-ipv4" => announce_client_ipv4: String = "", Text, hidden(), inert(ONE_ADDRESS);
    /// IPv6 address of this node for clients.
    "cluster-announce-client-ipv6" => announce_client_ipv6: String = "", Text, hidden(), inert(ONE_ADDRESS);
    /// Port of this node for clients.
    "cluster-announce-client-port" => announce_client_port: u16 = "0", Int(0, 65535), hidden(), inert(ONE_ADDRESS);
    /// TLS port of this node for clients.
    "cluster-announce-client-tls-port" => announce_client_tls_port: u16 = "0", Int(0, 65535), hidden(), inert(ONE_ADDRESS);
    /// Seconds for which a forgotten node cannot come back.
    "cluster-blacklist-ttl" => cluster_blacklist_ttl: u64 = "60", Int(0, LONG_MAX), hidden(), inert("that time is always a minute");
    /// Milliseconds that a manual failover may take.
    "cluster-manual-failover-timeout" => cluster_manual_failover_timeout: u32 = "5000", Int(1, INT_MAX), hidden(), inert("that time is always five seconds");
    /// What a node does when it cannot save its view of the cluster.
    "cluster-config-save-behavior" => cluster_config_save_behavior: String = "sync", Text, hidden(), inert("there is one way to save nodes.conf");
    /// Number of databases in a cluster.
    "cluster-databases" => cluster_databases: u32 = "1", Int(1, INT_MAX), hidden(), fixed(), inert("a cluster has one database");
    /// Percentage of the nodes that one message gossips about.
    "cluster-message-gossip-perc" => cluster_gossip_percentage: u8 = "10", Int(1, 100), hidden(), inert("that share is always a tenth");
    /// Finished slot migrations that Valkey remembers.
    "cluster-slot-migration-log-max-len" => migration_log_max_len: usize = "1000", Int(0, LONG_MAX), hidden(), inert(NO_ATOMIC_MIGRATION);
    /// Finished slot migrations that Redis remembers.
    "cluster-slot-migration-max-archived-tasks" => migration_archived_tasks: u32 = "32", Int(1, INT_MAX), hidden(), inert(NO_ATOMIC_MIGRATION);
    /// Unsent bytes below which Valkey hands a slot over.
    "slot-migration-max-failover-repl-bytes" => migration_failover_bytes: String = "0", Text, hidden(), inert(NO_ATOMIC_MIGRATION);
    /// Unsent bytes below which Redis hands a slot over.
    "cluster-slot-migration-handoff-max-lag-bytes" => migration_handoff_bytes: usize = "1048576", Size(0, LONG_MAX), hidden(), inert(NO_ATOMIC_MIGRATION);
    /// Milliseconds that writes may pause for that.
    "cluster-slot-migration-write-pause-timeout" => migration_pause_timeout: i64 = "10000", Int(0, LONG_MAX), hidden(), inert(NO_ATOMIC_MIGRATION);
    /// Milliseconds that the new owner may take to catch up.
    "cluster-slot-migration-sync-buffer-drain-timeout" => migration_drain_timeout: i64 = "60000", Int(0, LONG_MAX), hidden(), inert(NO_ATOMIC_MIGRATION);
    /// Fewest fields of a hash that shares its field names.
    "hash-min-template-entries" => hash_min_template_entries: usize = "0", Int(0, LONG_MAX), hidden(), inert(NO_TEMPLATES);
    /// Most fields of such a hash.
    "hash-max-template-entries" => hash_max_template_entries: usize = "0", Int(0, LONG_MAX), hidden(), inert(NO_TEMPLATES);
    /// Fewest fields of a hash that starts to share them as it is loaded.
    "hash-rdb-load-min-template-entries" => loaded_min_template_entries: usize = "0", Int(0, LONG_MAX), hidden(), inert(NO_TEMPLATES);
    /// Most fields of such a hash.
    "hash-rdb-load-max-template-entries" => loaded_max_template_entries: usize = "0", Int(0, LONG_MAX), hidden(), inert(NO_TEMPLATES);
    /// Hashes that must share field names for that to outlast the load.
    "hash-rdb-load-template-disassembly-threshold" => loaded_template_threshold: usize = "0", Int(0, LONG_MAX), hidden(), inert(NO_TEMPLATES);
    /// Elements in one slice of an array.
    "array-slice-size" => array_slice_size: u32 = "4096", Int(256, 65536), hidden(), inert(NO_ARRAYS);
    /// Elements above which a slice is stored densely.
    "array-sparse-kmax" => array_sparse_kmax: u32 = "10", Int(0, 256), hidden(), inert(NO_ARRAYS);
    /// Elements below which it is stored sparsely again.
    "array-sparse-kmin" => array_sparse_kmin: u32 = "5", Int(0, 256), hidden(), inert(NO_ARRAYS);
    /// Text for Valkey's crash report.
    "debug-context" => debug_context: Vec<u8> = "", Text, hidden(), inert("a crash report has no such field");
    /// Run Valkey's costly checks of itself.
    "enable-debug-assert" => enable_debug_assert: bool = "no", YesNo, hidden(), fixed(), inert("such checks are in debug builds only");
}
