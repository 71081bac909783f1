//! What removing entries does to groups, and how that is propagated.
//!
//! Only Redis 8.2 and later know `KEEPREF`, `DELREF` and `ACKED`, so their effects travel as the
//! XACK, XDEL and XTRIM that every replica knows.

use std::collections::BTreeMap;

use crate::keyspace::OpenKey;
use crate::value::Stream;
use crate::value::stream::{Id, References};

/// Most IDs in one propagated command, to stay within what a replica takes.
const BATCH: usize = 4096;

pub fn references(keyword: &[u8]) -> Option<References> {
    match keyword {
        b"KEEPREF" => Some(References::Keep),
        b"DELREF" => Some(References::Delete),
        b"ACKED" => Some(References::Acknowledged),
        _ => None,
    }
}

/// The entries that stopped being pending, by group.
pub struct Acknowledged {
    /// `None` if nothing is being propagated.
    by_group: Option<BTreeMap<Box<[u8]>, Vec<Id>>>,
    pub count: usize,
}

impl Acknowledged {
    #[inline]
    pub fn new(opened: &OpenKey<'_, Stream>) -> Self {
        Self { by_group: opened.is_propagating().then(BTreeMap::new), count: 0 }
    }

    pub fn note(&mut self, group: &[u8], id: Id) {
        self.count += 1;
        if let Some(by_group) = &mut self.by_group {
            by_group.entry(group.into()).or_default().push(id);
        }
    }

    pub fn propagate(&self, opened: &mut OpenKey<'_, Stream>, key: &[u8]) {
        for (group, ids) in self.by_group.iter().flatten() {
            propagate_ids(opened, &[b"XACK", key, group], ids);
        }
    }
}

/// Propagates `words` followed by `ids`, if there are any.
pub fn propagate_ids(opened: &mut OpenKey<'_, Stream>, words: &[&[u8]], ids: &[Id]) {
    for ids in ids.chunks(BATCH) {
        let ids: Vec<_> = ids.iter().map(|id| id.text()).collect();
        opened.propagate(words.iter().copied().chain(ids.iter().map(|id| &**id)));
    }
}
