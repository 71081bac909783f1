//! `durable-replicas` on real processes in network namespaces, through partitions, pauses and kills.
//! redis-py records a history, and stateright checks it for linearizability.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::thread::sleep;
use std::time::Duration;

use stateright::semantics::register::{Register, RegisterOp, RegisterRet};
use stateright::semantics::{ConsistencyTester, LinearizabilityTester};

use crate::network::Network;
use crate::peers::{client_program, peer};
use crate::support::durable::{is_silent, wait_for_roster};
use crate::support::replication::{PROMPT, follow};
use crate::support::sentinel::{Deployment, HURRY};
use crate::support::server::{LARDER, Server};
use crate::support::{cluster, wait_until};

const ON: &str = "--durable-replicas 1 --replica-serve-stale-data no";
const OFF: &str = "--replica-serve-stale-data no";

/// How long clients work between two faults, and the replicas are stalled.
const SPELL: Duration = Duration::from_secs(1);

struct Operation {
    is_write: bool,
    value: u64,
    began: u64,
    ended: Option<u64>,
}

fn is_linearizable(operations: &[Operation]) -> bool {
    let was_read = |value| operations.iter().any(|it| !it.is_write && it.value == value);
    let mut events = Vec::new();
    for (thread, operation) in operations.iter().enumerate() {
        // An unanswered write that nobody saw is explained by its never taking effect.
        if operation.ended.is_some() || was_read(operation.value) {
            events.push((operation.began, thread));
            events.extend(operation.ended.map(|ended| (ended, thread)));
        }
    }
    events.sort_unstable();
    let mut tester = LinearizabilityTester::new(Register(0));
    for (time, thread) in events {
        let Operation { is_write, value, began, .. } = operations[thread];
        let recorded = match (time == began, is_write) {
            (true, true) => tester.on_invoke(thread, RegisterOp::Write(value)),
            (true, false) => tester.on_invoke(thread, RegisterOp::Read),
            (false, true) => tester.on_return(thread, RegisterRet::WriteOk),
            (false, false) => tester.on_return(thread, RegisterRet::ReadOk(value)),
        };
        recorded.expect("a well-formed history");
    }
    tester.is_consistent()
}

/// Runs the load during `faults`, and returns the number of keys whose history is not linearizable.
fn violations(kind: &str, addresses: Vec<String>, faults: impl FnOnce()) -> usize {
    let mut command = client_program("register_load.py");
    command.arg(kind).args(addresses).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut load = command.spawn().unwrap();
    let mut lines = BufReader::new(load.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().as_deref(), Some("running"));
    faults();
    drop(load.stdin.take());
    let mut by_key = BTreeMap::<u64, Vec<Operation>>::new();
    for line in lines {
        let words: Vec<_> = line.split(' ').collect();
        let number = |index: usize| words.get(index).map(|word| word.parse().unwrap());
        by_key.entry(number(0).unwrap()).or_default().push(Operation {
            is_write: words[1] == "set",
            value: number(2).unwrap(),
            began: number(3).unwrap(),
            ended: number(4),
        });
    }
    assert!(load.wait().unwrap().success());
    let writes = by_key.values().flatten().filter(|it| it.is_write && it.ended.is_some()).count();
    let violations = by_key.values().filter(|operations| !is_linearizable(operations)).count();
    println!(
        "{kind}: {writes} writes acknowledged; {violations} of {} keys violated",
        by_key.len()
    );
    assert!(writes > 20);
    violations
}

fn addresses(servers: &[Server]) -> Vec<String> {
    servers.iter().map(|server| format!("{}:{}", server.host, server.port())).collect()
}

fn shows(server: &Server, text: &str) -> bool {
    let info = server.client().try_call("INFO replication");
    info.is_ok_and(|info| info.text().contains(text))
}

/// One master and its two replicas, on the hosts of the same numbers.
struct Shard<'a> {
    network: &'a Network,
    servers: &'a mut [Server],
    members: [usize; 3],
    is_durable: bool,
}

impl Shard<'_> {
    /// Waits until all follow one master, and returns that and its replicas.
    fn settle(&self) -> [usize; 3] {
        let mut order = self.members;
        wait_until("all follow one master", || {
            order.sort_by_cached_key(|&host| !shows(&self.servers[host], "role:master"));
            let link =
                format!("master_port:{}\r\nmaster_link_status:up", self.servers[order[0]].port());
            order[1..].iter().all(|&host| shows(&self.servers[host], &link))
        });
        if self.is_durable {
            wait_for_roster(&order.map(|host| &self.servers[host]));
        }
        sleep(SPELL);
        order
    }

    fn wait_for_successor(&self, replicas: &[usize]) {
        wait_until("a replica has taken over", || {
            replicas.iter().any(|&host| shows(&self.servers[host], "role:master"))
        });
        sleep(SPELL);
    }

    /// The clients still reach it.
    fn partition_master(&self) {
        let [master, replicas @ ..] = self.settle();
        self.network.partition(&[master]);
        self.wait_for_successor(&replicas);
        self.network.heal();
    }

    fn pause_master(&self) {
        let [master, replicas @ ..] = self.settle();
        self.servers[master].signal("STOP");
        self.wait_for_successor(&replicas);
        self.servers[master].signal("CONT");
    }

    fn stall_replicas_and_kill_master(&mut self) {
        let [master, replicas @ ..] = self.settle();
        replicas.iter().for_each(|&host| self.servers[host].signal("STOP"));
        sleep(SPELL);
        self.servers[master].kill();
        replicas.iter().for_each(|&host| self.servers[host].signal("CONT"));
        self.wait_for_successor(&replicas);
        self.servers[master].restart();
    }

    /// Without the setting, the first fault is enough.
    fn suffer(&mut self) {
        self.partition_master();
        if self.is_durable {
            self.pause_master();
            self.stall_replicas_and_kill_master();
        }
        self.settle();
    }
}

