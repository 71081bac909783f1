//! JSON to Lua values. As in Redis, numbers may be written in any way that C's `strtod` reads.

use std::borrow::Cow;

use super::{NULL, Setting, Settings};
use crate::scripting::native::{MAX_DEPTH, Raise, Returned, until_nul};
use crate::scripting::vm::Lua;
use crate::text::number;

pub fn decode(lua: &mut Lua<'_>, settings: Settings) -> Returned {
    let text = lua.require_text(1)?;
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err(Raise::text("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder { text: until_nul(text), next: 0, start: 0, settings };
    let token = decoder.token();
    decoder.value(lua, token, 0)?;
    match decoder.token() {
        Token::End => Ok(1),
        token => Err(decoder.unexpected("the end", &token)),
    }
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    text: &'a [u8],
    next: usize,
    /// Where the latest token starts, or where it goes wrong.
    start: usize,
    settings: Settings,
}

impl<'a> Decoder<'a> {
    fn value(&mut self, lua: &mut Lua<'_>, token: Token<'_>, depth: usize) -> Result<usize, Raise> {
        lua.spend(1)?;
        let deepest = MAX_DEPTH.min(self.settings[Setting::DecodeDepth] as usize);
        match token {
            Token::String(text) => lua.push_string(text),
            Token::Number(number) => lua.push_number(number),
            Token::Boolean(value) => lua.push_bool(value),
            Token::Null => lua.push_token(NULL),
            Token::Mark(b'[' | b'{') if depth == deepest => Err(Raise::text(format!(
                "Found too many nested data structures ({}) at character {}",
                depth + 1,
                self.next
            ))),
            Token::Mark(b'[') => self.table(lua, b']', depth + 1),
            Token::Mark(b'{') => self.table(lua, b'}', depth + 1),
            token => Err(self.unexpected("value", &token)),
        }
    }

    fn table(&mut self, lua: &mut Lua<'_>, closer: u8, depth: usize) -> Result<usize, Raise> {
        let table = lua.push_table(0)?;
        let mut token = self.token();
        if matches!(token, Token::Mark(mark) if mark == closer) {
            return Ok(table);
        }
        for position in 1.. {
            if closer == b']' {
                self.value(lua, token, depth)?;
                lua.set_item(table, position)?;
            } else {
                let token = self.key(lua, token)?;
                self.value(lua, token, depth)?;
                lua.set(table)?;
            }
            match self.token() {
                Token::Mark(b',') => token = self.token(),
                Token::Mark(mark) if mark == closer => break,
                token if closer == b']' => {
                    return Err(self.unexpected("comma or array end", &token));
                }
                token => return Err(self.unexpected("comma or object end", &token)),
            }
        }
        Ok(table)
    }

    /// Pushes a key, and gives the token after its colon.
    fn key(&mut self, lua: &mut Lua<'_>, token: Token<'_>) -> Result<Token<'a>, Raise> {
        let Token::String(key) = token else {
            return Err(self.unexpected("object key string", &token));
        };
        lua.push_string(key)?;
        match self.token() {
            Token::Mark(b':') => Ok(self.token()),
            token => Err(self.unexpected("colon", &token)),
        }
    }

    fn unexpected(&self, expected: &str, token: &Token<'_>) -> Raise {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        };
        Raise::text(format!(
            "Expected {expected} but found {found} at character {}",
            self.start + 1
        ))
    }

    fn token(&mut self) -> Token<'a> {
        let is_space = |byte: &&u8| matches!(byte, b' ' | b'\t' | b'\n' | b'\r');
        self.start = self.next + self.text[self.next..].iter().take_while(is_space).count();
        let rest = &self.text[self.start..];
        let is_lenient = self.settings[Setting::DecodeInvalid] == 1;
        let (token, len) = match rest {
            [] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string().map_or_else(Token::Invalid, Token::String),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            [b'-' | b'0'..=b'9', ..] if is_lenient || !is_outside_json(rest) => read_number(rest),
            [b'-' | b'0'..=b'9', ..] => (Token::Invalid("invalid number"), 0),
            _ if is_lenient && is_outside_json(rest) => read_number(rest),
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.next = self.start + len;
        token
    }

    fn string(&mut self) -> Result<Cow<'a, [u8]>, &'static str> {
        let mut unescaped = Vec::new();
        let mut from = self.start + 1;
        loop {
            let Some(len) = memchr::memchr2(b'"', b'\\', &self.text[from..]) else {
                self.start = self.text.len();
                return Err("unexpected end of string");
            };
            let (plain, rest) = self.text[from..].split_at(len);
            if rest[0] == b'"' {
                self.next = from + len + 1;
                let whole = if unescaped.is_empty() {
                    plain.into()
                } else {
                    [&unescaped, plain].concat().into()
                };
                return Ok(whole);
            }
            let (character, escape_len) =
                unescape(rest).inspect_err(|_| self.start = from + len)?;
            unescaped.extend_from_slice(plain);
            unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            from += len + escape_len;
        }
    }
}

/// The character that `text` starts with an escape of, and that escape's length.
fn unescape(text: &[u8]) -> Result<(char, usize), &'static str> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits
            .iter()
            .try_fold(0u16, |sum, digit| Some(sum << 4 | char::from(*digit).to_digit(16)? as u16))
    };
    let character = match text.get(1) {
        Some(&byte @ (b'"' | b'\\' | b'/')) => byte.into(),
        Some(b'b') => '\x08',
        Some(b'f') => '\x0c',
        Some(b'n') => '\n',
        Some(b'r') => '\r',
        Some(b't') => '\t',
        Some(b'u') => {
            let character =
                char::decode_utf16([0, 6].into_iter().map_while(unit)).next().and_then(Result::ok);
            let character = character.ok_or("invalid unicode escape code")?;
            return Ok((character, 6 * character.len_utf16()));
        }
        _ => return Err("invalid escape code"),
    };
    Ok((character, 2))
}

