//! One field of a large hash, in one allocation behind one word.
//!
//! ```text
//! header (1) | long name's length (8) | deadline (8) | name | value
//! ```
//!
//! The header's high bit announces the deadline, and the rest is the length of a short name.

use super::Field;
use crate::collections::dict::Keyed;
use crate::collections::listpack::Element;
use crate::collections::thin::ThinBytes;
use crate::sys::clock::Millis;

const HAS_DEADLINE: u8 = 0x80;
const LONG_NAME: u8 = 0x7F;

#[derive(Clone)]
pub struct Record(ThinBytes);

struct Parts<'a> {
    deadline: Option<Millis>,
    name: &'a [u8],
    value: &'a [u8],
}

impl Record {
    #[inline]
    pub fn new(name: &[u8], value: &[u8], deadline: Option<Millis>) -> Self {
        let short_len = name.len().min(LONG_NAME.into()) as u8;
        let long_len = (name.len() as u64).to_ne_bytes();
        let time = deadline.map(Millis::to_ne_bytes);
        Self(ThinBytes::concat([
            &[short_len | deadline.map_or(0, |_| HAS_DEADLINE)],
            if short_len == LONG_NAME { &long_len } else { &[] },
            time.as_ref().map_or(&[], |time| time),
            name,
            value,
        ]))
    }

    #[inline]
    pub fn field(&self) -> Field<'_> {
        let Parts { deadline, name, value } = self.parts();
        Field { name: Element::Bytes(name), value: Element::Bytes(value), deadline }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Millis> {
        self.parts().deadline
    }

    /// Replaces the value and the deadline; in place, if the size stays the same.
    #[inline]
    pub fn overwrite(&mut self, value: &[u8], deadline: Option<Millis>) {
        let old = self.parts();
        if old.value.len() != value.len() || old.deadline.is_some() != deadline.is_some() {
            *self = Self::new(old.name, value, deadline);
            return;
        }
        let start = self.0.len() - value.len();
        self.0[start..].copy_from_slice(value);
        if deadline.is_some() {
            self.set_deadline(deadline);
        }
    }

    pub fn set_deadline(&mut self, deadline: Option<Millis>) {
        let old = self.parts();
        if let (Some(_), Some(deadline)) = (old.deadline, deadline) {
            let end = self.0.len() - old.name.len() - old.value.len();
            self.0[end - size_of::<Millis>()..end].copy_from_slice(&deadline.to_ne_bytes());
        } else {
            *self = Self::new(old.name, old.value, deadline);
        }
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        self.0.footprint()
    }

    #[inline(always)]
    fn parts(&self) -> Parts<'_> {
        let header = self.0[0];
        let mut rest = &self.0[1..];
        let mut word = || {
            let (word, after) = rest.split_first_chunk().expect("the header announced it");
            rest = after;
            *word
        };
        let name_len = match header & !HAS_DEADLINE {
            LONG_NAME => u64::from_ne_bytes(word()) as usize,
            len => len.into(),
        };
        let deadline = (header & HAS_DEADLINE != 0).then(|| Millis::from_ne_bytes(word()));
        let (name, value) = rest.split_at(name_len);
        Parts { deadline, name, value }
    }
}

impl Keyed for Record {
    #[inline]
    fn key(&self) -> &[u8] {
        self.parts().name
    }

    #[inline]
    fn prefetch(&self) {
        self.0.prefetch();
    }
}
