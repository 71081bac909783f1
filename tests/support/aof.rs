//! What the tests of the append-only file share.

use std::fs;
use std::path::PathBuf;

use super::client::Client;
use super::server::Server;

/// A fast cron, so that rewrites are noticed at once, and none that the test did not ask for.
pub const ON: &str = "--appendonly yes --auto-aof-rewrite-percentage 0 --hz 200";

pub fn folder(server: &Server) -> PathBuf {
    server.path("appendonlydir")
}

pub fn manifest_path(server: &Server) -> PathBuf {
    folder(server).join("appendonly.aof.manifest")
}

pub fn manifest(server: &Server) -> String {
    fs::read_to_string(manifest_path(server)).expect("a manifest")
}

/// The increment that is being appended to.
pub fn increment(server: &Server) -> PathBuf {
    let manifest = manifest(server);
    folder(server)
        .join(manifest.lines().last().and_then(|line| line.split(' ').nth(1)).expect("a file"))
}

/// The names in the folder, sorted.
pub fn names(server: &Server) -> Vec<String> {
    let entries = fs::read_dir(folder(server)).expect("a folder");
    let mut names: Vec<_> = entries
        .map(|entry| entry.expect("an entry").file_name().to_string_lossy().into_owned())
        .collect();
    names.sort();
    names
}

/// Waits until no rewrite is scheduled or running, and tells how the last one went.
#[track_caller]
pub fn wait_for_rewrite(client: &mut Client) -> String {
    client.wait_for_info("aof_rewrite_scheduled", "0");
    client.wait_for_info("aof_rewrite_in_progress", "0");
    client.info("aof_last_bgrewrite_status")
}

#[track_caller]
pub fn rewrite(client: &mut Client) {
    client.run("BGREWRITEAOF");
    assert_eq!(wait_for_rewrite(client), "ok");
}
