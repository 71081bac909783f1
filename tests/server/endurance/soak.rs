//! A mixed load on a master at its memory limit, with an AOF, saves and a replica.
//!
//! `SOAK_SECONDS` stretches the run, and then the load rests nine tenths of the time. `SOAK_BINARY`
//! names another build. `--nocapture` shows the memory of each period.

use std::time::{Duration, Instant};
use std::{env, fs, thread};

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::setting;
use crate::support::client::Client;
use crate::support::server::{LARDER, Server};
use crate::support::{aof, wait_until};

const PERIODS: u32 = 10;
const LEAST_ROUNDS: u32 = 6;
const MEGABYTE: usize = 1 << 20;
const REMOVALS: [&str; 3] = ["evicted_keys", "expired_keys", "expired_subkeys"];

/// `K` is the number of a key, `N` a small number, `V` a value, `T` a short lifetime, and `*` repeats
/// the rest of the line.
const WORK: &[&str] = &[
    "SET string:K V",
    "SET string:K V PX T",
    "SET string:K V EX 1000000",
    "APPEND string:K V",
    "SETBIT string:K N00 1",
    "GETEX string:K PX T",
    "INCRBYFLOAT number:K N.5",
    "PFADD visitors:K * V",
    "RPUSH list:K * V",
    "LPOP list:K N",
    "LTRIM list:K 1 N",
    "LMOVE list:K list:K LEFT RIGHT",
    "SADD set:K * N",
    "SADD set:K * V",
    "SPOP set:K N",
    "SUNIONSTORE set:K set:K set:K",
    "ZADD ranking:K * N V",
    "ZPOPMIN ranking:K N",
    "GEOADD places:K * 1.N 2.N V",
    "HSET hash:K * fN V",
    "HSETEX hash:K PX T FIELDS 2 fN V fN V",
    "HPEXPIRE hash:K T FIELDS 3 fN fN fN",
    "HEXPIRE hash:K 1000000 FIELDS 1 fN",
    "HRANDFIELD hash:K 3",
    "XADD stream:K MAXLEN ~ N \"*\" field V",
    "XGROUP CREATE stream:K readers 0 MKSTREAM",
    "XREADGROUP GROUP readers cN COUNT 5 STREAMS stream:K >",
    "XAUTOCLAIM stream:K readers cN 0 0",
    "PEXPIRE list:K T",
    "PEXPIRE ranking:K T",
    "COPY hash:K copy:K REPLACE",
    "UNLINK set:K ranking:K stream:K",
    "PUBLISH news:N V",
    "EVAL \"redis.call('rpush', ARGV[1], cjson.encode(ARGV)) return K\" 0 list:K V",
    "FCALL stamp 1 hash:K",
];

/// What a visitor does on arrival; it leaves later without a word.
const VISITS: &[&[&str]] = &[
    &["PSUBSCRIBE news:* __keyevent@0__:expired"],
    &["BLPOP list:K never:K 0"],
    &["XREAD BLOCK 0 STREAMS stream:K $"],
    &["HELLO 3", "CLIENT TRACKING ON", "GET string:K", "HGETALL hash:K"],
    &["HELLO 3", "CLIENT TRACKING ON BCAST PREFIX number:N"],
    &["WATCH string:K list:K", "MULTI", "SET string:K V"],
    &["CLIENT SETNAME visitor-K", "MULTI", "INCR count:K", "RPUSH list:K V", "EXEC"],
];

const LIBRARY: &str = r##"FUNCTION LOAD "#!lua name=soak\nredis.register_function('stamp',
    function(keys) return redis.call('hset', keys[1], 'at', redis.call('time')[2]) end)""##;

struct Load {
    rng: SmallRng,
    keys: usize,
    longest_lifetime: u64,
    visitors: Vec<Client>,
}

