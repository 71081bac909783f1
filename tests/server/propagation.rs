//! What list and set commands leave in the append-only file, and so send to replicas.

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
