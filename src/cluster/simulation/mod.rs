//! The protocol under simulated faults. `SEEDS=n` tries `n` seeds in each random test.
//!
//! The world checks all along that no master votes twice in an epoch and no epoch has two winners.

mod durable;
mod world;

use std::ops::Range;

use rand::Rng as _;

use self::world::{FIRST_BUS_PORT, FIRST_PORT, IP, World};
use super::{FailoverMode, Flags, Sender, SetSlot, Settings, Slots};
use crate::keyspace::HASH_SLOTS;
use crate::sys::clock::Millis;

const TIMEOUT: Millis = 2000;

fn seeds(by_default: u64) -> Range<u64> {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse().expect("a number"));
    let first = setting("FIRST_SEED").unwrap_or(0);
    first..first + setting("SEEDS").unwrap_or(by_default)
}

/// Moves a random slot to `host`, as the last step of a migration does.
fn take_a_slot(world: &mut World, host: usize) {
    let slot = world.rng.random_range(0..HASH_SLOTS);
    world.tell(host, |node| {
        let view = node.view();
        let myself = node.view().myself();
        let Some(owner) = view.owner(slot).filter(|_| myself.is(Flags::MASTER)) else { return };
        let source = view[owner].name;
        let target = myself.name;
        let has_keys = false;
        if node.set_slot(slot, SetSlot::Importing(source.as_ref()), has_keys).is_ok() {
            node.set_slot(slot, SetSlot::Node(target.as_ref()), has_keys).unwrap();
        }
    });
}

fn upset(world: &mut World) {
    let count = world.hosts.len();
    let host = world.rng.random_range(0..world.hosts.len());
    match world.rng.random_range(0..12) {
        0..3 => world.crash(host),
        3..5 => {
            for host in 0..count {
                world.restart(host);
            }
        }
        5 => {
            world.crash(host);
            world.restart(host);
        }
        6..8 => {
            let sides: Vec<_> = (0..count).map(|_| world.rng.random_ratio(1, 3)).collect();
            world.partition(|host| sides[host]);
        }
        8 => world.heal(),
        9 => take_a_slot(world, host),
        _ => {
            let urgencies = [
                FailoverMode::Default,
                FailoverMode::Force,
                FailoverMode::Force,
                FailoverMode::Takeover,
            ];
            let mode = urgencies[world.rng.random_range(0..urgencies.len())];
            world.tell(host, |node| node.fail_over(mode).is_ok());
        }
    }
}

fn recover(world: &mut World) {
    world.heal();
    for host in 0..world.hosts.len() {
        world.restart(host);
    }
    world.run_until("every slot has one owner", World::has_converged);
}

#[test]
fn slots_converge_after_random_faults() {
    let mut elections = 0;
    for seed in seeds(8) {
        let masters = 3 + seed as usize % 3;
        let mut world = World::formed(masters * (2 + seed as usize % 2), masters, TIMEOUT, seed);
        for _ in 0..20 {
            upset(&mut world);
            let longest = if world.rng.random() { 30 } else { 3 * TIMEOUT };
            let pause = world.rng.random_range(0..longest);
            world.run_for(pause);
        }
        recover(&mut world);
        elections += world.winners.len();
    }
    assert!(elections > 0);
}

#[test]
fn a_hundred_nodes_replace_masters_that_crash_or_are_cut_off() {
    for seed in seeds(1) {
        let mut world = World::formed(100, 50, 5000, seed);
        let first = world.rng.random_range(0..48);
        let crashed = first;
        let cut_off = [first + 1, first + 2];
        for host in 0..100 {
            world.hosts[host].may_crash = host == crashed;
        }
        world.crash(crashed);
        world.partition(|host| cut_off.contains(&host));
        world.run_until("three replicas are elected", |world| world.winners.len() >= 3);
        assert!(cut_off.iter().all(|&host| !world.node(host).is_up()));
        recover(&mut world);
        assert!((first..first + 3).all(|host| world.master_of(host) == Some(host + 50)));
    }
}

