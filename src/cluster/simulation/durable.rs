//! A cluster whose first shard has `durable-replicas`, and whose clients' history is checked.

use rand::Rng as _;

use super::world::World;
use super::{TIMEOUT, seeds, take_a_slot};
use crate::cluster::FailoverMode;
use crate::quorum::simulation::{Crash, History, Shard};

/// The first shard's servers are the hosts whose numbers are multiples of this.
pub const MASTERS: usize = 3;

fn deploy(seed: u64, servers: usize, wanted: usize) -> World {
    let mut world = World::formed(MASTERS * (servers - 1) + 1, MASTERS, TIMEOUT, seed);
    for host in 0..world.hosts.len() {
        world.hosts[host].config.cluster.allow_replica_migration = false;
        world.crash(host);
        world.restart(host);
    }
    world.shard = Some(Shard::new(servers, wanted, seed));
    assert!(world.recovers());
    world
}

impl World {
    fn shard(&mut self) -> &mut Shard {
        self.shard.as_mut().expect("durable servers")
    }

    fn crash_with(&mut self, host: usize, crash: Crash) {
        if host.is_multiple_of(MASTERS) {
            self.shard().crash(host / MASTERS, crash);
        }
        self.crash(host);
    }

    fn master(&mut self) -> Option<usize> {
        self.shard().ready_master().map(|server| server * MASTERS)
    }

    /// Runs until the shard confirms writes again, and tells whether that came about.
    fn recovers(&mut self) -> bool {
        (0..40).any(|_| {
            let writes = self.shard().history.writes;
            self.run_for(2000);
            self.has_converged() && self.shard().history.writes > writes
        })
    }
}

fn strike(world: &mut World) {
    let count = world.hosts.len();
    let member = MASTERS * world.rng.random_range(0..=count / MASTERS);
    let master = world.master().unwrap_or(0);
    let victim =
        [master, master, member, world.rng.random_range(0..count)][world.rng.random_range(0..4)];
    let crash = if world.rng.random() { Crash::LosingTail } else { Crash::KeepingAll };
    match world.rng.random_range(0..14) {
        0..3 => world.crash_with(victim, crash),
        3 => {
            world.crash_with(victim, crash);
            world.restart(victim);
        }
        4 | 5 => (0..count).for_each(|host| world.restart(host)),
        6 => {
            let sides: Vec<_> = (0..count).map(|_| world.rng.random_ratio(1, 3)).collect();
            world.partition(|host| sides[host]);
        }
        7 => world.partition(|host| host == victim || host == member),
        8 => world.heal(),
        9 | 10 => world.hosts[victim].frozen_until = world.now + world.rng.random_range(0..6000),
        11 => _ = world.tell(member, |node| node.fail_over(FailoverMode::Default)),
        12 => take_a_slot(world, victim),
        _ => {
            let servers = &mut world.shard.as_mut().expect("durable servers").servers;
            if servers[master / MASTERS].wanted > 0 {
                servers[master / MASTERS].wanted = world.rng.random_range(1..servers.len());
            }
        }
    }
}

/// Returns the history, and whether the shard came back without an operator.
fn weather_faults(seed: u64, is_durable: bool, is_strict: bool) -> (History, bool) {
    let servers = 2 + seed as usize % 3;
    let wanted = if is_durable { 1 + seed as usize / 3 % (servers - 1) } else { 0 };
    let mut world = deploy(seed, servers, wanted);
    world.shard().max_delay = [3, 40, 400][world.rng.random_range(0..3)];
    world.shard().is_strict = is_strict;
    for _ in 0..8 {
        strike(&mut world);
        let span = world.rng.random_range(0..7000);
        world.run_for(span);
    }
    world.heal();
    (0..world.hosts.len()).for_each(|host| world.restart(host));
    let has_recovered = world.recovers();
    (std::mem::take(&mut world.shard().history), has_recovered)
}

#[test]
fn with_durable_replicas_the_history_is_linearizable() {
    let mut recoveries = 0;
    for seed in seeds(6) {
        let (history, has_recovered) = weather_faults(seed, true, true);
        assert!(history.is_linearizable(), "seed {seed}");
        recoveries += usize::from(has_recovered);
    }
    println!("{recoveries} of {} runs recovered without an operator", seeds(6).count());
    assert!(2 * recoveries > seeds(6).count());
}

#[test]
fn reads_that_ask_nobody_show_no_write_that_is_lost() {
    for seed in seeds(4) {
        assert!(!weather_faults(!seed >> 8, true, false).0.has_lost_a_write, "seed {seed}");
    }
}

#[test]
fn without_the_setting_writes_are_lost() {
    assert!((0..30).any(|seed| weather_faults(seed, false, true).0.has_lost_a_write));
}

#[test]
fn nobody_is_elected_while_a_witness_is_away() {
    let mut world = deploy(1, 3, 1);
    world.partition(|host| host == 6);
    world.crash_with(0, Crash::LosingTail);
    world.run_for(30_000);
    assert!(world.winners.is_empty());
    world.heal();
    assert!(world.recovers() && world.shard().history.is_linearizable());
}

#[test]
fn a_master_resumes_only_with_all_its_writes() {
    for (crash, master) in [(Crash::KeepingAll, 0), (Crash::LosingTail, 3)] {
        let mut world = deploy(1, 2, 1);
        world.crash_with(0, crash);
        world.restart(0);
        assert!(world.recovers() && world.shard().history.is_linearizable(), "{crash:?}");
        assert_eq!(world.master(), Some(master), "{crash:?}");
    }
}

#[test]
fn a_replica_that_was_replaced_takes_over_only_by_force() {
    let mut world = deploy(1, 3, 1);
    world.crash_with(6, Crash::LosingTail);
    world.run_for(3000);
    world.partition(|host| host == 3);
    world.shard().hang_up(1);
    world.restart(6);
    world.run_for(10_000);
    assert_eq!(world.master(), Some(0));
    world.crash_with(0, Crash::LosingTail);
    world.crash_with(6, Crash::LosingTail);
    world.heal();
    world.run_for(30_000);
    assert!(world.winners.is_empty());

    world.tell(3, |node| node.fail_over(FailoverMode::Force).unwrap());
    world.restart(6);
    assert!(world.recovers() && world.shard().history.has_lost_a_write);
}

#[test]
fn a_manual_failover_takes_one_election() {
    for servers in [2, 3] {
        let mut world = deploy(1, servers, 1);
        world.tell(3, |node| node.fail_over(FailoverMode::Default).unwrap());
        assert!(world.recovers() && world.shard().history.is_linearizable());
        assert_eq!(Vec::from_iter(world.winners.values()), [&3]);
    }
}
