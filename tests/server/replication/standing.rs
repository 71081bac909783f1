//! Replicas that are unfit to take over: those that missed a write, or never had the data.

use super::{ask, pair, remember_master};
use crate::support::http::fetch;
use crate::support::replication::{PROMPT, catch_up, follow};
use crate::support::server::{Port, Server};

/// What INFO says of a replica's data, and the priority that Sentinels see.
fn standing(replica: &Server) -> [String; 2] {
    ["slave_data", "slave_priority"].map(|name| replica.client().info(name))
}

const WHOLE: [&str; 2] = ["whole", "100"];
const INCOMPLETE: [&str; 2] = ["incomplete", "2147483647"];
const BLANK: [&str; 2] = ["none", "0"];

fn miss_a_write(master: &Server, replica: &Server) {
    master.client().run("DEBUG REPLICATE UNKNOWN.ADD sekret 1");
    catch_up(replica, master);
}

#[test]
fn a_missed_write_shows_and_bars_a_failover_until_an_operator_clears_it() {
    let port = Port::claim();
    let (master, replica) = pair("", &format!("--metrics-port {}", port.number));
    master.client().run("DEBUG REPLICATE CONFIG RESETSTAT");
    catch_up(&replica, &master);
    assert_eq!(standing(&replica), WHOLE, "that was no write");

    miss_a_write(&master, &replica);
    replica.client().run("CONFIG RESETSTAT");
    assert_eq!(standing(&replica), INCOMPLETE);
    assert!(!ask(&replica, "INFO").contains("sekret"));
    assert!(fetch(port.number, "GET /readyz").ends_with("missed a write of the master's\n"));
    let metrics = fetch(port.number, "GET /metrics");
    let line = metrics.lines().find(|line| line.starts_with("redis_slave_missed_writes"));
    assert!(line.unwrap().ends_with("} 1"));

    assert_eq!(master.client().pipeline(["FAILOVER", "INCR n"])[1].int(), 1);
    master.wait_for_log("rejected psync request: -ERR This replica has missed a write");
    catch_up(&replica, &master);
    assert_eq!(standing(&replica), INCOMPLETE, "a partial resync mends nothing");

    replica.client().run("REPLCONF ELECTABLE YES");
    assert_eq!(standing(&replica), WHOLE);
    assert!(fetch(port.number, "GET /readyz").starts_with("HTTP/1.1 200"));
    master.client().run("FAILOVER");
    replica.client().wait_for_info("role", "master");
}

#[test]
fn a_missed_write_goes_with_the_snapshot_until_the_master_sends_its_own() {
    let (master, mut replica) = pair("", "");
    remember_master(&mut replica, &master);
    miss_a_write(&master, &replica);
    replica.client().run("SAVE");
    replica.restart();
    catch_up(&replica, &master);
    assert_eq!(standing(&replica), INCOMPLETE);

    for load in ["disabled", "swapdb"] {
        let below = Server::start(&format!("{PROMPT} --repl-diskless-load {load}"));
        follow(&below, &replica);
        assert_eq!(standing(&below), INCOMPLETE);
    }

    replica.client().run("REPLICAOF NO ONE");
    follow(&replica, &master);
    assert_eq!(standing(&replica), WHOLE);
}

#[test]
fn a_replica_that_restarts_is_electable_only_with_its_files() {
    for (flags, saves, expected) in
        [("", false, BLANK), ("", true, WHOLE), ("--appendonly yes", false, WHOLE)]
    {
        let (mut master, mut replica) = pair("", &format!("--repl-diskless-load swapdb {flags}"));
        remember_master(&mut replica, &master);
        master.kill();
        let mut client = replica.client();
        client.wait_for_info("aof_rewrite_scheduled", "0");
        client.wait_for_info("aof_rewrite_in_progress", "0");
        if saves {
            client.run("SAVE");
        }
        replica.restart();
        assert_eq!(standing(&replica), expected, "{flags}");
        replica.client().run("REPLCONF ELECTABLE YES");
        assert_eq!(standing(&replica), WHOLE);
    }
}

#[test]
fn a_missed_write_outlasts_a_restart_from_the_append_only_file() {
    for preamble in ["yes", "no"] {
        let flags = format!("--appendonly yes --aof-use-rdb-preamble {preamble}");
        let (mut master, mut replica) = pair("", &flags);
        remember_master(&mut replica, &master);
        miss_a_write(&master, &replica);
        master.kill();
        for expected in [INCOMPLETE, WHOLE] {
            let mut client = replica.client();
            client.wait_for_info("aof_rewrite_scheduled", "0");
            client.wait_for_info("aof_rewrite_in_progress", "0");
            replica.restart();
            assert_eq!(standing(&replica), expected, "{flags}");
            replica.client().run("REPLCONF ELECTABLE YES");
        }
    }
}
