//! Words with Redis's quoting, as in inline commands, config files and the AOF manifest.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// C's `isspace`.
pub(super) fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0B
}

/// Splits a line at spaces. Double quotes take C escapes; single quotes take only `\'`.
pub fn split(mut line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    while let Some(start) = line.iter().position(|&byte| !is_space(byte)) {
        line = &line[start..];
        let bare = line.iter().take_while(|byte| !b" \t\r\n\"'".contains(byte)).count();
        let mut word = line[..bare].to_vec();
        line = match &line[bare..] {
            [quote @ (b'"' | b'\''), rest @ ..] => unquote(*quote, rest, &mut word)?,
            rest => rest,
        };
        words.push(word);
    }
    Ok(words)
}

/// Adds the text up to the closing `quote` to `word`, and returns what follows.
fn unquote<'a>(
    quote: u8,
    mut text: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    loop {
        let (byte, rest) = match (quote, text) {
            (_, []) => return Err(UnbalancedQuotes),
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if let (Some(high), Some(low)) = (hex(high), hex(low)) =>
            {
                ((high * 16 + low) as u8, rest)
            }
            (b'"', [b'\\', letter, rest @ ..]) => (
                ESCAPES.iter().find(|(name, _)| name == letter).map_or(*letter, |(_, byte)| *byte),
                rest,
            ),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                let ends_word = rest.first().is_none_or(|&next| is_space(next));
                return if ends_word { Ok(rest) } else { Err(UnbalancedQuotes) };
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

const ESCAPES: [(u8, u8); 7] = [
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
    (b'a', 7),
    (b'b', 8),
    (b'\\', b'\\'),
    (b'"', b'"'),
];

/// Any bytes as one printable, double-quoted word that [`split`] reads back.
pub fn quote(word: &[u8]) -> String {
    let mut quoted = String::from('"');
    for &byte in word {
        match ESCAPES.iter().find(|(_, escaped)| *escaped == byte) {
            Some((name, _)) => quoted.extend(['\\', char::from(*name)]),
            None if (b' '..=b'~').contains(&byte) => quoted.push(char::from(byte)),
            None => quoted += &format!("\\x{byte:02x}"),
        }
    }
    quoted + "\""
}

/// The start of a peer's or a file's text, short enough for a message to quote.
pub fn excerpt(text: &[u8]) -> String {
    const LONGEST: usize = 300;
    String::from_utf8_lossy(&text[..text.len().min(LONGEST)]).into_owned()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn splits_quoted_words() {
        let words = split(br#" set	a"b c" 'it\'s\n' "\x41\n" "" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"ab c", b"it's\\n", b"A\n", b""]);
        assert_eq!(split(br#""open"#), Err(UnbalancedQuotes));
        assert_eq!(split(br#""a"b"#), Err(UnbalancedQuotes));
    }

    proptest! {
        #[test]
        fn quoted_words_read_back(word: Vec<u8>) {
            prop_assert_eq!(split(quote(&word).as_bytes()), Ok(vec![word]));
        }
    }
}
