//! Masters and replicas.

use crate::config::directive::section;
use crate::config::syntax::{
    INT_MAX, Int, LONG_MAX, OneOf, Size, Syntax, Text, YesNo, choice, words,
};

section! {
    replication: Replication;

    /// Host and port of the master to follow.
    "replicaof" => replicaof: Option<(String, u16)> = "", HostAndPort, alias("slaveof"), words(), fixed();
    /// User to log in to the master as.
    "masteruser" => masteruser: Vec<u8> = "", Text, alias("primaryuser"), secret();
    /// Password for the master.
    "masterauth" => masterauth: Vec<u8> = "", Text, alias("primaryauth"), secret();
    /// Answer reads while the link to the master is down; on a durable master, without asking its replicas.
    "replica-serve-stale-data" => serve_stale_data: bool = "yes", YesNo, alias("slave-serve-stale-data");
    /// Refuse clients' writes on a replica.
    "replica-read-only" => read_only: bool = "yes", YesNo, alias("slave-read-only");
    /// Sentinel promotes the replica with the lowest number, but never 0.
    "replica-priority" => priority: u32 = "100", Int(0, INT_MAX), alias("slave-priority");
    /// Let Sentinel tell clients about this replica.
    "replica-announced" => announced: bool = "yes", YesNo;
    /// Address that this replica reports to its master.
    "replica-announce-ip" => announce_ip: String = "", Text, alias("slave-announce-ip");
    /// Port that this replica reports to its master.
    "replica-announce-port" => announce_port: u16 = "0", Int(0, 65535), alias("slave-announce-port");
    /// Leave eviction to the master.
    "replica-ignore-maxmemory" => ignore_maxmemory: bool = "yes", YesNo, alias("slave-ignore-maxmemory");
    /// Keep applying the master's writes when they cannot be persisted.
    "replica-ignore-disk-write-errors" => ignore_disk_write_errors: bool = "no", YesNo;
    /// Free the old data on another thread after a full sync.
    "replica-lazy-flush" => lazy_flush: bool = "no", YesNo, alias("slave-lazy-flush");
    /// What a replica does with its data when its master seems to have lost its own.
    "replica-empty-master" => empty_master: EmptyMaster = "rescue", OneOf;
    /// What to do when a command from the master or the AOF fails.
    "propagation-error-behavior" => propagation_error_behavior: OnError = "ignore", OneOf;
    /// Send a full sync straight to the replicas, without a file.
    "repl-diskless-sync" => diskless_sync: bool = "yes", YesNo;
    /// Seconds to wait for more replicas before such a sync.
    "repl-diskless-sync-delay" => diskless_sync_delay: u32 = "5", Int(0, INT_MAX);
    /// Waiting replicas that end that delay; 0 never does.
    "repl-diskless-sync-max-replicas" => diskless_sync_max_replicas: usize = "0", Int(0, INT_MAX);
    /// When a replica loads a full sync without a file.
    "repl-diskless-load" => diskless_load: DisklessLoad = "disabled", OneOf, steady();
    /// Seconds between the master's pings.
    "repl-ping-replica-period" => ping_replica_period: u32 = "10", Int(1, INT_MAX), alias("repl-ping-slave-period");
    /// Seconds of silence after which a replication link is dropped.
    "repl-timeout" => timeout: u32 = "60", Int(1, INT_MAX);
    /// Let the kernel merge small packets to replicas.
    "repl-disable-tcp-nodelay" => disable_tcp_nodelay: bool = "no", YesNo;
    /// Recent writes kept for replicas that reconnect.
    "repl-backlog-size" => backlog_size: usize = "1mb", Size(1, LONG_MAX);
    /// Seconds without replicas after which a master frees the backlog; 0 never does.
    "repl-backlog-ttl" => backlog_ttl: i64 = "3600", Int(0, LONG_MAX);
    /// Replicas that must have a write before it is answered or shown; 0 waits for none.
    "durable-replicas" => durable_replicas: usize = "0", Int(0, 1000);
    /// Milliseconds after which a client that waits for them is closed.
    "durable-timeout" => durable_timeout: i64 = "5000", Int(1, INT_MAX);
    /// Refuse writes with fewer good replicas than this.
    "min-replicas-to-write" => min_replicas_to_write: usize = "0", Int(0, INT_MAX), alias("min-slaves-to-write");
    /// Seconds since its last report within which a replica counts as good.
    "min-replicas-max-lag" => min_replicas_max_lag: u32 = "10", Int(0, INT_MAX), alias("min-slaves-max-lag");
}

choice!(OnError { Ignore = "ignore", Panic = "panic", PanicOnReplicas = "panic-on-replicas" });

choice!(EmptyMaster { Rescue = "rescue", Refuse = "refuse", Accept = "accept" });

choice!(DisklessLoad { Disabled = "disabled", OnEmptyDb = "on-empty-db", SwapDb = "swapdb" });

struct HostAndPort;

impl Syntax<Option<(String, u16)>> for HostAndPort {
    fn set(&self, value: &mut Option<(String, u16)>, text: &[u8]) -> Result<(), String> {
        *value = match words(text)[..] {
            [] => None,
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => None,
            [host, port] => {
                let mut master = (String::new(), 0);
                Text.set(&mut master.0, host)?;
                Int(0, 65535).set(&mut master.1, port).map_err(|_| "Invalid master port")?;
                Some(master)
            }
            _ => return Err("wrong number of arguments".into()),
        };
        Ok(())
    }

    fn show(&self, value: &Option<(String, u16)>) -> Vec<u8> {
        value.iter().flat_map(|(host, port)| format!("{host} {port}").into_bytes()).collect()
    }
}
