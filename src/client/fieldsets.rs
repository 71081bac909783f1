//! The lists of field names that a connection has prepared for HIMPORT.

use std::collections::BTreeMap;

use crate::resp::{Argv, Words};

#[derive(Default)]
pub struct Fieldsets {
    by_name: BTreeMap<Box<[u8]>, Argv>,
    footprint: usize,
}

fn footprint_of(name: &[u8], fields: &Argv) -> usize {
    name.len() + fields.footprint() + 2 * size_of::<(Box<[u8]>, Argv)>()
}

impl Fieldsets {
    pub fn count(&self) -> usize {
        self.by_name.len()
    }

    pub fn get(&self, name: &[u8]) -> Option<Words<'_>> {
        self.by_name.get(name).map(Argv::words)
    }

    pub fn insert(&mut self, name: &[u8], fields: Argv) {
        self.remove(name);
        self.footprint += footprint_of(name, &fields);
        self.by_name.insert(name.into(), fields);
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(fields) = self.by_name.remove(name) else { return false };
        self.footprint -= footprint_of(name, &fields);
        true
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        self.footprint
    }
}
