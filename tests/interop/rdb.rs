//! Snapshots and payloads pass between Larder and the real servers, in both directions.

use std::fs;

use crate::peers::peer;
use crate::support::dataset;
use crate::support::replication::{PROMPT, catch_up, follow};
use crate::support::server::{LARDER, Server};
use crate::support::streams::{assert_is_extended, extend};

/// Small nodes, so that lists have compressed ones.
const FLAGS: &str = "--list-compress-depth 1 --list-max-listpack-size 50";

/// Fills `from`, and checks that its snapshot, and then MIGRATE, bring everything to `to`.
fn pass(from: Server, mut to: Server, has_field_ttls: bool) {
    let from = from.started();
    let mut client = from.client();
    dataset::fill(&mut client, 2000);
    if has_field_ttls {
        dataset::add_field_ttls(&mut client);
    }
    // A TTL drifts by the time that MIGRATE takes.
    let without_drift = |lines: Vec<String>| {
        lines.into_iter().filter(|line| !line.contains("volatile")).collect::<Vec<_>>()
    };
    let expected = dataset::contents(&mut client);
    client.run("SAVE");
    fs::copy(from.path("dump.rdb"), to.path("dump.rdb")).unwrap();
    to.restart();
    assert_eq!(dataset::contents(&mut to.client()), expected);
    assert_eq!(to.client().call("FCALL answer 0"), ":42");

    to.client().run("FLUSHDB");
    for key in client.run("KEYS *").items() {
        assert_eq!(client.call(&format!("MIGRATE 127.0.0.1 {} {key} 0 60000", to.port())), "+OK");
    }
    assert_eq!(without_drift(dataset::contents(&mut to.client())), without_drift(expected));
}

#[test]
fn larder_reads_what_each_peer_writes() {
    for (name, has_field_ttls) in
        [("redis-7.0", false), ("redis-8.2", true), ("redis-8.10", true), ("valkey-9.1", true)]
    {
        pass(Server::new(peer(name), FLAGS), Server::new(LARDER, FLAGS), has_field_ttls);
    }
}

#[test]
fn each_peer_reads_the_formats_meant_for_it() {
    for (format, name, has_field_ttls) in [
        ("auto", "redis-8.2", false),
        ("auto", "valkey-9.1", false),
        ("auto", "redis-8.2", true),
        ("redis-7.0", "redis-7.0", false),
        ("redis-7.4", "redis-8.2", true),
        ("valkey-9", "valkey-9.1", true),
    ] {
        let strict = Server::new(peer(name), "--sanitize-dump-payload yes");
        pass(
            Server::new(LARDER, &format!("{FLAGS} --rdb-format {format}")),
            strict,
            has_field_ttls,
        );
    }
}

#[test]
fn a_hash_that_redis_imports_reaches_its_replica() {
    let redis = Server::new(peer("redis-8.10"), PROMPT).started();
    let [early, late] = [(); 2].map(|()| Server::start(""));
    follow(&early, &redis);
    redis.client().pipeline(["HIMPORT PREPARE pair a b", "HIMPORT SET h pair 1 2"]);
    follow(&late, &redis);
    for replica in [early, late] {
        catch_up(&replica, &redis);
        assert_eq!(replica.client().call("HGETALL h"), r#"["a" "1" "b" "2"]"#);
    }
}

#[test]
fn released_entries_and_producers_pass_to_and_from_redis() {
    let redis = || Server::new(peer("redis-8.10"), PROMPT).started();
    let larder = || Server::start(PROMPT);
    for (source, [early, late]) in [(redis(), [larder(), larder()]), (larder(), [redis(), redis()])]
    {
        follow(&early, &source);
        let id = extend(&mut source.client());
        follow(&late, &source);
        for replica in [&early, &late] {
            catch_up(replica, &source);
            replica.client().run("REPLICAOF NO ONE");
            assert_is_extended(&mut replica.client(), &id);
        }
        let port = late.port();
        source
            .client()
            .run(&format!(r#"MIGRATE 127.0.0.1 {port} "" 0 60000 REPLACE KEYS jobs once"#));
        assert_is_extended(&mut late.client(), &id);
    }
}
