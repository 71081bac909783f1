//! Clusters under real clients and tools, and beside Redis's own nodes.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::network::Network;
use crate::peers::{client_program, peer};
use crate::support::client::Client;
use crate::support::cluster::{self, FLAGS, fail_over, id, is_master, is_up, wait_for_agreement};
use crate::support::server::{LARDER, Server};
use crate::support::wait_until;
use crate::tools::{make_certificates, shell};

/// redis-py and ioredis, each rewriting its keys without a pause.
struct Load(Vec<(Child, BufReader<ChildStdout>)>);

#[derive(Debug, Default)]
struct Tally {
    writes: u64,
    errors: u64,
    lost: u64,
}

impl Load {
    const KEYS: i64 = 1000;

    fn start(node: &Server) -> Self {
        let start = |name| {
            let mut command = client_program(name);
            command.args([&node.host, &node.port().to_string()]);
            let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
            let output = BufReader::new(child.stdout.take().unwrap());
            (child, output)
        };
        let mut load = Self(["cluster_load.py", "cluster_load.mjs"].map(start).into());
        assert_eq!(load.tally().errors, 0);
        load
    }

    /// Waits until every key has been checked and written again, and sums up since the last call.
    fn tally(&mut self) -> Tally {
        let mut sum = Tally::default();
        for (child, output) in &mut self.0 {
            writeln!(child.stdin.as_mut().unwrap()).unwrap();
            let line = output.lines().next().expect("the client is running").unwrap();
            let counts: Vec<u64> = line.split(' ').map(|count| count.parse().unwrap()).collect();
            sum.writes += counts[0];
            sum.errors += counts[1];
            sum.lost += counts[2];
        }
        println!("{sum:?}");
        sum
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|(child, _)| _ = child.wait());
    }
}

fn place(node: &Server) -> String {
    format!("{}:{}", node.host, node.port())
}

/// Runs a tool that must succeed, and returns what it prints.
#[track_caller]
fn run(folder: &Path, line: &str) -> String {
    let output = shell(folder, line);
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{line}\n{text}{}", String::from_utf8_lossy(&output.stderr));
    text
}

#[track_caller]
fn manage(node: &Server, action: &str, options: &str) -> String {
    run(
        node.folder(),
        &format!("redis-cli --cluster {action} {} {options} --cluster-yes", place(node)),
    )
}

#[track_caller]
fn reshard(from: &Server, to: &Server, slots: usize) {
    let (source, target) = (id(from), id(to));
    manage(
        from,
        "reshard",
        &format!("--cluster-from {source} --cluster-to {target} --cluster-slots {slots}"),
    );
}

fn keys(nodes: &[Server]) -> i64 {
    nodes.iter().filter(|node| is_master(node)).map(|node| node.client().run("DBSIZE").int()).sum()
}

fn start_on(network: &Network, hosts: usize) -> Vec<Server> {
    (0..hosts).map(|host| network.server(host, LARDER, FLAGS).started()).collect()
}

#[test]
fn redis_redirects_as_larder_does_alone_or_beside_it() {
    let (redis, larder) = (peer("redis-8.2"), PathBuf::from(LARDER));
    for binaries in [[&redis; 3], [&redis, &larder, &larder], [&larder, &redis, &redis]] {
        cluster::play_redirections(&cluster::start(&binaries, 2));
    }
}

#[test]
fn older_redis_and_valkey_share_a_cluster_with_larder() {
    // Redis 7.0 has no cluster-ping-interval.
    let start = |binary| Server::new(binary, &FLAGS.replace("--cluster-ping-interval 100", ""));
    let binaries = [peer("redis-7.0"), peer("valkey-9.1"), LARDER.into(), LARDER.into()];
    let nodes = binaries.map(|binary| start(binary).started());
    cluster::join(&nodes, 2);
    nodes[0].client().run("SET {b} from-redis");
    nodes[1].client().run("SET {a} from-valkey");
    nodes[2..].iter().for_each(fail_over);
    wait_for_agreement(&nodes);
    assert_eq!(nodes[2].client().call("GET {b}"), "\"from-redis\"");
    assert_eq!(nodes[3].client().call("GET {a}"), "\"from-valkey\"");
}

