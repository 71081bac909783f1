//! Reads one value in any of its layouts, and gives it the encoding that the configuration asks for.

mod hash;
mod legacy;
mod stream;
mod template;
mod trailers;

use self::template::Templates;
use super::error::{Fault, Result, ensure};
use super::format::{Version, layout, module_name};
use super::source::Source;
use crate::collections::Corrupt;
use crate::collections::intset::Intset;
use crate::collections::listpack::{End, Listpack};
use crate::collections::quicklist::Quicklist;
use crate::config::sections::encoding::Encoding;
use crate::sys::clock::Millis;
use crate::text::number;
use crate::value::{Entry, List, Set, SortedSet, Str, Value, list, sorted_set};

/// Room is made for at most so many elements before they arrive.
const ELEMENTS_ON_TRUST: u64 = 1 << 16;

/// What outlasts one value of a snapshot.
#[derive(Default)]
pub struct DecodeState {
    pub version: Version,
    pub templates: Templates,
    pub approximations: Approximations,
}

/// What could not be taken over from streams exactly as it was written.
#[derive(Clone, Copy, Debug, Default)]
pub struct Approximations {
    recounted_streams: u64,
}

impl Approximations {
    pub fn warnings(self) -> impl Iterator<Item = String> {
        let count = self.recounted_streams;
        let text = "streams stated another length than they have, which was corrected";
        (count > 0).then(|| format!("{count} {text}")).into_iter()
    }
}

impl DecodeState {
    pub fn new(version: Version) -> Self {
        Self { version, ..Self::default() }
    }
}

pub struct Decoder<'a, 's> {
    pub source: &'a mut Source<'s>,
    pub context: &'a mut DecodeState,
    pub limits: &'a Encoding,
}

impl Decoder<'_, '_> {
    /// Returns nothing for a collection without elements, which old releases could write.
    #[inline(always)]
    pub fn entry(
        &mut self,
        layout: u8,
        key: &[u8],
        deadline: Option<Millis>,
    ) -> Result<Option<Entry>> {
        if layout == layout::STRING && !self.source.is_at_long_string()? {
            return Ok(Some(Entry::string(key, self.source.string()?, deadline)));
        }
        Ok(match self.value(layout)? {
            Value::String(short) if short.len() <= u8::MAX.into() => {
                Some(Entry::string(key, &short, deadline))
            }
            value if value.stored().is_empty_collection() => None,
            value => Some(Entry::new(key, value, deadline)),
        })
    }

    fn value(&mut self, layout: u8) -> Result<Value> {
        Ok(match layout {
            layout::STRING => Str::from(self.source.owned_string()?).into(),
            layout::LIST => self.list_of_strings()?.into(),
            layout::LIST_ZIPLIST => self.list_of_ziplists(1)?.into(),
            layout::LIST_OF_ZIPLISTS => {
                let nodes = self.source.number()?;
                self.list_of_ziplists(nodes)?.into()
            }
            layout::LIST_OF_LISTPACKS => self.list_of_listpacks()?.into(),
            layout::SET => self.set_of_strings()?.into(),
            layout::SET_INTSET => {
                Set::from_intset(Intset::from_untrusted(self.source.owned_string()?)?, self.limits)
                    .into()
            }
            layout::SET_LISTPACK => Set::from_listpack(self.listpack()?, self.limits)?.into(),
            layout::SORTED_SET => {
                self.sorted_set(|source| source.array().map(f64::from_le_bytes))?.into()
            }
            layout::SORTED_SET_TEXT => self.sorted_set(spelled_score)?.into(),
            layout::SORTED_SET_ZIPLIST => self.sorted_set_of_ziplist()?.into(),
            layout::SORTED_SET_LISTPACK => {
                SortedSet::from_listpack(self.listpack()?, self.limits)?.into()
            }
            layout::HASH | layout::HASH_ZIPMAP | layout::HASH_ZIPLIST | layout::HASH_LISTPACK => {
                self.hash(layout)?.into()
            }
            layout::STREAM_1 | layout::STREAM_2 | layout::STREAM_3 => self.stream(layout)?.into(),
            layout::MODULE | layout::MODULE_PRERELEASE => {
                return Err(Fault::Module(module_name(self.source.number()?)).into());
            }
            _ => self.value_of_dialect(layout)?,
        })
    }

