//! The encoding of one listpack element: a head, any string bytes, and their size backwards.

use crate::text::number::{self, Text};

pub const END: u8 = 0xFF;

/// The `TRAILED` argument for Redis's layout, in which each element ends with its size.
const WITH_TRAILER: bool = true;
pub const WITHOUT_TRAILER: bool = false;

/// A string as compact structures hold it: one that spells an integer is stored as that integer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element<'a> {
    Bytes(&'a [u8]),
    Int(i64),
}

impl<'a> Element<'a> {
    /// The string that the element stands for.
    #[inline]
    pub fn text(self) -> Text<'a> {
        match self {
            Self::Bytes(bytes) => Text::Borrowed(bytes),
            Self::Int(number) => Text::int(number),
        }
    }

    pub fn to_int(self) -> Option<i64> {
        match self {
            Self::Bytes(bytes) => number::parse_int(bytes),
            Self::Int(number) => Some(number),
        }
    }

    /// The bytes that it takes in a listpack.
    pub fn encoded_len(self) -> usize {
        Encoded::new(self).len()
    }
}

impl<'a> From<&'a [u8]> for Element<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        number::parse_int(bytes).map_or(Self::Bytes(bytes), Self::Int)
    }
}

impl From<i64> for Element<'_> {
    #[inline]
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

/// An element that is ready to be written.
pub struct Encoded<'a> {
    head: [u8; 9],
    head_len: usize,
    string: &'a [u8],
}

impl<'a> Encoded<'a> {
    #[inline]
    pub fn new(element: Element<'a>) -> Self {
        let (first, rest, head_len, string): (u8, i64, usize, &[u8]) = match element {
            Element::Int(n @ 0..128) => (n as u8, 0, 1, &[]),
            Element::Int(n @ -4096..4096) => (0xC0 | (n >> 8) as u8 & 0x1F, n, 2, &[]),
            Element::Int(n @ -0x8000..0x8000) => (0xF1, n, 3, &[]),
            Element::Int(n @ -0x80_0000..0x80_0000) => (0xF2, n, 4, &[]),
            Element::Int(n @ -0x8000_0000..0x8000_0000) => (0xF3, n, 5, &[]),
            Element::Int(n) => (0xF4, n, 9, &[]),
            Element::Bytes(bytes) => match bytes.len() {
                len @ 0..64 => (0x80 | len as u8, 0, 1, bytes),
                len @ 64..4096 => (0xE0 | (len >> 8) as u8, len as i64, 2, bytes),
                len => (0xF0, len as i64, 5, bytes),
            },
        };
        let mut head = [first; 9];
        head[1..].copy_from_slice(&rest.to_le_bytes());
        Self { head, head_len, string }
    }

    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "an encoded element is never empty")]
    pub fn len(&self) -> usize {
        self.len_in::<WITH_TRAILER>()
    }

    #[inline]
    pub fn len_in<const TRAILED: bool>(&self) -> usize {
        whole_size::<TRAILED>(self.head_len + self.string.len())
    }

    /// Writes the element at the start of `out` and returns what is left of it.
    #[inline]
    pub fn write<'o>(&self, out: &'o mut [u8]) -> &'o mut [u8] {
        self.write_in::<WITH_TRAILER>(out)
    }

    #[inline(always)]
    pub fn write_in<'o, const TRAILED: bool>(&self, out: &'o mut [u8]) -> &'o mut [u8] {
        let size = self.head_len + self.string.len();
        match self.head_len {
            1 => out[0] = self.head[0],
            len => out[..len].copy_from_slice(&self.head[..len]),
        }
        out[self.head_len..size].copy_from_slice(self.string);
        end_element::<TRAILED>(out, size)
    }
}

/// Gives the element that fills the first `size` bytes of `out` its trailer, and returns the rest.
#[inline(always)]
pub fn end_element<const TRAILED: bool>(out: &mut [u8], size: usize) -> &mut [u8] {
    let (element, rest) = out.split_at_mut(whole_size::<TRAILED>(size));
    match &mut element[size..] {
        [] => {}
        [only] => *only = size as u8,
        trailer => {
            for (group, byte) in trailer.iter_mut().rev().enumerate() {
                *byte = (size >> (7 * group)) as u8 | 0x80;
            }
            trailer[0] &= 0x7F;
        }
    }
    rest
}

