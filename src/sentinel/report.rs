//! What a master or a replica says about itself in INFO.

use super::address::{Address, parse};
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

#[derive(Clone)]
pub struct Report {
    pub run_id: Vec<u8>,
    pub uptime: Millis,
    pub role: Role,
    pub replicas: Vec<Address>,
    pub master: Option<Address>,
    pub is_linked: bool,
    /// How long its link to the master has been down; negative if it never was up.
    pub unlinked_for: Millis,
    /// It keeps its data from a master that has lost its own.
    pub is_refusing: bool,
    pub priority: i64,
    pub offset: i64,
    pub is_announced: bool,
}

impl Report {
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
            priority: 100,
            offset: 0,
            is_announced: true,
        }
    }

    /// The report after `text`, if that names a role. A promoted replica keeps its last priority,
    /// offset and refusal, by which it is chosen again if its leader does not finish.
    pub fn updated(&self, text: &[u8]) -> Option<Self> {
        let (priority, offset, is_announced) = (self.priority, self.offset, self.is_announced);
        let mut new = Self { priority, offset, is_announced, ..Self::new(self.role) };
        let (mut role, mut host, mut port) = (None, &b""[..], &b""[..]);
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
                b"slave_repl_offset" => new.offset = number(),
                b"replica_announced" => new.is_announced = number() != 0,
                _ if is_replica_field(name) && new.replicas.len() < MAX_REPLICAS => {
                    new.replicas.extend(replica(value));
                }
                _ => {}
            }
        }
        new.is_refusing |= self.is_refusing && role? == Role::Master && new.run_id == self.run_id;
        Some(Self { role: role?, master: Address::parse(host, port), ..new })
    }
}

fn split(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, text).map(|at| (&text[..at], &text[at + 1..]))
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
    fn odd_lines_are_passed_over() {
        let text = b"role:master\r\nslave0:ip=::1,port=7,state=online\r\nslave1:ip=a,port=0\r\n\
            slave2:ip=,port=1\r\nslave3:ip=b,port=70000\r\nslave4\r\n\xff:\xff\r\n\
            uptime_in_seconds:9223372036854775807\r\n";
        let report = Report::new(Role::Replica).updated(text).unwrap();
        assert_eq!(report.replicas.iter().map(Address::to_string).collect::<Vec<_>>(), ["[::1]:7"]);
        assert_eq!((report.role, report.uptime), (Role::Master, Millis::MAX));
        assert!(report.updated(b"role:sentinel\r\n").is_none());
    }
}
