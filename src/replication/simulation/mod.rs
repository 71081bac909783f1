//! Servers on a simulated network that delays, splits, stalls and cuts, on virtual time.
//!
//! Throughout, two servers at the same position must hold the same data, and a replica must hold
//! what it has acknowledged. Once the faults end, all must converge. `SEEDS=10000` runs more seeds.

mod node;

use std::collections::HashMap;

use rand::{Rng as _, SeedableRng};

use self::node::{Data, Node};
use super::history::HistoryId;
use super::{Cause, Plan, Position, Stats};
use crate::client::ClientId;
use crate::collections::Rng;
use crate::config::Config;
use crate::config::sections::replication::EmptyMaster;
use crate::sys::clock::Millis;

const NODES: usize = 4;

/// A node's port is this plus its index.
const FIRST_PORT: u16 = 1;

/// Whether clients write during a step.
#[derive(Clone, Copy, PartialEq)]
enum Load {
    Idle,
    Writes,
}

struct Wire {
    ends: [(usize, ClientId); 2],
    /// It carries nothing, and neither end is told.
    is_stalled: bool,
}

struct World {
    seed: u64,
    rng: Rng,
    now: Millis,
    nodes: Vec<Node>,
    wires: Vec<Wire>,
    /// Each node's last snapshot.
    disks: [(Option<Position>, Data); NODES],
    /// The data that has been seen at each position.
    seen: HashMap<(HistoryId, i64), Data>,
}

impl World {
    /// A master, and a random tree of replicas below it.
    fn new(seed: u64) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let mut new_node = |index: usize| {
            let mut config = Config::default();
            config.network.port = FIRST_PORT + index as u16;
            config.network.client_output_buffer_limit.replica.hard =
                rng.random_range(100_000..400_000);
            let settings = &mut config.replication;
            settings.diskless_sync = rng.random();
            settings.diskless_sync_delay = rng.random_range(0..2);
            settings.backlog_size = rng.random_range(1..100_000);
            settings.backlog_ttl = 2;
            settings.timeout = 3;
            settings.ping_replica_period = 1;
            Node::new(config, &mut rng, 0)
        };
        let nodes = (0..NODES).map(&mut new_node).collect();
        let mut world = Self {
            seed,
            rng,
            now: 0,
            nodes,
            wires: Vec::new(),
            disks: Default::default(),
            seen: HashMap::new(),
        };
        world.arrange();
        world
    }

    fn follow(&mut self, replica: usize, master: usize) {
        self.nodes[replica].machine.follow(
            "host",
            FIRST_PORT + master as u16,
            Cause::Operator,
            self.now,
        );
    }

    fn arrange(&mut self) {
        for index in 0..NODES {
            if self.nodes[index].machine.failover().is_some() {
                self.nodes[index].machine.abort_failover("told to", self.now);
            }
            match index {
                0 => drop(self.nodes[0].machine.promote(self.now)),
                _ => {
                    let master = self.rng.random_range(..index);
                    self.follow(index, master);
                }
            }
        }
    }

    fn restart(&mut self, index: usize, (position, data): (Option<Position>, Data)) {
        let old = &self.nodes[index];
        let mut node = Node::new(old.config.clone(), &mut self.rng, self.now);
        node.data = data;
        if let Some(position) = position {
            node.machine.history.restart_at(position);
        }
        match old.machine.master_link() {
            Some(master) => {
                node.machine.follow(&master.host, master.port, Cause::Reconnection, self.now);
            }
            None => node.machine.history.branch(),
        }
        while let Some(wire) =
            self.wires.iter().position(|wire| wire.ends.iter().any(|end| end.0 == index))
        {
            self.cut(wire);
        }
        self.nodes[index] = node;
    }

    fn cut(&mut self, wire: usize) {
        for (node, id) in self.wires.swap_remove(wire).ends {
            self.nodes[node].close(id, self.now);
        }
    }

    fn disturb(&mut self) {
        let index = self.rng.random_range(..NODES);
        let other = self.rng.random_range(..NODES);
        let wire = (!self.wires.is_empty()).then(|| self.rng.random_range(..self.wires.len()));
        let node = &mut self.nodes[index];
        let state = (node.machine.history.position(), node.data);
        match (self.rng.random_range(0..12), wire) {
            (0..=2, Some(wire)) => self.cut(wire),
            (3, Some(wire)) => self.wires[wire].is_stalled = true,
            (4, _) => self.disks[index] = state,
            (5, _) => self.restart(index, state),
            (6, _) => self.restart(index, self.disks[index]),
            _ if node.machine.failover().is_some() => {}
            (7, _) => drop(node.machine.promote(self.now)),
            (8 | 9, _) => self.follow(index, other),
            _ => {
                let plan = Plan { deadline: Some(self.now + 2000), ..Plan::default() };
                node.is_paused = node.machine.start_failover(plan).is_ok();
            }
        }
    }

    /// Gives every node a turn, and moves some of the bytes.
    fn step(&mut self, load: Load) {
        self.now += self.rng.random_range(1..60);
        for index in 0..NODES {
            let node = &mut self.nodes[index];
            if load == Load::Writes && node.accepts_writes() && self.rng.random_ratio(1, 3) {
                node.run_writes(&mut self.rng);
            }
            node.turn(self.now, &mut self.rng);
            if let Some(Position { id, offset, .. }) = node.machine.history.position() {
                let first = self.seen.entry((id, offset)).or_insert(node.data);
                assert_eq!(
                    *first, node.data,
                    "seed {}: other data at the same position",
                    self.seed
                );
            }
            for (id, port) in std::mem::take(&mut node.dials) {
                let target = usize::from(port - FIRST_PORT);
                let ends = [(index, id), (target, self.nodes[target].open())];
                self.wires.push(Wire { ends, is_stalled: false });
                self.nodes[index].machine.connected(id);
            }
        }
        for wire in (0..self.wires.len()).rev() {
            let Wire { ends: [replica, master], is_stalled } = self.wires[wire];
            self.check_acknowledgement(replica, master);
            if [replica, master].iter().any(|(node, id)| self.nodes[*node].ends[id].is_closed) {
                self.cut(wire);
            } else if !is_stalled {
                self.carry(replica, master);
                self.carry(master, replica);
            }
        }
    }

    fn carry(&mut self, (from, sender): (usize, ClientId), (to, receiver): (usize, ClientId)) {
        let output = &mut self.nodes[from].clients[sender].output;
        let len = output.len().min(self.rng.random_range(0..2 * output.len() + 2));
        let bytes = output.slices().collect::<Vec<_>>().concat();
        output.advance(len);
        if len > 0 {
            self.nodes[to].ends.get_mut(&receiver).expect("an end").input.extend(&bytes[..len]);
            self.nodes[to].machine.heard(receiver, self.now);
        }
    }

    fn check_acknowledgement(
        &self,
        (replica, link): (usize, ClientId),
        (master, id): (usize, ClientId),
    ) {
        let replica = &self.nodes[replica].machine;
        let master = &self.nodes[master].machine;
        if let Some(known) =
            master.replicas.get(id).filter(|it| it.has_applied(0) && replica.is_link(link))
        {
            let is_true = replica.history.id() == master.history.id()
                && known.acked <= replica.history.offset();
            assert!(is_true, "seed {}: an acknowledgement is false", self.seed);
        }
    }

    fn run_until(&mut self, what: &str, load: Load, is_done: impl Fn(&Self) -> bool) {
        let deadline = self.now + 60_000;
        while !is_done(self) {
            assert!(self.now < deadline, "seed {}: it never happened that {what}", self.seed);
            self.step(load);
        }
    }

    fn converge(&mut self) {
        let is_settled = |world: &Self, node: &Node| {
            node.machine.master_link().is_none_or(|link| link.is_up())
                && node.machine.history.position() == world.nodes[0].machine.history.position()
        };
        self.run_until("all agree", Load::Idle, |world| {
            world.nodes.iter().all(|node| is_settled(world, node))
        });
        assert!(
            self.nodes.iter().all(|node| node.data == self.nodes[0].data),
            "seed {}",
            self.seed
        );
    }

    /// A world in which all agree on some data.
    fn settled(seed: u64) -> Self {
        let mut world = Self::new(seed);
        world.converge();
        for _ in 0..40 {
            world.step(Load::Writes);
        }
        world.converge();
        world
    }

    fn total(&self, count: fn(&Stats) -> u64) -> u64 {
        self.nodes.iter().map(|node| count(&node.machine.stats)).sum()
    }
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SEEDS").map_or(60, |count| count.parse().expect("a number of seeds"))
}

