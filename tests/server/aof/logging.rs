//! What is written, and when: the log, rewrites, and switching on and off.

use std::fs;

use super::{assert_mentions, encode, read};
use crate::support::aof::{ON, folder, increment, manifest, names, rewrite, wait_for_rewrite};
use crate::support::server::Server;
use crate::support::wait_until;

#[test]
fn a_write_is_in_the_file_before_its_reply_under_every_policy() {
    for policy in ["always", "everysec", "no"] {
        let server = Server::start(&format!("{ON} --appendfsync {policy}"));
        let mut client = server.client();
        client.pipeline([
            "SET a 1",
            "GET a",
            "DEL missing",
            "MULTI",
            "INCR a",
            "SELECT 2",
            "INCR b",
            "EXEC",
        ]);
        let expected =
            encode(&["SELECT 0", "SET a 1", "MULTI", "INCR a", "SELECT 2", "INCR b", "EXEC"]);
        assert_eq!(read(increment(&server)), expected);
        let base = read(folder(&server).join("appendonly.aof.1.base.rdb"));
        assert_eq!(client.info("aof_current_size"), (base.len() + expected.len()).to_string());
    }
}

#[test]
fn a_rewrite_replaces_the_older_files() {
    let mut server = Server::start(ON);
    let mut client = server.client();
    client.pipeline(["INCR a"; 100]);
    rewrite(&mut client);
    client.run("INCR a");
    assert_eq!(
        manifest(&server),
        "file appendonly.aof.2.base.rdb seq 2 type b\nfile appendonly.aof.2.incr.aof seq 2 type i\n"
    );
    assert_eq!(names(&server).len(), 3);
    assert_eq!(read(increment(&server)), encode(&["SELECT 0", "INCR a"]));
    server.restart();
    assert_eq!(server.client().call("GET a").int(), 101);
}

#[test]
fn growth_starts_a_rewrite() {
    let server = Server::start("--appendonly yes --auto-aof-rewrite-min-size 2kb --hz 200");
    let mut client = server.client();
    client.pipeline(["INCR a"; 200]);
    wait_until("the base is replaced", || manifest(&server).contains("2.base"));
    assert_eq!(client.info("aof_rewrites"), "1");
    assert_eq!(client.info("aof_current_size"), client.info("aof_base_size"));
}

#[test]
fn a_rewrite_waits_for_the_end_of_a_transaction() {
    for (flags, starter) in [(ON, "BGREWRITEAOF"), ("--hz 200", "CONFIG SET appendonly yes")] {
        let mut server = Server::start(flags);
        let mut client = server.client();
        client.pipeline(["MULTI", "INCR a", starter, "INCR a", "EXEC"]);
        assert_eq!(wait_for_rewrite(&mut client), "ok");
        assert_eq!(client.info("aof_rewrites"), "1");
        server.add_flags("--appendonly yes");
        server.restart();
        assert_eq!(server.client().call("GET a").int(), 2);
    }
}

#[test]
fn switching_off_and_on_keeps_the_writes_in_between() {
    let mut server = Server::start(ON);
    let mut client = server.client();
    client.pipeline(["INCR a", "CONFIG SET appendonly no", "INCR a"]);
    assert_eq!(read(increment(&server)), encode(&["SELECT 0", "INCR a"]));
    assert_eq!(client.info("aof_enabled"), "0");
    client.pipeline(["CONFIG SET appendonly yes", "INCR a"]);
    assert_eq!(wait_for_rewrite(&mut client), "ok");
    client.run("INCR a");
    server.restart();
    assert_eq!(server.client().call("GET a").int(), 4);
}

#[test]
fn shutting_down_waits_for_the_first_rewrite() {
    let server = Server::start("--rdb-key-save-delay 60000000");
    let mut client = server.client();
    client.pipeline(["SET a 1", "CONFIG SET appendonly yes"]);
    assert_mentions(client.call("SHUTDOWN"), &["-ERR", "Writing initial AOF"]);
    client.run("CONFIG SET appendonly no");
    assert_eq!(names(&server), [""; 0]);
}

#[test]
fn the_files_follow_dir() {
    let mut server = Server::start(&format!("{ON} --enable-protected-configs local"));
    let mut client = server.client();
    fs::create_dir(server.path("elsewhere")).unwrap();
    client.pipeline(["INCR a", "CONFIG SET dir elsewhere", "INCR a"]);
    assert_eq!(wait_for_rewrite(&mut client), "ok");
    server.add_flags("--dir elsewhere");
    server.restart();
    assert_eq!(server.client().call("GET a").int(), 2);
}

#[test]
fn timestamps_come_and_go_with_their_directive() {
    let server = Server::start(ON);
    let mut client = server.client();
    client.pipeline(["CONFIG SET aof-timestamp-enabled yes", "INCR a"]);
    assert!(read(increment(&server)).starts_with(b"#TS:"));
    client.run("CONFIG SET aof-timestamp-enabled no");
    rewrite(&mut client);
    client.run("INCR a");
    assert_eq!(read(increment(&server)), encode(&["SELECT 0", "INCR a"]));
}

#[test]
fn switching_on_inside_a_transaction_schedules_the_rewrite() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(["MULTI", "SET a 1", "CONFIG SET appendonly yes", "EXEC"]);
    assert_mentions(server.log(), &["AOF background was scheduled"]);
    assert_eq!(wait_for_rewrite(&mut client), "ok");
}
