//! A key with its value, its deadline and its usage, in one allocation behind one word.
//!
//! ```text
//! header (6) | padding (2), Value (24) | long key's length (8) | deadline (8) | key | short string
//! ```
//!
//! An entry has either a [`Value`] or a short string, and the other parts only if it needs them.
//! Sixteen bytes of key and sixteen of string take 38 bytes, and 46 with a deadline.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::mem::{ManuallyDrop, offset_of};
use std::ptr::NonNull;
use std::slice;

use super::{Kind, Str, Typed, Value, View};
use crate::collections::deadlines::{Due, NEVER};
use crate::collections::dict::Keyed;
use crate::collections::schedule::Timed;
use crate::sys::clock::Millis;
use crate::sys::{cpu, heap};
use crate::text::number;

/// The longest string that is stored inside the entry.
const SHORT: usize = u8::MAX as usize;

/// The longest string that Redis calls `embstr`.
const EMBSTR: usize = 44;

const VALUE_OFFSET: usize = 8;

// The bits of `Header::parts`.
const HAS_DEADLINE: u8 = 1;
const HAS_LONG_KEY: u8 = 2;
const HAS_VALUE: u8 = 4;
/// The short string is reported as text even if it spells an integer.
const IS_TEXT: u8 = 8;

#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    parts: u8,
    key_len: u8,
    short_len: u8,
    usage: [u8; 3],
}

impl Header {
    #[inline(always)]
    fn has(self, part: u8) -> bool {
        self.parts & part != 0
    }

    #[inline(always)]
    fn long_key_offset(self) -> usize {
        if self.has(HAS_VALUE) { VALUE_OFFSET + size_of::<Value>() } else { size_of::<Self>() }
    }

    #[inline(always)]
    fn deadline_offset(self) -> usize {
        self.long_key_offset() + usize::from(self.has(HAS_LONG_KEY)) * size_of::<usize>()
    }

    #[inline(always)]
    fn key_offset(self) -> usize {
        self.deadline_offset() + usize::from(self.has(HAS_DEADLINE)) * size_of::<Millis>()
    }

    #[inline]
    fn layout(self, key_len: usize) -> Layout {
        let size = self.key_offset() + key_len + usize::from(self.short_len);
        let align = if self.has(HAS_VALUE) { align_of::<Value>() } else { 1 };
        let layout = Layout::from_size_align(size, align);
        layout.expect("the key is in memory already").pad_to_align()
    }
}

const _: () = assert!(
    size_of::<Header>() <= VALUE_OFFSET && VALUE_OFFSET.is_multiple_of(align_of::<Value>())
);

/// Points to a live allocation of `header.layout(key_len)` whose parts are all initialised.
pub struct Entry(NonNull<u8>);

// SAFETY: an entry owns its bytes and its `Value`, which the bound shows to be `Send`.
unsafe impl Send for Entry where Value: Send {}

impl Entry {
    /// An entry for a string, which is stored inside it if short.
    #[inline]
    pub fn string(key: &[u8], bytes: &[u8], deadline: Option<Millis>) -> Self {
        match bytes.len() {
            ..=SHORT => Self::assemble(key, deadline, None, bytes),
            _ => Self::new(key, Str::from(bytes.to_vec()).into(), deadline),
        }
    }

    pub fn new(key: &[u8], value: Value, deadline: Option<Millis>) -> Self {
        Self::assemble(key, deadline, Some(value), &[])
    }

