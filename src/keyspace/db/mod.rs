//! One database: its entries, as stored. Anybody may read it; the [`door`] is the way to change it.

mod door;
mod hooks;
mod import;
mod open_key;
mod partition;

use std::cell::Cell;

use rand::Rng as _;

pub(super) use self::door::Removal;
pub use self::hooks::{Hook, WriteCause};
pub use self::import::{IMPORT_BATCH, SavedUsage};
pub use self::open_key::{OpenKey, Ttl};
use self::partition::Partition;
use super::SlotHint;
use crate::collections::Rng;
use crate::collections::deadlines::{Deadlines, Due};
use crate::collections::dict::{Dict, DictStats, KeyHash, Place};
use crate::resp::Words;
use crate::sys::clock::Millis;
use crate::sys::cpu;
use crate::value::{Entry, Hash, Typed};

/// Where a key belongs, whether or not it exists.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Home {
    pub partition: usize,
    pub hash: KeyHash,
}

/// The number of partitions in a [`Block`].
const BLOCK: usize = u64::BITS as usize;

/// Sums up a run of partitions, so that a walk over a cluster's need not visit each.
#[derive(Clone, Default)]
struct Block {
    len: usize,
    /// A bit for each partition that may have tidying to do. Only their tables change size.
    untidy: u64,
    /// What [`Db::overhead`] last found, if no partition has been untidy since.
    overhead: Cell<Option<(usize, usize)>>,
}

pub struct Db {
    /// A power of two of them.
    partitions: Box<[Partition]>,
    blocks: Box<[Block]>,
    pub(super) hint: SlotHint,
    /// The earliest bound of each partition.
    due: Deadlines,
    len: usize,
    /// Keys with a deadline, and the sum of their deadlines.
    volatile: usize,
    deadline_sum: i128,
    volatile_hashes: usize,
    /// The block that is tidied next.
    tidy_cursor: usize,
    /// The scan cursor from which eviction takes its next sample.
    pub(super) sweep: u64,
    hooks: Vec<Box<dyn Hook>>,
}

impl Db {
    /// About the bytes of an empty one outside a cluster. The last term, for `due` and the
    /// allocator's padding, is measured.
    pub const EMPTY_FOOTPRINT: usize =
        size_of::<Self>() + size_of::<Partition>() + size_of::<Block>() + 96;

    pub(super) fn new(partitions: usize) -> Self {
        let due = Deadlines::new(partitions);
        let blocks = vec![Block::default(); partitions.div_ceil(BLOCK)].into();
        let partitions = (0..partitions).map(|_| Partition::default()).collect();
        Self {
            partitions,
            blocks,
            hint: SlotHint::default(),
            due,
            len: 0,
            volatile: 0,
            deadline_sum: 0,
            volatile_hashes: 0,
            tidy_cursor: 0,
            sweep: 0,
            hooks: Vec::new(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The number of keys with a deadline.
    pub fn volatile(&self) -> usize {
        self.volatile
    }

    /// The number of hashes in which a field has a deadline.
    pub fn volatile_hashes(&self) -> usize {
        self.volatile_hashes
    }

    pub fn average_ttl(&self, now: Millis) -> Millis {
        let average = self.deadline_sum.checked_div(self.volatile as i128).unwrap_or(0);
        (average as Millis).saturating_sub(now).max(0)
    }

    pub fn dict_stats(&self) -> DictStats {
        DictStats::of(self.partitions.iter().map(|partition| &partition.dict))
    }

    /// Heap bytes of the tables, and of the index of deadlines.
    pub fn overhead(&self) -> (usize, usize) {
        let add = |sum: (usize, usize), more: (usize, usize)| (sum.0 + more.0, sum.1 + more.1);
        let of_block = |(block, partitions): (&Block, &[Partition])| {
            let each = partitions.iter().map(|partition| {
                (partition.dict.footprint(), partition.schedule.bounds().footprint())
            });
            let known = block.overhead.get().filter(|_| block.untidy == 0);
            let overhead = known.unwrap_or_else(|| each.fold((0, 0), add));
            block.overhead.set(Some(overhead));
            overhead
        };
        self.blocks.iter().zip(self.partitions.chunks(BLOCK)).map(of_block).fold((0, 0), add)
    }

    /// Heap bytes of the old tables of the resizes that are under way.
    pub fn rehashing_overhead(&self) -> usize {
        let untidy = self
            .blocks
            .iter()
            .zip(self.partitions.chunks(BLOCK))
            .filter(|(block, _)| block.untidy != 0);
        untidy
            .flat_map(|(_, partitions)| partitions)
            .map(|partition| partition.dict.old_table_footprint())
            .sum()
    }

    /// In a cluster: the slot of all keys of this request, if [`Keyspace::hint_slot`] has said.
    ///
    /// [`Keyspace::hint_slot`]: super::Keyspace::hint_slot
    #[inline]
    pub fn hinted_slot(&self, words: Words<'_>) -> Option<usize> {
        self.hint.slot_of_request(words)
    }

    /// In a cluster: the number of keys in a slot.
    pub fn slot_len(&self, slot: usize) -> usize {
        self.dict(slot).len()
    }

    /// In a cluster: the entries of a slot, even those that are due.
    pub fn slot_entries(&self, slot: usize) -> impl Iterator<Item = &Entry> {
        self.dict(slot).iter()
    }

    /// The partitions that have keys, from `first` on. In a cluster they are the slots.
    pub fn occupied(&self, first: usize) -> impl Iterator<Item = usize> {
        let blocks = (first / BLOCK..self.blocks.len()).filter(|&block| self.blocks[block].len > 0);
        let partitions = move |block: usize| {
            (block * BLOCK).max(first)..((block + 1) * BLOCK).min(self.partitions.len())
        };
        blocks.flat_map(partitions).filter(|&partition| !self.dict(partition).is_empty())
    }

    /// The entry of a key, even if it is due.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.find(self.home(key), key).map(|(_, entry)| entry)
    }

    /// Every entry, even those that are due.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.occupied(0).flat_map(|partition| self.dict(partition).iter())
    }

    /// Like [`Dict::scan`]. The low bits of the cursor say which partition it is in.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a Entry)) -> u64 {
        self.step(cursor, |dict, inner| dict.scan(inner, visit))
    }

