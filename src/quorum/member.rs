//! One server's part in any role: what it has promised and confirmed, and whom it will follow.

use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use super::lead::Lead;
use super::roster::next;
use super::{Id, Malformed, Mark, Roster, Term, Testimony};

pub struct Member {
    pub(super) id: Id,
    /// The latest that it knows of.
    pub(super) roster: Option<Roster>,
    /// Its data has all that came before that roster.
    pub(super) is_current: bool,
    pub(super) promised: Term,
    pub(super) confirmed: Mark,
    /// Only on a master.
    pub(super) lead: Option<Lead>,
    /// What its master said when the link last opened.
    welcome: Option<Welcome>,
}

/// Why a replica takes a server for its master.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    /// It was its master before, and may have restarted since.
    Habit,
    /// A Sentinel has said so, which knows only addresses.
    Sentinel,
    /// The cluster has said so, which tells one node from another at the same address.
    Cluster,
    Operator,
}

/// How a replica introduces itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Greeting {
    pub id: Id,
    /// The lineage and the term whose confirmed writes it expects the master to have.
    expects: Option<(Id, Term)>,
}

/// The answer to a [`Greeting`]. Redis gives none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Welcome {
    Roster(Roster),
    /// It has never had a roster.
    Blank,
    /// It may lack confirmed writes.
    Lost,
}

/// What a server keeps across a restart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Memory {
    id: Id,
    promised: Term,
    has_electors: bool,
    roster: Roster,
}

impl Member {
    /// A master that has never had a roster.
    pub fn new(id: Id) -> Self {
        Self {
            id,
            roster: None,
            is_current: false,
            promised: Term::default(),
            confirmed: Mark::default(),
            lead: Some(Lead::default()),
            welcome: None,
        }
    }

    /// Its roster, unless the setting is off.
    #[inline]
    pub fn roster(&self) -> Option<&Roster> {
        self.roster.as_ref().filter(|roster| roster.is_on())
    }

    /// Whether the setting is on, or has been.
    #[inline]
    pub fn has_history(&self) -> bool {
        self.roster.is_some() || self.is_lost()
    }

    pub fn memory(&self) -> Option<Memory> {
        Some(Memory {
            id: self.id,
            promised: self.promised,
            has_electors: self.has_electors(),
            roster: self.roster.clone()?,
        })
    }

    /// Whether [`Self::memory`] would give this.
    pub fn is_remembered_by(&self, memory: &Memory) -> bool {
        self.id == memory.id
            && self.promised == memory.promised
            && self.has_electors() == memory.has_electors
            && self.roster.as_ref() == Some(&memory.roster)
    }

    fn has_electors(&self) -> bool {
        self.lead.as_ref().is_some_and(|lead| lead.has_electors)
    }

    /// After a restart. As a master it is lost, unless it goes on to [`Self::resume`].
    pub fn recall(&mut self, memory: &Memory) {
        self.promised = memory.promised;
        self.roster = Some(memory.roster.clone());
        if let Some(lead) = &mut self.lead {
            lead.is_lost = memory.roster.is_on();
            lead.has_electors = memory.has_electors;
        }
    }

    /// Takes up its place as the master again, with files that are known to hold all that it had.
    pub fn resume(&mut self, memory: &Memory) {
        let (Some(lead), Some(roster)) = (&mut self.lead, &mut self.roster) else { return };
        self.id = memory.id;
        self.is_current = true;
        self.confirmed = Mark { stamp: roster.stamp, offset: i64::MAX };
        roster.stamp = roster.stamp.next_in(roster.stamp.term);
        lead.is_lost = false;
    }

    /// `offset` is that of its data, unless that lacks a write of its master's.
    pub fn testimony(&self, offset: Option<i64>) -> Option<Testimony> {
        Some(Testimony {
            id: self.id,
            promised: self.promised,
            confirmed: self.confirmed,
            offset: offset.filter(|_| self.is_current),
            roster: self.roster.clone()?,
        })
    }

    /// Promises to confirm nothing more for a master before `term`.
    pub fn promise(&mut self, term: Term) {
        if self.roster.is_some() {
            self.promised = self.promised.max(term);
        }
    }

    /// The term that it has promised, if that keeps it from confirming.
    pub fn fence(&self) -> Option<Term> {
        let term = self.roster.as_ref().map(|roster| roster.stamp.term).unwrap_or_default();
        Some(self.promised).filter(|&promised| promised > term)
    }

    /// Becomes a replica, or another master's.
    pub fn follow(&mut self) {
        self.lead = None;
        self.welcome = None;
    }

    pub fn greeting(&self, trust: Trust) -> Greeting {
        let roster = self.roster().filter(|_| matches!(trust, Trust::Habit | Trust::Sentinel));
        Greeting { id: self.id, expects: roster.map(|it| (it.lineage, it.stamp.term)) }
    }

