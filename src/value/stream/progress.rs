//! How far a group has got. Deletions inside a stream can make that unknowable.

use super::{Entries, Group, Id};

impl Entries {
    /// How many entries were ever added up to `id`, if the stream's counters determine it.
    pub fn ordinal_of(&self, id: Id) -> Option<i64> {
        let added = self.entries_added() as i64;
        let last = self.last_id();
        if added == 0 || (self.is_empty() && id <= last) {
            return Some(added);
        }
        if id > last || (id != Id::MIN && id < self.max_deleted_id()) {
            return None;
        }
        if id == last {
            return Some(added);
        }
        let first = self.first_id();
        let gone = added.wrapping_sub(self.len() as i64);
        (id <= first && !self.may_have_holes_from(first))
            .then(|| gone.wrapping_add((id == first).into()))
    }

    /// How many entries `group` has yet to read.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        if self.entries_added() == 0 || self.is_empty() {
            return Some(0);
        }
        if group.last_id.max(self.max_deleted_id()) < self.first_id() {
            return Some(self.len() as i64);
        }
        let read = self.trusted_count(group).or_else(|| self.ordinal_of(group.last_id))?;
        Some((self.entries_added() as i64).wrapping_sub(read))
    }

    /// Moves `group` on to the entry `id`, the first that it has not read.
    pub fn advance(&self, group: &mut Group, id: Id) {
        group.entries_read = match self.trusted_count(group) {
            Some(read) if group.last_id >= self.first_id() => Some(read.saturating_add(1)),
            _ => self.ordinal_of(id),
        };
        group.last_id = id;
    }

    fn trusted_count(&self, group: &Group) -> Option<i64> {
        group.entries_read.filter(|_| !self.may_have_holes_from(group.last_id))
    }

    fn may_have_holes_from(&self, start: Id) -> bool {
        self.max_deleted_id() != Id::MIN && self.max_deleted_id() >= start
    }
}
