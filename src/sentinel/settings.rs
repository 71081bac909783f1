//! The settings that hold for the whole Sentinel.

use super::address::{self, HostName};
use crate::sys::clock::Millis;

/// An empty text or a port of zero is unset.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Settings {
    pub resolve_hostnames: bool,
    pub announce_hostnames: bool,
    pub announce_ip: Vec<u8>,
    pub announce_port: u16,
    pub user: Vec<u8>,
    pub password: Vec<u8>,
    /// The opposite of `deny-scripts-reconfig`, which only the file can set.
    pub scripts_may_change: bool,
}

pub fn yes_or_no(word: &[u8]) -> Option<bool> {
    match &word.to_ascii_lowercase()[..] {
        b"yes" => Some(true),
        b"no" => Some(false),
        _ => None,
    }
}

impl Settings {
    /// The names and values of `SENTINEL CONFIG`, in its order.
    pub fn pairs(&self) -> [(&'static str, Vec<u8>); 6] {
        let flag = |flag| Vec::from(if flag { "yes" } else { "no" });
        [
            ("resolve-hostnames", flag(self.resolve_hostnames)),
            ("announce-hostnames", flag(self.announce_hostnames)),
            ("announce-ip", self.announce_ip.clone()),
            ("announce-port", self.announce_port.to_string().into()),
            ("sentinel-user", self.user.clone()),
            ("sentinel-pass", self.password.clone()),
        ]
    }

    /// Takes a name in lower case. `None` if the name or the value is wrong.
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Option<()> {
        match name {
            b"resolve-hostnames" => self.resolve_hostnames = yes_or_no(value)?,
            b"announce-hostnames" => self.announce_hostnames = yes_or_no(value)?,
            b"announce-ip" if value.is_empty() || HostName::parse(value).is_some() => {
                self.announce_ip = value.into();
            }
            b"announce-port" => self.announce_port = address::parse(value)?,
            b"sentinel-user" => self.user = value.into(),
            b"sentinel-pass" => self.password = value.into(),
            _ => return None,
        }
        Some(())
    }
}

macro_rules! timing {
    ($($name:literal => $field:ident = $default:literal,)*) => {
        /// The periods of the protocol, which `SENTINEL DEBUG` shows and changes.
        #[derive(Clone, Copy)]
        pub struct Timing {
            $(pub $field: Millis,)*
        }

        impl Default for Timing {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl Timing {
            pub fn periods(&mut self) -> Vec<(&'static str, &mut Millis)> {
                vec![$(($name, &mut self.$field),)*]
            }
        }
    };
}

timing! {
    "INFO-PERIOD" => info_period = 10_000,
    "PING-PERIOD" => ping_period = 1000,
    "ASK-PERIOD" => ask_period = 1000,
    "PUBLISH-PERIOD" => publish_period = 2000,
    "DEFAULT-DOWN-AFTER" => down_after = 30_000,
    "DEFAULT-FAILOVER-TIMEOUT" => failover_timeout = 180_000,
    "TILT-TRIGGER" => tilt_trigger = 2000,
    "TILT-PERIOD" => tilt_period = 30_000,
    "SLAVE-RECONF-TIMEOUT" => reconfiguration_timeout = 10_000,
    "MIN-LINK-RECONNECT-PERIOD" => min_link_age = 15_000,
    "ELECTION-TIMEOUT" => election_timeout = 10_000,
    "SCRIPT-MAX-RUNTIME" => script_runtime = 60_000,
    "SCRIPT-RETRY-DELAY" => script_retry_delay = 30_000,
}