    /// The layouts whose numbers mean different things in Redis and in Valkey.
    fn value_of_dialect(&mut self, layout: u8) -> Result<Value> {
        Ok(match (self.context.version.is_valkey(), layout) {
            (true, layout::VALKEY_HASH_TTL) => self.valkey_hash_with_ttls()?.into(),
            (false, layout::HASH_TTL_PRERELEASE..=layout::HASH_LISTPACK_TTL) => {
                self.hash_with_ttls(layout)?.into()
            }
            (false, layout::STREAM_4 | layout::STREAM_5) => self.stream(layout)?.into(),
            (false, layout::TEMPLATE_LISTPACK..=layout::TEMPLATE_STRINGS_REFERENCE) => {
                self.hash_of_template(layout)?.into()
            }
            (false, layout::ARRAY) => {
                return Err(Fault::Unsupported("an array (RDB type 28)").into());
            }
            _ => return Err(Fault::UnknownType(layout).into()),
        })
    }

    fn listpack(&mut self) -> Result<Listpack> {
        Ok(Listpack::from_untrusted(trailers::lengthen(self.source.owned_string()?))?)
    }

    fn list_of_strings(&mut self) -> Result<List> {
        let mut list = List::default();
        for _ in 0..self.source.number()? {
            list.push(End::Back, self.source.string()?, self.limits);
        }
        Ok(list)
    }

    fn list_of_ziplists(&mut self, nodes: u64) -> Result<List> {
        let mut list = List::default();
        for _ in 0..nodes {
            for element in legacy::ziplist(self.source.string()?)? {
                list.push(End::Back, &element.text(), self.limits);
            }
        }
        Ok(list)
    }

    fn list_of_listpacks(&mut self) -> Result<List> {
        let mut nodes = Quicklist::new(list::limits(self.limits));
        for _ in 0..self.source.number()? {
            match self.source.number()? {
                layout::NODE_PLAIN => nodes.append_plain(self.source.owned_string()?),
                layout::NODE_PACKED => nodes.append_listpack(self.listpack()?),
                _ => return Err(Corrupt("list node of an unknown kind").into()),
            }
        }
        Ok(List::from_nodes(nodes))
    }

    fn set_of_strings(&mut self) -> Result<Set> {
        let len = self.source.number()?;
        let mut set = Set::with_capacity(room_for(len), self.limits);
        for _ in 0..len {
            ensure(set.insert(self.source.string()?, self.limits), "set with a duplicate member")?;
        }
        Ok(set)
    }

    fn sorted_set(&mut self, score: impl Fn(&mut Source<'_>) -> Result<f64>) -> Result<SortedSet> {
        let mut builder = sorted_set::Builder::default();
        let mut member = Vec::new();
        for _ in 0..self.source.number()? {
            self.source.string()?.clone_into(&mut member);
            builder.push(&member, score(self.source)?);
        }
        Ok(builder.finish(self.limits)?)
    }

    fn sorted_set_of_ziplist(&mut self) -> Result<SortedSet> {
        let mut builder = sorted_set::Builder::default();
        for [member, score] in pairs(&legacy::ziplist(self.source.string()?)?)? {
            builder.push(&member.text(), parse_score(&score.text())?);
        }
        Ok(builder.finish(self.limits)?)
    }
}

fn room_for(announced: u64) -> usize {
    announced.min(ELEMENTS_ON_TRUST) as usize
}

/// Reads a count and that many items. Nothing is allocated ahead, so a false count costs nothing.
fn counted<T>(
    source: &mut Source<'_>,
    item: impl Fn(&mut Source<'_>) -> Result<T>,
) -> Result<Vec<T>> {
    (0..source.number()?).map(|_| item(source)).collect()
}

fn pairs<T>(elements: &[T]) -> Result<&[[T; 2]]> {
    let (pairs, odd) = elements.as_chunks();
    ensure(odd.is_empty(), "an odd number of elements where pairs belong").map(|()| pairs)
}

/// A score as versions up to 7 have it: in decimal, behind a length that may stand for infinity.
fn spelled_score(source: &mut Source<'_>) -> Result<f64> {
    match source.byte()? {
        255 => Ok(f64::NEG_INFINITY),
        254 => Ok(f64::INFINITY),
        253 => Ok(f64::NAN),
        len => parse_score(source.bytes(len.into())?),
    }
}

fn parse_score(text: &[u8]) -> Result<f64> {
    Ok(number::parse_double(text).ok_or(Corrupt("score that is not a number"))?)
}