/// With `--nocapture`, prints what an idle node sends. `SEEDS` lengthens the measurement.
#[test]
fn gossip_per_node_grows_with_the_cluster() {
    let is_long = seeds(0).end > 0;
    let (sizes, seconds) =
        if is_long { (&[6, 12, 25, 50, 100][..], 60) } else { (&[6, 25][..], 8) };
    for &count in sizes {
        let mut world = World::formed(count, count / 2, 15_000, 0);
        world.packets = 0;
        world.bytes = 0;
        world.run_for(seconds * 1000);
        let rate = |total: usize| total as f64 / count as f64 / seconds as f64;
        let packets = rate(world.packets);
        let bytes = rate(world.bytes);
        println!("{count:3} nodes: {packets:4.1} packets and {bytes:6.0} bytes a second from each");
        // A ping and a pong each second, and for each peer once in half a node timeout.
        assert!((1.5..2.5 + 2.0 * count as f64 / 7.5).contains(&packets));
        assert!(world.has_converged());
    }
}

#[test]
fn strangers_that_meet_in_a_chain_form_one_cluster() {
    for seed in seeds(2) {
        let mut world = World::strangers(10, TIMEOUT, seed);
        for host in 0..10 {
            // Neighbours claim some slots alike, all at epoch 0.
            let slots: Slots = (host * 1600..HASH_SLOTS.min(host * 1600 + 2000)).collect();
            world.tell(host, |node| node.add_slots(&slots).unwrap());
            let next = (host as u16 + 1).min(9);
            let ip = IP.parse().unwrap();
            let port = FIRST_PORT + next;
            let bus_port = FIRST_BUS_PORT + next;
            world.tell(host, |node| node.meet(ip, port, bus_port).unwrap());
        }
        world.run_until("all agree, and every epoch is one master's", |world| {
            let epochs = world.running().map(|(_, node)| node.view().myself().config_epoch);
            world.has_converged() && epochs.collect::<std::collections::BTreeSet<_>>().len() == 10
        });
    }
}

#[test]
fn the_replica_with_most_data_wins() {
    for seed in seeds(2) {
        let mut world = World::formed(12, 3, TIMEOUT, seed);
        world.hosts[6].offset = 2;
        world.crash(0);
        world.run_until("its siblings follow it", |world| {
            [3, 9].map(|host| world.master_of(host)) == [Some(6); 2]
        });
        assert_eq!(world.winners.values().collect::<Vec<_>>(), [&6]);
    }
}

#[test]
fn a_master_has_failed_as_soon_as_most_masters_suspect_it() {
    for seed in seeds(4) {
        let mut world = World::formed(6, 3, 15_000, seed);
        let name = world.node(0).view().myself().name;
        let sees = |world: &World, host: usize, flags: Flags| {
            let view = world.node(host).view();
            view[view.member(name).unwrap()].is(flags)
        };
        world.partition(|host| host == 0);
        world.run_until("both others miss it", |world| {
            [1, 2].iter().all(|&host| sees(world, host, Flags::UNREACHABLE))
        });
        world.run_for(300);
        assert!(sees(&world, 3, Flags::FAILED), "seed {seed}");
    }
}

#[test]
fn the_replica_that_was_told_to_take_over_goes_before_its_equals() {
    for seed in seeds(4) {
        let mut world = World::formed(12, 3, TIMEOUT, seed);
        world.partition(|host| host == 0);
        world.tell(9, |node| node.fail_over(FailoverMode::Default).unwrap());
        world.run_until("one is elected", |world| !world.winners.is_empty());
        assert_eq!(world.winners.values().collect::<Vec<_>>(), [&9], "seed {seed}");
    }
}

#[test]
fn a_replica_without_data_stands_only_when_forced() {
    let mut world = World::formed(6, 3, TIMEOUT, 0);
    world.hosts[3].has_synced = false;
    // Not even if data of any age will do.
    world.hosts[3].config.cluster.replica_validity_factor = 0;
    let settings = Settings::new(&world.hosts[3].config);
    world.tell(3, |node| node.configure(settings));
    world.crash(0);
    world.run_for(10 * TIMEOUT);
    assert!(world.winners.is_empty() && world.running().all(|(_, node)| !node.is_up()));
    world.tell(3, |node| node.fail_over(FailoverMode::Force).unwrap());
    world.run_until("it has taken over", World::has_converged);
    assert_eq!(world.master_of(3), None);
}

