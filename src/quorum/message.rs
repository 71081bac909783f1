//! What masters, replicas and electors tell each other, as one line of text.
//!
//! It travels where Redis carries any bytes and passes over them: as the argument of `REPLCONF
//! GETACK` in the stream, and as a module's message on the cluster bus. Sentinels send it with
//! `REPLCONF DURABLE`, and only to servers whose INFO has asked for it.

use std::fmt::{self, Display, Formatter};

use super::roster::{next, next_optional, or_dash};
use super::{Id, Malformed, Roster, Stamp, Term, Testimony};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// From a master: this holds from here on.
    Roster(Roster),
    /// From an elector: confirm nothing more for an earlier term.
    Fence(Term),
    /// The answer to that, in a cluster.
    Testimony(Testimony),
    /// From a Sentinel: become the master, if you are still this server.
    Succeed { heir: Id, term: Term },
    /// From a cluster's master: elect nobody below this, and say so if it is a claim. Nothing, if
    /// the setting is off.
    Floor { floor: Option<Stamp>, is_claim: bool },
    /// From one of so many electors, which takes the receiver for the master, and has noted its claim.
    Consent { elector: Id, electors: usize, claim: Option<Stamp> },
}

impl Message {
    pub fn parse(text: &[u8]) -> Result<Self, Malformed> {
        let text = str::from_utf8(text).map_err(|_| Malformed)?;
        let (kind, rest) = text.split_once(' ').ok_or(Malformed)?;
        let fields = &mut rest.split(' ');
        Ok(match kind {
            "roster" => Self::Roster(rest.parse()?),
            "fence" => Self::Fence(next(fields)?),
            "testimony" => Self::Testimony(rest.parse()?),
            "succeed" => Self::Succeed { heir: next(fields)?, term: next(fields)? },
            "floor" => Self::Floor { floor: next_optional(fields)?, is_claim: next(fields)? },
            "consent" => Self::Consent {
                elector: next(fields)?,
                electors: next(fields)?,
                claim: next_optional(fields)?,
            },
            _ => return Err(Malformed),
        })
    }
}

impl Display for Message {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Roster(roster) => write!(out, "roster {roster}"),
            Self::Fence(term) => write!(out, "fence {term}"),
            Self::Testimony(testimony) => write!(out, "testimony {testimony}"),
            Self::Succeed { heir, term } => write!(out, "succeed {heir} {term}"),
            Self::Floor { floor, is_claim } => write!(out, "floor {} {is_claim}", or_dash(*floor)),
            Self::Consent { elector, electors, claim } => {
                write!(out, "consent {elector} {electors} {}", or_dash(*claim))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]

        #[test]
        fn what_parses_reads_back_the_same(
            kind in "roster|fence|testimony|succeed|floor|consent",
            fields in "( (-|true|[0-9a-f]{1,17}|[0-9]\\.[0-9](@-?[0-9])?|[0-3](\\+[1-4]){0,4})){0,8}",
        ) {
            if let Ok(message) = Message::parse(format!("{kind}{fields}").as_bytes()) {
                prop_assert_eq!(Message::parse(message.to_string().as_bytes()), Ok(message));
            }
        }
    }

    #[test]
    fn a_quorum_that_could_never_confirm_or_needs_no_witness_is_refused() {
        assert!(Message::parse(b"roster f 5.3 5.1 1+a+b").is_ok());
        for quorum in ["2+a+b", "1+a+a", "0+a", "1"] {
            assert_eq!(
                Message::parse(format!("roster f 5.3 5.1 {quorum}").as_bytes()),
                Err(Malformed)
            );
        }
    }
}
