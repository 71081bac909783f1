//! How a dict's items are spread over its buckets.

use std::collections::BTreeMap;

use super::{Dict, Keyed};

/// For each length of chain, the number of buckets that have it.
pub type Chains = BTreeMap<usize, usize>;

/// The chains of one dict, or of several taken together.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct DictStats {
    pub main: Chains,
    /// The table that items are moving to; empty unless a resize is under way.
    pub target: Chains,
}

impl DictStats {
    /// Visits every bucket.
    pub fn of<'a, T: Keyed + 'a>(dicts: impl IntoIterator<Item = &'a Dict<T>>) -> Self {
        let mut dict_stats = Self::default();
        for dict in dicts {
            let old = dict.rehash.as_ref().map(|rehash| &rehash.old);
            let tables = old.into_iter().chain([&dict.table]);
            for (table, chains) in tables.zip([&mut dict_stats.main, &mut dict_stats.target]) {
                for bucket in table.buckets.iter() {
                    *chains.entry(bucket.iter().count()).or_default() += 1;
                }
            }
        }
        dict_stats
    }
}
