//! What a snapshot holds, and the child that writes it.

use super::*;
use crate::support::dataset;
use crate::support::server::signal;

#[test]
fn everything_comes_back_in_every_format() {
    let mut server =
        Server::start(&format!("{QUICK} --list-compress-depth 1 --list-max-listpack-size 50"));
    dataset::fill(&mut server.client(), 600);
    for (format, has_field_ttls, header) in [
        ("auto", false, "REDIS0011"),
        ("redis-7.0", false, "REDIS0010"),
        ("redis-7.2", false, "REDIS0011"),
        ("redis-7.4", false, "REDIS0012"),
        ("auto", true, "REDIS0012"),
        ("valkey-9", true, "VALKEY080"),
    ] {
        let mut client = server.client();
        if has_field_ttls {
            dataset::add_field_ttls(&mut client);
        }
        let before = dataset::contents(&mut client);
        client.run(&format!("CONFIG SET rdb-format {format}"));
        assert_eq!(bgsave(&mut client), "ok");
        assert_eq!(&snapshot(&server)[..9], header.as_bytes());
        server.restart();
        assert_eq!(dataset::contents(&mut server.client()), before, "{format}");
    }
}

#[test]
fn a_format_without_field_ttls_refuses_them_and_keeps_the_old_file() {
    let server = Server::start("--rdb-format redis-7.2");
    let mut client = server.client();
    client.pipeline(["HSET h f v", "SAVE", "HEXPIRE h 1000 FIELDS 1 f"]);
    let old = snapshot(&server);
    for command in ["SAVE", "DUMP h"] {
        assert_mentions(client.call(command), &["-ERR the hash 'h' has field TTLs", "redis-7.4"]);
    }
    assert_eq!((snapshot(&server), unfinished(&server)), (old, vec![]));
    client.pipeline(["HPERSIST h FIELDS 1 f", "CONFIG SET rdb-format auto", "SAVE"]);
    assert!(snapshot(&server).starts_with(b"REDIS0011"));
}

#[test]
fn compression_and_the_checksum_can_be_turned_off() {
    let mut server = Server::start("--rdbcompression no --rdbchecksum no");
    server.client().pipeline(["SETRANGE k 9999 x", "SAVE"]);
    assert!(snapshot(&server).len() > 10_000 && snapshot(&server).ends_with(&[0; 8]));
    server.restart();
    assert_eq!(
        server.client().pipeline(["STRLEN k", "CONFIG SET rdbcompression yes", "SAVE"])[0],
        ":10000"
    );
    assert!(snapshot(&server).len() < 1000);
}

#[test]
fn use_is_saved_under_a_policy_that_needs_it() {
    let server = Server::start("--maxmemory-policy allkeys-lfu --lfu-decay-time 0");
    let mut client = server.client();
    let payload = client.pipeline(["SET k v", "DUMP k"]).remove(1);
    client.run(&format!("RESTORE k 0 {payload} REPLACE FREQ 77"));
    assert_eq!(client.pipeline(["DEBUG RELOAD", "OBJECT FREQ k"])[1], ":77");
    client.run("CONFIG SET maxmemory-policy allkeys-lru");
    client.run(&format!("RESTORE k 0 {payload} REPLACE IDLETIME 5000"));
    assert!(
        (5000..6000).contains(&client.pipeline(["DEBUG RELOAD", "OBJECT IDLETIME k"])[1].int())
    );
}

#[test]
fn a_save_point_saves() {
    let server = Server::start(QUICK);
    let mut client = server.client();
    let started = client.call("LASTSAVE").int();
    client.pipeline(["CONFIG SET save '1 2'", "MSET a 1 b 2"]);
    wait_until("the save has ended", || client.call("LASTSAVE").int() > started);
    assert_eq!([client.info("rdb_changes_since_last_save"), client.info("rdb_saves")], ["0", "1"]);
    assert_mentions(server.log(), &["2 changes in 1 seconds. Saving..."]);
}

#[test]
fn the_child_saves_the_moment_of_its_fork() {
    let mut server = Server::start(QUICK);
    let mut client = server.client();
    client.pipeline(["SET k before", "BGSAVE", "SET k after"]);
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    assert_eq!(
        [client.info("rdb_changes_since_last_save"), client.info("total_forks")],
        ["1", "1"]
    );
    server.restart();
    assert_eq!(server.client().call("GET k"), r#""before""#);
}

#[test]
fn a_transaction_is_never_saved_in_part() {
    let mut server = Server::start(QUICK);
    let replies = server.client().pipeline(["MULTI", "SET a 1", "BGSAVE", "SET b 2", "EXEC"]);
    assert_eq!(replies[4], "[+OK +Background saving scheduled +OK]");
    server.wait_for_log("Background saving terminated with success");
    server.restart();
    assert_eq!(server.client().call("DBSIZE"), ":2");
}

#[test]
fn flushall_ends_the_child_and_saves_nothing_old() {
    let mut server = Server::start(QUICK);
    let mut client = server.client();
    client.pipeline(["SET k v", "SAVE", "CONFIG SET save '1000 1'"]);
    start_stalled_save(&server, &mut client);
    for command in ["SAVE", "BGSAVE", "BGSAVE SCHEDULE"] {
        assert_eq!(client.call(command), "-ERR Background save already in progress");
    }
    client.run("FLUSHALL");
    assert_eq!(
        [client.info("rdb_bgsave_in_progress"), client.info("rdb_last_bgsave_status")],
        ["0", "ok"]
    );
    assert!(unfinished(&server).is_empty());
    server.restart();
    assert_eq!(server.client().call("DBSIZE"), ":0");
}

#[test]
fn the_child_holds_no_socket_open() {
    let mut server = Server::start(QUICK);
    let mut client = server.client();
    client.pipeline(["SET k old", "SAVE", "SET k new"]);
    let (old, child) = (snapshot(&server), start_stalled_save(&server, &mut client));
    // Only the parent is killed here, and its successor binds the same port.
    let restarted = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        server.restart();
        client.is_closed()
    }));
    // It ends by itself if it has noticed that it is an orphan.
    signal(child, "KILL");
    assert!(restarted.unwrap());
    assert_eq!((snapshot(&server), server.client().call("GET k").text()), (old, "old".into()));
}

#[test]
#[cfg(target_os = "linux")]
fn the_child_of_a_killed_server_ends_without_replacing_the_snapshot() {
    let mut server = Server::start("--rdb-key-save-delay 1000");
    server.client().pipeline(["DEBUG POPULATE 100000", "BGSAVE"]);
    let children = format!("/proc/{0}/task/{0}/children", server.pid());
    let status = format!("/proc/{}/status", std::fs::read_to_string(children).unwrap().trim());
    server.kill();
    wait_until("the child has ended", || {
        std::fs::read_to_string(&status).map_or(true, |status| status.contains("State:\tZ"))
    });
    assert!(!server.path("dump.rdb").exists());
}

#[test]
fn a_cancelled_save_leaves_no_file_and_is_no_failure() {
    let server = Server::start("--save '3600 1'");
    let mut client = server.client();
    client.pipeline(["SET k v", STALL, "BGSAVE"]);
    assert_eq!(client.call("BGSAVE CANCEL"), "+Background saving cancelled");
    assert_eq!(client.info("rdb_bgsave_in_progress"), "0");
    assert_eq!(client.call("SET k w"), "+OK");
    assert!(!server.path("dump.rdb").exists());
    let replies = client.pipeline(["MULTI", "BGSAVE", "BGSAVE CANCEL", "EXEC"]);
    assert_eq!(replies[3].items()[1], "+Scheduled background saving cancelled");
}