    /// Like [`Self::scan`], with the weaker promise of [`Dict::sweep`].
    pub(super) fn sweep<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a Entry)) -> u64 {
        self.step(cursor, |dict, inner| dict.sweep(inner, visit))
    }

    /// Takes one `step` in the partition that the cursor's low bits name.
    #[inline]
    fn step<'a>(&'a self, cursor: u64, step: impl FnOnce(&'a Dict<Entry>, u64) -> u64) -> u64 {
        let bits = self.partitions.len().ilog2();
        let partition = cursor as usize % self.partitions.len();
        match step(&self.partitions[partition].dict, cursor >> bits) {
            0 => self.occupied(partition + 1).next().unwrap_or(0) as u64,
            inner => inner << bits | partition as u64,
        }
    }

    /// Any entry, each as likely as the others.
    pub fn random(&self, rng: &mut Rng) -> Option<&Entry> {
        let mut pick = rng.random_range(0..self.len.max(1));
        let mut holds_pick = |len| pick.checked_sub(len).map(|rest| pick = rest).is_none();
        let block = self.blocks.iter().position(|block| holds_pick(block.len))?;
        self.partitions[block * BLOCK..]
            .iter()
            .find(|partition| holds_pick(partition.dict.len()))?
            .dict
            .random(rng)
    }

    #[inline]
    pub(super) fn is_partitioned(&self) -> bool {
        self.partitions.len() > 1
    }

    #[inline(always)]
    pub(super) fn home(&self, key: &[u8]) -> Home {
        Home {
            partition: if self.is_partitioned() { self.hint.slot_of(key) } else { 0 },
            hash: KeyHash::of(key),
        }
    }

    /// Notes that a partition's tables may have changed size, and returns the count of its block.
    #[inline]
    fn disturb(&mut self, partition: usize) -> &mut usize {
        let block = &mut self.blocks[partition / BLOCK];
        block.untidy |= 1 << (partition % BLOCK);
        &mut block.len
    }

    #[inline]
    pub(super) fn prefetch_partition(&self, partition: usize) {
        cpu::prefetch(&self.partitions[partition]);
    }

    #[inline]
    pub(super) fn dict(&self, partition: usize) -> &Dict<Entry> {
        &self.partitions[partition].dict
    }

    #[inline(always)]
    pub(super) fn find(&self, home: Home, key: &[u8]) -> Option<(Place, &Entry)> {
        self.dict(home.partition).find(home.hash, key)
    }

    #[inline(always)]
    pub(super) fn at(&self, home: Home, place: Place) -> &Entry {
        self.dict(home.partition).at(place)
    }

    /// The caller reports a changed deadline to [`Self::recount`] and [`Self::schedule`].
    #[inline(always)]
    fn at_mut(&mut self, home: Home, place: Place) -> &mut Entry {
        self.partitions[home.partition].dict.at_mut(place)
    }

    /// The caller reports the entry's deadline to [`Self::schedule`].
    #[inline]
    fn insert_new(&mut self, home: Home, entry: Entry) -> Place {
        self.recount(None, entry.deadline());
        self.volatile_hashes += usize::from(has_field_deadlines(&entry));
        self.len += 1;
        *self.disturb(home.partition) += 1;
        self.partitions[home.partition].insert_new(home.hash, entry)
    }

    fn remove_at(&mut self, home: Home, place: Place) -> Entry {
        let entry = self.partitions[home.partition].dict.remove_at(place);
        self.recount(entry.deadline(), None);
        self.volatile_hashes -= usize::from(has_field_deadlines(&entry));
        self.len -= 1;
        *self.disturb(home.partition) -= 1;
        entry
    }

    #[inline]
    fn recount(&mut self, old: Option<Millis>, new: Option<Millis>) {
        if old != new {
            self.volatile = self.volatile + usize::from(new.is_some()) - usize::from(old.is_some());
            self.deadline_sum += i128::from(new.unwrap_or(0)) - i128::from(old.unwrap_or(0));
        }
    }

    /// Notes whether a value had fields with deadlines, and whether it has now.
    #[inline]
    fn recount_hashes(&mut self, before: bool, after: bool) {
        self.volatile_hashes = self.volatile_hashes + usize::from(after) - usize::from(before);
    }

    pub(super) fn schedule(&mut self, home: Home, due: Due) {
        let Partition { dict, schedule } = &mut self.partitions[home.partition];
        schedule.note(dict, home.hash, due);
        self.disturb(home.partition);
        self.due.lower(home.partition, due);
    }

    /// No key is due before this.
    pub(super) fn earliest_deadline(&self) -> Millis {
        self.due.earliest()
    }

    /// Shows the keys of the group that is due first to `stays`, as [`Schedule::review`] does.
    ///
    /// [`Schedule::review`]: crate::collections::schedule::Schedule::review
    pub(super) fn review_earliest(&mut self, stays: impl FnMut(&Entry) -> bool) {
        if let Some(partition) = self.due.earliest_group() {
            let group = self.partitions[partition].schedule.bounds().earliest_group();
            self.review(partition, group, stays);
        }
    }

    /// Shows `visit` the keys of a group in which some had a deadline of their own.
    pub(super) fn review_volatile(&mut self, rng: &mut Rng, mut visit: impl FnMut(&Entry)) {
        if let Some(partition) = self.due.random_marked_group(rng) {
            let group = self.partitions[partition].schedule.bounds().random_marked_group(rng);
            self.review(partition, group, |entry| {
                visit(entry);
                true
            });
        }
    }

    fn review(
        &mut self,
        partition: usize,
        group: Option<usize>,
        stays: impl FnMut(&Entry) -> bool,
    ) {
        let Partition { dict, schedule } = &mut self.partitions[partition];
        if let Some(group) = group {
            schedule.review(dict, group, stays);
        }
        self.due.set(partition, schedule.bounds().overall());
    }

    pub(super) fn tidy(&mut self) -> bool {
        for _ in 0..self.blocks.len() {
            let block = &mut self.blocks[self.tidy_cursor];
            while block.untidy != 0 {
                block.overhead.set(None);
                let index = block.untidy.trailing_zeros() as usize;
                if self.partitions[self.tidy_cursor * BLOCK + index].tidy() {
                    return true;
                }
                block.untidy &= !(1 << index);
            }
            self.tidy_cursor = (self.tidy_cursor + 1) % self.blocks.len();
        }
        false
    }
}

