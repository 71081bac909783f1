//! The memory limits, and memory going back to the system.

use crate::support::client::{Client, encode};
use crate::support::server::Server;
use crate::support::wait_until;

const OOM: &str = "-OOM command not allowed when used memory > 'maxmemory'.";

/// Allows `room` bytes more than are in use, and returns the limit.
fn limit_to(client: &mut Client, room: usize) -> usize {
    let limit = client.figure("used_memory") + room;
    client.run(&format!("CONFIG SET maxmemory {limit}"));
    limit
}

#[test]
fn without_eviction_writes_are_refused_and_nothing_is_lost() {
    let server = Server::start("");
    let mut client = server.client();
    client.run("MSET a 1 b 2");
    client.run("CONFIG SET maxmemory 1");
    assert_eq!(client.call("SET c 3"), OOM);
    assert_eq!(client.pipeline(["MULTI", "GET a", "DISCARD"])[1], OOM);
    assert!(client.call(r#"EVAL "return redis.call('set','c',3)" 0"#).to_string().starts_with(OOM));
    assert_eq!(
        client.call("EVAL \"#!lua flags=allow-oom\\nreturn redis.call('incr','b')\" 0"),
        ":3"
    );
    assert_eq!(client.pipeline(["GET a", "DEL a", "DBSIZE"]), [r#""1""#, ":1", ":1"]);
}

#[test]
fn eviction_keeps_to_the_limit_and_tells_everybody() {
    let mut server = Server::start(
        "--maxmemory-policy allkeys-lru --notify-keyspace-events Ee --appendonly yes --appendfsync no",
    );
    let (mut client, mut subscriber) = (server.client(), server.client());
    subscriber.run("SUBSCRIBE __keyevent@0__:evicted");
    let limit = limit_to(&mut client, 1 << 20);
    for round in 0..40 {
        let replies = client.pipeline((0..100).map(|n| format!("SETRANGE k{round}:{n} 1000 x")));
        assert!(replies.iter().all(|reply| *reply == ":1001"));
    }
    assert!(subscriber.read().items()[2].text().starts_with('k'));
    client.run("CONFIG SET maxmemory 0");
    let keys = client.run("DBSIZE").int();
    assert!(
        (300..1100).contains(&keys) && client.figure("used_memory") < limit + (400 << 10),
        "{keys} keys"
    );
    assert_eq!(keys + client.figure("evicted_keys") as i64, 4000);
    server.restart();
    assert_eq!(server.client().run("DBSIZE").int(), keys);
}

#[test]
fn a_table_that_is_due_to_double_evicts_no_more_than_the_write_needs() {
    let server = Server::start("--maxmemory-policy allkeys-lru");
    let mut client = server.client();
    // Seven keys to a bucket is where a table doubles; this one would take a megabyte.
    client.run(&format!("DEBUG POPULATE {}", 7 * 8192));
    limit_to(&mut client, 300 << 10);
    client.pipeline((0..500).map(|n| format!("SET new{n} v")));
    assert_eq!(client.info("evicted_keys"), "0");
}

#[test]
fn under_lrm_only_a_change_counts_as_a_use() {
    let server = Server::start("--maxmemory-policy allkeys-lrm");
    let mut client = server.client();
    client.run("RPUSH model a b c");
    let payload = client.run("DUMP model");
    for (line, is_use) in [
        ("LRANGE k 0 -1", false),
        ("LREM k 0 absent", false),
        ("SETNX k v", false),
        ("RPUSH k d", true),
        ("LMOVE model k LEFT LEFT", true),
        ("RENAME model k", true),
    ] {
        let restore: [&[u8]; _] =
            [b"RESTORE", b"k", b"0", payload.bytes(), b"REPLACE", b"IDLETIME", b"1000"];
        assert_eq!(client.call_words(&restore), "+OK");
        client.run(line);
        assert_eq!(client.run("OBJECT IDLETIME k").int() < 1000, is_use, "{line}");
    }
}

#[test]
fn a_percentage_is_of_the_memory_available() {
    let server = Server::start("--maxmemory 50%");
    let mut client = server.client();
    let (limit, machine) = (client.figure("maxmemory"), client.figure("total_system_memory"));
    assert!(0 < limit && limit <= machine / 2);
}

#[test]
fn the_largest_client_is_closed_first() {
    let server = Server::start("--maxmemory-clients 1mb");
    let (mut small, mut large, mut exempt) = (server.client(), server.client(), server.client());
    exempt.run("CLIENT NO-EVICT on");
    for (client, size) in [(&mut small, 100_000), (&mut exempt, 2_000_000), (&mut large, 1_200_000)]
    {
        client.send_raw(&encode(&[b"WATCH".to_vec(), vec![b'k'; size]]));
    }
    server.client().wait_for_info("evicted_clients", "1");
    assert_eq!(
        [small.read(), small.call("PING"), exempt.read(), exempt.call("PING")],
        ["+OK", "+PONG", "+OK", "+PONG"]
    );
}

#[test]
fn defrag_wins_back_sparse_pages_and_changes_no_data() {
    let server = Server::start(
        "--activedefrag no --active-defrag-ignore-bytes 1mb --active-defrag-cycle-min 75",
    );
    let mut client = server.client();
    let script = "local pad = string.rep('x', 300) \
        for n = 1, 12000 do \
          redis.call('set', 'k' .. n, pad) redis.call('sadd', 's', pad .. n) \
          redis.call('hset', 'h', n, pad .. pad) redis.call('zadd', 'z', n, n .. pad .. pad) \
        end \
        for n = 1, 12000 do if n % 10 > 0 then \
          redis.call('del', 'k' .. n) redis.call('srem', 's', pad .. n) \
          redis.call('hdel', 'h', n) redis.call('zrem', 'z', n .. pad .. pad) \
        end end";
    client.call_words(&["EVAL", script, "0"]);
    let (digest, wasted) = (client.run("DEBUG DIGEST"), client.figure("allocator_frag_bytes"));
    let resident = client.figure("used_memory_rss");
    assert!(wasted > 18 << 20, "{wasted}");
    client.run("CONFIG SET activedefrag yes");
    wait_until("the waste is gone", || client.figure("allocator_frag_bytes") < wasted / 4);
    wait_until("the system has it back", || {
        client.figure("used_memory_rss") < resident - wasted / 2
    });
    assert_eq!(client.run("DEBUG DIGEST"), digest);
}

#[test]
fn memory_follows_the_data_down_with_default_settings() {
    let server = Server::start("");
    let mut client = server.client();
    client.run("DEBUG POPULATE 150000 key 200");
    // The first pass begins when little is wasted, and more is deleted while it runs.
    let script = "for n = ARGV[1], 149999, 5 do redis.call('del', 'key:' .. n) end";
    for first in ["1", "2", "3", "4"] {
        client.call_words(&["EVAL", script, "0", first]);
        if first == "2" {
            wait_until("a pass begins", || client.figure("active_defrag_key_hits") > 0);
        }
    }
    wait_until("the heap is dense again", || {
        client.figure("allocator_resident") < client.figure("used_memory") * 13 / 10
    });
    assert_eq!(client.run("DBSIZE").int(), 30_000);
}

#[test]
fn used_memory_follows_the_data() {
    let server = Server::start("");
    let mut client = server.client();
    let empty = client.figure("used_memory");
    client.run("DEBUG POPULATE 50000 key 200");
    let (grown, each) =
        (client.figure("used_memory") - empty, client.run("MEMORY USAGE key:10000").int() as usize);
    assert!(grown.abs_diff(50_000 * each) < grown / 10, "{grown} bytes, {each} a key");
    assert_eq!(client.run("MEMORY STATS").field("keys.count").unwrap().int(), 50_000);
    let resident = client.figure("used_memory_rss");
    client.run("FLUSHALL ASYNC");
    wait_until("the system has it back", || {
        client.figure("used_memory_rss") < resident - grown / 2
    });
}

#[test]
fn clients_over_their_limit_are_evicted_before_any_key() {
    let server = Server::start("--maxmemory-policy allkeys-lru --maxmemory-clients 1mb");
    let (mut admin, mut hoarder) = (server.client(), server.client());
    admin.run("SETRANGE large 400000 x");
    limit_to(&mut admin, 3 << 20);
    hoarder.send_raw(&encode(&["GET", "large"]).repeat(2000));
    admin.wait_for_info("evicted_clients", "1");
    assert_eq!(admin.figure("evicted_keys"), 0);
}

#[test]
fn the_record_of_evicted_keys_does_not_cause_more_evictions() {
    let server = Server::start("--maxmemory-policy allkeys-lru --maxmemory-eviction-tenacity 100");
    let (mut client, mut watcher) = (server.client(), server.client());
    client.run(&format!("DEBUG POPULATE 1000 {}", "k".repeat(1000)));
    watcher.run("WATCH other");
    let limit = client.figure("used_memory") - 100_000;
    client.run(&format!("CONFIG SET maxmemory {limit}"));
    assert!((1..400).contains(&client.figure("evicted_keys")));
}

#[test]
fn a_long_argument_gets_no_more_room_than_it_needs() {
    let server = Server::start("");
    let (mut sender, mut admin) = (server.client(), server.client());
    let request = encode(&[b"ECHO".to_vec(), vec![b'x'; 3_000_000]]);
    sender.send_raw(&request[..request.len() - 2]);
    wait_until("all but the line end is counted", || {
        admin.run("CLIENT LIST").text().contains(" qbuf=3000000 ")
    });
    let list = admin.run("CLIENT LIST").text();
    let exact = |free| list.contains(&format!(" qbuf=3000000 qbuf-free={free} argv-mem=24 "));
    assert!(exact(0) || exact(2), "{list}");
}

#[test]
fn a_stalled_replica_costs_no_keys_and_no_memory_once_it_has_gone() {
    let master = Server::start("--repl-backlog-size 20000 --maxmemory-policy allkeys-random");
    let (mut client, mut replica) = (master.client(), master.client());
    client.run("CONFIG SET repl-diskless-sync-delay 0 latency-tracking no slowlog-max-len 0");
    let write = format!("SETRANGE k 0 {}", "x".repeat(10_000));
    client.run(&write);
    replica.send("SYNC");
    wait_until("the replica is online", || client.info("slave0").contains("state=online"));
    // Room for the buffers of I/O threads, and far less than the replica's.
    limit_to(&mut client, 1 << 20);
    (0..6000).for_each(|_| drop(client.run(&write)));
    assert!(client.figure("mem_clients_slaves") > 10 << 20);
    client.run("CLIENT KILL TYPE replica");
    assert_eq!(client.figure("mem_clients_slaves"), 0);
    assert_eq!(client.figure("evicted_keys"), 0);
}

#[test]
fn a_full_cache_holds_writes_during_a_pause_and_refuses_none() {
    let server = Server::start("--maxmemory-policy allkeys-lru");
    let mut admin = server.client();
    let mut writer = server.client();
    let limit = limit_to(&mut admin, 1 << 20);
    admin.pipeline((0..50).map(|key| format!("SETRANGE k{key} 100000 x")));
    admin.run("CLIENT PAUSE 600000 WRITE");
    admin.run(&format!("CONFIG SET maxmemory {}", limit - (300 << 10)));
    let keys = admin.run("DBSIZE");
    writer.send("SET new v");
    admin.wait_for_info("blocked_clients", "1");
    assert_eq!(admin.run("DBSIZE"), keys);
    admin.run("CLIENT UNPAUSE");
    assert_eq!(writer.read(), "+OK");
}

#[test]
fn data_that_awaits_its_lazy_free_pushes_out_nothing() {
    let fill_set = "EVAL \"for i = 1, 100000 do redis.call('sadd', 'big', 'member' .. i) end\" 0";
    for policy in ["allkeys-lru", "noeviction"] {
        for (fill, free) in [("DEBUG POPULATE 100000", "FLUSHALL ASYNC"), (fill_set, "UNLINK big")]
        {
            let server = Server::start(&format!("--maxmemory-policy {policy}"));
            let mut client = server.client();
            client.run(fill);
            limit_to(&mut client, 100_000);
            let writes = (0..4).map(|key| format!("SETRANGE new{key} 300000 x"));
            let replies = client.pipeline([free.into()].into_iter().chain(writes));
            assert!(replies.iter().all(|reply| !reply.is_error()), "{replies:?}");
            assert_eq!(client.run("DBSIZE"), ":4", "{policy}, {free}");
        }
    }
}

#[test]
fn the_tables_that_clients_grow_shrink_when_they_leave() {
    let server = Server::start("--slowlog-max-len 0 --latency-tracking no");
    let mut admin = server.client();
    let before = admin.figure("used_memory");
    let names: String = (0..30_000).map(|number| format!(" n{number}:")).collect();
    let prefixes = names.replace(' ', " PREFIX ");
    let lines = [
        format!("WATCH{names}"),
        format!("SUBSCRIBE{names}"),
        format!("PSUBSCRIBE{names}"),
        format!("BLPOP{names} 0"),
        format!("CLIENT TRACKING ON BCAST{prefixes}"),
    ];
    let clients = lines.map(|line| {
        let mut client = server.client();
        client.send(&line);
        client
    });
    let counters = "total_watched_keys pubsub_channels pubsub_patterns total_blocking_keys tracking_total_prefixes";
    for counter in counters.split(' ') {
        admin.wait_for_info(counter, "30000");
    }
    drop(clients);
    wait_until("the memory comes back", || admin.figure("used_memory") < before + (256 << 10));
}
