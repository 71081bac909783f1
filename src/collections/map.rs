//! A map from byte strings, for the tables that clients can grow: channels, watched keys and such.
//!
//! It is a [`Dict`], so it resizes a few buckets at a time and shrinks as it empties. The standard
//! `HashMap` does neither.

use super::Rng;
use super::dict::{Dict, KeyHash, Keyed};
use super::thin::ThinBytes;
use crate::sys::cpu;

struct Node<V> {
    key: ThinBytes,
    value: V,
}

impl<V> Keyed for Box<Node<V>> {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.key
    }

    #[inline]
    fn prefetch(&self) {
        cpu::prefetch(std::ptr::from_ref::<Node<V>>(self));
    }
}

pub struct Map<V>(Dict<Box<Node<V>>>);

impl<V> Default for Map<V> {
    fn default() -> Self {
        Self(Dict::default())
    }
}

impl<V> Map<V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&V> {
        self.0.get(key).map(|node| &node.value)
    }

    #[inline]
    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut V> {
        self.0.get_mut(key).map(|node| &mut node.value)
    }

    pub fn get_or_insert_with(&mut self, key: &[u8], make: impl FnOnce() -> V) -> &mut V {
        let hash = KeyHash::of(key);
        let place = match self.0.find(hash, key) {
            Some((place, _)) => place,
            None => {
                let node = Node { key: ThinBytes::new(key), value: make() };
                self.0.insert_new(hash, Box::new(node))
            }
        };
        &mut self.0.at_mut(place).value
    }

    pub fn insert(&mut self, key: &[u8], value: V) {
        self.0.insert(Box::new(Node { key: ThinBytes::new(key), value }));
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<V> {
        let node = self.0.remove(key)?;
        if self.is_empty() {
            // No later removal would finish a shrink that is under way.
            *self = Self::default();
        }
        Some(node.value)
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &V)> {
        self.0.iter().map(|node| (&*node.key, &node.value))
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.iter().map(|(key, _)| key)
    }

    /// Like [`Dict::scan`].
    pub fn scan(&self, cursor: u64, mut visit: impl FnMut(&[u8], &V)) -> u64 {
        self.0.scan(cursor, |node| visit(&node.key, &node.value))
    }

    pub fn random_key(&self, rng: &mut Rng) -> Option<&[u8]> {
        self.0.random(rng).map(|node| &*node.key)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn behaves_like_a_standard_map(steps: Vec<(bool, u8)>) {
            let mut map = Map::default();
            let mut model = BTreeMap::new();
            for (adds, key) in steps {
                if adds {
                    *map.get_or_insert_with(&[key], || 0) += 1;
                    *model.entry(key).or_insert(0) += 1;
                } else {
                    prop_assert_eq!(map.remove(&[key]), model.remove(&key));
                }
            }
            let held: BTreeMap<_, _> = map.iter().map(|(key, &count)| (key[0], count)).collect();
            prop_assert_eq!(held, model);
        }
    }

    #[test]
    fn its_table_follows_it_down() {
        let mut map = Map::default();
        for number in 0..100_000u32 {
            map.get_or_insert_with(&number.to_le_bytes(), || ());
        }
        for number in 10..100_000u32 {
            map.remove(&number.to_le_bytes());
        }
        assert!(map.0.footprint() < 4096);
    }
}
