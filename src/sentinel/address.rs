//! Addresses as they were told, and what is known about the host names in them.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;

use crate::sys::clock::Millis;

/// Beyond so many names, or lookups under way, a new name that others mention is not looked up.
/// The names of the nodes that are watched always are.
const MAX_NAMES: usize = 16 << 10;
const MAX_PENDING: usize = 64;

/// A name in use is looked up far more often than this.
const NAME_LIFETIME: Millis = 600_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostName {
    Ip(IpAddr),
    Name(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: HostName,
    pub port: u16,
}

/// A number in decimal, an IP, or text in UTF-8.
pub fn parse<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

impl HostName {
    /// Refuses what could not stand as one field of a hello or an event.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let is_name = (1..=255).contains(&text.len())
            && text.iter().all(|&byte| byte.is_ascii_graphic() && byte != b',');
        parse(text).map(Self::Ip).or_else(|| parse(text).filter(|_| is_name).map(Self::Name))
    }
}

impl Address {
    pub fn parse(host: &[u8], port: &[u8]) -> Option<Self> {
        Some(Self { host: HostName::parse(host)?, port: parse(port)? })
    }
}

impl Display for HostName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(out),
            Self::Name(name) => out.write_str(name),
        }
    }
}

impl Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host {
            HostName::Ip(IpAddr::V6(ip)) => write!(out, "[{ip}]:{}", self.port),
            _ => write!(out, "{}:{}", self.host, self.port),
        }
    }
}

/// The last good answer for each name. It outlasts a resolver that is slow or gone.
#[derive(Default)]
pub struct Names {
    entries: BTreeMap<String, Entry>,
    pending: usize,
}

#[derive(Default)]
struct Entry {
    /// The one in use comes first.
    ips: Vec<IpAddr>,
    asked_at: Option<Millis>,
    is_pending: bool,
    /// Some lookup has ended, well or not.
    was_answered: bool,
}

impl Names {
    /// Whether a host that others mention may be looked up.
    pub fn has_room_for(&self, host: &HostName) -> bool {
        self.entry(host).is_some() || (self.entries.len() < MAX_NAMES && self.pending < MAX_PENDING)
    }

    /// Tells whether to look `name` up now. A name has one lookup under way at most.
    pub fn start_lookup(&mut self, name: &str, now: Millis, max_age: Millis) -> bool {
        if !self.entries.contains_key(name) {
            self.entries.insert(name.into(), Entry::default());
        }
        let Some(entry) = self.entries.get_mut(name) else { return false };
        let is_due = !entry.is_pending && entry.asked_at.is_none_or(|then| now - then >= max_age);
        if is_due {
            entry.asked_at = Some(now);
            entry.is_pending = true;
            self.pending += 1;
        }
        is_due
    }

    /// Ends a lookup, and tells whether it was the name's first.
    pub fn learn(&mut self, name: &str, mut ips: Vec<IpAddr>) -> bool {
        let Some(entry) = self.entries.get_mut(name) else { return false };
        if !ips.is_empty() {
            // A resolver that rotates its answers must not move the links.
            ips.sort_by_key(|ip| (Some(ip) != entry.ips.first(), ip.is_ipv6()));
            entry.ips = ips;
        }
        self.pending -= usize::from(std::mem::take(&mut entry.is_pending));
        !std::mem::replace(&mut entry.was_answered, true)
    }

    pub fn forget_unused(&mut self, now: Millis) {
        self.entries.retain(|_, entry| {
            entry.is_pending || entry.asked_at.is_some_and(|then| now - then < NAME_LIFETIME)
        });
    }

    pub fn was_answered(&self, host: &HostName) -> bool {
        self.entry(host).map_or(matches!(host, HostName::Ip(_)), |entry| entry.was_answered)
    }

    pub fn is_pending(&self, host: &HostName) -> bool {
        self.entry(host).is_some_and(|entry| entry.is_pending)
    }

    pub fn ip(&self, host: &HostName) -> Option<IpAddr> {
        self.ips(host).first().copied()
    }

    /// Whether the two lead to one server, as far as is known.
    pub fn same(&self, one: &Address, other: &Address) -> bool {
        one.port == other.port
            && match (&one.host, &other.host) {
                (HostName::Name(one), HostName::Name(other)) if one.eq_ignore_ascii_case(other) => {
                    true
                }
                (one, other) => self.ips(one).iter().any(|ip| self.ips(other).contains(ip)),
            }
    }

    fn ips<'a>(&'a self, host: &'a HostName) -> &'a [IpAddr] {
        match host {
            HostName::Ip(ip) => std::slice::from_ref(ip),
            HostName::Name(_) => self.entry(host).map_or(&[], |entry| &entry.ips),
        }
    }

    fn entry(&self, host: &HostName) -> Option<&Entry> {
        if let HostName::Name(name) = host { self.entries.get(name) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_others_mention_cannot_crowd_out_a_nodes_own() {
        let mut names = Names::default();
        let stranger = HostName::Name("stranger".into());
        for number in 0..MAX_PENDING {
            assert!(names.has_room_for(&stranger));
            names.start_lookup(&format!("name-{number}"), 0, 10);
        }
        assert!(!names.has_room_for(&stranger));
        assert!(names.start_lookup("db", 0, 10));
        names.learn("db", Vec::new());
        names.learn("name-0", Vec::new());
        assert!(names.has_room_for(&stranger));
    }

    #[test]
    fn a_name_keeps_its_ip_through_rotation_and_failure() {
        let [six, first, second] = ["::1", "10.0.0.1", "10.0.0.2"].map(|ip| ip.parse().unwrap());
        let mut names = Names::default();
        let host = HostName::Name("db".into());
        assert!(names.start_lookup("db", 0, 10) && !names.start_lookup("db", 99, 10));
        for (answer, used) in [
            (vec![six, first, second], first),
            (vec![second, first], first),
            (vec![], first),
            (vec![second], second),
        ] {
            names.learn("db", answer);
            assert_eq!(names.ip(&host), Some(used));
        }
        let at = |host: &[u8]| Address::parse(host, b"1").unwrap();
        assert!(names.same(&at(b"db"), &at(b"10.0.0.2")) && names.same(&at(b"db"), &at(b"DB")));
        assert!(!names.same(&at(b"unknown"), &at(b"other")));
    }
}
