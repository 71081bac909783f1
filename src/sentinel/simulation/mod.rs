//! Real Sentinels over modelled servers and a modelled network, on virtual time. After every step:
//! one vote per Sentinel and epoch, one leader per epoch, one master per epoch, no epoch going back.
//!
//! `SEEDS=5000` runs more seeds, and `SEEDS=7..8` replays one.

mod durable;
mod servers;
mod wires;
mod world;

use rand::Rng as _;

use self::world::{Addressing, World, master_of};
use super::choice::Initiator;
use super::failover::Progress;

const QUICK: [&str; 2] = ["down-after-milliseconds main 2000", "failover-timeout main 8000"];

/// Starts the Sentinels, and waits until each knows everybody.
fn discover(mut world: World) -> World {
    for host in world.hosts() {
        world.start(host);
    }
    world.run_until("everybody is discovered", |world| {
        world.services().all(|service| {
            1 + service.instances().count() == world.hosts().len()
                && service.replicas.iter().all(|replica| replica.info.is_linked)
        })
    });
    world
}

/// Servers 0 to 3, and Sentinels 4 to 6.
fn deployment() -> World {
    discover(World::new(1, 4, 3, Addressing::Ips, &QUICK))
}

#[track_caller]
fn converge(world: &mut World) -> usize {
    loop {
        world.run_until("all agree on one master", |world| world.agreed_master().is_some());
        let master = world.agreed_master();
        world.run_for(3000);
        assert!(world.now < 1_000_000, "the master keeps changing");
        if let Some(master) = master.filter(|_| world.agreed_master() == master) {
            return master;
        }
    }
}

fn strike(world: &mut World) {
    let hosts = world.hosts();
    let [one, other] = [(); 2].map(|()| world.rng.random_range(hosts.clone()));
    let master = world.services().next().map_or(0, master_of);
    match world.rng.random_range(0..12) {
        0 | 1 => world.kill(master),
        2 => world.kill(one),
        3 => {
            world.kill(one);
            world.start(one);
        }
        4 => {
            for host in hosts {
                world.start(host);
            }
        }
        5 => {
            let side: Vec<_> = hosts.filter(|_| world.rng.random_bool(0.4)).collect();
            world.partition(&side);
        }
        6 => world.partition(&[master, one]),
        7 => world.cut(one, other),
        8 => world.cuts.clear(),
        9 => world.frozen_until[one] = world.now + world.rng.random_range(0..4000),
        10 => world.break_wires(|_, wire| wire.ends.contains(&one)),
        _ => {
            let (after_election, after_promotion) = world.rng.random();
            let crashes = super::context::Crashes { after_election, after_promotion };
            world.drive(one, |sentinel| sentinel.cx.crashes = crashes);
        }
    }
}

/// Runs on, and restarts at once some of the Sentinels that vote: only their files remember it.
fn run_restarting_voters(world: &mut World, steps: usize) {
    for _ in 0..steps {
        let seen = world.log.events.len();
        world.run_for(20);
        let votes = world.log.events[seen..].iter().filter(|event| event.2 == "+vote-for-leader");
        for voter in votes.map(|event| event.1).collect::<Vec<_>>() {
            if world.rng.random_bool(0.15) {
                world.kill(voter);
                world.start(voter);
            }
        }
    }
}

/// Tells how many leaders were elected.
fn weather_faults(seed: u64) -> usize {
    let servers = 2 + seed as usize % 3;
    let sentinels = [3, 3, 4, 5][seed as usize / 3 % 4];
    let addressing = if seed.is_multiple_of(5) { Addressing::Names } else { Addressing::Ips };
    let mut world = discover(World::new(seed, servers, sentinels, addressing, &QUICK));
    world.loss = world.rng.random_range(0.0..0.1);
    world.max_delay = [3, 40, 400][world.rng.random_range(0..3)];
    world.lookup_time = 1..3000;
    world.sync_time = world.rng.random_range(0..2000);
    for _ in 0..14 {
        strike(&mut world);
        let steps = world.rng.random_range(0..250);
        run_restarting_voters(&mut world, steps);
    }
    world.loss = 0.0;
    world.max_delay = 10;
    world.cuts = Vec::new();
    for host in world.hosts() {
        world.start(host);
        world.drive(host, |sentinel| sentinel.cx.crashes = Default::default());
    }
    let master = converge(&mut world);
    // Whatever they have been through, they can still do their job.
    world.run_until("TILT is over", |world| world.is_calm());
    world.kill(master);
    assert_ne!(converge(&mut world), master);
    world.log.leaders.len()
}

