//! The replies that describe the cluster.

use std::collections::BTreeMap;

use slotmap::SecondaryMap;

use super::Cluster;
use crate::client::{ClientId, Clients, Endpoints};
use crate::cluster::packet::kind;
use crate::cluster::{BusLink, Flags, Node, View, file};
use crate::config::Config;
use crate::config::sections::cluster::Endpoint;
use crate::engine::core::{Core, InfoText};
use crate::resp::Reply;

/// How clients are told to reach a node; `None` means at the address that they are using.
pub fn endpoint<'a>(node: &'a Node, config: &Config) -> Option<&'a str> {
    match config.cluster.preferred_endpoint_type {
        Endpoint::Ip => Some(&node.address.ip),
        Endpoint::Hostname if node.hostname.is_empty() => Some("?"),
        Endpoint::Hostname => Some(&node.hostname),
        Endpoint::Unknown => None,
    }
}

/// Whether a client should be given nodes' TLS ports.
pub fn prefers_tls(core: &Core, id: ClientId) -> bool {
    match core.clients[id].profile.endpoints {
        Endpoints::Tcp { is_tls, .. } => is_tls,
        Endpoints::Unix { .. } => false,
        Endpoints::None => core.config.tls.cluster,
    }
}

/// Everything that a reply about the cluster draws on.
pub struct Description<'a> {
    pub cluster: &'a Cluster,
    pub config: &'a Config,
    pub is_tls: bool,
    /// This node's place in the replication stream.
    pub offset: i64,
}