    #[inline(always)]
    fn assemble(key: &[u8], deadline: Option<Millis>, value: Option<Value>, short: &[u8]) -> Self {
        let key_len = u8::try_from(key.len()).ok();
        let header = Header {
            parts: deadline.map_or(0, |_| HAS_DEADLINE)
                | key_len.map_or(HAS_LONG_KEY, |_| 0)
                | value.as_ref().map_or(0, |_| HAS_VALUE),
            key_len: key_len.unwrap_or(0),
            short_len: short.len().try_into().expect("only short strings are stored inside"),
            usage: [0; 3],
        };
        let layout = header.layout(key.len());
        // SAFETY: the layout is not empty, is aligned for any `Value`, and has room for each part
        // that the header announces, at the offset that the header gives.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout))
                .unwrap_or_else(|| alloc::handle_alloc_error(layout));
            start.cast().write(header);
            if let Some(value) = value {
                start.add(VALUE_OFFSET).cast().write(value);
            }
            if key_len.is_none() {
                start.add(header.long_key_offset()).cast().write_unaligned(key.len());
            }
            if let Some(deadline) = deadline {
                start.add(header.deadline_offset()).cast().write_unaligned(deadline);
            }
            let key_start = start.add(header.key_offset()).as_ptr();
            key_start.copy_from_nonoverlapping(key.as_ptr(), key.len());
            key_start.add(key.len()).copy_from_nonoverlapping(short.as_ptr(), short.len());
            Self(start)
        }
    }

    #[inline(always)]
    fn header(&self) -> Header {
        // SAFETY: every entry starts with a header.
        unsafe { self.0.cast().read() }
    }

    /// The caller must leave the layout and the set of parts as they are.
    #[inline(always)]
    fn header_mut(&mut self) -> &mut Header {
        // SAFETY: every entry starts with a header, and `self` is its only owner.
        unsafe { self.0.cast().as_mut() }
    }

    /// The address `offset` bytes into the entry.
    #[inline(always)]
    fn part<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().wrapping_add(offset).cast()
    }

    #[inline(always)]
    fn key_len(&self) -> usize {
        match self.header() {
            // SAFETY: the header says that the part is there.
            header if header.has(HAS_LONG_KEY) => unsafe {
                self.part::<usize>(header.long_key_offset()).read_unaligned()
            },
            header => header.key_len.into(),
        }
    }

    #[inline(always)]
    pub fn key(&self) -> &[u8] {
        // SAFETY: `assemble` wrote `key_len` bytes there, and only `drop` frees them.
        unsafe { slice::from_raw_parts(self.part(self.header().key_offset()), self.key_len()) }
    }

    #[inline(always)]
    fn short_start(&self) -> *mut u8 {
        self.part(self.header().key_offset() + self.key_len())
    }

    #[inline(always)]
    fn short(&self) -> &[u8] {
        // SAFETY: `short_len` initialised bytes follow the key.
        unsafe { slice::from_raw_parts(self.short_start(), self.header().short_len.into()) }
    }

    #[inline(always)]
    pub fn deadline(&self) -> Option<Millis> {
        let header = self.header();
        // SAFETY: the header says that the part is there.
        header
            .has(HAS_DEADLINE)
            .then(|| unsafe { self.part::<Millis>(header.deadline_offset()).read_unaligned() })
    }

    /// When the entry next needs the attention of active expiry.
    #[inline]
    pub fn next_due(&self) -> Millis {
        let of_part = self.value().map_or(NEVER, |value| value.stored().next_due());
        self.deadline().unwrap_or(NEVER).min(of_part)
    }

    /// The value, unless it is a short string.
    #[inline(always)]
    pub fn value(&self) -> Option<&Value> {
        // SAFETY: the header says that the part is there, and it is aligned.
        self.header().has(HAS_VALUE).then(|| unsafe { &*self.part(VALUE_OFFSET) })
    }

    /// The value, to change in place. A short string becomes a growable one first.
    #[inline(always)]
    pub fn value_mut(&mut self) -> &mut Value {
        if !self.header().has(HAS_VALUE) {
            self.make_growable();
        }
        // SAFETY: the part is there and aligned, and `self` is its only owner.
        unsafe { &mut *self.part(VALUE_OFFSET) }
    }

    #[cold]
    fn make_growable(&mut self) {
        let usage = self.usage();
        *self = Self::new(self.key(), Str::from(self.short().to_vec()).into(), self.deadline());
        self.set_usage(usage);
    }

    #[inline(always)]
    pub fn view(&self) -> View<'_> {
        self.value().map_or_else(|| View::String(self.short()), Value::view)
    }

    pub fn kind(&self) -> Kind {
        self.view().kind()
    }

    /// The name that `OBJECT ENCODING` shows.
    pub fn encoding(&self) -> &'static str {
        match self.value() {
            Some(value) => value.stored().encoding(),
            None if !self.header().has(IS_TEXT) && number::parse_int(self.short()).is_some() => {
                "int"
            }
            None if self.short().len() <= EMBSTR => "embstr",
            None => "raw",
        }
    }

    /// Keeps a string that spells an integer from being reported as `int`, until it is replaced.
    pub fn mark_as_text(&mut self) {
        self.header_mut().parts |= IS_TEXT;
    }

    /// Heap bytes held, the value's estimated from up to `samples` elements.
    pub fn footprint(&self, samples: usize) -> usize {
        let own = heap::footprint(self.header().layout(self.key_len()).size());
        own + self.value().map_or(0, |value| value.stored().footprint(samples))
    }

    /// 24 bits that say how recently or how often the key was used.
    #[inline(always)]
    pub fn usage(&self) -> u32 {
        let [a, b, c] = self.header().usage;
        u32::from_le_bytes([a, b, c, 0])
    }

    /// Records a use of the key. It takes `&self`, like a `Cell`, because reads count as uses too.
    #[inline(always)]
    pub fn set_usage(&self, usage: u32) {
        let [a, b, c, _] = usage.to_le_bytes();
        // SAFETY: an entry is not `Sync`, and lends out no reference that covers its header.
        unsafe { self.part::<[u8; 3]>(offset_of!(Header, usage)).write([a, b, c]) };
    }

    #[inline]
    pub fn set_deadline(&mut self, deadline: Option<Millis>) {
        if deadline.is_some() != self.header().has(HAS_DEADLINE) {
            let rebuilt = self.take_into(None, deadline);
            *self = rebuilt;
        } else if let Some(deadline) = deadline {
            // SAFETY: the header says that the part is there.
            unsafe {
                self.part::<Millis>(self.header().deadline_offset()).write_unaligned(deadline)
            };
        }
    }

    /// Replaces a string and its deadline if that needs no allocation, and tells whether it did.
    #[inline(always)]
    pub fn overwrite_string(&mut self, bytes: &[u8], deadline: Option<Millis>) -> bool {
        let old = self.header();
        if deadline.is_some() != old.has(HAS_DEADLINE) {
            return false;
        }
        let done = match u8::try_from(bytes.len()) {
            Ok(len) if len == old.short_len && !old.has(HAS_VALUE) => {
                // SAFETY: the string that is there has the same length.
                unsafe { self.short_start().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
                self.header_mut().parts &= !IS_TEXT;
                true
            }
            Err(_) if old.has(HAS_VALUE) => {
                Str::of(self.value_mut()).is_some_and(|string| string.overwrite(bytes))
            }
            _ => false,
        };
        if done {
            self.set_deadline(deadline);
        }
        done
    }

    /// The same value, deadline and usage under another key.
    pub fn renamed(mut self, key: &[u8]) -> Self {
        self.take_into(Some(key), self.deadline())
    }

    /// Reallocates the entry itself, but nothing that its value holds.
    pub fn move_to_fresh_memory(&mut self) {
        *self = self.take_into(None, self.deadline());
    }

    /// A deep copy under `key`.
    pub fn copied(&self, key: &[u8]) -> Self {
        self.sibling(key, self.deadline(), self.value().cloned())
    }

    /// Moves the value to a new entry, and leaves an empty string in its place.
    fn take_into(&mut self, key: Option<&[u8]>, deadline: Option<Millis>) -> Self {
        let value = self
            .value()
            .is_some()
            .then(|| std::mem::replace(self.value_mut(), Str::default().into()));
        self.sibling(key.unwrap_or(self.key()), deadline, value)
    }

    fn sibling(&self, key: &[u8], deadline: Option<Millis>, value: Option<Value>) -> Self {
        let mut entry = Self::assemble(key, deadline, value, self.short());
        entry.header_mut().parts |= self.header().parts & IS_TEXT;
        entry.set_usage(self.usage());
        entry
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let layout = self.header().layout(self.key_len());
        // SAFETY: the header says whether there is a value, and `assemble` allocated this layout.
        unsafe {
            if self.header().has(HAS_VALUE) {
                ManuallyDrop::<Value>::drop(&mut *self.part(VALUE_OFFSET));
            }
            alloc::dealloc(self.0.as_ptr(), layout);
        }
    }
}