impl Load {
    fn word(&mut self, word: &str) -> String {
        let rng = &mut self.rng;
        match word {
            "V" => {
                let longest = *[8, 8, 8, 40, 40, 300, 2000].choose(rng).expect("a length");
                format!("{:x<1$}", rng.random::<u16>(), rng.random_range(0..longest))
            }
            "T" => rng.random_range(1..=self.longest_lifetime).to_string(),
            _ if word.len() > 1 && word.bytes().all(|byte| byte.is_ascii_uppercase()) => {
                word.into()
            }
            _ => {
                // Some keys are hot, so that they grow out of their first encoding.
                let keys = if rng.random_ratio(1, 4) { 8 } else { self.keys };
                let word = word.replace('K', &rng.random_range(0..keys).to_string());
                word.replace('N', &rng.random_range(1..200).to_string())
            }
        }
    }

    fn line(&mut self, template: &str) -> String {
        let (head, repeated) = template.split_once(" * ").unwrap_or((template, ""));
        let repeated = format!(" {repeated}").repeat(self.rng.random_range(1..20));
        let words = head.split_whitespace().chain(repeated.split_whitespace());
        words.map(|word| self.word(word)).collect::<Vec<_>>().join(" ")
    }

    fn round(&mut self, master: &Server, client: &mut Client) {
        let mut visitor = master.client();
        for template in *VISITS.choose(&mut self.rng).expect("a visit") {
            visitor.send(&self.line(template));
        }
        self.visitors.push(visitor);
        if self.visitors.len() > 20 {
            self.visitors.swap_remove(self.rng.random_range(0..20));
        }
        let lines: Vec<_> = WORK.iter().cycle().take(4 * WORK.len()).collect();
        let lines: Vec<_> = lines.iter().map(|template| self.line(template)).collect();
        for (line, reply) in lines.iter().zip(client.pipeline(&lines)) {
            let is_expected = ["-NOGROUP", "-BUSYGROUP", "-OOM"]
                .iter()
                .any(|code| reply.is_error() && reply.to_string().starts_with(code));
            assert!(!reply.is_error() || is_expected, "{line} gave {reply}");
        }
    }
}

/// Alternates saves with rewrites, changes the eviction policy, and now and then cuts the replica off.
fn disturb(client: &mut Client, period: u32) {
    let policy = ["allkeys-lru", "allkeys-lfu", "allkeys-random"][period as usize % 3];
    client.run(&format!("CONFIG SET maxmemory-policy {policy}"));
    // Either is refused while the other's child, or the replica's, still runs.
    client.call(if period.is_multiple_of(2) { "BGREWRITEAOF" } else { "BGSAVE SCHEDULE" });
    if period % 4 == 3 {
        client.run("CLIENT KILL TYPE replica");
    }
}

fn assert_agrees(what: &str, master: &mut Client, other: &Server) {
    let mut other = other.client();
    wait_until(&format!("{what} agrees with the master"), || {
        master.run("DEBUG DIGEST") == other.call("DEBUG DIGEST")
    });
}

/// Lets every short lifetime end, and compares the master with its three copies.
fn compare_copies(master: &Server, replica: &Server, longest_lifetime: u64) {
    let mut client = master.client();
    client.run("CONFIG SET maxmemory 0 auto-aof-rewrite-percentage 0");
    client.run(&format!("SET last v PX {}", longest_lifetime + 1));
    wait_until("the short lifetimes end", || client.run("EXISTS last") == ":0");
    assert!(client.run("DBSIZE").int() > 0, "nothing is left to compare");
    assert_agrees("the replica", &mut client, replica);
    assert_eq!(aof::wait_for_rewrite(&mut client), "ok");
    wait_until("a save is allowed", || !client.call("SAVE").is_error());

    let from_rdb = Server::new(&master.binary, "");
    fs::copy(master.path("dump.rdb"), from_rdb.path("dump.rdb")).expect("a copy");
    assert_agrees("the RDB", &mut client, &from_rdb.started());

    let from_aof = Server::new(&master.binary, aof::ON);
    fs::create_dir(aof::folder(&from_aof)).expect("a folder");
    let manifest = aof::manifest(master);
    let names = manifest.lines().filter_map(|line| line.split(' ').nth(1));
    for name in names.chain(["appendonly.aof.manifest"]) {
        // A file of the history may be gone already.
        let _ = fs::copy(aof::folder(master).join(name), aof::folder(&from_aof).join(name));
    }
    assert_agrees("the AOF", &mut client, &from_aof.started());
}

