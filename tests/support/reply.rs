//! A RESP value, and its one-line form in transcripts and assertions.
//!
//! `+OK`, `-ERR text`, `:1`, `,1.5`, `#t`, `_`, `$-1` and `*-1` are as on the wire. A bulk string is
//! `"quoted"`, a verbatim one `="txt:quoted"`. An array is `[a b]`; a map, set and push message are
//! `%[k v]`, `~[a b]` and `>[a b]`.

use std::fmt;
use std::io::{self, BufRead};

use larder::text::words::quote;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    /// A whole line, with its type mark.
    Line(Vec<u8>),
    Bytes(u8, Vec<u8>),
    List(u8, Vec<Reply>),
}

impl Reply {
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let [kind, rest @ .., b'\r', b'\n'] = &line[..] else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        match (kind, String::from_utf8_lossy(rest).parse::<usize>()) {
            (b'$' | b'=', Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                input.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(len), b"\r\n");
                Ok(Self::Bytes(*kind, bytes))
            }
            (b'*' | b'~' | b'>' | b'%' | b'|', Ok(len)) => {
                let len = if b"%|".contains(kind) { 2 * len } else { len };
                Ok(Self::List(
                    *kind,
                    (0..len).map(|_| Self::read(input)).collect::<io::Result<_>>()?,
                ))
            }
            _ => Ok(Self::Line(line[..line.len() - 2].to_vec())),
        }
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Line(line) if line[0] == b'-')
    }

    /// The contents of a string, a status or a number.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Line(line) if b"+:,".contains(&line[0]) => &line[1..],
            Self::Bytes(_, bytes) => bytes,
            _ => panic!("expected a string or a number, got {self}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    #[track_caller]
    pub fn int(&self) -> i64 {
        self.text().parse().unwrap_or_else(|_| panic!("expected an integer, got {self}"))
    }

    #[track_caller]
    pub fn items(&self) -> &[Self] {
        match self {
            Self::List(_, items) => items,
            _ => panic!("expected a list, got {self}"),
        }
    }

    /// The value of `name` in a map, or in a flat list of names and values.
    pub fn field(&self, name: &str) -> Option<&Self> {
        self.items().chunks(2).find(|pair| pair[0].bytes() == name.as_bytes())?.get(1)
    }

    /// The text of a field; empty if it is not there.
    pub fn text_of(&self, name: &str) -> String {
        self.field(name).map(Self::text).unwrap_or_default()
    }

    /// The items of a field; none if it is not there.
    pub fn items_of(&self, name: &str) -> &[Self] {
        self.field(name).map_or(&[], Self::items)
    }

    /// Sorts runs of `width` items in the innermost lists, or the outer list if it holds only lists.
    pub fn sorted(self, width: usize) -> Self {
        let Self::List(kind, items) = self else { return self };
        let lists = items.iter().filter(|item| matches!(item, Self::List(..))).count();
        if lists > 0 && (lists < items.len() || lists == 1) {
            return Self::List(kind, items.into_iter().map(|item| item.sorted(width)).collect());
        }
        let mut runs: Vec<_> = items.chunks(if lists > 0 { 1 } else { width }).collect();
        runs.sort();
        Self::List(kind, runs.concat())
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mark =
            |kind: &u8| if b"$*".contains(kind) { String::new() } else { char::from(*kind).into() };
        match self {
            Self::Line(line) => f.write_str(&String::from_utf8_lossy(line)),
            Self::Bytes(kind, bytes) => write!(f, "{}{}", mark(kind), quote(bytes)),
            Self::List(kind, items) => {
                write!(
                    f,
                    "{}[{}]",
                    mark(kind),
                    items.iter().map(Self::to_string).collect::<Vec<_>>().join(" ")
                )
            }
        }
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq<&str> for Reply {
    fn eq(&self, other: &&str) -> bool {
        let shown = self.to_string();
        shown == *other
    }
}
