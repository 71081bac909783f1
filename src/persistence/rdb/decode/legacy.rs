//! The ziplist and the zipmap, which releases before Redis 7.0 stored small values in.

use crate::collections::Corrupt;
use crate::collections::listpack::Element;

const END: u8 = 0xFF;

/// A length of this value is continued in four bytes.
const WIDE: u8 = 0xFE;

/// The elements of a ziplist: its size, the offset of its last element and their count, then each
/// element behind the size of the one before it.
pub fn ziplist(bytes: &[u8]) -> Result<Vec<Element<'_>>, Corrupt> {
    read_ziplist(bytes).ok_or(Corrupt("malformed ziplist"))
}

/// The fields and values of a zipmap, in turn. A value may be followed by unused bytes.
pub fn zipmap(bytes: &[u8]) -> Result<Vec<Element<'_>>, Corrupt> {
    read_zipmap(bytes).ok_or(Corrupt("malformed zipmap"))
}

fn read_ziplist(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = bytes.strip_suffix(&[END])?;
    let size = u32::from_le_bytes(take(&mut rest)?) as usize;
    let stated_last = u32::from_le_bytes(take(&mut rest)?) as usize;
    let count = u16::from_le_bytes(take(&mut rest)?);
    let offset = |rest: &[u8]| bytes.len() - 1 - rest.len();
    let mut elements = Vec::new();
    let mut last = offset(rest);
    while !rest.is_empty() {
        let start = offset(rest);
        if length(&mut rest)? != start - last {
            return None;
        }
        elements.push(ziplist_element(&mut rest)?);
        last = start;
    }
    let is_counted = count == u16::MAX || usize::from(count) == elements.len();
    (size == bytes.len() && stated_last == last && is_counted).then_some(elements)
}

fn ziplist_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [first] = take(rest)?;
    let len = match first {
        ..0x40 => usize::from(first),
        0x40..0x80 => usize::from(u16::from_be_bytes([first & 0x3F, take::<1>(rest)?[0]])),
        0x80..0xC0 => u32::from_be_bytes(take(rest)?) as usize,
        _ => return ziplist_integer(first, rest).map(Element::Int),
    };
    rest.split_off(..len).map(Element::Bytes)
}

fn ziplist_integer(first: u8, rest: &mut &[u8]) -> Option<i64> {
    Some(match first {
        0xC0 => i16::from_le_bytes(take(rest)?).into(),
        0xD0 => i32::from_le_bytes(take(rest)?).into(),
        0xE0 => i64::from_le_bytes(take(rest)?),
        0xF0 => take(rest).map(|[a, b, c]| i32::from_le_bytes([0, a, b, c]) >> 8)?.into(),
        0xF1..=0xFD => (first - 0xF1).into(),
        0xFE => i8::from_le_bytes(take(rest)?).into(),
        _ => return None,
    })
}

fn read_zipmap(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = bytes.strip_suffix(&[END])?;
    let [count] = take(&mut rest)?;
    let mut elements = Vec::new();
    while !rest.is_empty() {
        let len = length(&mut rest)?;
        elements.push(Element::Bytes(rest.split_off(..len)?));
        let len = length(&mut rest)?;
        let [unused] = take(&mut rest)?;
        elements.push(Element::Bytes(rest.split_off(..len)?));
        rest.split_off(..usize::from(unused))?;
    }
    (count >= WIDE || usize::from(count) * 2 == elements.len()).then_some(elements)
}

fn length(rest: &mut &[u8]) -> Option<usize> {
    match take(rest)? {
        [END] => None,
        [WIDE] => Some(u32::from_le_bytes(take(rest)?) as usize),
        [len] => Some(len.into()),
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// "ab", 5, -2 in one byte, -70,000 in three.
    const ZIPLIST: &[u8] =
        b"\x19\0\0\0\x13\0\0\0\x04\0\0\x02ab\x04\xF6\x02\xFE\xFE\x03\xF0\x90\xEE\xFE\xFF";

    #[test]
    fn reads_a_ziplist() {
        let expected =
            [Element::Bytes(b"ab"), Element::Int(5), Element::Int(-2), Element::Int(-70_000)];
        assert_eq!(ziplist(ZIPLIST).unwrap(), expected);
    }

    #[test]
    fn checks_each_redundant_field_of_a_ziplist() {
        for offset in [0, 4, 8, 10, 14, ZIPLIST.len() - 1] {
            let mut altered = ZIPLIST.to_vec();
            altered[offset] ^= 1;
            assert!(ziplist(&altered).is_err(), "at {offset}");
        }
    }

    #[test]
    fn skips_the_unused_bytes_of_a_zipmap() {
        let elements = zipmap(b"\x02\x01a\x01\x02b..\x01c\xFE\x01\0\0\0\0d\xFF").unwrap();
        assert_eq!(elements, [b"a", b"b", b"c", b"d"].map(|bytes| Element::Bytes(bytes)));
        assert!(zipmap(b"\x02\x01a\x01\x00b\xFF").is_err());
    }
}
