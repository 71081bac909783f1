//! The part of the configuration that the protocol goes by.

use super::Address;
use crate::config::Config;
use crate::config::sections::cluster;
use crate::sys::clock::Millis;

/// Decades, and small enough for sums of a few multiples not to overflow.
const LONGEST: Millis = 1 << 40;

#[derive(Clone)]
pub struct Settings {
    pub directives: cluster::Cluster,
    /// What we announce. Without an IP, peers use the one that our packets come from.
    pub address: Address,
    pub is_bus_tls: bool,
    pub is_replication_tls: bool,
    pub timeout: Millis,
    /// A node that has not been heard from for this long is pinged.
    pub ping_interval: Millis,
    /// A replica that has been without its master for longer does not stand for election.
    pub longest_silence: Option<Millis>,
}

impl Settings {
    pub fn new(config: &Config) -> Self {
        let directives = config.cluster.clone();
        let or = |announced: u16, real: u16| if announced == 0 { real } else { announced };
        let timeout = directives.node_timeout.min(LONGEST);
        let master_pings = config.replication.ping_replica_period as Millis * 1000;
        Self {
            address: Address {
                ip: directives.announce_ip.clone(),
                tcp_port: or(directives.announce_port, config.network.port),
                tls_port: or(directives.announce_tls_port, config.tls.port),
                bus_port: or(directives.announce_bus_port, config.bus_port().unwrap_or(0)),
            },
            is_bus_tls: config.tls.cluster,
            is_replication_tls: config.tls.replication,
            timeout,
            ping_interval: match config.debugging.cluster_ping_interval {
                0 => timeout / 2,
                interval => interval,
            },
            // One more timeout passes before the master's failure is noticed at all.
            longest_silence: match directives.replica_validity_factor {
                0 => None,
                factor => Some(timeout.saturating_mul(factor + 1).saturating_add(master_pings)),
            },
            directives,
        }
    }
}
