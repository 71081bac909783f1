//! Snapshots, and the commands that move values in their format.

#[cfg(target_os = "linux")]
mod faults;
mod migrate;
mod payloads;
mod saving;
mod shutdown;
mod starting;

use std::fs;

use crate::support::client::Client;
use crate::support::server::Server;
use crate::support::{assert_mentions, wait_until};

/// A fast cron, so that a child's end is noticed at once.
const QUICK: &str = "--hz 200";

/// Makes a save last for as long as the test does.
const STALL: &str = "CONFIG SET rdb-key-save-delay 100000000";

/// Saves in the background, and tells how that went.
#[track_caller]
fn bgsave(client: &mut Client) -> String {
    assert_eq!(client.call("BGSAVE"), "+Background saving started");
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    client.info("rdb_last_bgsave_status")
}

fn snapshot(server: &Server) -> Vec<u8> {
    fs::read(server.path("dump.rdb")).expect("a snapshot")
}

/// The process ids in the names of the unfinished snapshots.
fn unfinished(server: &Server) -> Vec<String> {
    let names = fs::read_dir(server.folder()).unwrap().map(|entry| entry.unwrap().file_name());
    names
        .filter_map(|name| Some(name.to_str()?.strip_prefix("temp-")?.strip_suffix(".rdb")?.into()))
        .collect()
}

/// Starts a save that does not end, and returns the process id of its child.
#[track_caller]
fn start_stalled_save(server: &Server, client: &mut Client) -> String {
    client.run(STALL);
    client.run("BGSAVE");
    wait_until("the child has its file", || !unfinished(server).is_empty());
    unfinished(server).remove(0)
}
