//! Random writes of every type, while links are cut and servers are killed, restarted and promoted.
//!
//! `SEEDS=50` runs more seeds.

use rand::Rng as _;
use rand::seq::IndexedRandom;

use super::remember_master;
use crate::support::replication::{Load, PROMPT, catch_up, digest, point_at};
use crate::support::server::Server;
use crate::support::wait_until;

const FLAGS: [&str; 3] = [
    "--repl-backlog-size 16384 --hash-max-listpack-entries 2 --list-max-listpack-size 3",
    "--repl-diskless-sync no --repl-diskless-load swapdb --zset-max-listpack-entries 2",
    "--appendonly yes --repl-diskless-load on-empty-db --stream-node-max-entries 3",
];

/// Points the others at the first, or the last at the second.
fn arrange(servers: &mut [Server; 3], as_chain: bool) {
    let [master, second, third] = servers;
    for server in [&mut *master, second, third] {
        let flags = server.arguments.iter().take_while(|word| *word != "--replicaof").count();
        server.arguments.truncate(flags);
    }
    master.client().run("REPLICAOF NO ONE");
    remember_master(second, master);
    point_at(second, master.port());
    let above = if as_chain { second } else { master };
    remember_master(third, above);
    point_at(third, above.port());
}

#[track_caller]
fn agree(servers: &[Server; 3], seed: u64) {
    let [master, replicas @ ..] = servers;
    replicas.iter().for_each(|replica| catch_up(replica, master));
    // Keys may still be expiring.
    wait_until(&format!("the digests of seed {seed} are equal"), || {
        replicas.iter().all(|replica| digest(replica) == digest(master))
    });
    for replica in replicas {
        assert!(!replica.log().contains("CRITICAL"), "seed {seed}");
    }
}

fn disturb(servers: &mut [Server; 3], load: &mut Load, seed: u64) {
    let victim = &mut servers[load.rng.random_range(..3usize)];
    // A replica that is loading refuses some of these, which is a fault like any other.
    match load.rng.random_range(0..8) {
        0..=2 => {
            let cut = ["CLIENT KILL TYPE replica", "CLIENT KILL TYPE master", "BGSAVE"]
                .choose(&mut load.rng);
            victim.client().call(cut.unwrap());
        }
        3 => victim.restart(),
        4 => {
            victim.client().send("SHUTDOWN SAVE NOW FORCE");
            victim.wait_for_exit();
            victim.restart();
        }
        5 => {
            // What follows would hide a difference behind a full sync.
            agree(servers, seed);
            servers.swap(0, load.rng.random_range(1..3));
            load.run(&servers[1], 20);
            arrange(servers, load.rng.random());
        }
        _ => agree(servers, seed),
    }
}

#[test]
fn all_servers_end_with_the_same_data() {
    for seed in 0..std::env::var("SEEDS").map_or(2, |count| count.parse().unwrap()) {
        let (mut load, mut servers) =
            (Load::new(seed), FLAGS.map(|flags| Server::start(&format!("{PROMPT} {flags}"))));
        arrange(&mut servers, seed % 2 == 0);
        for _ in 0..20 {
            (0..3).for_each(|_| load.run(&servers[0], 80));
            disturb(&mut servers, &mut load, seed);
        }
        servers[0].client().run("SET last 1");
        agree(&servers, seed);
        assert_ne!(digest(&servers[0]), format!("+{}", "0".repeat(40)));
    }
}
