//! The text encodings and line endings in which editors save configuration files.

const BOM: &[u8] = "\u{feff}".as_bytes();

/// Converts UTF-16 and UTF-32 to UTF-8. Other bytes stay as they are, since a password is bytes.
pub fn decode(bytes: Vec<u8>) -> Result<Vec<u8>, &'static str> {
    // Without a byte-order mark, the zeroes around the first character, which is ASCII, show the
    // encoding.
    let text = match bytes[..] {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0xFF, 0, 0, 0, ..] => utf32(&bytes, u32::from_le_bytes),
        [0, 0, ..] => utf32(&bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => Some(bytes),
    };
    text.filter(|text| !text.contains(&0)).ok_or("it is not text in UTF-8, UTF-16 or UTF-32")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Vec<u8>> {
    let (units, []) = bytes.as_chunks() else { return None };
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    text.ok().map(String::into_bytes)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<Vec<u8>> {
    let (units, []) = bytes.as_chunks() else { return None };
    let text: Option<String> = units.iter().copied().map(unit).map(char::from_u32).collect();
    text.map(String::into_bytes)
}

/// The lines, ended by LF, CRLF or CR. Any may start with a byte-order mark, as files get joined.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    // Some Windows tools end a file with Ctrl-Z.
    let text = text.strip_suffix(b"\x1a").unwrap_or(text);
    let lines = text.split_inclusive(|&byte| byte == b'\n').flat_map(|line| {
        let len = line.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
        line[..len].split(|&byte| byte == b'\r')
    });
    lines.map(|mut line| {
        while let Some(rest) = line.strip_prefix(BOM) {
            line = rest;
        }
        line
    })
}