fn under_sentinels(flags: &str) -> usize {
    let network = Network::new(6);
    let on =
        |hosts: [usize; 3], flags| hosts.map(|host| network.server(host, LARDER, flags)).into();
    let mut all = Deployment::start(on([0, 1, 2], flags), on([3, 4, 5], ""), &[HURRY]);
    all.tell_sentinels("SENTINEL SET main down-after-milliseconds 2000 failover-timeout 4000");
    let is_durable = flags == ON;
    let mut shard =
        Shard { network: &network, servers: &mut all.servers, members: [0, 1, 2], is_durable };
    violations("sentinel", addresses(&all.sentinels), || shard.suffer())
}

fn in_a_cluster(flags: &str) -> usize {
    let network = Network::new(7);
    let all = format!("{} {flags} --cluster-allow-replica-migration no", cluster::FLAGS);
    let mut nodes: Vec<_> =
        (0..7).map(|host| network.server(host, LARDER, &all).started()).collect();
    cluster::join(&nodes, 3);
    for node in &mut nodes {
        node.client().run("CONFIG SET cluster-node-timeout 2000");
        node.add_flags("--cluster-node-timeout 2000");
    }
    let addresses = addresses(&nodes[1..3]);
    let is_durable = flags == ON;
    let mut shard =
        Shard { network: &network, servers: &mut nodes, members: [0, 3, 6], is_durable };
    violations("cluster", addresses, || shard.suffer())
}

#[test]
fn under_sentinels_the_history_is_linearizable() {
    assert_eq!(under_sentinels(ON), 0);
}

#[test]
fn under_sentinels_it_is_not_without_the_setting() {
    assert!(under_sentinels(OFF) > 0);
}

#[test]
fn in_a_cluster_the_history_is_linearizable() {
    assert_eq!(in_a_cluster(ON), 0);
}

#[test]
fn in_a_cluster_it_is_not_without_the_setting() {
    assert!(in_a_cluster(OFF) > 0);
}

#[test]
fn a_replica_of_any_kind_counts() {
    for name in ["redis-7.0", "redis-8.2", "valkey-9.1"] {
        let flags = "--durable-replicas 1 --durable-timeout 600000 --rdb-format redis-7.0";
        let master = Server::start(&format!("{PROMPT} {flags}"));
        let replica = Server::new(peer(name), "").started();
        follow(&replica, &master);
        let mut client = master.client();
        client.wait_for_info("durable_state", "ready");
        client.run("SET k 1");
        replica.signal("STOP");
        client.send("INCR k");
        master.client().wait_for_info("durable_waiting_clients", "1");
        assert!(is_silent(&mut client), "{name}");
        replica.signal("CONT");
        assert_eq!(client.read(), ":2", "{name}");
        assert_eq!(replica.client().call("GET k"), r#""2""#, "{name}");
        assert!(!replica.log().contains("CRITICAL"), "{name}");
    }
}

/// Each has a cluster of its own: with both in one, `CLUSTER NODES` can have a broken line.
#[test]
fn other_nodes_share_a_cluster_with_a_durable_shard_and_vote_in_its_elections() {
    ["redis-8.2", "valkey-9.1"].into_iter().for_each(fail_over_among);
}

fn fail_over_among(name: &str) {
    let durable = format!("{} --durable-replicas 1", cluster::FLAGS);
    let other = || Server::new(peer(name), cluster::FLAGS).started();
    let mut nodes = [Server::start(&durable), other(), other(), Server::start(&durable)];
    cluster::join(&nodes, 3);
    nodes[0].client().wait_for_info("durable_state", "awaiting-consent");
    nodes[0].client().run("REPLCONF ELECTABLE YES");
    wait_for_roster(&[&nodes[0], &nodes[3]]);
    nodes[0].client().run("SET b kept");
    nodes[0].restart();
    nodes[3].client().wait_for_info("role", "master");
    cluster::wait_for_agreement(&nodes);
    assert_eq!(nodes[3].client().call("GET b"), r#""kept""#);
}
