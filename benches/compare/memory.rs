//! Resident memory per item and when idle, and a cache's hit rate at a fixed resident size.

use std::thread::sleep;
use std::time::Duration;

use larder::collections::Rng;
use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;

use crate::speed::{HASH, SET, as_cluster};
use crate::support::server::Server;
use crate::{Run, cpu_nanos, load, resident_bytes};

const SETTLE: Duration = Duration::from_secs(2);

pub fn measure(run: &Run) {
    let with_ttl = format!("{SET} EX 3600");
    let long = format!("SET key:# {}", "v".repeat(200));
    for (name, template, items) in [
        ("string", SET, 1_500_000),
        ("string with a TTL", &with_ttl, 1_500_000),
        ("string of 200 bytes", &long, 500_000),
        ("counter", "INCR n:#", 1_500_000),
        ("hash of 10", HASH, 300_000),
        ("set member", "SADD s m:#", 1_500_000),
        ("sorted set member", "ZADD z # m:#", 1_500_000),
        ("list element", "RPUSH l m:#", 3_000_000),
    ] {
        run.each(&format!("memory {name}"), "bytes", "", |server| {
            per_item(server, template, run.scaled(items))
        });
    }
    let in_cluster =
        |binary: &std::path::PathBuf| per_item(&as_cluster(binary)[0], SET, run.scaled(1_500_000));
    run.row("memory cluster string", "bytes", || run.binaries.iter().map(in_cluster).collect());
    run.each("idle memory", "MiB", "", |server| resident_bytes(server) / f64::from(1 << 20));
    run.each("idle processor", "µs a second", "", idle_cost);
    run.each("idle connection, of 10,000", "bytes", "--maxclients 10010", per_connection);
    for policy in ["allkeys-lru", "allkeys-lfu"] {
        run.each(
            &format!("hit rate, {policy}"),
            "%",
            &format!("--maxmemory-policy {policy}"),
            hit_rate,
        );
    }
}

pub fn idle_cost(server: &Server) -> f64 {
    let before = cpu_nanos(server);
    sleep(SETTLE);
    (cpu_nanos(server) - before) / 1000.0 / SETTLE.as_secs_f64()
}

fn per_item(server: &Server, template: &str, items: u64) -> f64 {
    let before = resident_bytes(server);
    load::fill(server, template, items);
    sleep(SETTLE);
    (resident_bytes(server) - before) / items as f64
}

fn per_connection(server: &Server) -> f64 {
    let before = resident_bytes(server);
    let mut clients: Vec<_> = (0..10_000).map(|_| server.client()).collect();
    for client in clients.iter_mut() {
        client.run("PING");
    }
    sleep(2 * SETTLE);
    (resident_bytes(server) - before) / clients.len() as f64
}

/// Whether the server still holds `bytes` after it has had time to return spare memory.
fn has_reached(server: &Server, bytes: f64) -> bool {
    resident_bytes(server) >= bytes && {
        sleep(SETTLE);
        resident_bytes(server) >= bytes
    }
}

/// A cache of 100-byte values, under a Zipf trace (exponent 1) of two million keys. `maxmemory` is
/// set to what each server uses when its resident memory first reaches the same size.
fn hit_rate(server: &Server) -> f64 {
    const RESIDENT: f64 = (40 << 20) as f64;
    const ROUNDS: usize = 6000;
    let zipf = WeightedIndex::new((1..=2_000_000).map(|rank| 1.0 / f64::from(rank)))
        .expect("valid weights");
    let mut client = server.client();
    let mut rng = Rng::seed_from_u64(1);
    let value = "v".repeat(100);
    let mut is_limited = false;
    for round in 0..ROUNDS {
        if !is_limited && has_reached(server, RESIDENT) {
            let used = client.info("used_memory");
            is_limited = client.run(&format!("CONFIG SET maxmemory {used}")) == "+OK";
        }
        if round == ROUNDS / 2 {
            assert!(is_limited, "the trace is too short to fill the cache");
            client.run("CONFIG RESETSTAT");
        }
        let keys: Vec<_> = (0..1000).map(|_| zipf.sample(&mut rng)).collect();
        let replies = client.pipeline(keys.iter().map(|key| format!("GET key:{key}")));
        client.pipeline(
            keys.iter()
                .zip(replies)
                .filter(|(_, reply)| *reply == "$-1")
                .map(|(key, _)| format!("SET key:{key} {value}")),
        );
    }
    let [hits, misses] = ["keyspace_hits", "keyspace_misses"]
        .map(|field| client.info(field).parse::<f64>().expect("a count"));
    100.0 * hits / (hits + misses)
}