#[test]
fn memory_levels_off_and_every_copy_agrees() {
    let length = Duration::from_secs(setting("SOAK_SECONDS").unwrap_or(0));
    let binary = env::var("SOAK_BINARY").unwrap_or(LARDER.into());
    let room = (2 * MEGABYTE + length.as_secs() as usize * MEGABYTE / 40).min(32 * MEGABYTE);
    let common = "--appendonly yes --auto-aof-rewrite-min-size 16mb --hz 50";
    let flags =
        "--repl-diskless-sync-delay 0 --repl-backlog-size 256kb --notify-keyspace-events EA";
    let master = Server::new(&binary, &format!("{common} {flags}")).started();
    let follow = format!("{common} --replicaof 127.0.0.1 {}", master.port());
    let replica = Server::new(&binary, &follow).started();
    replica.client().wait_for_info("master_link_status", "up");

    let mut client = master.client();
    client.run(LIBRARY);
    let at_start = client.figure("used_memory");
    client.run(&format!("CONFIG SET maxmemory {}", at_start + room));
    let mut load = Load {
        rng: SmallRng::seed_from_u64(1),
        keys: room / 2000,
        longest_lifetime: (200 + length.as_secs() * 10).min(10_000),
        visitors: Vec::new(),
    };
    let mut resident = Vec::new();
    for period in 0..PERIODS {
        disturb(&mut client, period);
        let (started, mut rounds) = (Instant::now(), 0);
        while rounds < LEAST_ROUNDS || started.elapsed() < length / PERIODS {
            let began = Instant::now();
            load.round(&master, &mut client);
            rounds += 1;
            thread::sleep((9 * began.elapsed()).min(length / 1000));
        }
        let sizes =
            |client: &mut Client| (client.figure("used_memory"), client.figure("used_memory_rss"));
        let (own, copy) = (sizes(&mut client), sizes(&mut replica.client()));
        let keys = client.run("DBSIZE").int();
        println!(
            "period {period}: {keys} keys; (used, resident): master {own:?}, replica {copy:?}"
        );
        resident.push([own.1, copy.1]);
    }
    wait_until("keys have been evicted, and keys and fields have expired", || {
        load.round(&master, &mut client);
        REMOVALS.iter().all(|counter| client.figure(counter) > 0)
    });
    load.visitors.clear();
    client.wait_for_info("connected_clients", "1");
    compare_copies(&master, &replica, load.longest_lifetime);

    for counter in REMOVALS.into_iter().chain(["aof_rewrites", "rdb_saves"]) {
        let count = client.figure(counter);
        println!("{counter}: {count}");
        assert!(count > 0, "the run had no {counter}");
    }
    println!("commands: {}", client.info("total_commands_processed"));
    println!("connections: {}", client.info("total_connections_received"));
    let (earlier, later) = resident.split_at(resident.len() / 2);
    for server in 0..2 {
        let peak = |periods: &[[usize; 2]]| periods.iter().map(|sizes| sizes[server]).max();
        let (earlier, later) = (peak(earlier).expect("periods"), peak(later).expect("periods"));
        assert!(later < earlier + earlier / 4 + 8 * MEGABYTE, "{earlier} bytes became {later}");
    }

    // Under a limit a leak shows only as fewer keys, so see what is left without any.
    client.pipeline(["FLUSHALL SYNC", "SCRIPT FLUSH SYNC", "SLOWLOG RESET", "CONFIG RESETSTAT"]);
    println!("used: {at_start} at first, {} emptied", client.figure("used_memory"));
    wait_until("the memory comes back", || client.figure("used_memory") < at_start + 2 * MEGABYTE);
}