impl Description<'_> {
    fn view(&self) -> &View {
        self.cluster.state.view()
    }

    fn offset_of(&self, node: &Node) -> i64 {
        if node.is(Flags::MYSELF) { self.offset } else { node.offset }
    }

    pub fn info(&self, out: &mut Reply<'_>) {
        let view = self.view();
        let mut info = InfoText::default();
        let slots = |is_counted: fn(&Node) -> bool| -> usize {
            view.nodes().filter(|(_, node)| is_counted(node)).map(|(_, node)| node.slot_count).sum()
        };
        info.field("cluster_state", if self.cluster.state.is_up() { "ok" } else { "fail" });
        info.field("cluster_slots_assigned", slots(|_| true));
        info.field("cluster_slots_ok", slots(|node| !node.is(Flags::UNREACHABLE)));
        info.field("cluster_slots_pfail", slots(|node| node.is(Flags::SUSPECTED)));
        info.field("cluster_slots_fail", slots(|node| node.is(Flags::FAILED)));
        info.field("cluster_known_nodes", view.nodes().len());
        info.field("cluster_size", view.voters().count());
        info.field("cluster_current_epoch", view.current_epoch);
        info.field("cluster_my_epoch", view.shard_master_of(view.me).config_epoch);
        for (way, counts) in ["sent", "received"].iter().zip(self.cluster.state.traffic()) {
            for (name, count) in kind::NAMES.iter().zip(counts).filter(|(_, count)| **count > 0) {
                info.field(format_args!("cluster_stats_messages_{name}_{way}"), count);
            }
            info.field(format_args!("cluster_stats_messages_{way}"), counts.iter().sum::<u64>());
        }
        info.field("total_cluster_links_buffer_limit_exceeded", self.cluster.overflowed_links);
        out.verbatim(b"txt", info.text());
    }

    pub fn nodes(&self, out: &mut Reply<'_>) {
        let lines =
            self.view().nodes().map(|(id, _)| file::describe(self.view(), id, self.is_tls) + "\n");
        out.verbatim(b"txt", lines.collect::<String>());
    }

    pub fn slots(&self, out: &mut Reply<'_>) {
        let view = self.view();
        let mut ranges = Vec::new();
        // For each master with slots: itself, then those of its replicas that have its data.
        let mut servers = SecondaryMap::<_, Vec<&Node>>::new();
        for (id, node) in view.nodes().filter(|(_, node)| node.slot_count > 0) {
            ranges.extend(node.slots.ranges().map(|range| (range.into_inner(), id)));
            servers.insert(id, vec![node]);
        }
        for (_, node) in view.nodes() {
            if let Some(servers) = node.master.and_then(|master| servers.get_mut(master))
                && !node.is(Flags::FAILED)
                && self.offset_of(node) != 0
            {
                servers.push(node);
            }
        }
        ranges.sort_unstable();
        out.array(ranges.len());
        for ((first, last), owner) in ranges {
            out.array(2 + servers[owner].len());
            out.count(first);
            out.count(last);
            for node in &servers[owner] {
                self.server(node, out);
            }
        }
    }

    /// A node in CLUSTER SLOTS. The map has its addresses other than the preferred one.
    fn server(&self, node: &Node, out: &mut Reply<'_>) {
        let preferred = self.config.cluster.preferred_endpoint_type;
        out.array(4);
        out.bulk_or_null(endpoint(node, self.config));
        out.int(node.address.port(self.is_tls).into());
        out.bulk(node.name);
        let has_hostname = preferred != Endpoint::Hostname && !node.hostname.is_empty();
        out.map(usize::from(preferred != Endpoint::Ip) + usize::from(has_hostname));
        if preferred != Endpoint::Ip {
            out.field("ip").bulk(&node.address.ip);
        }
        if has_hostname {
            out.field("hostname").bulk(&node.hostname);
        }
    }

    pub fn shards(&self, out: &mut Reply<'_>) {
        let mut shards = BTreeMap::<_, Vec<&Node>>::new();
        for (_, node) in self.view().nodes().filter(|(_, node)| !node.is(Flags::HANDSHAKE)) {
            shards.entry(node.shard).or_default().push(node);
        }
        out.array(shards.len());
        for nodes in shards.values_mut() {
            nodes.sort_by_key(|node| !node.is_voter());
            let ranges: Vec<_> = nodes.iter().flat_map(|node| node.slots.ranges()).collect();
            out.map(2);
            out.field("slots").array(2 * ranges.len());
            for range in ranges {
                out.count(*range.start());
                out.count(*range.end());
            }
            out.field("nodes").array(nodes.len());
            for node in nodes {
                self.shard_member(node, out);
            }
        }
    }

    fn shard_member(&self, node: &Node, out: &mut Reply<'_>) {
        let ports = [("port", node.address.tcp_port), ("tls-port", node.address.tls_port)];
        let ports = ports.iter().filter(|(_, port)| *port != 0);
        out.map(6 + ports.clone().count() + usize::from(!node.hostname.is_empty()));
        out.field("id").bulk(node.name);
        for &(name, port) in ports {
            out.field(name).int(port.into());
        }
        out.field("ip").bulk(&node.address.ip);
        out.field("endpoint").bulk(endpoint(node, self.config).unwrap_or_default());
        if !node.hostname.is_empty() {
            out.field("hostname").bulk(&node.hostname);
        }
        let is_replica = node.is(Flags::REPLICA);
        let offset = self.offset_of(node);
        out.field("role").bulk(if is_replica { "replica" } else { "master" });
        out.field("replication-offset").int(offset);
        let health = if node.is(Flags::FAILED) {
            "fail"
        } else if is_replica && offset == 0 {
            "loading"
        } else {
            "online"
        };
        out.field("health").bulk(health);
    }
}

/// The reply to CLUSTER LINKS, for the client `caller`.
pub fn links(cluster: &Cluster, clients: &mut Clients, caller: ClientId) {
    let describe = |(id, link): (_, &BusLink)| {
        let output = &clients[cluster.links.client_of(&id)?].output;
        let name = cluster.state.view()[link.node?].name;
        Some((link.is_inbound, name, link.created, output.footprint(), output.len()))
    };
    let links: Vec<_> = cluster.state.links().filter_map(describe).collect();
    let mut out = clients[caller].reply();
    out.array(links.len());
    for (is_inbound, name, created, allocated, unsent) in links {
        out.map(6);
        out.field("direction").bulk(if is_inbound { "from" } else { "to" });
        out.field("node").bulk(name);
        out.field("create-time").int(created);
        out.field("events").bulk(if unsent == 0 { "r" } else { "rw" });
        out.field("send-buffer-allocated").count(allocated);
        out.field("send-buffer-used").count(unsent);
    }
}
