//! Clusters of any servers, and a player for `redirections.txt`.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use super::client::Client;
use super::server::Server;
use super::wait_until;

/// Frequent pings spread news quickly, though the node timeout is too long to be hit by accident.
pub const FLAGS: &str = "--cluster-enabled yes --cluster-node-timeout 60000 \
    --cluster-ping-interval 100 --repl-diskless-sync-delay 0 --repl-ping-replica-period 1";

pub fn id(node: &Server) -> String {
    node.client().run("CLUSTER MYID").text()
}

pub fn is_master(node: &Server) -> bool {
    node.client().info("role") == "master"
}

pub fn is_up(node: &Server) -> bool {
    node.client().call("CLUSTER INFO").to_string().contains("cluster_state:ok")
}

/// Starts a server of each binary on loopback, and joins them.
pub fn start(binaries: &[impl AsRef<Path>], masters: usize) -> Vec<Server> {
    let start = |binary: &_| Server::new(AsRef::<Path>::as_ref(binary), FLAGS).started();
    let nodes: Vec<_> = binaries.iter().map(start).collect();
    join(&nodes, masters);
    nodes
}

/// The first `masters` nodes share the slots evenly; node `n` is in the shard of `n % masters`.
pub fn join(nodes: &[Server], masters: usize) {
    for (index, node) in nodes.iter().enumerate() {
        let mut client = node.client();
        client.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        if index < masters {
            let (first, end) = (index * 16_384 / masters, (index + 1) * 16_384 / masters);
            client.run(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
        }
        for earlier in &nodes[..index] {
            client.run(&format!("CLUSTER MEET {} {}", earlier.host, earlier.port()));
        }
    }
    wait_for_agreement(nodes);
    for (index, node) in nodes.iter().enumerate().skip(masters) {
        node.client().run(&format!("CLUSTER REPLICATE {}", id(&nodes[index % masters])));
    }
    wait_for_agreement(nodes);
}

/// Waits until all are up, agree on each node's master and slots, and every replica is linked.
#[track_caller]
pub fn wait_for_agreement<'a>(nodes: impl IntoIterator<Item = &'a Server> + Clone) {
    let view = |node: &Server| -> BTreeSet<String> {
        let text = node.client().run("CLUSTER NODES").text();
        let essence =
            |words: Vec<&str>| [&words[..1], &words[3..4], &words[8..]].concat().join(" ");
        text.lines().map(|line| essence(line.split(' ').collect())).collect()
    };
    let is_linked = |node| is_master(node) || node.client().info("master_link_status") == "up";
    wait_until("the nodes agree", || {
        let nodes = || nodes.clone().into_iter();
        std::thread::sleep(std::time::Duration::from_millis(50));
        nodes().all(|node| is_up(node) && is_linked(node))
            && nodes().map(view).collect::<BTreeSet<_>>().len() == 1
    });
}

/// Has a replica change places with its master, in good order.
pub fn fail_over(replica: &Server) {
    let mut client = replica.client();
    let mut asked_at: Option<std::time::Instant> = None;
    wait_until("the replica has taken over", || {
        // An attempt lapses after five seconds.
        if asked_at.is_none_or(|at| at.elapsed().as_secs() > 5) {
            asked_at = (!client.call("CLUSTER FAILOVER").is_error()).then(std::time::Instant::now);
        }
        client.info("role") == "master"
    });
}

/// Plays `redirections.txt` on the masters `a` and `b`, and `c`, which is the replica of `a`.
pub fn play_redirections(nodes: &[Server]) {
    let mut script = include_str!("redirections.txt").to_owned();
    for (letter, node) in ["a", "b", "c"].iter().zip(nodes) {
        script = script.replace(&format!("<{letter}.id>"), &id(node));
        script = script.replace(&format!("<{letter}.port>"), &node.port().to_string());
    }
    let mut clients = HashMap::<&str, Client>::new();
    let mut lines = script.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    while let Some(line) = lines.next() {
        let (head, command) = line.split_once(' ').unwrap_or((line, ""));
        let (name, mark) = head.split_at(head.find(['>', '<', '?']).expect("a mark"));
        let node = &nodes[usize::from(name.as_bytes()[0] - b'a')];
        let client = clients.entry(name).or_insert_with(|| node.client());
        if mark == ">>" {
            client.send(command);
            continue;
        }
        let expected = lines.next().expect("a reply");
        let is_expected = |reply: &str| match expected.split_once("<any>") {
            Some((start, later)) => reply.starts_with(start) && reply.contains(later),
            None => reply == expected,
        };
        let reply = match mark {
            "?>" => {
                wait_until(line, || is_expected(&client.call(command).to_string()));
                continue;
            }
            "<" => client.read(),
            _ => client.call(command),
        };
        assert!(
            is_expected(&reply.to_string()),
            "{line}\n  expected {expected}\n  got      {reply}"
        );
    }
}