#[test]
fn equal_positions_mean_equal_data_whatever_happens() {
    let mut full = 0;
    let mut partial = 0;
    for seed in seeds() {
        let mut world = World::new(seed);
        for _ in 0..600 {
            if world.rng.random_ratio(1, 15) {
                world.disturb();
            }
            world.step(Load::Writes);
        }
        world.arrange();
        world.converge();
        full += world.total(|stats| stats.full_syncs);
        partial += world.total(|stats| stats.partial_syncs);
    }
    assert!(full.min(partial) > seeds().end, "{full} full and {partial} partial syncs");
}

#[test]
fn cut_links_clean_restarts_and_a_promotion_need_no_snapshot() {
    for seed in seeds() {
        let mut world = World::settled(seed);
        let index = world.rng.random_range(..NODES);
        world.restart(
            index,
            (world.nodes[index].machine.history.position(), world.nodes[index].data),
        );
        for node in &mut world.nodes {
            node.machine.stats = Stats::default();
            node.config.replication.backlog_size = 1 << 20;
            node.config.replication.backlog_ttl = 0;
        }
        world.converge();
        world.cut(0);
        for _ in 0..20 {
            world.step(Load::Writes);
        }
        world.converge();
        world.nodes[0].config.replication.ping_replica_period = 1000;
        world.nodes[3].machine.promote(world.now);
        world.follow(0, 3);
        for _ in 0..20 {
            world.step(Load::Writes);
        }
        world.converge();
        assert_eq!(world.total(|stats| stats.full_syncs), 0, "seed {seed}");
    }
}

#[test]
fn a_failover_under_load_loses_no_write() {
    for seed in seeds() {
        let mut world = World::settled(seed);
        for _ in 0..10 {
            world.step(Load::Writes);
        }
        world.nodes[0].machine.start_failover(Plan::default()).unwrap();
        world.nodes[0].is_paused = true;
        let data = world.nodes[0].data;
        world.run_until("the failover ends", Load::Idle, |world| !world.nodes[0].is_paused);
        world.converge();
        assert!(world.nodes[0].machine.master_link().is_some(), "seed {seed}");
        assert_eq!(world.nodes[0].data, data, "seed {seed}");
    }
}

#[test]
fn refusing_replicas_outlive_an_emptied_master() {
    for seed in seeds() {
        let mut world = World::settled(seed);
        for node in &mut world.nodes {
            node.config.replication.empty_master = EmptyMaster::Refuse;
        }
        let data = world.nodes[0].data;
        world.restart(0, Default::default());
        for _ in 0..200 {
            world.step(Load::Idle);
        }
        assert!(world.nodes[1..].iter().all(|node| node.data == data), "seed {seed}");
        assert!(
            world.nodes[1].machine.master_link().is_some_and(|link| link.is_refusing()),
            "seed {seed}"
        );
    }
}
