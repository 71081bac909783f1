//! Writes that involve two keys, whose events interleave as no single open key can arrange.

use super::{Audience, Event, Keys};
use crate::value::{Entry, Kind};

impl Keys<'_> {
    /// Moves the value of `source` to `target` in the database `db`, and commits that with one
    /// event for each key. Tells whether there was a value.
    pub fn relocate(
        &mut self,
        source: &[u8],
        db: usize,
        target: &[u8],
        events: [Event; 2],
    ) -> bool {
        let Some(entry) = self.without_touching().open(source).take() else { return false };
        let old = self.within(db).adopt(target, entry.renamed(target));
        self.note(source, events[0], Audience::Watchers);
        self.within(db).note(target, events[1], Audience::Watchers);
        self.within(db).announce_overwrite(target, old);
        true
    }

    /// Like [`Self::relocate`], but `source` stays and `target` gets a deep copy.
    pub fn duplicate(&mut self, source: &[u8], db: usize, target: &[u8], event: Event) -> bool {
        let Some(copy) = self.peek_entry(source).map(|entry| entry.copied(target)) else {
            return false;
        };
        copy.set_usage(super::usage::fresh(self.now(), &self.config.memory));
        let old = self.within(db).adopt(target, copy);
        self.within(db).note(target, event, Audience::Watchers);
        self.within(db).announce_overwrite(target, old);
        true
    }

    fn within(&mut self, db: usize) -> Keys<'_> {
        let mut keys = self.reborrow();
        keys.db = db;
        keys
    }

    /// The key counts as new even if the entry replaces another, whose kind is returned.
    fn adopt(&mut self, key: &[u8], entry: Entry) -> Option<Kind> {
        let mut opened = self.open(key);
        let old = opened.observed_kind();
        opened.put_entry(entry);
        opened.count_changes(1);
        drop(opened);
        self.note(key, Event::NEW, Audience::Subscribers);
        old
    }
}
