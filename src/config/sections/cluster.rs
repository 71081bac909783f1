//! Cluster mode.

use crate::config::directive::section;
use crate::config::syntax::{
    Checked, INT_MAX, Int, LONG_MAX, OneOf, Size, Syntax, Text, YesNo, choice,
};

/// The most bytes in a host name or a node's name for people.
pub const MAX_NAME: usize = 255;

/// Whether a character can be part of an address in `nodes.conf`.
pub fn is_plain_character(letter: char) -> bool {
    !letter.is_control()
        && !letter.is_whitespace()
        && !matches!(letter, ',' | '=' | '"' | '\'' | '\\')
}

/// Whether a character can be part of `cluster-announce-human-nodename`, where Redis accepts fewer.
pub fn is_label_character(letter: char) -> bool {
    is_plain_character(letter) && !"!#$%&()*+:;<>?@[]^{|}~".contains(letter)
}

fn is_made_of(text: &[u8], limit: usize, is_allowed: fn(char) -> bool) -> bool {
    text.len() <= limit && String::from_utf8_lossy(text).chars().all(is_allowed)
}

const ADDRESS: Checked = Checked(
    |text| is_made_of(text, 45, is_plain_character),
    "The address must have at most 45 characters, and no space, comma, quote or equals sign",
);

const LABEL: Checked = Checked(
    |text| is_made_of(text, MAX_NAME, is_label_character),
    "Announced human node name contained invalid character",
);

struct Hostname;

impl Syntax<String> for Hostname {
    fn set(&self, value: &mut String, text: &[u8]) -> Result<(), String> {
        if text.len() > MAX_NAME {
            return Err("Hostnames must be less than 256 characters".into());
        }
        if !text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(byte)) {
            return Err(
                "Hostnames may only contain alphanumeric characters, hyphens or dots".into()
            );
        }
        Text.set(value, text)
    }

    fn show(&self, value: &String) -> Vec<u8> {
        Text.show(value)
    }
}

section! {
    cluster: Cluster;

    /// Run as a node of a cluster.
    "cluster-enabled" => enabled: bool = "no", YesNo, fixed();
    /// File in which the node keeps its view of the cluster.
    "cluster-config-file" => config_file: String = "nodes.conf", Text, fixed();
    /// Port of the cluster bus; 0 means the client port plus 10000.
    "cluster-port" => port: u16 = "0", Int(0, 65535), fixed();
    /// Refuse to run the cluster bus without tls-cluster, which is what keeps strangers off it.
    "cluster-bus-port-protected-mode" => bus_protected_mode: bool = "no", YesNo;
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
    "cluster-announce-ip" => announce_ip: String = "", ADDRESS;
    /// Client port to tell them.
    "cluster-announce-port" => announce_port: u16 = "0", Int(0, 65535);
    /// TLS port to tell them.
    "cluster-announce-tls-port" => announce_tls_port: u16 = "0", Int(0, 65535);
    /// Bus port to tell them.
    "cluster-announce-bus-port" => announce_bus_port: u16 = "0", Int(0, 65535);
    /// Host name to tell them.
    "cluster-announce-hostname" => announce_hostname: String = "", Hostname;
    /// Name for this node in other nodes' logs.
    "cluster-announce-human-nodename" => announce_human_nodename: String = "", LABEL;
    /// How redirections name a node.
    "cluster-preferred-endpoint-type" => preferred_endpoint_type: Endpoint = "ip", OneOf;
}

choice!(Endpoint { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" });

impl crate::config::Config {
    /// Fails if the cluster bus would be open though `cluster-bus-port-protected-mode` forbids it.
    pub fn check_bus_protection(&self) -> Result<(), &'static str> {
        if self.cluster.enabled && self.cluster.bus_protected_mode && !self.tls.cluster {
            return Err(
                "cluster-bus-port-protected-mode needs tls-cluster, without which the bus admits anybody",
            );
        }
        Ok(())
    }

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
