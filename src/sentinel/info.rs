//! What a master or a replica says about itself in INFO.

use super::address::{Address, parse};
use crate::quorum::{Stamp, Testimony};
use crate::sys::clock::Millis;

pub const MAX_REPLICAS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Master,
    Replica,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Master => "master",
            Self::Replica => "slave",
        }
    }
}

/// How much of its master's data a server has, from the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Whole,
    /// It could not apply a write.
    Incomplete,
    Blank,
}

/// Redis shows at most this offset for a server that has never had a replication stream.
const BLANK_OFFSET: i64 = 1;

/// What it says about `durable-replicas`.
#[derive(Clone, Default)]
pub struct Durable {
    pub replicas: i64,
    /// As a master, it may lack confirmed writes.
    pub is_lost: bool,
    pub claim: Option<Stamp>,
    pub testimony: Option<Testimony>,
}

#[derive(Clone)]
pub struct InstanceInfo {
    pub run_id: Vec<u8>,
    pub uptime: Millis,
    pub role: Role,
    pub replicas: Vec<Address>,
    pub master: Option<Address>,
    pub is_linked: bool,
    /// How long its link to the master has been down; negative if it never was up.
    pub unlinked_for: Millis,
    /// It refuses to sync with a master that has lost its data.
    pub is_refusing: bool,
    pub standing: Standing,
    pub priority: i64,
    /// Its current and its previous one.
    pub replication_ids: Vec<Vec<u8>>,
    pub offset: i64,
    pub is_announced: bool,
    pub durable: Durable,
}

impl InstanceInfo {
    /// What is assumed before the first INFO.
    pub fn new(role: Role) -> Self {
        Self {
            run_id: Vec::new(),
            uptime: 0,
            role,
            replicas: Vec::new(),
            master: None,
            is_linked: false,
            unlinked_for: 0,
            is_refusing: false,
            standing: Standing::Blank,
            priority: 100,
            replication_ids: Vec::new(),
            offset: 0,
            is_announced: true,
            durable: Durable::default(),
        }
    }

    /// What is known after the INFO reply `text`, if that names a role. A promoted replica keeps
    /// its last priority, offset, standing and refusal, so that it is chosen again if the leader
    /// does not finish the failover.
    pub fn updated(&self, text: &[u8]) -> Option<Self> {
        let priority = self.priority;
        let offset = self.offset;
        let is_announced = self.is_announced;
        let mut new = Self { priority, offset, is_announced, ..Self::new(self.role) };
        let mut role = None;
        let mut host = &b""[..];
        let mut port = &b""[..];
        let mut stated = None;
        let mut configured_priority = None;
        let mut holds_keys = false;
        let mut promoted_at = 0;
        let fields = text.split(|&byte| byte == b'\n').filter_map(|line| split(line, b':'));
        for (name, value) in fields {
            let value = value.trim_ascii_end();
            let number = || parse::<i64>(value).unwrap_or_default();
            match name {
                b"run_id" => new.run_id = value.into(),
                b"uptime_in_seconds" => new.uptime = number().saturating_mul(1000),
                b"role" if value == b"master" => role = Some(Role::Master),
                b"role" if value == b"slave" => role = Some(Role::Replica),
                b"master_host" => host = value,
                b"master_port" => port = value,
                b"master_link_status" => new.is_linked = value == b"up",
                b"master_link_down_since_seconds" => {
                    new.unlinked_for = number().saturating_mul(1000);
                }
                b"master_sync_refused" => new.is_refusing = number() == 1,
                b"slave_priority" => new.priority = number(),
                b"slave_configured_priority" => configured_priority = Some(number()),
                b"slave_data" => stated = standing(value),
                b"second_repl_offset" => promoted_at = number().saturating_sub(1),
                [b'd', b'b', b'0'..=b'9', ..] => holds_keys = true,
                b"master_replid" | b"master_replid2"
                    if is_replication_id(value) && new.replication_ids.len() < 2 =>
                {
                    new.replication_ids.push(value.into());
                }
                b"slave_repl_offset" => new.offset = number(),
                b"durable_replicas" => new.durable.replicas = number(),
                b"durable_state" => new.durable.is_lost = value == b"lost",
                b"durable_claim" => new.durable.claim = parse(value),
                b"durable_testimony" => new.durable.testimony = parse(value),
                b"replica_announced" => new.is_announced = number() != 0,
                _ if is_replica_field(name) && new.replicas.len() < MAX_REPLICAS => {
                    if let Some(address) = replica(value) {
                        new.replicas.push(address);
                    }
                }
                _ => {}
            }
        }
        let role = role?;
        let is_same_run = new.run_id == self.run_id;
        if role == Role::Master && !is_same_run {
            new.offset = 0;
        }
        let is_promoted = role == Role::Master && is_same_run;
        new.is_refusing |= self.is_refusing && is_promoted;
        new.priority = configured_priority.unwrap_or(new.priority);
        // Redis states no standing, but one that never had data has neither keys nor an offset.
        let has_data = holds_keys || new.is_linked || new.offset.max(promoted_at) > BLANK_OFFSET;
        new.standing = match stated {
            Some(stated) => stated,
            None if is_promoted && self.standing != Standing::Blank => self.standing,
            None if has_data => Standing::Whole,
            None => Standing::Blank,
        };
        Some(Self { role, master: Address::parse(host, port), ..new })
    }
}

