//! Sentinels over servers with `durable-replicas`, whose clients' history is checked.

use rand::Rng as _;

use super::world::{Addressing, World};
use super::{QUICK, discover};
use crate::quorum::simulation::{Crash, History, Shard};

fn deploy(seed: u64, servers: usize, wanted: usize) -> World {
    let mut world = World::new(seed, servers, 3, Addressing::Ips, &QUICK);
    world.shard = Some(Shard::new(servers, wanted, seed));
    let mut world = discover(world);
    world.run_for(3000);
    world
}

impl World {
    fn shard(&mut self) -> &mut Shard {
        self.shard.as_mut().expect("durable servers")
    }

    fn crash(&mut self, host: usize, crash: Crash) {
        if host < self.servers.len() {
            self.shard().crash(host, crash);
        }
        self.kill(host);
    }

    /// Runs until all follow one master that confirms writes, and tells whether that came about.
    fn recovers(&mut self) -> bool {
        for _ in 0..60 {
            let writes = self.shard().history.writes;
            self.run_for(2000);
            let master = self.shard().ready_master();
            if master.is_some()
                && self.agreed_master() == master
                && self.shard().history.writes > writes
            {
                return true;
            }
        }
        false
    }
}

fn strike(world: &mut World, has_lost_a_disk: &mut bool) {
    let hosts = world.hosts();
    let [one, other] = [(); 2].map(|()| world.rng.random_range(hosts.clone()));
    let master = world.shard().ready_master().unwrap_or(0);
    let crash = match world.rng.random_range(0..6) {
        0 if !std::mem::replace(has_lost_a_disk, true) => Crash::LosingDisk,
        0..3 => Crash::LosingTail,
        _ => Crash::KeepingAll,
    };
    match world.rng.random_range(0..14) {
        0 | 1 => world.crash(master, crash),
        2 => world.crash(one, crash),
        3 | 4 => {
            let victim = if world.rng.random() { master } else { one };
            world.crash(victim, crash);
            world.start(victim);
        }
        5 | 6 => hosts.for_each(|host| world.start(host)),
        7 => {
            let side: Vec<_> = hosts.filter(|_| world.rng.random_bool(0.4)).collect();
            world.partition(&side);
        }
        8 => world.partition(&[master, one]),
        9 => world.cut(one, other),
        10 => world.cuts.clear(),
        11 | 12 => {
            let victim = if world.rng.random() { master } else { one };
            world.frozen_until[victim] = world.now + world.rng.random_range(0..6000);
        }
        _ => {
            let servers = &mut world.shard.as_mut().expect("durable servers").servers;
            if servers[master].wanted > 0 {
                servers[master].wanted = world.rng.random_range(1..servers.len());
            }
        }
    }
}

/// Returns the history, and whether the service came back without an operator.
fn weather_faults(seed: u64, is_durable: bool, is_strict: bool) -> (History, bool) {
    let servers = 2 + seed as usize % 3;
    let wanted = if is_durable { 1 + seed as usize / 3 % (servers - 1) } else { 0 };
    let mut world = deploy(seed, servers, wanted);
    world.loss = world.rng.random_range(0.0..0.05);
    world.max_delay = [3, 40, 400][world.rng.random_range(0..3)];
    world.shard().max_delay = world.max_delay;
    world.shard().is_strict = is_strict;
    let mut has_lost_a_disk = false;
    for _ in 0..8 {
        strike(&mut world, &mut has_lost_a_disk);
        let span = world.rng.random_range(0..7000);
        world.run_for(span);
    }
    world.loss = 0.0;
    world.max_delay = 10;
    world.cuts.clear();
    world.hosts().for_each(|host| world.start(host));
    let has_recovered = world.recovers();
    (std::mem::take(&mut world.shard().history), has_recovered)
}

fn seeds() -> std::ops::Range<u64> {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse().expect("a number"));
    let first = setting("FIRST_SEED").unwrap_or(0);
    first..first + setting("SEEDS").unwrap_or(12)
}

#[test]
fn with_durable_replicas_the_history_is_linearizable() {
    let mut recoveries = 0;
    for seed in seeds() {
        let (history, has_recovered) = weather_faults(seed, true, true);
        assert!(history.is_linearizable() && history.writes > 0, "seed {seed}");
        recoveries += usize::from(has_recovered);
    }
    println!("{recoveries} of {} runs recovered without an operator", seeds().count());
    assert!(2 * recoveries > seeds().count());
}

#[test]
fn reads_that_ask_nobody_show_no_write_that_is_lost() {
    for seed in seeds() {
        assert!(!weather_faults(!seed >> 8, true, false).0.has_lost_a_write, "seed {seed}");
    }
}

#[test]
fn without_the_setting_writes_are_lost() {
    assert!((0..30).any(|seed| weather_faults(seed, false, true).0.has_lost_a_write));
}

#[test]
fn the_heir_is_the_replica_with_the_writes_whatever_its_priority() {
    let mut world = deploy(1, 3, 1);
    world.servers[1].priority = 1;
    world.cut(0, 1);
    world.run_for(1000);
    world.crash(0, Crash::LosingDisk);
    assert!(world.recovers());
    assert_eq!(world.agreed_master(), Some(2));
    assert!(world.shard().history.is_linearizable());
}

#[test]
fn nobody_is_promoted_while_a_witness_is_away() {
    let mut world = deploy(1, 3, 1);
    world.partition(&[2]);
    world.crash(0, Crash::LosingTail);
    world.run_for(30_000);
    assert!(world.count("-failover-waiting") > 0 && world.count("+selected-slave") == 0);
    world.cuts.clear();
    assert!(world.recovers() && world.shard().history.is_linearizable());
}

#[test]
fn a_master_resumes_only_with_all_its_writes() {
    for (crash, master) in [(Crash::KeepingAll, 0), (Crash::LosingTail, 1), (Crash::LosingDisk, 1)]
    {
        let mut world = deploy(1, 2, 1);
        world.crash(0, crash);
        world.start(0);
        assert!(world.recovers() && world.shard().history.is_linearizable(), "{crash:?}");
        assert_eq!(world.agreed_master(), Some(master), "{crash:?}");
    }
}

#[test]
fn a_replica_that_was_replaced_is_not_promoted_even_by_sentinels_that_restart() {
    let mut world = deploy(1, 3, 1);
    world.crash(2, Crash::LosingDisk);
    world.run_for(3000);
    world.cut(0, 1);
    world.start(2);
    world.run_for(10_000);
    assert_eq!(world.shard().ready_master(), Some(0));
    for host in [0, 2, 3, 4, 5] {
        world.crash(host, Crash::LosingTail);
    }
    (3..6).for_each(|host| world.start(host));
    world.run_for(30_000);
    assert!(world.count("-failover-waiting") > 0 && world.count("+selected-slave") == 0);

    world.run_until("an operator can step in", |world| {
        world.services().any(|it| it.failover.is_none())
    });
    let idle = world.services().position(|it| it.failover.is_none()).expect("one is idle");
    world.drive(3 + idle, |sentinel| sentinel.force_failover(b"main").unwrap());
    world.start(2);
    assert!(world.recovers() && world.shard().history.has_lost_a_write);
}
