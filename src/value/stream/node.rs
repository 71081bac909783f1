//! A run of entries in one listpack, byte for byte in Redis's layout.
//!
//! ```text
//! master entry:  live  deleted  n  name-1 ... name-n  0
//! entry:         flags  ms-delta  seq-delta  value-1 ... value-n              n+3
//!           or:  flags  ms-delta  seq-delta  m  name-1 value-1 ... value-m    2m+4
//! ```
//!
//! IDs are differences from the node's master ID. A deleted entry stays, flagged, until its whole
//! node goes. The bytes are a valid listpack at all times; the last node keeps room behind them.

use std::ops::ControlFlow;

use super::Id;
use super::entry::{DELETED, Elements, Names, SAME_FIELDS, Walk};
use crate::collections::Corrupt;
use crate::collections::listpack::element::{END, Encoded};
use crate::collections::listpack::{self, Element, HEADER, Listpack};
use crate::sys::heap;

/// The names and values of a new entry.
pub trait Fields<'a>: ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {}

impl<'a, I: ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone> Fields<'a> for I {}

#[derive(Clone, Debug)]
pub struct Node {
    master: Id,
    /// The highest ID it has held.
    last: Id,
    bytes: Vec<u8>,
    live: u32,
    deleted: u32,
    /// Bytes of deleted entries before the first live one, so that trimming never rereads them.
    dead_prefix: u32,
}

impl Node {
    /// The only way in from a file or a peer: checks every element, count and ID.
    pub fn from_untrusted(master: Id, bytes: Vec<u8>) -> Result<Self, Corrupt> {
        let bytes = Listpack::from_untrusted(bytes)?.into_bytes().into_vec();
        let (stated, mut walk) =
            parse(master, &bytes).ok_or(Corrupt("stream node with a malformed master entry"))?;
        let mut live = 0;
        let mut deleted = 0;
        let mut last = master;
        let mut lowest = Some(master);
        for entry in walk.by_ref() {
            last = last.max(entry.id);
            if entry.is_deleted {
                deleted += 1;
            } else if lowest.is_some_and(|lowest| entry.id >= lowest) {
                live += 1;
                lowest = entry.id.next();
            } else {
                return Err(Corrupt("stream entries out of order"));
            }
        }
        if !walk.rest.is_empty() {
            return Err(Corrupt("malformed stream entry"));
        }
        if stated != [live as usize, deleted as usize] {
            return Err(Corrupt("stream node with other counts than its master entry says"));
        }
        Ok(Self { master, last, bytes, live, deleted, dead_prefix: 0 })
    }