fn split(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, text).map(|at| (&text[..at], &text[at + 1..]))
}

fn standing(name: &[u8]) -> Option<Standing> {
    match name {
        b"whole" => Some(Standing::Whole),
        b"incomplete" => Some(Standing::Incomplete),
        b"none" => Some(Standing::Blank),
        _ => None,
    }
}

/// Forty zeros stand for none.
fn is_replication_id(text: &[u8]) -> bool {
    text.len() == 40 && text.iter().any(|&digit| digit != b'0')
}

fn is_replica_field(name: &[u8]) -> bool {
    matches!(name.strip_prefix(b"slave"), Some([b'0'..=b'9', ..]))
}

/// The address in a `slaveN` line. A tool that only takes a snapshot has no port.
fn replica(line: &[u8]) -> Option<Address> {
    let field = |wanted: &[u8]| {
        let mut fields = line.split(|&byte| byte == b',').filter_map(|field| split(field, b'='));
        fields.find(|(name, _)| *name == wanted).map(|(_, value)| value)
    };
    Address::parse(field(b"ip")?, field(b"port")?).filter(|address| address.port != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_without_keys_or_an_offset_never_had_the_data() {
        let mut info = InstanceInfo::new(Role::Replica);
        for (text, expected) in [
            ("run_id:a role:slave slave_repl_offset:1", Standing::Blank),
            ("run_id:a role:master second_repl_offset:1", Standing::Blank),
            ("run_id:b role:slave slave_repl_offset:1 db0:keys=1", Standing::Whole),
            ("run_id:c role:slave slave_repl_offset:900", Standing::Whole),
            ("run_id:d role:master second_repl_offset:-1", Standing::Blank),
            ("run_id:e role:master second_repl_offset:901", Standing::Whole),
            ("run_id:f role:slave slave_repl_offset:900 slave_data:none", Standing::Blank),
            ("run_id:f role:slave slave_data:incomplete db0:keys=1", Standing::Incomplete),
            ("run_id:f role:master db0:keys=1", Standing::Incomplete),
        ] {
            info = info.updated(text.replace(' ', "\r\n").as_bytes()).unwrap();
            assert_eq!(info.standing, expected, "{text}");
        }
    }

    #[test]
    fn odd_lines_are_passed_over() {
        let text = b"role:master\r\nslave0:ip=::1,port=7,state=online\r\nslave1:ip=a,port=0\r\n\
            slave2:ip=,port=1\r\nslave3:ip=b,port=70000\r\nslave4\r\n\xff:\xff\r\n\
            uptime_in_seconds:9223372036854775807\r\n";
        let info = InstanceInfo::new(Role::Replica).updated(text).unwrap();
        assert_eq!(info.replicas.iter().map(Address::to_string).collect::<Vec<_>>(), ["[::1]:7"]);
        assert_eq!((info.role, info.uptime), (Role::Master, Millis::MAX));
        assert!(info.updated(b"role:sentinel\r\n").is_none());
    }
}
