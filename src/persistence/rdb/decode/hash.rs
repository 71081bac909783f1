//! The layouts of a hash.

use super::{Decoder, legacy, pairs, room_for};
use crate::collections::Corrupt;
use crate::collections::listpack::Element;
use crate::config::sections::encoding::Encoding;
use crate::persistence::rdb::error::{Result, ensure};
use crate::persistence::rdb::format::layout;
use crate::persistence::rdb::source::Source;
use crate::sys::clock::Millis;
use crate::value::Hash;
use crate::value::hash::Layout;

const DUPLICATE: &str = "hash with a duplicate field";
const BAD_DEADLINE: Corrupt = Corrupt("hash field with an impossible deadline");

/// Where a field's deadline is written, if anywhere.
#[derive(Clone, Copy)]
enum Deadlines {
    Absent,
    /// Before the field, as its distance from this time; zero is none.
    After(Millis),
    /// Behind the value; minus one is none.
    Trailing,
}

impl Decoder<'_, '_> {
    pub(super) fn hash(&mut self, layout: u8) -> Result<Hash> {
        match layout {
            layout::HASH_LISTPACK => {
                Ok(Hash::from_listpack(self.listpack()?, Layout::Pairs, self.limits)?)
            }
            layout::HASH_ZIPLIST => hash_of(&legacy::ziplist(self.source.string()?)?, self.limits),
            layout::HASH_ZIPMAP => hash_of(&legacy::zipmap(self.source.string()?)?, self.limits),
            _ => self.fields(Deadlines::Absent),
        }
    }

    pub(super) fn hash_with_ttls(&mut self, layout: u8) -> Result<Hash> {
        // The release candidates of Redis 7.4 wrote no earliest deadline.
        let earliest = match layout {
            layout::HASH_TTL_PRERELEASE | layout::HASH_LISTPACK_TTL_PRERELEASE => 1,
            _ => self.source.millis()?,
        };
        match layout {
            layout::HASH_TTL | layout::HASH_TTL_PRERELEASE => {
                self.fields(Deadlines::After(earliest.saturating_sub(1)))
            }
            _ => Ok(Hash::from_listpack(self.listpack()?, Layout::Triples, self.limits)?),
        }
    }

    pub(super) fn valkey_hash_with_ttls(&mut self) -> Result<Hash> {
        self.fields(Deadlines::Trailing)
    }

    fn fields(&mut self, deadlines: Deadlines) -> Result<Hash> {
        let len = self.source.number()?;
        let mut hash = Hash::with_capacity(room_for(len), self.limits);
        let mut name = Vec::new();
        let mut value = Vec::new();
        for _ in 0..len {
            let leading = deadlines.leading(self.source)?;
            self.source.string()?.clone_into(&mut name);
            self.source.string()?.clone_into(&mut value);
            let deadline = leading.or(deadlines.trailing(self.source)?);
            ensure(hash.insert(&name, &value, deadline, self.limits), DUPLICATE)?;
        }
        Ok(hash)
    }
}

impl Deadlines {
    fn leading(self, source: &mut Source<'_>) -> Result<Option<Millis>> {
        let Self::After(base) = self else { return Ok(None) };
        match source.number()? {
            0 => Ok(None),
            distance => Ok(Some(
                base.checked_add_unsigned(distance).filter(|&at| at >= 0).ok_or(BAD_DEADLINE)?,
            )),
        }
    }

    fn trailing(self, source: &mut Source<'_>) -> Result<Option<Millis>> {
        let Self::Trailing = self else { return Ok(None) };
        match source.millis()? {
            -1 => Ok(None),
            deadline @ 0.. => Ok(Some(deadline)),
            _ => Err(BAD_DEADLINE.into()),
        }
    }
}

fn hash_of(elements: &[Element<'_>], limits: &Encoding) -> Result<Hash> {
    let mut hash = Hash::with_capacity(elements.len() / 2, limits);
    for [name, value] in pairs(elements)? {
        ensure(hash.insert(&name.text(), &value.text(), None, limits), DUPLICATE)?;
    }
    Ok(hash)
}