    /// An empty node with `room` bytes of capacity, whose master entry has the names of `fields`.
    pub(super) fn new<'a>(master: Id, fields: impl Fields<'a>, room: usize) -> Self {
        let mut bytes = Vec::with_capacity(room);
        bytes.extend([0; HEADER]);
        let count = fields.len();
        for number in [0, 0, count as i64] {
            put_int(&mut bytes, number);
        }
        fields.for_each(|(name, _)| put(&mut bytes, name.into()));
        put_int(&mut bytes, 0);
        bytes.push(END);
        let mut node = Self { master, last: master, bytes, live: 0, deleted: 0, dead_prefix: 0 };
        node.write_header(count + 4);
        node
    }

    /// The ID that the others are relative to, and that names the node in an RDB file.
    #[inline]
    pub fn master(&self) -> Id {
        self.master
    }

    /// The listpack.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn last(&self) -> Id {
        self.last
    }

    #[inline]
    pub fn live(&self) -> usize {
        self.live as usize
    }

    /// The number of entries, including the deleted ones.
    #[inline]
    pub(super) fn total_entries(&self) -> usize {
        self.live() + self.deleted as usize
    }

    pub(super) fn footprint(&self) -> usize {
        heap::footprint(self.bytes.capacity())
    }

    /// Gives back the room for further entries.
    pub(super) fn seal(&mut self) {
        self.bytes.shrink_to_fit();
    }

    #[inline]
    pub(super) fn push<'a>(&mut self, id: Id, fields: impl Fields<'a>) {
        let count = fields.len();
        let is_same = self.has_names(fields.clone());
        let bytes = &mut self.bytes;
        bytes.pop();
        put_int(bytes, if is_same { SAME_FIELDS.into() } else { 0 });
        put_int(bytes, id.ms.wrapping_sub(self.master.ms) as i64);
        put_int(bytes, id.seq.wrapping_sub(self.master.seq) as i64);
        if !is_same {
            put_int(bytes, count as i64);
        }
        for (name, value) in fields {
            if !is_same {
                put(bytes, name.into());
            }
            put(bytes, value.into());
        }
        let elements = if is_same { count + 3 } else { 2 * count + 4 };
        put_int(bytes, elements as i64);
        bytes.push(END);
        self.last = self.last.max(id);
        self.live += 1;
        self.write_header(elements + 1);
    }

    /// Its entries, from the first live one on.
    #[inline]
    pub(super) fn walk(&self) -> Walk<'_> {
        let (_, walk) = parse(self.master, &self.bytes).expect("nodes are well-formed");
        Walk { rest: &walk.rest[self.dead_prefix as usize..], ..walk }
    }

    /// Splits the entries in two, so that the live ones for which `is_before` holds are in the
    /// first part. The search starts from the end that is closer to `near`.
    pub(super) fn split(&self, near: Id, is_before: impl Fn(Id) -> bool) -> [Walk<'_>; 2] {
        let distance = |id: Id| id.number().abs_diff(near.number());
        let all = self.walk();
        let mut walk = all;
        let mut cut = 0;
        if distance(self.master) <= distance(self.last) {
            while walk.next().is_some_and(|entry| entry.is_deleted || is_before(entry.id)) {
                cut = all.rest.len() - walk.rest.len();
            }
        } else {
            cut = all.rest.len();
            while walk.next_back().is_some_and(|entry| entry.is_deleted || !is_before(entry.id)) {
                cut = walk.rest.len();
            }
        }
        let (before, after) = all.rest.split_at(cut);
        [before, after].map(|rest| Walk { rest, ..all })
    }

    /// Deletes the entry `id`, and tells whether it was there.
    pub(super) fn delete(&mut self, id: Id) -> bool {
        let [_, mut walk] = self.split(id, |other| other < id);
        loop {
            let behind = walk.rest.len();
            match walk.next() {
                Some(entry) if entry.is_deleted => {}
                Some(entry) if entry.id == id => {
                    self.flag_deleted(behind);
                    self.write_header(0);
                    return true;
                }
                _ => return false,
            }
        }
    }

    /// Passes live entries to `decide` in order until it breaks, and deletes those for which it
    /// returns `true`.
    pub(super) fn delete_from_front(
        &mut self,
        mut decide: impl FnMut(Id) -> ControlFlow<(), bool>,
    ) {
        let mut behind = self.walk().rest.len();
        loop {
            // Flagging an entry needs a mutable borrow, so each round starts a new walk where the
            // last one stopped.
            let all = self.walk();
            let mut walk = Walk { rest: &all.rest[all.rest.len().saturating_sub(behind)..], ..all };
            let start = walk.rest.len();
            let Some(entry) = walk.next() else { break };
            behind = walk.rest.len();
            if entry.is_deleted {
                continue;
            }
            match decide(entry.id) {
                ControlFlow::Continue(true) => self.flag_deleted(start),
                ControlFlow::Continue(false) => {}
                ControlFlow::Break(()) => break,
            }
        }
        self.write_header(0);
    }

    /// Flags the entry that starts `behind` bytes before the end mark.
    fn flag_deleted(&mut self, behind: usize) {
        let flags = self.bytes.len() - 1 - behind;
        self.bytes[flags] |= DELETED;
        self.live -= 1;
        self.deleted += 1;
        let mut walk = self.walk();
        let all = walk.rest.len();
        while let [flags, ..] = walk.rest
            && flags & DELETED != 0
        {
            walk.next().expect("nodes are well-formed");
        }
        self.dead_prefix += (all - walk.rest.len()) as u32;
    }

    /// Whether `fields` are named like those of the master entry.
    #[inline]
    fn has_names<'a>(&self, mut fields: impl Fields<'a>) -> bool {
        let mut elements = Elements(&self.bytes[HEADER..]);
        elements.take(2);
        elements.count() == Some(fields.len())
            && fields.all(|(name, _)| elements.element() == Some(name.into()))
    }

    /// Brings the counts and the size up to date, after `added` more elements.
    #[inline]
    fn write_header(&mut self, added: usize) {
        // A count below 128 is one byte and its trailer, so it can be changed in place.
        match self.bytes[HEADER..] {
            [ref mut live @ ..0x80, _, ref mut deleted @ ..0x80, ..]
                if self.live.max(self.deleted) < 0x80 =>
            {
                *live = self.live as u8;
                *deleted = self.deleted as u8;
            }
            _ => self.write_wide_counts(),
        }
        // A count that has saturated stays so.
        let stated = u16::from_le_bytes([self.bytes[4], self.bytes[5]]);
        listpack::write_header(&mut self.bytes, usize::from(stated) + added);
    }

    fn write_wide_counts(&mut self) {
        let old = Elements(&self.bytes[HEADER..]).take(2).map_or(0, |counts| counts.0.len());
        let [live, deleted] =
            [self.live, self.deleted].map(|n| Encoded::new(Element::Int(n.into())));
        let mut counts = [0; 20];
        deleted.write(live.write(&mut counts));
        self.bytes
            .splice(HEADER..HEADER + old, counts[..live.len() + deleted.len()].iter().copied());
    }
}

/// The live and deleted counts that the master entry of a listpack states, and the entries.
#[inline]
fn parse(master: Id, listpack: &[u8]) -> Option<([usize; 2], Walk<'_>)> {
    let mut elements = Elements(&listpack[HEADER..listpack.len() - 1]);
    let counts = [elements.count()?, elements.count()?];
    let count = elements.count()?;
    let names = Names { count, elements: elements.take(count)? };
    (elements.int()? == 0).then_some((counts, Walk { master, names, rest: elements.0 }))
}

#[inline(always)]
fn put_int(bytes: &mut Vec<u8>, number: i64) {
    match number {
        0..0x80 => bytes.extend_from_slice(&[number as u8, 1]),
        _ => put(bytes, Element::Int(number)),
    }
}

#[inline]
fn put(bytes: &mut Vec<u8>, element: Element<'_>) {
    let start = bytes.len();
    let encoded = Encoded::new(element);
    bytes.resize(start + encoded.len(), 0);
    encoded.write(&mut bytes[start..]);
}
