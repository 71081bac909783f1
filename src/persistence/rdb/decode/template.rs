//! Redis 8.10's hashes that share their field names through a template. They become plain hashes.

use std::collections::HashMap;

use super::{Decoder, counted};
use crate::collections::Corrupt;
use crate::collections::listpack::{Element, Listpack};
use crate::persistence::rdb::error::{Fault, Result, ensure};
use crate::persistence::rdb::format::layout;
use crate::persistence::rdb::source::Source;
use crate::value::Hash;

/// Every hash gets its own copy of the names. The copies may be this many times the input's size,
/// beyond a start that is free.
const MOST_GROWTH: u64 = 256;
const FREE_BYTES: u64 = 64 << 20;

const MISMATCH: &str = "hash whose values do not match its template";

type Names = Vec<Vec<u8>>;

#[derive(Default)]
pub struct Templates {
    by_id: HashMap<u64, Names>,
    copied_bytes: u64,
}

impl Templates {
    /// Reads one template: its id, and a count of names.
    pub fn read(&mut self, source: &mut Source<'_>) -> Result<()> {
        let id = source.number()?;
        let names = counted(source, |source| source.owned_string())?;
        ensure(self.by_id.insert(id, names).is_none(), "hash template with a duplicate id")
    }

    /// The names of a template, for a hash that starts at `offset`.
    fn lend(&mut self, id: Option<u64>, offset: u64) -> Result<&Names> {
        let names =
            id.and_then(|id| self.by_id.get(&id)).ok_or(Corrupt("hash of an unknown template"))?;
        self.copied_bytes += names.iter().map(|name| name.len() as u64).sum::<u64>();
        if self.copied_bytes > FREE_BYTES + offset * MOST_GROWTH {
            return Err(Fault::Unsupported("hash templates that expand more than 256 times").into());
        }
        Ok(names)
    }
}

impl Decoder<'_, '_> {
    /// The names are in the value or in a template; the values are strings, or a listpack that
    /// starts with the template's id.
    pub(super) fn hash_of_template(&mut self, layout: u8) -> Result<Hash> {
        let has_names = matches!(layout, layout::TEMPLATE_LISTPACK | layout::TEMPLATE_STRINGS);
        let own_names = has_names.then(|| self.names()).transpose()?;
        let packed =
            (layout <= layout::TEMPLATE_LISTPACK_REFERENCE).then(|| self.listpack()).transpose()?;
        let mut values = packed.as_ref().map(Listpack::iter);
        let id = match &mut values {
            Some(values) => {
                values.next().and_then(Element::to_int).and_then(|id| id.try_into().ok())
            }
            None if has_names => None,
            None => Some(self.source.number()?),
        };
        let names = match &own_names {
            Some(names) => names,
            None => self.context.templates.lend(id, self.source.offset())?,
        };
        let mut hash = Hash::with_capacity(names.len(), self.limits);
        for name in names {
            let is_new = match &mut values {
                Some(values) => hash.insert(
                    name,
                    &values.next().ok_or(Corrupt(MISMATCH))?.text(),
                    None,
                    self.limits,
                ),
                None => hash.insert(name, self.source.string()?, None, self.limits),
            };
            ensure(is_new, "hash template with a duplicate field")?;
        }
        ensure(values.is_none_or(|mut values| values.next().is_none()), MISMATCH).map(|()| hash)
    }

    fn names(&mut self) -> Result<Names> {
        match self.source.number()? {
            0 => Ok(self.listpack()?.iter().map(|name| name.text().to_vec()).collect()),
            1 => counted(self.source, |source| source.owned_string()),
            _ => Err(Corrupt("hash template whose names are in an unknown form").into()),
        }
    }
}
