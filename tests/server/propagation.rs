//! What commands leave in the append-only file, and so send to replicas.

use std::fs;

use crate::support::aof;
use crate::support::reply::Reply;
use crate::support::server::Server;

/// The logged commands, each as its words joined by spaces, without SELECT, MULTI and EXEC.
fn logged(server: &Server) -> Vec<String> {
    let log = fs::read(aof::increment(server)).unwrap();
    let (mut rest, mut commands) = (&log[..], Vec::new());
    while !rest.is_empty() {
        let words: Vec<_> =
            Reply::read(&mut rest).unwrap().items().iter().map(Reply::text).collect();
        if !["SELECT", "MULTI", "EXEC"].contains(&&*words[0]) {
            commands.push(words.join(" "));
        }
    }
    commands
}

#[test]
fn blocking_and_multi_key_pops_are_logged_as_plain_ones() {
    let server = Server::start("--appendonly yes");
    let (mut client, mut waiter) = (server.client(), server.client());
    waiter.send("BLPOP none l 0");
    client.wait_for_info("blocked_clients", "1");
    client.run("RPUSH l a b c d e f");
    client.pipeline([
        "BLMOVE l m LEFT RIGHT 0",
        "BRPOPLPUSH l m 0",
        "LTRIM l 0 -1",
        "LPOP l 0",
        "LMPOP 2 none l RIGHT",
        "BLMPOP 0 1 l LEFT COUNT 9",
    ]);
    assert_eq!(
        logged(&server),
        [
            "RPUSH l a b c d e f",
            "LPOP l",
            "LMOVE l m LEFT RIGHT",
            "RPOPLPUSH l m",
            "RPOP l 1",
            "LPOP l 2"
        ]
    );
}

#[test]
fn random_pops_are_logged_as_the_removal_of_what_they_took() {
    let server = Server::start("--appendonly yes");
    let mut client = server.client();
    let members: Vec<_> = (0..1500).map(|number| format!("m{number}")).collect();
    client.run(&format!("SADD s {}", members.join(" ")));
    let one = client.run("SPOP s").text();
    client.run("SPOP s 0");
    let many: Vec<_> = client.run("SPOP s 1100").items().iter().map(Reply::text).collect();
    assert_eq!(client.run("SPOP s 400").items().len(), 399);
    let removals =
        [&[one], &many[..1024], &many[1024..]].map(|taken| format!("SREM s {}", taken.join(" ")));
    assert_eq!(logged(&server)[1..], [&removals[..], &["DEL s".into()]].concat());
    assert_eq!(client.info("rdb_changes_since_last_save"), "3000");
}

#[test]
fn blocking_sorted_set_pops_and_geoadd_come_back_from_the_log() {
    let mut server = Server::start("--appendonly yes");
    let (mut client, mut waiters) = (server.client(), [(); 3].map(|()| server.client()));
    let pops = ["BZPOPMIN none z 0", "BZPOPMAX z 0", "BZMPOP 0 2 none z MIN COUNT 2"];
    for (index, pop) in pops.into_iter().enumerate() {
        waiters[index].send(pop);
        client.wait_for_info("blocked_clients", &(index + 1).to_string());
    }
    client.run("ZADD z 1 a 2 b 3 c 4 d 5 e 6 f 7 g");
    client.run("BZPOPMAX z 0");
    assert_eq!(logged(&server)[1..], ["ZPOPMIN z", "ZPOPMAX z", "ZPOPMIN z 2", "ZPOPMAX z"]);
    client.run("GEOADD places 13.361389 38.115556 palermo 15.087269 37.502669 catania");
    client.run("GEOADD places XX CH 15 37 catania 2.35 48.85 paris");
    let places = client.run("ZRANGE places 0 -1 WITHSCORES");
    assert_eq!(places.items().len(), 4);

    server.restart();
    let mut client = server.client();
    assert_eq!(client.run("ZRANGE z 0 -1"), r#"["d" "e"]"#);
    assert_eq!(client.run("ZRANGE places 0 -1 WITHSCORES"), places);
}

#[test]
fn set_is_logged_as_it_came_unless_its_deadline_needs_converting() {
    let server = Server::start("--appendonly yes");
    let sent = ["pxat 4000000000000 nx", "exat 4000000000", "pxat 4000000000000 get"];
    server.client().pipeline(sent.map(|options| format!("SET k v {options}")));
    let expected = ["pxat 4000000000000 nx", "PXAT 4000000000000", "PXAT 4000000000000"];
    assert_eq!(logged(&server), expected.map(|options| format!("SET k v {options}")));
}

#[test]
fn keys_that_a_walk_finds_expired_are_deleted_outside_a_transaction() {
    let server = Server::start("--appendonly yes");
    let mut client = server.client();
    client.run("DEBUG SET-ACTIVE-EXPIRE 0");
    for (read, is_wrapped) in [("SCAN 0", false), ("RANDOMKEY", false), ("MGET a b", true)] {
        client.pipeline(["SET a v PX 1", "SET b v PX 1", "DEBUG SLEEP 0.005", read]);
        assert_eq!(client.run("DBSIZE").int(), 0);
        let log = fs::read_to_string(aof::increment(&server)).unwrap();
        assert_eq!(log.contains("MULTI"), is_wrapped, "{read}");
    }
}

#[test]
fn a_key_that_is_due_wakes_no_waiter() {
    let server = Server::start("--appendonly yes");
    let (mut client, mut waiter) = (server.client(), server.client());
    waiter.send("BLPOP k 0");
    client.wait_for_info("blocked_clients", "1");
    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SELECT 1", "MULTI", "RPUSH k a", "PEXPIRE k 1"]);
    client.pipeline(["EXEC", "DEBUG SLEEP 0.005", "SWAPDB 0 1"]);
    assert_eq!(client.info("blocked_clients"), "1");
    assert_eq!(logged(&server).last().unwrap(), "SWAPDB 0 1");
}

#[test]
fn a_stored_sort_logs_the_removal_of_a_due_field_first() {
    let server = Server::start("--appendonly yes");
    let (mut client, sort) = (server.client(), "SORT l BY nosort GET h_*->f STORE out");
    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "RPUSH l a", "HSET h_a f v g w"]);
    client.pipeline(["HPEXPIRE h_a 1 FIELDS 1 f", "DEBUG SLEEP 0.005", sort]);
    assert_eq!(client.run("LRANGE out 0 -1"), r#"[""]"#);
    assert_eq!(logged(&server)[3..], ["HDEL h_a f", sort]);
}

#[test]
fn a_stored_sort_of_a_set_with_equal_weights_comes_back_in_the_same_order() {
    let mut server = Server::start("--appendonly yes");
    let mut client = server.client();
    let members: Vec<_> = (0..1500).map(|number| format!("m{number}")).collect();
    client.run(&format!("SADD s {}", members.join(" ")));
    client.run("SET out replaced");
    assert_eq!(client.run("SORT s BY w_* ALPHA STORE out").int(), 1500);
    let stored = client.run("LRANGE out 0 -1");
    server.restart();
    assert_eq!(server.client().run("LRANGE out 0 -1"), stored);
}