#[test]
fn any_faults_leave_one_leader_an_epoch_and_in_the_end_one_master() {
    let seeds = std::env::var("SEEDS").unwrap_or("20".into());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    let leaders: usize = seeds.clone().map(weather_faults).sum();
    assert!(leaders >= seeds.count(), "each seed ends with a failover");
}

#[test]
fn the_choice_goes_by_priority_and_then_by_data() {
    let mut world = deployment();
    world.servers[1].priority = 0;
    world.cut(0, 2);
    world.run_for(1000);
    world.kill(0);
    assert_eq!(converge(&mut world), 3);
    world.servers[1].priority = 200;
    world.servers[2].priority = 10;
    world.cut(3, 2);
    world.run_for(1000);
    world.kill(3);
    assert_eq!(converge(&mut world), 2);
}

#[test]
fn a_minority_never_fails_over_even_with_its_quorum() {
    let mut world = discover(World::new(1, 2, 5, Addressing::Ips, &QUICK));
    world.partition(&[1, 2, 3]);
    world.run_for(60_000);
    assert!(world.count("+odown") == 2 && world.count("+try-failover") > 0);
    assert_eq!(world.count("+elected-leader"), 0);
}

#[test]
fn replicas_resync_one_at_a_time() {
    let mut world = deployment();
    world.sync_time = 2000;
    world.kill(0);
    world.run_until("the failover ends", |world| {
        let replicas = world.services().flat_map(|service| &service.replicas);
        let busy =
            replicas.filter(|it| matches!(it.progress, Progress::Told(_) | Progress::Syncing));
        assert!(busy.count() <= 1);
        world.count("+failover-end") == 1
    });
    assert_eq!(world.count("+slave-reconf-done"), 2);
}

#[test]
fn sentinels_that_stood_still_only_watch_for_a_while() {
    let mut world = deployment();
    world.frozen_until[4..].fill(world.now + 5000);
    world.kill(0);
    world.run_for(30_000);
    assert_eq!((world.count("+tilt"), world.count("+sdown")), (3, 0));
    world.start(0);
    assert_eq!((converge(&mut world), world.count("+try-failover")), (0, 0));
    world.run_until("TILT is over", |world| world.count("-tilt") == 3);
}

#[test]
fn a_split_vote_is_repeated_without_waiting_out_the_timeout() {
    let mut world = discover(World::new(1, 2, 3, Addressing::Ips, &QUICK[..1]));
    world.kill(0);
    for host in 2..5 {
        world.drive(host, |it| {
            for service in it.services.values_mut() {
                service.start_failover(&mut it.cx, Initiator::Quorum);
            }
        });
    }
    world.run_for(8000);
    assert_eq!(world.count("-failover-abort-not-elected"), 3);
    assert_eq!(world.agreed_master(), Some(1));
}

#[test]
fn a_failover_needs_no_answer_from_dns() {
    let mut world = discover(World::new(1, 3, 3, Addressing::Names, &QUICK));
    world.lookup_time = 900_000..900_001;
    world.run_for(70_000);
    world.kill(0);
    world.run_for(5000);
    assert!(matches!(world.agreed_master(), Some(1 | 2)));
}

#[test]
fn a_replica_known_by_name_and_by_ip_is_one_replica() {
    let lines = ["resolve-hostnames yes", "known-replica main host.1 6379"];
    let mut world = World::new(1, 2, 1, Addressing::Ips, &lines);
    world.lookup_time = 3000..3001;
    world.start(2);
    world.run_for(25_000);
    let replicas = world.services().flat_map(|service| &service.replicas);
    let addresses: Vec<_> = replicas.map(|replica| replica.node.address.to_string()).collect();
    assert_eq!(addresses, ["host.1:6379"]);
}

