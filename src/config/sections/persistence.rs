//! Snapshots and the append-only file.

use crate::config::directive::section;
use crate::config::syntax::{
    Checked, INT_MAX, Int, LONG_MAX, OneOf, Size, Syntax, YesNo, choice, words,
};
use crate::text::number;

section! {
    persistence: Persistence;

    /// Pairs of seconds and changes: save once both have passed. Empty turns snapshots off.
    "save" => save: Vec<SavePoint> = "3600 1 300 100 60 10000", SavePoints, words();
    /// Name of the snapshot, inside dir.
    "dbfilename" => dbfilename: String = "dump.rdb", Checked(is_file_name, "dbfilename can't be a path, just a filename"), protected();
    /// Refuse writes while the last background save has failed.
    "stop-writes-on-bgsave-error" => stop_writes_on_bgsave_error: bool = "yes", YesNo;
    /// Compress long strings in snapshots.
    "rdbcompression" => rdbcompression: bool = "yes", YesNo;
    /// Write and verify a checksum of snapshots.
    "rdbchecksum" => rdbchecksum: bool = "yes", YesNo, fixed();
    /// Format of snapshots, DUMP payloads and full syncs; auto is one that Redis and Valkey both read, unless hash fields have TTLs.
    "rdb-format" => rdb_format: RdbFormat = "auto", OneOf;
    /// Sync a snapshot to disk bit by bit while it is written.
    "rdb-save-incremental-fsync" => rdb_save_incremental_fsync: bool = "yes", YesNo;
    /// Without persistence, delete the snapshots that replication makes.
    "rdb-del-sync-files" => rdb_del_sync_files: bool = "no", YesNo;
    /// When to check loaded values in depth.
    "sanitize-dump-payload" => sanitize_dump_payload: Sanitize = "no", OneOf, inert("every loaded value is checked in depth");
    /// For tests: microseconds to sleep after saving each key; -n is one for every n keys.
    "rdb-key-save-delay" => rdb_key_save_delay: i32 = "0", Int(-INT_MAX - 1, INT_MAX), hidden();
    /// For tests: the same after loading each key or command.
    "key-load-delay" => key_load_delay: i32 = "0", Int(-INT_MAX - 1, INT_MAX), hidden();
    /// Bytes to load between two turns of serving clients.
    "loading-process-events-interval-bytes" => loading_process_events_interval_bytes: usize = "2097152", Size(1024, INT_MAX), hidden();
    /// Log every write to the append-only file.
    "appendonly" => appendonly: bool = "no", YesNo;
    /// Stem of the append-only files' names.
    "appendfilename" => appendfilename: String = "appendonly.aof", Checked(is_file_name, "appendfilename can't be a path, just a filename"), fixed();
    /// Folder of the append-only files, inside dir.
    "appenddirname" => appenddirname: String = "appendonlydir", Checked(is_file_name, "appenddirname can't be a path, just a dirname"), fixed();
    /// When the append-only file is synced to disk.
    "appendfsync" => appendfsync: Fsync = "everysec", OneOf;
    /// Skip those syncs while a child saves or rewrites.
    "no-appendfsync-on-rewrite" => no_appendfsync_on_rewrite: bool = "no", YesNo;
    /// Growth since the last rewrite that starts the next; 0 never does.
    "auto-aof-rewrite-percentage" => auto_aof_rewrite_percentage: u64 = "100", Int(0, INT_MAX);
    /// Size below which no rewrite starts by itself.
    "auto-aof-rewrite-min-size" => auto_aof_rewrite_min_size: usize = "64mb", Size(0, LONG_MAX);
    /// Start even if the append-only file ends in the middle of a command.
    "aof-load-truncated" => aof_load_truncated: bool = "yes", YesNo;
    /// Write the base of the append-only file as a snapshot rather than as commands.
    "aof-use-rdb-preamble" => aof_use_rdb_preamble: bool = "yes", YesNo;
    /// Note the time in the append-only file, for recovery to a point in time.
    "aof-timestamp-enabled" => aof_timestamp_enabled: bool = "no", YesNo;
    /// Sync a rewrite to disk bit by bit while it is written.
    "aof-rewrite-incremental-fsync" => aof_rewrite_incremental_fsync: bool = "yes", YesNo;
    /// Keep the files that a rewrite replaces.
    "aof-disable-auto-gc" => aof_disable_auto_gc: bool = "no", YesNo, hidden();
}

choice!(Fsync { EverySecond = "everysec", Always = "always", No = "no" });

choice!(RdbFormat { Auto = "auto", Redis70 = "redis-7.0", Redis72 = "redis-7.2", Redis74 = "redis-7.4", Valkey9 = "valkey-9" });

choice!(Sanitize { No = "no", Yes = "yes", Clients = "clients" });

fn is_file_name(name: &[u8]) -> bool {
    !name.is_empty() && !name.iter().any(|byte| b"/\\\0".contains(byte))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: i64,
    pub changes: u64,
}

struct SavePoints;

impl Syntax<Vec<SavePoint>> for SavePoints {
    fn set(&self, value: &mut Vec<SavePoint>, text: &[u8]) -> Result<(), String> {
        let point = |pair: &[&[u8]]| {
            let seconds = number::parse_int(pair[0]).filter(|&seconds| seconds > 0)?;
            Some(SavePoint { seconds, changes: number::parse_int(pair.get(1)?)?.try_into().ok()? })
        };
        *value = words(text)
            .chunks(2)
            .map(point)
            .collect::<Option<_>>()
            .ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn show(&self, value: &Vec<SavePoint>) -> Vec<u8> {
        let points: Vec<_> =
            value.iter().map(|point| format!("{} {}", point.seconds, point.changes)).collect();
        points.join(" ").into()
    }
}
