//! A disk that is full, fails or may not be written to, and a fork that fails.
#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::fs;

use super::{assert_mentions, encode, read};
use crate::support::aof::{ON, folder, increment, manifest, names, rewrite, wait_for_rewrite};
use crate::support::client::Client;
use crate::support::faults;
use crate::support::server::Server;

/// A server with `a` at 1, whose system calls can be made to fail.
fn start(flags: &str) -> (Server, Client) {
    let server = faults::start(flags);
    let mut client = server.client();
    client.run("INCR a");
    (server, client)
}

fn cause(server: &Server, fault: &str) {
    fs::write(server.path(fault), "").unwrap();
}

fn repair(server: &Server, fault: &str) {
    fs::remove_file(server.path(fault)).unwrap();
}

#[track_caller]
fn assert_refuses_writes(client: &mut Client, reason: &str) {
    client.wait_for_info("aof_last_write_status", "err");
    assert_mentions(client.info("aof_last_write_error"), &[".incr.aof", reason]);
    let refusal = client.call("INCR a").to_string();
    assert_mentions(&refusal, &["-MISCONF Errors writing to the AOF file", ".incr.aof", reason]);
    client.run("GET a");
}

#[track_caller]
fn assert_restarts_with(server: &mut Server, count: i64) {
    server.restart();
    assert_eq!(server.client().call("GET a").int(), count);
}

#[test]
fn a_full_disk_loses_and_tears_nothing() {
    let (mut server, mut client) = start(ON);
    cause(&server, "full-disk");
    assert_eq!(client.call("INCR a").int(), 2);
    assert_refuses_writes(&mut client, "No space left on device");
    assert_eq!(client.info("aof_buffer_length"), "21");
    assert_mentions(client.call("BGREWRITEAOF"), &["No space left on device"]);
    assert!(client.call("SHUTDOWN").is_error());

    repair(&server, "full-disk");
    client.wait_for_info("aof_last_write_status", "ok");
    client.run("INCR a");
    assert_eq!(read(increment(&server)), encode(&["SELECT 0", "INCR a", "INCR a", "INCR a"]));
    assert_restarts_with(&mut server, 3);
}

#[test]
fn a_short_write_that_cannot_be_undone_is_completed() {
    let (mut server, mut client) = start(ON);
    ["bad-truncate", "full-disk"].iter().for_each(|fault| cause(&server, fault));
    client.run("INCR a");
    assert_refuses_writes(&mut client, "No space left on device");
    repair(&server, "full-disk");
    client.wait_for_info("aof_last_write_status", "ok");
    assert_eq!(read(increment(&server)), encode(&["SELECT 0", "INCR a", "INCR a"]));
    assert_restarts_with(&mut server, 2);
}

#[test]
fn under_always_a_write_that_is_not_on_disk_is_never_acknowledged() {
    for (fault, reason) in
        [("full-disk", "No space left on device"), ("bad-sync", "Input/output error")]
    {
        let (server, mut client) = start(&format!("{ON} --appendfsync always"));
        let mut bystander = server.client();
        cause(&server, fault);
        client.send("INCR a");
        assert!(client.is_closed());
        assert_refuses_writes(&mut bystander, reason);
    }
}

#[test]
fn a_large_reply_waits_for_the_disk_too() {
    let (server, mut client) = start(&format!("{ON} --appendfsync always"));
    client.run("SETRANGE large 100000 x");
    cause(&server, "full-disk");
    client.send("GETSET large small");
    assert!(client.is_closed());
}

#[test]
fn only_a_rewrite_makes_up_for_a_failed_sync() {
    let (mut server, mut client) = start(ON);
    cause(&server, "bad-sync");
    client.run("INCR a");
    assert_refuses_writes(&mut client, "Input/output error");
    client.wait_for_info("aof_rewrites_consecutive_failures", "3");

    repair(&server, "bad-sync");
    assert_refuses_writes(&mut client, "Input/output error");
    rewrite(&mut client);
    client.run("INCR a");
    assert_restarts_with(&mut server, 3);
}

#[test]
fn a_rewrite_that_cannot_start_says_why_and_logging_goes_on() {
    for (fault, reason) in [
        ("no-memory", "fork: Cannot allocate memory"),
        ("read-only", ".incr.aof: Permission denied"),
    ] {
        let (mut server, mut client) = start(ON);
        cause(&server, fault);
        assert_mentions(client.call("BGREWRITEAOF"), &["-ERR", reason]);
        assert_eq!(client.info("aof_last_bgrewrite_status"), "err");
        assert_mentions(client.info("aof_last_bgrewrite_error"), &[reason]);
        client.run("INCR a");
        repair(&server, fault);
        assert_restarts_with(&mut server, 2);
    }
}

#[test]
fn switching_on_is_refused_if_the_rewrite_cannot_start() {
    for (fault, reason) in
        [("no-memory", "Cannot allocate memory"), ("read-only", "Permission denied")]
    {
        let (server, mut client) = start("");
        cause(&server, fault);
        assert_mentions(
            client.call("CONFIG SET appendonly yes"),
            &["Unable to turn on AOF", reason],
        );
        assert_eq!(client.call("CONFIG GET appendonly"), r#"["appendonly" "no"]"#);
        assert_eq!((client.info("aof_enabled").as_str(), names(&server).len()), ("0", 0));
    }
}

#[test]
fn a_child_that_cannot_write_leaves_the_old_files() {
    for (fault, reason) in [
        ("full-disk", "No space left"),
        ("bad-sync", "Input/output error"),
        ("read-only", "Permission denied"),
    ] {
        // With the AOF off the parent writes nothing, so the fault reaches the child alone.
        let (server, mut client) = start(ON);
        client.run("CONFIG SET appendonly no");
        let state = || {
            (
                manifest(&server),
                names(&server),
                read(folder(&server).join("appendonly.aof.1.base.rdb")),
            )
        };
        let before = state();
        cause(&server, fault);
        client.run("BGREWRITEAOF");
        assert_eq!(wait_for_rewrite(&mut client), "err");
        assert_mentions(client.info("aof_last_bgrewrite_error"), &["appendonlydir/temp-", reason]);
        assert_eq!(state(), before);
    }
}

#[test]
fn a_manifest_whose_folder_cannot_be_synced_keeps_its_files() {
    let (mut server, mut client) = start(ON);
    cause(&server, "bad-folder-sync");
    assert_mentions(client.call("BGREWRITEAOF"), &["-ERR", "Input/output error"]);
    client.run("INCR a");
    repair(&server, "bad-folder-sync");
    assert_restarts_with(&mut server, 2);
    server.client().run("INCR a");
    assert_restarts_with(&mut server, 3);
}