#[inline]
fn has_field_deadlines(entry: &Entry) -> bool {
    Hash::view(entry).is_some_and(Hash::has_deadlines)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::SeedableRng;

    use crate::config::Config;
    use crate::keyspace::{Keyspace, Ttl, hash_slot};

    #[test]
    fn walks_agree_on_the_keys_of_a_cluster() {
        let mut config = Config::default();
        config.cluster.enabled = true;
        let mut space = Keyspace::new(&config, 0);
        let kept: BTreeSet<_> = (0..50).map(|number| format!("key{number}").into_bytes()).collect();
        let tagged = (0..500).map(|number| format!("{{tag}}{number}").into_bytes());
        for key in tagged.chain(kept.iter().cloned()) {
            space.keys(0, &config).open(&key).put_string(b"v", Ttl::At(1000));
        }
        while space.tidy() {}
        let slot = hash_slot(b"tag");
        let before = space.databases()[0].overhead();
        assert_eq!(space.databases()[0].slot_len(slot), 500);
        let mut cursor = 0;
        while {
            cursor = space.drop_some_of_slot(slot, cursor, &config);
            cursor != 0
        } {}
        while space.tidy() {}

        let db = &space.databases()[0];
        assert!(db.overhead().0 < before.0 && db.overhead().1 < before.1);
        assert_eq!(db.iter().map(|entry| entry.key().to_vec()).collect::<BTreeSet<_>>(), kept);
        let mut scanned = BTreeSet::new();
        while {
            cursor = db.scan(cursor, |entry| _ = scanned.insert(entry.key().to_vec()));
            cursor != 0
        } {}
        assert_eq!(scanned, kept);
        let mut rng = super::Rng::seed_from_u64(1);
        let drawn = (0..2000).map(|_| db.random(&mut rng).unwrap().key().to_vec());
        assert_eq!(drawn.collect::<BTreeSet<_>>(), kept);
    }
}
