//! The client's mistakes, worded as Redis words them.

use std::borrow::Cow;

/// Why a command was refused. It changed nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CommandError {
    WrongType,
    Syntax,
    NotInteger,
    NotFloat,
    /// A count that may be zero but not negative.
    NotPositive,
    Overflow,
    NotFinite,
    NoSuchKey,
    IndexOutOfRange,
    DatabaseOutOfRange,
    StringTooLong,
    /// A client with a limit on its output is closed instead of being told.
    ReplyTooLarge,
    /// The engine words these two, which name the command.
    Arity,
    InvalidExpireTime,
    /// An error that only one family has: the text after `ERR `.
    Plain(&'static str),
    /// A whole error line, starting with its code.
    Line(Box<[u8]>),
}

impl CommandError {
    /// An error line from its parts, which may quote the client's bytes.
    pub fn line(parts: &[&[u8]]) -> Self {
        Self::Line(parts.concat().into())
    }

    /// An error with a code other than `ERR`.
    pub fn coded(code: &str, text: impl AsRef<[u8]>) -> Self {
        Self::line(&[code.as_bytes(), b" ", text.as_ref()])
    }

    /// An `ERR` whose text is made at run time.
    pub fn other(text: impl AsRef<[u8]>) -> Self {
        Self::coded("ERR", text)
    }

    /// An `ERR` that quotes a word of the client's.
    pub fn quoting(before: &str, word: &[u8], after: &str) -> Self {
        Self::line(&[b"ERR ", before.as_bytes(), word, after.as_bytes()])
    }

    /// The error line for the command called `name`.
    pub fn text(&self, name: &str) -> Cow<'_, [u8]> {
        let text = match self {
            Self::Line(line) => return Cow::Borrowed(line),
            Self::WrongType => {
                return b"WRONGTYPE Operation against a key holding the wrong kind of value".into();
            }
            Self::Syntax => "syntax error",
            Self::NotInteger => "value is not an integer or out of range",
            Self::NotFloat => "value is not a valid float",
            Self::NotPositive => "value is out of range, must be positive",
            Self::Overflow => "increment or decrement would overflow",
            Self::NotFinite => "increment would produce NaN or Infinity",
            Self::NoSuchKey => "no such key",
            Self::IndexOutOfRange => "index out of range",
            Self::DatabaseOutOfRange => "DB index is out of range",
            Self::StringTooLong => "string exceeds maximum allowed size (proto-max-bulk-len)",
            Self::ReplyTooLarge => "count is too large: the reply would exceed proto-max-bulk-len",
            Self::Arity => &format!("wrong number of arguments for '{name}' command"),
            Self::InvalidExpireTime => &format!("invalid expire time in '{name}' command"),
            Self::Plain(text) => text,
        };
        [b"ERR ", text.as_bytes()].concat().into()
    }
}