#[test]
fn a_master_that_returns_without_its_file_is_failed_over() {
    for seed in seeds(4) {
        let mut world = World::formed(9, 3, TIMEOUT, seed);
        world.replace(0);
        world.run_for(300);
        let offered_at = world.now;
        assert_ne!(world.node(3).snapshot_sender(offered_at), Sender::Master);
        world.run_until("a replica is elected", |world| !world.winners.is_empty());
        world.run_until("the others are up", |world| (1..9).all(|host| world.node(host).is_up()));
        world.run_for(TIMEOUT);
        let masters = [3, 6].map(|host| world.master_of(host));
        assert!(masters == [None, Some(3)] || masters == [Some(6), None], "seed {seed}");
    }
}

#[test]
fn a_replica_that_missed_a_write_comes_last_and_is_refused_a_manual_failover() {
    for seed in seeds(4) {
        let mut world = World::formed(9, 3, TIMEOUT, seed);
        world.hosts[3].offset = 9;
        world.hosts[3].has_missed_writes = true;
        assert!(world.tell(3, |node| node.fail_over(FailoverMode::Default)).unwrap().is_err());
        world.crash(0);
        world.run_until("it follows its sibling", |world| world.master_of(3) == Some(6));
        world.crash(6);
        world.run_until("it is the last resort", |world| world.master_of(3).is_none());
    }
}

#[test]
fn a_write_missed_while_catching_up_ends_a_manual_failover() {
    let mut world = World::formed(6, 3, TIMEOUT, 0);
    world.hosts[0].offset = 9;
    world.tell(3, |node| node.fail_over(FailoverMode::Default).unwrap());
    world.run_for(1000);
    world.hosts[3].offset = 9;
    world.hosts[3].has_missed_writes = true;
    world.run_for(6000);
    assert!(world.winners.is_empty() && !world.hosts[0].is_paused);
}

#[test]
fn a_minority_stops_serving_and_only_the_majority_elects() {
    let mut world = World::formed(6, 3, TIMEOUT, 0);
    world.partition(|host| [0, 4, 5].contains(&host));
    world.run_for(10 * TIMEOUT);
    assert!([0, 4, 5].iter().all(|&host| !world.node(host).is_up()));
    assert_eq!(world.winners.values().collect::<Vec<_>>(), [&3]);
    recover(&mut world);
}

#[test]
fn a_manual_failover_waits_for_the_replica_to_catch_up() {
    let mut world = World::formed(6, 3, TIMEOUT, 0);
    world.hosts[0].offset = 9;
    world.tell(3, |node| node.fail_over(FailoverMode::Default).unwrap());
    world.run_for(3000);
    assert!(world.hosts[0].is_paused && world.winners.is_empty());
    world.run_for(3000);
    assert!(!world.hosts[0].is_paused, "it has timed out");

    world.tell(3, |node| node.fail_over(FailoverMode::Default).unwrap());
    world.run_for(1000);
    world.hosts[3].offset = 9;
    world.run_for(1000);
    assert_eq!((world.master_of(0), world.hosts[0].is_paused), (Some(3), false));
}

#[test]
fn one_spare_replica_moves_to_an_orphan() {
    let mut world = World::formed(8, 3, TIMEOUT, 0);
    world.crash(5);
    world.run_for(30_000);
    let mut masters = [3, 4, 6, 7].map(|host| world.master_of(host).unwrap());
    masters.sort_unstable();
    assert!(masters == [0, 0, 1, 2] || masters == [0, 1, 1, 2], "{masters:?}");
}

#[test]
fn a_node_that_one_forgets_is_forgotten_by_all() {
    let mut world = World::formed(6, 3, TIMEOUT, 0);
    let name = world.name(5);
    world.tell(0, |node| node.forget(name.as_ref()).unwrap());
    world.run_for(70_000);
    assert!((0..5).all(|host| world.node(host).view().find(name).is_none()));
}