impl Timed for Entry {
    /// A key with a deadline of its own is marked, so that volatile eviction can find it.
    #[inline]
    fn due(&self) -> Due {
        Due::at(self.next_due()).marked_if(self.deadline().is_some())
    }
}

impl Keyed for Entry {
    #[inline(always)]
    fn key(&self) -> &[u8] {
        self.key()
    }

    /// A small entry often straddles two cache lines.
    #[inline(always)]
    fn prefetch(&self) {
        /// The size of an entry with sixteen bytes of key, sixteen of string and a deadline.
        const TYPICAL_SIZE: usize = 46;
        cpu::prefetch(self.part::<u8>(0));
        cpu::prefetch(self.part::<u8>(TYPICAL_SIZE - 1));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bytes() -> impl Strategy<Value = Vec<u8>> {
        prop_oneof![0..20usize, 250..300usize]
            .prop_flat_map(|len| prop::collection::vec(any::<u8>(), len))
    }

    proptest! {
        #[test]
        fn keeps_its_parts_through_every_change(
            mut key in bytes(),
            steps in prop::collection::vec((0..5u8, bytes(), any::<Option<Millis>>()), 0..20),
        ) {
            let mut string = Vec::new();
            let mut deadline = None;
            let mut entry = Entry::string(&key, &string, deadline);
            entry.set_usage(0xABCDEF);
            for (action, bytes, time) in steps {
                match action {
                    0 => {
                        deadline = time;
                        entry.set_deadline(time);
                    }
                    1 => {
                        entry = entry.renamed(&bytes);
                        key = bytes;
                    }
                    2 => {
                        entry = entry.copied(&bytes);
                        key = bytes;
                    }
                    3 => {
                        Str::of(entry.value_mut()).unwrap().append(&bytes);
                        string.extend(bytes);
                    }
                    _ if entry.overwrite_string(&bytes, time) => {
                        string = bytes;
                        deadline = time;
                    }
                    _ => {}
                }
                prop_assert_eq!((entry.key(), Str::view(&entry)), (&key[..], Some(&string[..])));
                prop_assert_eq!((entry.deadline(), entry.usage()), (deadline, 0xABCDEF));
            }
        }
    }

    #[test]
    fn a_small_key_and_string_take_six_bytes_more() {
        assert_eq!(Entry::string(&[0; 16], &[0; 16], None).footprint(0), 38);
        assert_eq!(Entry::string(&[0; 16], &[0; 16], Some(1)).footprint(0), 46);
    }
}
