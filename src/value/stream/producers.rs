//! What lets a stream recognise an entry that a producer sends a second time.
//!
//! An entry is remembered for a time that starts at its ID, so every server forgets it at the same
//! moment by itself. The memory comes back as later entries are recorded.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use super::Id;
use crate::config::sections::encoding::Encoding;
use crate::sys::clock::Millis;

/// The other producers that are tidied each time an entry is recorded.
const TIDIED: usize = 2;

/// How much of each producer is remembered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub seconds: u64,
    pub entries: usize,
}

impl Window {
    /// What a file says of a stream that has no window of its own.
    pub const USUAL: Self = Self { seconds: 100, entries: 100 };
    pub const MOST: Self = Self { seconds: 86_400, entries: 10_000 };

    pub fn of(encoding: &Encoding) -> Self {
        Self { seconds: encoding.stream_idmp_duration, entries: encoding.stream_idmp_maxsize }
    }

    fn has_left(self, id: Id, now: Millis) -> bool {
        id.ms.saturating_add(self.seconds.saturating_mul(1000)) <= now as u64
    }
}

/// A producer's name for an entry.
type Tag = Arc<[u8]>;

#[derive(Clone, Default)]
struct Producer {
    ids: BTreeMap<Tag, Id>,
    /// Oldest first.
    order: VecDeque<Tag>,
}

impl Producer {
    fn entries(&self) -> impl Iterator<Item = (&[u8], Id)> {
        self.order.iter().map(|tag| (&**tag, self.ids[tag]))
    }

    fn trim(&mut self, window: Window, now: Millis) {
        while let Some(oldest) = self.order.front()
            && (self.order.len() > window.entries || window.has_left(self.ids[oldest], now))
        {
            self.ids.remove(oldest);
            self.order.pop_front();
        }
    }
}

#[derive(Clone)]
pub struct Producers {
    window: Window,
    by_name: BTreeMap<Box<[u8]>, Producer>,
    /// The producer that was tidied last.
    cursor: Box<[u8]>,
    /// The entries that were ever recorded, and those that were recognised.
    pub added: u64,
    pub duplicates: u64,
}

impl Producers {
    pub fn new(window: Window) -> Self {
        Self { window, by_name: BTreeMap::new(), cursor: Box::default(), added: 0, duplicates: 0 }
    }

    pub fn window(&self) -> Window {
        self.window
    }

    /// Another window makes it forget every entry.
    pub fn set_window(&mut self, window: Window) {
        if window != self.window {
            self.window = window;
            self.by_name.clear();
        }
    }

    pub fn find(&self, producer: &[u8], tag: &[u8], now: Millis) -> Option<Id> {
        let id = *self.by_name.get(producer)?.ids.get(tag)?;
        (!self.window.has_left(id, now)).then_some(id)
    }

    pub fn record(&mut self, name: &[u8], tag: &[u8], id: Id, now: Millis) {
        self.added = self.added.wrapping_add(1);
        for _ in 0..TIDIED {
            self.tidy_next(now);
        }
        if let Some(producer) = self.by_name.get_mut(name) {
            producer.trim(self.window, now);
        }
        self.restore(name, tag, id);
    }

    /// Like [`Self::record`], for an entry that has been counted.
    pub fn restore(&mut self, name: &[u8], tag: &[u8], id: Id) {
        let producer = self.by_name.entry(name.into()).or_default();
        let tag = Tag::from(tag);
        if producer.ids.insert(Arc::clone(&tag), id).is_none() {
            producer.order.push_back(tag);
        }
        producer.trim(self.window, 0);
    }

    fn tidy_next(&mut self, now: Millis) {
        let onwards = (Bound::Excluded(&*self.cursor), Bound::Unbounded);
        let Some((name, producer)) = self.by_name.range_mut::<[u8], _>(onwards).next() else {
            self.cursor = Box::default();
            return;
        };
        producer.trim(self.window, now);
        self.cursor.clone_from(name);
        if producer.order.is_empty() {
            self.by_name.remove(&self.cursor);
        }
    }

    /// Each producer's name, and its entries from the oldest on. Some may have left the window.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], Vec<(&[u8], Id)>)> {
        self.by_name.iter().map(|(name, producer)| (&**name, producer.entries().collect()))
    }

    /// For each producer that has any, the number of its entries within the window.
    pub fn counts(&self, now: Millis) -> impl Iterator<Item = usize> {
        let count = move |producer: &Producer| {
            let gone = producer.entries().take_while(|&(_, id)| self.window.has_left(id, now));
            producer.order.len() - gone.count()
        };
        self.by_name.values().map(count).filter(|&count| count > 0)
    }

    pub(super) fn allocations(&self) -> usize {
        self.by_name.values().map(|producer| 3 + producer.order.len()).sum()
    }

    /// Heap bytes held, taking each producer's newest tag as typical.
    pub(super) fn footprint(&self) -> usize {
        let of = |(name, producer): (&[u8], &Producer)| {
            let tag = producer.order.back().map_or(0, |tag| tag.len());
            let per_entry = tag + 4 * size_of::<Tag>() + 2 * size_of::<Id>();
            name.len() + 2 * size_of::<Producer>() + producer.order.len() * per_entry
        };
        size_of::<Self>() + self.by_name.iter().map(|(name, it)| of((name, it))).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ms: u64) -> Id {
        Id { ms, seq: 0 }
    }

    #[test]
    fn an_entry_is_known_until_it_leaves_the_window_in_time_or_in_number() {
        let mut producers = Producers::new(Window { seconds: 1, entries: 2 });
        for (tag, ms) in [(b"a", 100), (b"b", 200), (b"c", 300)] {
            producers.record(b"p", tag, at(ms), ms as Millis);
        }
        assert_eq!(producers.find(b"p", b"a", 300), None);
        assert_eq!(producers.find(b"p", b"b", 1199), Some(at(200)));
        assert_eq!(producers.find(b"p", b"b", 1200), None);
        assert_eq!(producers.find(b"other", b"b", 300), None);
        assert!(producers.counts(1200).eq([1]));
    }

    #[test]
    fn producers_that_fall_silent_are_forgotten() {
        let mut producers = Producers::new(Window { seconds: 1, entries: 100 });
        for step in 0..10_000u64 {
            let now = 100 * step;
            producers.record(step.to_string().as_bytes(), b"tag", at(now), now as Millis);
            assert!(producers.iter().len() < 40);
        }
    }
}