#[test]
fn redis_cli_manages_a_cluster_under_load_and_no_write_is_lost() {
    let network = Network::new(7);
    let nodes = start_on(&network, 7);
    let (six, newcomer) = (&nodes[..6], &nodes[6]);
    let others: Vec<_> = six[1..].iter().map(place).collect();
    manage(&six[0], "create", &format!("{} --cluster-replicas 1", others.join(" ")));
    wait_for_agreement(six);
    let mut load = Load::start(&six[0]);

    reshard(&six[0], &six[1], 200);
    wait_for_agreement(six);
    assert!(manage(&six[0], "rebalance", "--cluster-threshold 1").contains("Moving"));
    wait_for_agreement(six);
    manage(newcomer, "add-node", &place(&six[0]));
    wait_for_agreement(&nodes);
    reshard(&six[2], newcomer, 20);
    wait_for_agreement(&nodes);
    reshard(newcomer, &six[2], 20);
    wait_for_agreement(&nodes);
    manage(&six[0], "del-node", &id(newcomer));
    wait_for_agreement(six);

    six[0].client().run(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", id(&six[1])));
    assert!(manage(&six[0], "fix", "").contains("Fixing open slot 3300"));
    wait_for_agreement(six);
    assert!(manage(&six[0], "check", "").contains("All 16384 slots covered"));

    let tally = load.tally();
    assert_eq!((tally.lost, tally.errors, keys(six)), (0, 0, Load::KEYS));
    let benchmark = format!(
        "redis-benchmark --cluster -h {} -p {} -n 3000 -c 9 --csv",
        six[0].host,
        six[0].port()
    );
    assert!(
        run(six[0].folder(), &format!("{benchmark} -t set,get,incr,lpush,mset")).contains("\"MSET")
    );
}

#[test]
fn a_killed_master_is_replaced_and_a_minority_stops_taking_writes() {
    let network = Network::new(6);
    let mut nodes = start_on(&network, 6);
    cluster::join(&nodes, 3);
    let mut load = Load::start(&nodes[0]);
    load.tally();
    for node in &nodes {
        node.client().run("CONFIG SET cluster-node-timeout 4000");
    }

    nodes[1].kill();
    wait_until("its replica takes over", || is_master(&nodes[4]));
    // Replication is asynchronous, so each client's last writes to that master may be gone.
    assert!(load.tally().writes > 0);
    nodes[1].restart();
    wait_for_agreement(&nodes);
    assert_eq!((is_master(&nodes[1]), keys(&nodes)), (false, Load::KEYS));
    drop(load);

    network.partition(&[0, 5]);
    wait_until("the minority is down", || !is_up(&nodes[0]));
    assert_eq!(nodes[0].client().call("SET {b} minority"), "-CLUSTERDOWN The cluster is down");
    wait_until("the majority takes writes", || nodes[3].client().call("SET {b} majority") == "+OK");
    assert!(!is_master(&nodes[5]));
    network.heal();
    wait_for_agreement(&nodes);
    assert_eq!(nodes[0].client().call("GET {b}"), &*format!("-MOVED 3300 {}", place(&nodes[3])));
    assert_eq!(nodes[3].client().call("GET {b}"), "\"majority\"");
}

#[test]
fn a_redis_cluster_rolls_over_to_larder_under_load() {
    /// Changes only the binary of a replica, which keeps its folder.
    fn replace(nodes: &mut [Server], index: usize, binary: impl Into<PathBuf>) {
        nodes[index].client().send("SHUTDOWN SAVE");
        assert!(nodes[index].wait_for_exit().success());
        nodes[index].binary = binary.into();
        nodes[index].restart();
        wait_for_agreement(&*nodes);
    }
    fn promote(nodes: &[Server], index: usize) {
        fail_over(&nodes[index]);
        wait_for_agreement(nodes);
    }
    let (network, redis) = (Network::new(6), peer("redis-8.2"));
    let start = |host| network.server(host, &redis, FLAGS).started();
    let mut nodes: Vec<_> = (0..6).map(start).collect();
    cluster::join(&nodes, 3);
    let mut load = Load::start(&nodes[0]);

    // The way back is open too: Redis takes over Larder's files, and from a Larder master.
    replace(&mut nodes, 3, LARDER);
    replace(&mut nodes, 3, &redis);
    replace(&mut nodes, 3, LARDER);
    promote(&nodes, 3);
    reshard(&nodes[3], &nodes[1], 50);
    wait_for_agreement(&nodes);
    reshard(&nodes[2], &nodes[3], 50);
    wait_for_agreement(&nodes);
    promote(&nodes, 0);
    // Redis does not vote twice on one master within two node timeouts, so shard 0 comes last.
    for shard in [1, 2, 0] {
        replace(&mut nodes, shard + 3, LARDER);
        promote(&nodes, shard + 3);
        replace(&mut nodes, shard, LARDER);
    }
    assert_eq!((load.tally().lost, keys(&nodes)), (0, Load::KEYS));
    assert!(nodes.iter().all(|node| !node.client().info("larder_version").is_empty()));
    assert!(manage(&nodes[0], "check", "").contains("All 16384 slots covered"));
}

#[test]
fn the_bus_and_migration_run_over_tls() {
    let (network, folder) = (Network::new(3), tempfile::tempdir().unwrap());
    make_certificates(folder.path(), &["node"]);
    let files = folder.path().display();
    let flags = format!(
        "{FLAGS} --tls-port 7000 --tls-cluster yes --tls-replication yes --tls-ca-cert-file {files}/ca.crt \
         --tls-cert-file {files}/node.crt --tls-key-file {files}/node.key"
    );
    let nodes: Vec<_> = (0..3).map(|host| network.server(host, LARDER, &flags).started()).collect();
    let cli = |arguments: String| {
        run(
            folder.path(),
            &format!("redis-cli --tls --cacert ca.crt --cert node.crt --key node.key {arguments}"),
        )
    };
    let [a, b, c] = [0, 1, 2].map(Network::address);
    cli(format!("--cluster create {a}:7000 {b}:7000 {c}:7000 --cluster-yes"));
    wait_for_agreement(&nodes);
    nodes[0].client().run("SET '' in-slot-0");
    let (source, target) = (id(&nodes[0]), id(&nodes[1]));
    cli(format!(
        "--cluster reshard {a}:7000 --cluster-from {source} --cluster-to {target} --cluster-slots 1 --cluster-yes"
    ));
    assert_eq!(nodes[1].client().call("GET ''"), "\"in-slot-0\"");
    // Each client is sent to the kind of port that it came in by.
    assert_eq!(nodes[0].client().call("GET ''"), &*format!("-MOVED 0 {}", place(&nodes[1])));
    assert!(cli(format!("-h {a} -p 7000 GET ''")).contains(&format!("MOVED 0 {b}:7000")));
}

#[test]
fn the_script_starts_a_local_cluster_and_stops_it() {
    let (_network, folder) = (Network::new(0), tempfile::tempdir().unwrap());
    let mut script = Command::new("timeout")
        .args(["100", concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/cluster/local")])
        .arg(folder.path())
        .env("LARDER", LARDER)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(script.stdout.take().unwrap()).lines();
    assert!(lines.next().unwrap().unwrap().contains("is up"));
    let report =
        run(folder.path(), "redis-cli -c -p 7000 SET k v; redis-cli -p 7000 CLUSTER NODES");
    run(folder.path(), &format!("kill {}", script.id()));
    script.wait().unwrap();
    assert!(report.starts_with("OK\n") && report.matches("connected").count() == 6, "{report}");
    wait_until("the nodes have stopped", || {
        (7000..7006).all(|port| Client::connect(("127.0.0.1", port)).is_err())
    });
}
