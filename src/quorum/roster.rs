//! The servers that count, the numbers that order their histories, and the text of both.

use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use crate::sys::clock::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed message about durable replicas")]
pub struct Malformed;

/// Parses the next of `fields`.
pub(super) fn next<'a, T: FromStr>(
    fields: &mut impl Iterator<Item = &'a str>,
) -> Result<T, Malformed> {
    fields.next().and_then(|field| field.parse().ok()).ok_or(Malformed)
}

/// Like [`next`], where `-` stands for nothing.
pub(super) fn next_optional<'a, T: FromStr>(
    fields: &mut impl Iterator<Item = &'a str>,
) -> Result<Option<T>, Malformed> {
    match fields.next().ok_or(Malformed)? {
        "-" => Ok(None),
        field => field.parse().map(Some).map_err(|_| Malformed),
    }
}

/// Shows what [`next_optional`] reads.
pub(super) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// Names a server, an elector, or a master and its successors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(pub u64);

impl Id {
    /// The same on every server, for the same name.
    pub fn of(name: &[u8]) -> Self {
        Self(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, name))
    }
}

impl Display for Id {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, "{:016x}", self.0)
    }
}

impl FromStr for Id {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        u64::from_str_radix(text, 16).map(Self).map_err(|_| Malformed)
    }
}

/// The reign of one master: a count, and below it bits that keep two electors' choices apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term(u64);

impl Term {
    const TAG_BITS: u32 = 24;

    /// A later term, for `chooser` alone.
    pub fn next(self, chooser: Id) -> Self {
        let tag = chooser.0 % (1 << Self::TAG_BITS);
        Self((self.0 | ((1 << Self::TAG_BITS) - 1)).saturating_add(1 + tag))
    }

    /// Like [`Self::next`], for a server that has asked nobody. Counting at least the seconds of
    /// the clock puts it after the terms that it has not heard of.
    pub fn next_by_clock(self, chooser: Id, now: Millis) -> Self {
        self.max(Self((now.max(0) as u64 / 1000) << Self::TAG_BITS)).next(chooser)
    }
}

impl Display for Term {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, "{:x}", self.0)
    }
}

impl FromStr for Term {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        text.parse().map(|Id(number)| Self(number))
    }
}

/// Orders rosters. A stream that announces one has all that was confirmed under the earlier ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub term: Term,
    pub version: u64,
}

impl Stamp {
    /// The next version, in `term`.
    pub fn next_in(self, term: Term) -> Self {
        Self { term, version: self.version.saturating_add(1) }
    }
}

impl Display for Stamp {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}", self.term, self.version)
    }
}

impl FromStr for Stamp {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let fields = &mut text.splitn(2, '.');
        Ok(Self { term: next(fields)?, version: next(fields)? })
    }
}

/// A point in the stream. Offsets alone start again when a master restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    pub stamp: Stamp,
    pub offset: i64,
}

impl Display for Mark {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, "{}@{}", self.stamp, self.offset)
    }
}

impl FromStr for Mark {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let fields = &mut text.splitn(2, '@');
        Ok(Self { stamp: next(fields)?, offset: next(fields)? })
    }
}

/// A write is confirmed by one more of the `members` than `replicas`, since the master is one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Quorum {
    pub replicas: usize,
    /// Sorted, and each only once.
    pub members: Vec<Id>,
}

impl Quorum {
    pub fn new(replicas: usize, members: impl IntoIterator<Item = Id>) -> Self {
        let mut members = Vec::from_iter(members);
        members.sort_unstable();
        members.dedup();
        Self { replicas, members }
    }

    /// The highest offset that enough members have, given that of each member that is in touch.
    pub fn reach(&self, offset_of: impl Fn(Id) -> Option<i64>) -> Option<i64> {
        let mut offsets: Vec<_> = self.members.iter().filter_map(|&id| offset_of(id)).collect();
        offsets.sort_unstable();
        offsets.into_iter().nth_back(self.replicas)
    }

    /// So many members share a server with every group that can confirm a write.
    pub fn witnesses_needed(&self) -> usize {
        self.members.len() - self.replicas
    }
}

impl Display for Quorum {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.replicas)?;
        self.members.iter().try_for_each(|member| write!(out, "+{member}"))
    }
}

impl FromStr for Quorum {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let mut fields = text.split('+');
        let replicas = next(&mut fields)?;
        let quorum = Self::new(replicas, fields.map(str::parse).collect::<Result<Vec<_>, _>>()?);
        if (1..quorum.members.len()).contains(&replicas) { Ok(quorum) } else { Err(Malformed) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roster {
    /// The same for a master and all its successors.
    pub lineage: Id,
    pub stamp: Stamp,
    /// The latest roster that its forerunner's members did not confirm. No server that has yet to
    /// reach it may be elected.
    pub floor: Stamp,
    /// All of them must confirm. There are two during a change, and none with the setting off.
    pub(super) quorums: Vec<Quorum>,
}

impl Roster {
    pub fn is_on(&self) -> bool {
        !self.quorums.is_empty()
    }

    /// The value of `durable-replicas`.
    pub fn replicas(&self) -> usize {
        self.quorums.last().map_or(0, |quorum| quorum.replicas)
    }

    pub(super) fn read<'a>(fields: &mut impl Iterator<Item = &'a str>) -> Result<Self, Malformed> {
        Ok(Self {
            lineage: next(fields)?,
            stamp: next(fields)?,
            floor: next(fields)?,
            quorums: fields.map(str::parse).collect::<Result<_, _>>()?,
        })
    }
}

impl Display for Roster {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, "{} {} {}", self.lineage, self.stamp, self.floor)?;
        self.quorums.iter().try_for_each(|quorum| write!(out, " {quorum}"))
    }
}

impl FromStr for Roster {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        Self::read(&mut text.split(' '))
    }
}