fn restart_empty(world: &mut World, host: usize) {
    world.kill(host);
    world.servers[host].has_data = false;
    world.servers[host].offset = 0;
    world.start(host);
}

#[test]
fn a_replica_that_never_had_the_data_waits_for_one_that_has() {
    for seed in 0..6 {
        let mut world = discover(World::new(seed, 3, 3, Addressing::Ips, &QUICK));
        world.servers[1].priority = 1;
        world.kill(0);
        world.kill(2);
        restart_empty(&mut world, 1);
        world.run_for(40_000);
        assert!(world.count("-failover-abort-no-good-slave") > 0);
        assert_eq!(world.count("+selected-slave"), 0);
        // It comes back from its append-only file, which holds no offset.
        world.servers[2].offset = 0;
        world.servers[2].history = 2;
        world.start(2);
        assert_eq!(converge(&mut world), 2);
        assert!(world.servers[1].has_data);
    }
}

#[test]
fn a_newcomer_with_keys_of_its_own_is_promoted_only_by_an_operator() {
    let mut world = World::new(1, 2, 3, Addressing::Ips, &QUICK);
    world.servers[1].history = 2;
    world.servers[1].offset = 5000;
    world.servers[1].is_in_first_sync = true;
    world.servers[1].sync_at = 1_000_000;
    for host in world.hosts() {
        world.start(host);
    }
    world.run_for(15_000);
    world.kill(0);
    world.run_for(40_000);
    assert!(world.count("-failover-abort-no-good-slave") > 0);
    assert_eq!(world.count("+selected-slave"), 0);
    world.drive(2, |sentinel| sentinel.force_failover(b"main").unwrap());
    assert_eq!(converge(&mut world), 1);
}

#[test]
fn an_operator_can_promote_an_empty_replica_once_the_master_is_down() {
    let mut world = discover(World::new(1, 2, 1, Addressing::Ips, &QUICK));
    world.cut(0, 1);
    restart_empty(&mut world, 1);
    world.run_for(5000);
    world.drive(2, |sentinel| assert!(sentinel.force_failover(b"main").is_err()));
    world.kill(0);
    world.run_for(5000);
    world.drive(2, |sentinel| sentinel.force_failover(b"main").unwrap());
    assert_eq!(converge(&mut world), 1);
}

#[test]
fn a_replica_that_missed_a_write_comes_last_and_is_refused_a_manual_failover() {
    let mut world = discover(World::new(1, 3, 3, Addressing::Ips, &QUICK));
    world.servers[1].priority = 1;
    world.servers[1].has_missed_writes = true;
    world.kill(0);
    assert_eq!(converge(&mut world), 2);
    world.drive(3, |sentinel| assert!(sentinel.force_failover(b"main").is_err()));
    world.kill(2);
    assert_eq!(converge(&mut world), 1);
}

#[test]
fn an_empty_master_gives_way_to_the_replica_that_kept_the_data() {
    let mut world = deployment();
    world.servers[1].priority = 1;
    world.servers[3].refuses_empty = true;
    restart_empty(&mut world, 0);
    assert_eq!(converge(&mut world), 3);
    assert!(world.servers.iter().all(|server| server.has_data));
}

#[test]
fn the_kept_data_outlasts_a_leader_that_dies_while_promoting() {
    let mut world = deployment();
    world.servers[3].refuses_empty = true;
    restart_empty(&mut world, 0);
    while world.count("+failover-state-wait-promotion") == 0 {
        assert!(world.now < 60_000);
        world.run_for(1);
    }
    world.kill(*world.log.leaders.values().next().unwrap());
    assert_eq!((converge(&mut world), world.count("+elected-leader")), (3, 2));
    assert!(world.servers.iter().all(|server| server.has_data));
}

#[test]
fn a_late_refusal_does_not_undo_what_the_master_has_taken_since() {
    let mut world = deployment();
    world.servers[3].refuses_empty = true;
    world.partition(&[3]);
    restart_empty(&mut world, 0);
    world.run_for(90_000);
    world.cuts.clear();
    world.run_for(30_000);
    assert!(world.services().all(|service| service.replicas.iter().any(|it| it.info.is_refusing)));
    assert_eq!(world.count("+try-failover"), 0);
}
