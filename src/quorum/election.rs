//! Whether a server is sure to have every confirmed write.

use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use super::roster::{next, next_optional, or_dash};
use super::{Id, Malformed, Mark, Roster, Stamp, Term};

/// What a server tells electors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Testimony {
    pub id: Id,
    /// It confirms nothing for a master of an earlier term.
    pub promised: Term,
    /// The furthest that it has ever confirmed, whether or not it still has that.
    pub confirmed: Mark,
    /// How far its data is, unless that is not known to be whole up to its roster.
    pub offset: Option<i64>,
    pub roster: Roster,
}

/// Why a server may not succeed its master.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Doubt {
    #[error("only {heard} of the {needed} servers that must be heard have answered")]
    TooFewWitnesses { heard: usize, needed: usize },
    #[error("it lacks writes that another server has confirmed")]
    Behind,
    #[error("the master has taken on other replicas since")]
    Replaced,
    #[error("it has restarted or lost data since it last followed the master")]
    NoData,
}

impl Testimony {
    /// Whether this is still the server that was found to be the `heir` in `term`.
    pub fn is_chosen(&self, heir: Id, term: Term) -> bool {
        self.id == heir && self.promised == term && self.offset.is_some()
    }

    /// Whether this server may become the master in `term`. `witnesses` are all that have answered,
    /// itself among them. `floor` is the latest that the elector knows of.
    pub fn check_heir(&self, term: Term, floor: Stamp, witnesses: &[&Self]) -> Result<(), Doubt> {
        let offset = self.offset.filter(|_| self.roster.is_on()).ok_or(Doubt::NoData)?;
        let position = Mark { stamp: self.roster.stamp, offset };
        if position.stamp < floor {
            return Err(Doubt::Replaced);
        }
        for quorum in &self.roster.quorums {
            let witness_for = |&member: &Id| {
                witnesses.iter().find(|witness| {
                    witness.id == member
                        && witness.promised == term
                        && witness.roster.lineage == self.roster.lineage
                })
            };
            let heard = quorum.members.iter().filter_map(witness_for);
            let needed = quorum.witnesses_needed();
            if heard.clone().count() < needed {
                return Err(Doubt::TooFewWitnesses { heard: heard.count(), needed });
            }
            if heard.filter(|witness| witness.confirmed <= position).count() < needed {
                return Err(Doubt::Behind);
            }
        }
        Ok(())
    }
}

impl Display for Testimony {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Self { id, promised, confirmed, offset, roster } = self;
        write!(out, "{id} {promised} {confirmed} {} {roster}", or_dash(*offset))
    }
}

impl FromStr for Testimony {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let fields = &mut text.split(' ');
        Ok(Self {
            id: next(fields)?,
            promised: next(fields)?,
            confirmed: next(fields)?,
            offset: next_optional(fields)?,
            roster: Roster::read(fields)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The master is 1 and its replicas are 2 to 4; two of those must confirm.
    const ROSTER: &str = "f 5.3 5.1 2+1+2+3+4";

    fn verdict(floor: &str, servers: &[&str]) -> Result<(), Doubt> {
        let read = |server| format!("{server} {ROSTER}").parse::<Testimony>().unwrap();
        let all: Vec<_> = servers.iter().map(read).collect();
        all[0].check_heir("9".parse().unwrap(), floor.parse().unwrap(), &Vec::from_iter(&all))
    }

    #[test]
    fn an_heir_needs_all_but_n_servers_that_have_promised_and_confirmed_no_more() {
        let heir = "2 9 5.3@40 50";
        let too_few = Err(Doubt::TooFewWitnesses { heard: 1, needed: 2 });
        assert_eq!(verdict("5.1", &[heir, "3 9 5.3@50 50"]), Ok(()));
        assert_eq!(verdict("5.1", &[heir, "3 9 5.2@900 -"]), Ok(()));
        assert_eq!(verdict("5.1", &[heir]), too_few);
        assert_eq!(verdict("5.1", &[heir, heir]), too_few);
        assert_eq!(verdict("5.1", &[heir, "3 5 5.3@50 50"]), too_few, "it has not promised");
        assert_eq!(verdict("5.1", &[heir, "7 9 0.0@0 -"]), too_few, "it has restarted");
        assert_eq!(verdict("5.1", &[heir, "3 9 5.3@51 51"]), Err(Doubt::Behind));
        assert_eq!(verdict("5.4", &[heir, "3 9 5.3@50 50"]), Err(Doubt::Replaced));
        assert_eq!(verdict("5.1", &["2 9 5.3@40 -", "3 9 5.3@0 0"]), Err(Doubt::NoData));
    }
}