fn has_prefix(text: &[u8], prefix: &str) -> bool {
    text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}

/// Whether `text` starts like a number that C reads but JSON forbids.
fn is_outside_json(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    text.starts_with(b"+")
        || matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
        || has_prefix(unsigned, "inf")
        || has_prefix(unsigned, "nan")
}

/// The longest number that `text` starts with, and its length.
fn read_number(text: &[u8]) -> (Token<'static>, usize) {
    let sign = usize::from(matches!(text[0], b'+' | b'-'));
    let unsigned = &text[sign..];
    let hexadecimal = has_prefix(unsigned, "0x").then(|| numeral_len(&unsigned[2..], 16, b'p'));
    let (magnitude, len) = if let Some(len @ 1..) = hexadecimal {
        (number::parse_double(&unsigned[..2 + len]), 2 + len)
    } else {
        let word = ["infinity", "inf", "nan"].into_iter().find(|word| has_prefix(unsigned, word));
        let len = word.map_or_else(|| numeral_len(unsigned, 10, b'e'), str::len);
        (str::from_utf8(&unsigned[..len]).ok().and_then(|digits| digits.parse().ok()), len)
    };
    let signed =
        |magnitude: f64| Token::Number(if text[0] == b'-' { -magnitude } else { magnitude });
    (magnitude.map_or(Token::Invalid("invalid number"), signed), sign + len)
}

/// The length of the digits, fraction and exponent that `text` starts with.
fn numeral_len(text: &[u8], radix: u32, exponent_mark: u8) -> usize {
    let digits = |from: usize, radix: u32| {
        text.iter().skip(from).take_while(|&&byte| char::from(byte).is_digit(radix)).count()
    };
    let whole = digits(0, radix);
    let fraction = (text.get(whole) == Some(&b'.')).then(|| digits(whole + 1, radix));
    if whole + fraction.unwrap_or(0) == 0 {
        return 0;
    }
    let mantissa = whole + fraction.map_or(0, |len| len + 1);
    let exponent = mantissa + 1 + usize::from(matches!(text.get(mantissa + 1), Some(b'+' | b'-')));
    let has_mark = text.get(mantissa).is_some_and(|mark| mark.eq_ignore_ascii_case(&exponent_mark));
    match digits(exponent, 10) {
        len @ 1.. if has_mark => exponent + len,
        _ => mantissa,
    }
}