    /// Answers a replica. A master that learns from it of writes that it lacks is lost. One that
    /// has never `been_asked` to be durable is not, since the replica may have strayed here.
    pub fn welcome(&mut self, greeting: Greeting, been_asked: bool) -> Welcome {
        if let (Some(lead), Some((lineage, term))) = (&mut self.lead, greeting.expects) {
            lead.is_lost |= match &self.roster {
                Some(roster) => roster.lineage == lineage && roster.stamp.term < term,
                None => been_asked,
            };
        }
        match &self.roster {
            _ if self.is_lost() => Welcome::Lost,
            Some(roster) => Welcome::Roster(roster.clone()),
            None => Welcome::Blank,
        }
    }

    /// Decides whether to sync with the master that has given this answer.
    pub fn consider(&mut self, welcome: Option<Welcome>, trust: Trust) -> Result<(), &'static str> {
        let verdict = self.judge_master(welcome.as_ref(), trust);
        if verdict.is_ok() {
            let offered = match &welcome {
                Some(Welcome::Roster(offered)) => Some(offered),
                _ => None,
            };
            if !self.roster.as_ref().zip(offered).is_some_and(|(own, it)| it.follows(own)) {
                *self = Self { lead: None, ..Self::new(self.id) };
            }
            // It confirms nothing until its data has reached a roster of this master's.
            self.promised = self.promised.max(offered.map(|it| it.stamp.term).unwrap_or_default());
        }
        self.welcome = welcome;
        verdict
    }

    fn judge_master(&self, welcome: Option<&Welcome>, trust: Trust) -> Result<(), &'static str> {
        match (welcome, self.roster(), trust) {
            (Some(Welcome::Lost), ..) => Err("it may have lost confirmed writes"),
            (_, None, _) | (_, _, Trust::Operator) => Ok(()),
            (Some(Welcome::Roster(offered)), Some(own), _) if offered.lineage == own.lineage => {
                if offered.follows(own) {
                    Ok(())
                } else {
                    Err("another master has succeeded it")
                }
            }
            (_, _, Trust::Cluster) | (None, _, Trust::Sentinel) => Ok(()),
            _ => Err("it knows nothing of the writes that this replica has confirmed"),
        }
    }

    pub fn is_master_lost(&self) -> bool {
        self.welcome == Some(Welcome::Lost)
    }

    /// The data is about to be replaced by a snapshot of its master's.
    pub fn drop_data(&mut self) {
        self.is_current = false;
        if let Some(Welcome::Roster(offered)) = &self.welcome
            && self.roster.as_ref().is_none_or(|own| offered.stamp >= own.stamp)
        {
            self.roster = Some(offered.clone());
        }
    }

    /// A replica's data has reached this roster in the stream.
    pub fn reach(&mut self, roster: Roster) {
        self.promised = self.promised.max(roster.stamp.term);
        self.roster = Some(roster);
        self.is_current = true;
    }

    /// Whether a replica's acknowledgements may confirm writes.
    #[inline]
    pub fn is_counted(&self) -> bool {
        self.roster().is_some() || (self.roster.is_none() && self.fence().is_some())
    }

    /// The offset that a counted replica may acknowledge, if it safely `holds` any.
    pub fn confirm(&mut self, holds: Option<i64>) -> Option<i64> {
        let roster = self.roster.as_ref().filter(|_| self.is_current && self.fence().is_none())?;
        self.confirmed = self.confirmed.max(Mark { stamp: roster.stamp, offset: holds? });
        holds
    }
}

impl Roster {
    /// Whether its master has all that was confirmed under `earlier`.
    fn follows(&self, earlier: &Self) -> bool {
        self.lineage == earlier.lineage && self.stamp.term >= earlier.stamp.term
    }
}

const GREETING: &str = "durable";

impl Display for Greeting {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, "{GREETING}:{}", self.id)?;
        self.expects.map_or(Ok(()), |(lineage, term)| write!(out, ":{lineage}:{term}"))
    }
}

impl FromStr for Greeting {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let fields = &mut text.split(':').peekable();
        fields.next_if_eq(&GREETING).ok_or(Malformed)?;
        let id = next(fields)?;
        let expects =
            if fields.peek().is_some() { Some((next(fields)?, next(fields)?)) } else { None };
        Ok(Self { id, expects })
    }
}

impl Display for Welcome {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Roster(roster) => roster.fmt(out),
            Self::Blank => out.write_str("blank"),
            Self::Lost => out.write_str("lost"),
        }
    }
}

impl FromStr for Welcome {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        match text {
            "blank" => Ok(Self::Blank),
            "lost" => Ok(Self::Lost),
            _ => text.parse().map(Self::Roster),
        }
    }
}

impl Display for Memory {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, "{} {} {} {}", self.id, self.promised, self.has_electors, self.roster)
    }
}

impl FromStr for Memory {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let fields = &mut text.split(' ');
        Ok(Self {
            id: next(fields)?,
            promised: next(fields)?,
            has_electors: next(fields)?,
            roster: Roster::read(fields)?,
        })
    }
}
