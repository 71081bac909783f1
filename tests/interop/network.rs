//! Hosts in network namespaces of their own, on one bridge, with partitions between them. It needs
//! root. The namespaces have no names and no way out, and end with the test.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::support::server::{LARDER, Port, Server};
use crate::support::wait_until;
use crate::tools::quietly;

/// A process that keeps a network namespace alive until its input closes.
struct Namespace(Child);

impl Namespace {
    fn new() -> Self {
        let holder = Command::new("unshare").args(["--net", "cat"]).stdin(Stdio::piped()).spawn();
        let namespace = Self(holder.expect("unshare runs"));
        let name = format!("/proc/{}/comm", namespace.0.id());
        wait_until("the namespace exists", || {
            std::fs::read_to_string(&name).is_ok_and(|name| name == "cat\n")
        });
        assert!(File::open(namespace.path()).is_ok(), "making a network namespace needs root");
        namespace.run("ip link set lo up");
        namespace
    }

    fn path(&self) -> String {
        format!("/proc/{}/ns/net", self.0.id())
    }

    /// What goes before a command to run it here.
    fn launcher(&self) -> Vec<String> {
        vec!["nsenter".into(), format!("--net={}", self.path())]
    }

    fn run(&self, script: &str) {
        let status = Command::new("nsenter")
            .args(&self.launcher()[1..])
            .args(["sh", "-ec", script])
            .status();
        assert!(status.expect("nsenter runs").success(), "{script}");
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ = self.0.wait();
    }
}

pub struct Network {
    hosts: Vec<Namespace>,
    _hub: Namespace,
    /// The namespace that the thread came from.
    home: File,
}

impl Network {
    /// The address of the thread that made the network, and of what it starts from then on.
    pub const HUB: &str = "10.77.0.1";

    /// Makes so many hosts, and moves this thread to the hub, from which it reaches them all.
    pub fn new(hosts: usize) -> Self {
        let (home, hub) =
            (File::open("/proc/thread-self/ns/net").expect("Linux"), Namespace::new());
        hub.run(&format!(
            "ip link add hub type bridge; ip addr add {}/24 dev hub; ip link set hub up",
            Self::HUB
        ));
        let hosts: Vec<_> = (0..hosts).map(|_| Namespace::new()).collect();
        for (index, host) in hosts.iter().enumerate() {
            hub.run(&format!(
                "ip link add to{index} master hub up type veth peer name eth0 netns {}",
                host.0.id()
            ));
            host.run(&format!(
                "ip addr add {}/24 dev eth0; ip link set eth0 up",
                Self::address(index)
            ));
        }
        enter(&File::open(hub.path()).expect("the hub exists"));
        Self { hosts, _hub: hub, home }
    }

    pub fn address(host: usize) -> String {
        format!("10.77.0.{}", 10 + host)
    }

    /// A server on `host` that is yet to start, and that anybody on the network may use.
    pub fn server(&self, host: usize, binary: impl Into<PathBuf>, flags: &str) -> Server {
        let mut server = Server::new(
            binary,
            &format!("--bind {} --protected-mode no {flags}", Self::address(host)),
        );
        (server.host, server.launcher) = (Self::address(host), self.hosts[host].launcher());
        server
    }

    /// Drops all packets between the hosts of `side` and the other hosts. The hub reaches both.
    pub fn partition(&self, side: &[usize]) {
        let others: Vec<_> =
            (0..self.hosts.len()).filter(|host| !side.contains(host)).map(Self::address).collect();
        side.iter().for_each(|&host| self.block(host, &others.join(",")));
    }

    /// Drops all packets between `host` and everybody else, the hub included.
    pub fn isolate(&self, host: usize) {
        let others = (0..self.hosts.len()).filter(|&other| other != host).map(Self::address);
        self.block(host, &others.chain([Self::HUB.into()]).collect::<Vec<_>>().join(","));
    }

    pub fn heal(&self) {
        self.hosts.iter().for_each(|host| host.run("nft flush ruleset"));
    }

    fn block(&self, host: usize, addresses: &str) {
        let chain = |hook, end| {
            format!(
                "chain {hook} {{ type filter hook {hook} priority 0; ip {end} {{ {addresses} }} drop; }};"
            )
        };
        self.hosts[host].run(&format!(
            "nft 'table ip cut {{ {} {} }}'",
            chain("input", "saddr"),
            chain("output", "daddr")
        ));
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        enter(&self.home);
    }
}

fn enter(namespace: &File) {
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))
        .expect("the namespace can be entered");
}

#[test]
fn protected_mode_keeps_other_hosts_out_until_there_is_a_password() {
    let network = Network::new(2);
    let open = network.server(0, LARDER, "--protected-mode yes").started();
    assert!(open.client().read().to_string().starts_with("-DENIED"));
    let locked = network.server(1, LARDER, "--protected-mode yes --requirepass word").started();
    assert_eq!(locked.client().call("AUTH word"), "+OK");
}

#[test]
fn openssl_agrees_with_each_kind_of_certificate_at_both_ends() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/certificates");
    for (chain, key, authority) in [
        ("rsa8192", "rsa8192", "ca"),
        ("p384", "p384", "ca"),
        ("p521", "p521", "ca"),
        ("ed25519", "ed25519", "ca"),
        ("version1", "p256", "ca"),
        ("own-authority", "p256", "own-authority"),
        ("pss", "p256", "version1-ca"),
    ] {
        let port = Port::claim();
        let server = Server::start(&format!(
            "--tls-port {} --tls-cert-file '{folder}/{chain}.crt' \
             --tls-key-file '{folder}/{key}.key' --tls-ca-cert-file '{folder}/{authority}.crt'",
            port.number
        ));
        let files = format!("--cert {chain}.crt --key {key}.key --cacert {authority}.crt");
        let ping = format!("redis-cli -p {} --tls {files} PING", port.number);
        for version in ["TLSv1.2", "TLSv1.3"] {
            server.client().run(&format!("CONFIG SET tls-protocols {version}"));
            assert_eq!(quietly(folder.as_ref(), &ping), "PONG\n", "{chain} with {version}");
        }
    }
}