/// The one byte that precedes a string of this length, if it has such a head and is not empty.
#[inline]
pub fn short_string_head(len: usize) -> Option<u8> {
    (1..64).contains(&len).then_some(0x80 | len as u8)
}

/// The size of an element whose head and string take `size` bytes. The odd limits are Redis's.
#[inline(always)]
fn with_trailer(size: usize) -> usize {
    size + match size {
        0..=127 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}

#[inline(always)]
pub fn whole_size<const TRAILED: bool>(size: usize) -> usize {
    if TRAILED { with_trailer(size) } else { size }
}

/// The element at the start of `bytes` and its whole size; nothing if it is cut short.
#[inline(always)]
pub fn decode(bytes: &[u8]) -> Option<(Element<'_>, usize)> {
    decode_in::<WITH_TRAILER>(bytes)
}

#[inline(always)]
pub fn decode_in<const TRAILED: bool>(bytes: &[u8]) -> Option<(Element<'_>, usize)> {
    match *bytes.first()? {
        first @ 0..0x80 => Some((Element::Int(first.into()), 1 + usize::from(TRAILED))),
        first @ 0x80..0xC0 => {
            let len = usize::from(first & 0x3F);
            Some((Element::Bytes(bytes.get(1..1 + len)?), 1 + len + usize::from(TRAILED)))
        }
        _ => decode_wide::<TRAILED>(bytes),
    }
}

/// The whole size of the element at `at`, in bytes that have been checked. Nothing at their end.
#[inline(always)]
pub fn size_at<const TRAILED: bool>(bytes: &[u8], at: usize) -> Option<usize> {
    let size = match bytes[at] {
        0..0x80 => 1,
        first @ 0x80..0xC0 => 1 + usize::from(first & 0x3F),
        0xC0..0xE0 => 2,
        _ => return decode_wide::<TRAILED>(&bytes[at..]).map(|(_, size)| size),
    };
    Some(size + usize::from(TRAILED))
}

fn decode_wide<const TRAILED: bool>(bytes: &[u8]) -> Option<(Element<'_>, usize)> {
    let string = |head: usize, len: usize| {
        Some((Element::Bytes(bytes.get(head..)?.get(..len)?), whole_size::<TRAILED>(head + len)))
    };
    let int = |number: i64, size: usize| Some((Element::Int(number), size + usize::from(TRAILED)));
    match *bytes {
        [high @ 0xC0..=0xDF, low, ..] => int((i16::from_be_bytes([high, low]) << 3 >> 3).into(), 2),
        [high @ 0xE0..=0xEF, low, ..] => string(2, u16::from_be_bytes([high & 0x0F, low]).into()),
        [0xF0, a, b, c, d, ..] => string(5, u32::from_le_bytes([a, b, c, d]) as usize),
        [0xF1, a, b, ..] => int(i16::from_le_bytes([a, b]).into(), 3),
        [0xF2, a, b, c, ..] => int((i32::from_le_bytes([0, a, b, c]) >> 8).into(), 4),
        [0xF3, a, b, c, d, ..] => int(i32::from_le_bytes([a, b, c, d]).into(), 5),
        [0xF4, ref rest @ ..] => int(i64::from_le_bytes(*rest.first_chunk()?), 9),
        _ => None,
    }
}

/// The whole size of the element that `bytes` ends with, according to its trailer.
#[inline]
pub fn last_size(bytes: &[u8]) -> Option<usize> {
    let mut size = 0;
    for (group, &byte) in bytes.iter().rev().take(5).enumerate() {
        size |= usize::from(byte & 0x7F) << (7 * group);
        if byte < 0x80 {
            return Some(with_trailer(size));
        }
    }
    None
}

/// Skips the first element and returns the rest, if the element's trailer matches its size.
pub fn skip_checked(bytes: &[u8]) -> Option<&[u8]> {
    let (element, rest) = bytes.split_at_checked(decode(bytes)?.1)?;
    (last_size(element)? == element.len()).then_some(rest)
}
