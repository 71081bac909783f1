//! The server's processor time per command: the median of five rounds, taken in turns.

use std::path::Path;
use std::time::Duration;

use crate::load::{self, Connection, Load};
use crate::support::server::Server;
use crate::support::tls::{TlsServer, USUAL};
use crate::support::wait_until;
use crate::{Run, cpu_nanos, start};

pub const SET: &str = "SET key:# 0123456789abcdef";
pub const GET: &str = "GET key:#";
pub const HASH: &str = "HSET h:# f0 value-0000 f1 value-0001 f2 value-0002 f3 value-0003 f4 value-0004 f5 value-0005 \
                        f6 value-0006 f7 value-0007 f8 value-0008 f9 value-0009";
const LIST: &str = "RPUSH l 0123456789abcdef";
const SCRIPT: &str =
    "EVAL local\tn=redis.call('incr',KEYS[1])redis.call('expire',KEYS[1],600)return\tn 1 n:#";

pub const ROUND: Duration = Duration::from_millis(500);

/// Starts a server to measure, after any others that it needs.
type Setup = fn(&Path) -> Vec<Server>;

fn alone(binary: &Path) -> Vec<Server> {
    vec![start(binary, "")]
}

fn with_replica_and_aof(binary: &Path) -> Vec<Server> {
    let master = start(
        binary,
        "--appendonly yes --appendfsync everysec --auto-aof-rewrite-percentage 0 --repl-diskless-sync-delay 0",
    );
    let replica = start(binary, &format!("--replicaof 127.0.0.1 {}", master.port()));
    replica.client().wait_for_info("master_link_status", "up");
    vec![master, replica]
}

pub fn as_cluster(binary: &Path) -> Vec<Server> {
    let server = start(binary, "--cluster-enabled yes");
    server.client().run("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the cluster is up", || {
        server.client().run("CLUSTER INFO").text().contains("cluster_state:ok")
    });
    vec![server]
}

pub fn measure(run: &Run) {
    let row = |name: &str, setup: Setup, fill: &str, load: Load<'_>| {
        run.row(&format!("cpu {name}"), "ns a command", || {
            costs(run, setup, fill, Load { keys: run.scaled(load.keys), ..load })
        });
    };
    let of = |template, keys, depth| Load { template, keys, connections: 50, depth };
    for depth in [64, 16, 1] {
        row(&format!("GET, pipeline {depth}"), alone, SET, of(GET, 1_000_000, depth));
        row(&format!("SET, pipeline {depth}"), alone, SET, of(SET, 1_000_000, depth));
    }
    let mget = format!("MGET{}", " key:#".repeat(10));
    let setex = format!("{SET} EX 3600");
    for (name, fill, template, keys) in [
        ("MGET of 10", SET, &*mget, 1_000_000),
        ("SET with a TTL", SET, &*setex, 1_000_000),
        ("INCR", "SET n:# 7", "INCR n:#", 1_000_000),
        ("HSET", HASH, "HSET h:# f7 value-7777", 200_000),
        ("HGETALL of 10", HASH, "HGETALL h:#", 200_000),
        ("SADD", "SADD s m:#", "SADD s m:#", 1_000_000),
        ("ZADD", "ZADD z # m:#", "ZADD z # m:#", 1_000_000),
        ("LPUSH", LIST, "LPUSH l 0123456789abcdef", 1000),
        ("LRANGE of 100", LIST, "LRANGE l 0 99", 1000),
        ("XADD", "XADD x * f v", "XADD x * f 0123456789abcdef", 1000),
        ("EVAL", SCRIPT, SCRIPT, 10_000),
    ] {
        row(name, alone, fill, of(template, keys, 16));
    }
    let value = format!("SET key:# {}", "v".repeat(16 << 10));
    row("GET of 16 KiB, pipeline 1", alone, &value, of(GET, 10_000, 1));
    row("replicated SET, with an AOF", with_replica_and_aof, SET, of(SET, 1_000_000, 16));
    row("cluster SET", as_cluster, SET, of(SET, 1_000_000, 16));
    for depth in [16, 1] {
        run.row(&format!("cpu GET over TLS, pipeline {depth}"), "ns a command", || {
            costs_over_tls(run, of(GET, run.scaled(1_000_000), depth))
        });
    }
    let large = format!("SET key:# {}", "v".repeat(160));
    row("growth: SET, 10x the keys", alone, SET, of(SET, 10_000_000, 16));
    row(
        "growth: SET, 10x the connections",
        alone,
        SET,
        Load { connections: 500, ..of(SET, 1_000_000, 16) },
    );
    row("growth: SET, 10x the value", alone, &large, of(&large, 1_000_000, 16));
    row("growth: SET, 10x the pipeline", alone, SET, of(SET, 1_000_000, 160));
}

fn costs(run: &Run, setup: Setup, fill: &str, load: Load<'_>) -> Vec<f64> {
    let groups: Vec<_> = run.binaries.iter().map(|binary| setup(binary)).collect();
    for group in groups.iter() {
        load::fill(&group[0], fill, load.keys);
    }
    medians(&groups, 5, |group| cost(&group[0], load, load.connect(&group[0]), ROUND))
}

/// Nothing, for a server that was built without TLS.
pub fn start_with_tls(binary: &Path, flags: &str) -> Option<TlsServer> {
    let mut tls = TlsServer::of(binary, USUAL, flags);
    tls.server.try_restart().then_some(tls)
}

fn costs_over_tls(run: &Run, load: Load<'_>) -> Vec<f64> {
    let servers: Vec<_> = run.binaries.iter().map(|binary| start_with_tls(binary, "")).collect();
    for tls in servers.iter().flatten() {
        load::fill(&tls.server, SET, load.keys);
    }
    medians(&servers, 5, |tls| {
        let Some(tls) = tls else { return f64::NAN };
        let connections = (0..load.connections).map(|_| Connection::encrypted(tls)).collect();
        cost(&tls.server, load, connections, ROUND)
    })
}

/// The processor time of all the server's threads for each request.
pub fn cost(server: &Server, load: Load<'_>, connections: Vec<Connection>, round: Duration) -> f64 {
    let before = cpu_nanos(server);
    let requests = load.apply(connections, round);
    (cpu_nanos(server) - before) / requests as f64
}

/// The median figure of each server, in so many rounds that they take in turns.
pub fn medians<S>(servers: &[S], rounds: usize, measure: impl Fn(&S) -> f64) -> Vec<f64> {
    let rounds: Vec<Vec<f64>> =
        (0..rounds).map(|_| servers.iter().map(&measure).collect()).collect();
    let column = |index: usize| rounds.iter().map(|round| round[index]).collect();
    (0..servers.len()).map(column).map(median).collect()
}

pub fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures.get(figures.len() / 2).copied().unwrap_or(f64::NAN)
}
