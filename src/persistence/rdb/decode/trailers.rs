//! Listpacks from the newest releases of Redis, which differ from all before in one detail.
//!
//! An element ends with its own size, seven bits to a byte. Where that size is exactly the most
//! that two, three or four bytes can say, earlier releases and Larder spend one byte more.

const HEADER: usize = 6;

/// Sizes whose trailers have two forms.
const BOUNDARIES: [usize; 3] = [(1 << 14) - 1, (1 << 21) - 1, (1 << 28) - 1];

/// Gives every trailer its long form. The bytes may be anything; they are validated afterwards.
pub fn lengthen(bytes: Vec<u8>) -> Vec<u8> {
    let short = if bytes.len() > BOUNDARIES[0] { short_trailers(&bytes) } else { Vec::new() };
    if short.is_empty() {
        return bytes;
    }
    let stated = u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]);
    let mut lengthened = stated.wrapping_add(short.len() as u32).to_le_bytes().to_vec();
    let mut copied = lengthened.len();
    for trailer in short {
        lengthened.extend_from_slice(&bytes[copied..trailer]);
        lengthened.extend([0, 0xFF]);
        copied = trailer + 1;
    }
    lengthened.extend_from_slice(&bytes[copied..]);
    lengthened
}

/// Where each trailer in the short form starts.
fn short_trailers(bytes: &[u8]) -> Vec<usize> {
    let mut at = HEADER;
    let mut found = Vec::new();
    while let Some(size) = bytes.get(at..).and_then(element_size) {
        at = at.saturating_add(size);
        let is_boundary = BOUNDARIES.contains(&size);
        let is_short = is_boundary && bytes.get(at) == Some(&0x7F);
        if is_short {
            found.push(at);
        }
        at = at
            .saturating_add(size.ilog2() as usize / 7 + 1 + usize::from(is_boundary && !is_short));
    }
    found
}

/// The size of the first element, without its trailer.
fn element_size(bytes: &[u8]) -> Option<usize> {
    Some(match *bytes {
        [..0x80, ..] => 1,
        [first @ 0x80..0xC0, ..] => 1 + usize::from(first & 0x3F),
        [0xC0..0xE0, ..] => 2,
        [high @ 0xE0..=0xEF, low, ..] => 2 + usize::from(u16::from_be_bytes([high & 0x0F, low])),
        [0xF0, a, b, c, d, ..] => (u32::from_le_bytes([a, b, c, d]) as usize).checked_add(5)?,
        [width @ 0xF1..=0xF3, ..] => usize::from(width - 0xF1) + 3,
        [0xF4, ..] => 9,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::collections::listpack::Listpack;

    #[test]
    fn both_forms_end_up_long() {
        let text = vec![b'x'; BOUNDARIES[0] - 5];
        let elements: [&[u8]; 6] = [b"7", b"-70000", &[b'y'; 200], &text, b"z", &text];
        let long = Listpack::from_iter(elements).as_bytes().to_vec();
        let mut short = long.clone();
        while let Some(at) = memchr::memmem::find(&short, b"x\x00\xFF\xFF") {
            short.splice(at + 1..at + 3, [0x7F]);
        }
        let len = short.len() as u32;
        short[..4].copy_from_slice(&len.to_le_bytes());
        assert_eq!(short.len() + 2, long.len());
        assert_eq!(lengthen(short), long);
        assert_eq!(lengthen(long.clone()), long);
    }
}
