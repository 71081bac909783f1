//! Real processes in network namespaces, with the default periods. redis-py writes through each
//! outage, and the test prints what it cost; `--nocapture` shows that.

use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;
use std::{fs, thread};

use super::{larder, redis};
use crate::network::Network;
use crate::peers::client_program;
use crate::support::sentinel::{Deployment, as_sentinel};
use crate::support::server::Server;
use crate::support::{PATIENCE, wait_until};

const OPTIONS: &str = "SENTINEL SET main down-after-milliseconds 2000 failover-timeout 6000";

const PARTITION_LENGTH: Duration = Duration::from_secs(8);

/// Servers on hosts 0 to 2, and Sentinels on hosts 3 to 5.
fn deploy(network: &Network, binary: &Path) -> Deployment {
    let on = |hosts: [usize; 3]| hosts.map(|host| network.server(host, binary, "")).into();
    let all = Deployment::start(on([0, 1, 2]), on([3, 4, 5]), &[]);
    all.tell_sentinels(OPTIONS);
    all
}

/// Returns how many acknowledged writes were lost, and how many the master refused.
fn write_through(binary: &Path, title: &str, outage: fn(&Network, &mut Deployment)) -> [u64; 2] {
    let network = Network::new(6);
    let mut all = deploy(&network, binary);
    let addresses = all.sentinels.iter().map(|it| format!("{}:{}", it.host, it.port()));
    let mut command = client_program("sentinel_writer.py");
    command.args(addresses).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut writer = command.spawn().unwrap();
    let mut lines = BufReader::new(writer.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().as_deref(), Some("writing"));
    outage(&network, &mut all);
    assert_ne!(all.settle(), 0);
    drop(writer.stdin.take());
    let report = lines.next().expect("the writer reports");
    assert!(writer.wait().unwrap().success());
    let numbers: Vec<u64> = report.split(' ').map(|number| number.parse().unwrap()).collect();
    let [recovery, acknowledged, lost, refused] = numbers[..] else { panic!("{report}") };
    let product = binary.file_name().unwrap().display();
    println!(
        "{title}, {product}: recovered in {recovery} ms; lost {lost} of {acknowledged} writes"
    );
    [lost, refused]
}

/// Puts both products through the outage, side by side.
fn compare(title: &str, outage: fn(&Network, &mut Deployment)) -> [[u64; 2]; 2] {
    thread::scope(|scope| {
        let run = |binary| scope.spawn(move || write_through(Path::new(&binary), title, outage));
        [larder(), redis()].map(run).map(|thread| thread.join().unwrap())
    })
}

/// The client still reaches the old master.
fn partition(network: &Network, all: &mut Deployment) {
    network.partition(&[0]);
    thread::sleep(PARTITION_LENGTH);
    all.wait_for_master_other_than(0);
    network.heal();
}

#[test]
fn the_master_is_killed() {
    compare("killed", |_, all| {
        all.servers[0].kill();
        all.wait_for_master_other_than(0);
        all.servers[0].restart();
    });
}

#[test]
fn the_master_is_cut_off_from_everybody() {
    compare("isolated", |network, all| {
        network.isolate(0);
        all.wait_for_master_other_than(0);
        network.heal();
    });
}

#[test]
fn a_master_cut_off_with_its_client_loses_what_it_takes() {
    assert!(compare("partitioned", partition).iter().all(|&[lost, _]| lost > 0));
}

#[test]
fn min_replicas_to_write_stops_a_master_that_is_cut_off() {
    let costs = compare("partitioned with min-replicas-to-write", |network, all| {
        for server in &all.servers {
            server.client().run("CONFIG SET min-replicas-to-write 1 min-replicas-max-lag 2");
        }
        partition(network, all);
    });
    assert!(costs.iter().all(|&[_, refused]| refused > 0));
}

#[test]
fn a_resolver_that_never_answers_holds_up_only_who_needs_it() {
    let network = Network::new(1);
    let resolver = UdpSocket::bind((Network::HUB, 53)).unwrap();
    resolver.set_read_timeout(Some(PATIENCE)).unwrap();
    let lines = "sentinel resolve-hostnames yes\nsentinel monitor slow slow.test 6379 1\n";
    let mut sentinel = as_sentinel(network.server(0, larder(), ""), lines);
    let settings = format!("nameserver {}\noptions timeout:30 attempts:5\n", Network::HUB);
    fs::write(sentinel.path("resolv.conf"), settings).unwrap();
    let script = r#"mount --bind resolv.conf /etc/resolv.conf && exec "$0" "$@""#;
    sentinel.launcher.extend(["unshare", "--mount", "sh", "-c", script].map(String::from));
    let sentinel = sentinel.started();
    resolver.recv(&mut [0; 512]).expect("a query");
    let (mut waiter, mut client) = (sentinel.client(), sentinel.client());
    waiter.send("SENTINEL MONITOR other other.test 6379 1");
    client.wait_for_info("blocked_clients", "1");
    let mut master = Server::new(larder(), &format!("--bind {} --protected-mode no", Network::HUB));
    master.host = Network::HUB.into();
    let master = master.started();
    client.run(&format!("SENTINEL MONITOR main {} {} 1", Network::HUB, master.port()));
    let id = master.client().info("run_id");
    wait_until("the master is watched", || {
        client.run("SENTINEL MASTER main").to_string().contains(&id)
    });
}
