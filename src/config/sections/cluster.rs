//! Cluster mode.

use crate::config::directive::section;
use crate::config::syntax::{INT_MAX, Int, LONG_MAX, OneOf, Size, Text, YesNo, choice};

section! {
    cluster: Cluster;

    /// Run as a node of a cluster.
    "cluster-enabled" => enabled: bool = "no", YesNo, fixed();
    /// File in which the node keeps its view of the cluster.
    "cluster-config-file" => config_file: String = "nodes.conf", Text, fixed();
    /// Port of the cluster bus; 0 means the client port plus 10000.
    "cluster-port" => port: u16 = "0", Int(0, 65535), fixed();
    /// Milliseconds of silence after which a node is suspected to have failed.
    "cluster-node-timeout" => node_timeout: i64 = "15000", Int(0, LONG_MAX);
    /// Node timeouts without its master after which a replica is too stale to take over; 0 never.
    "cluster-replica-validity-factor" => replica_validity_factor: i64 = "10", Int(0, INT_MAX), alias("cluster-slave-validity-factor");
    /// Never take over from a failed master unless told to.
    "cluster-replica-no-failover" => replica_no_failover: bool = "no", YesNo, alias("cluster-slave-no-failover");
    /// Let replicas move to masters that have none.
    "cluster-allow-replica-migration" => allow_replica_migration: bool = "yes", YesNo;
    /// Replicas that must stay with a master for one to move.
    "cluster-migration-barrier" => migration_barrier: usize = "1", Int(0, INT_MAX);
    /// Stop serving while any slot has no working master.
    "cluster-require-full-coverage" => require_full_coverage: bool = "yes", YesNo;
    /// Answer reads while the cluster is down.
    "cluster-allow-reads-when-down" => allow_reads_when_down: bool = "no", YesNo;
    /// Serve shard channels while the cluster is down.
    "cluster-allow-pubsubshard-when-down" => allow_pubsubshard_when_down: bool = "yes", YesNo;
    /// Unsent bytes at which a bus link is dropped; 0 is no limit.
    "cluster-link-sendbuf-limit" => link_sendbuf_limit: usize = "0", Size(0, u64::MAX as i128);
    /// Address to tell other nodes and clients.
    "cluster-announce-ip" => announce_ip: String = "", Text;
    /// Client port to tell them.
    "cluster-announce-port" => announce_port: u16 = "0", Int(0, 65535);
    /// TLS port to tell them.
    "cluster-announce-tls-port" => announce_tls_port: u16 = "0", Int(0, 65535);
    /// Bus port to tell them.
    "cluster-announce-bus-port" => announce_bus_port: u16 = "0", Int(0, 65535);
    /// Host name to tell them.
    "cluster-announce-hostname" => announce_hostname: String = "", Text;
    /// Name for this node in other nodes' logs.
    "cluster-announce-human-nodename" => announce_human_nodename: String = "", Text;
    /// How redirections name a node.
    "cluster-preferred-endpoint-type" => preferred_endpoint_type: Endpoint = "ip", OneOf;
}

choice!(Endpoint { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" });

impl crate::config::Config {
    /// The port that the cluster bus listens on, unless it would be too high.
    pub fn bus_port(&self) -> Option<u16> {
        let client_port = if self.tls.cluster { self.tls.port } else { self.network.port };
        if self.cluster.port == 0 {
            client_port.checked_add(10_000)
        } else {
            Some(self.cluster.port)
        }
    }
}
