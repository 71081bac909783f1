//! A cursor over a command's arguments. Running out of them is a syntax error, never a panic.

use std::ops::{Deref, RangeInclusive};

use super::CommandError;
use crate::resp::Words;
use crate::text::number;

#[inline]
pub fn int(word: &[u8]) -> Result<i64, CommandError> {
    number::parse_int(word).ok_or(CommandError::NotInteger)
}

#[inline]
pub fn double(word: &[u8]) -> Result<f64, CommandError> {
    number::parse_double(word).ok_or(CommandError::NotFloat)
}

#[derive(Clone, Copy, Debug)]
pub struct Args<'a> {
    command: Words<'a>,
    next: usize,
}

impl<'a> Args<'a> {
    /// The arguments of `command`, whose name takes the first `name_words`.
    #[inline]
    pub fn new(command: Words<'a>, name_words: usize) -> Self {
        Self { command, next: name_words }
    }

    /// Every word of the command, from its name on.
    #[inline]
    pub fn command(&self) -> Words<'a> {
        self.command
    }

    /// The arguments not yet read.
    #[inline]
    pub fn rest(&self) -> Words<'a> {
        self.command.skip(self.next)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.rest().len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.next >= self.command.len()
    }

    #[inline]
    pub fn peek(&self) -> Option<&'a [u8]> {
        self.command.get(self.next)
    }

    #[inline]
    pub fn optional(&mut self) -> Option<&'a [u8]> {
        let word = self.peek()?;
        self.next += 1;
        Some(word)
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], CommandError> {
        self.optional().ok_or(CommandError::Syntax)
    }

    /// The next `count` arguments.
    pub fn take(&mut self, count: usize) -> Result<Words<'a>, CommandError> {
        if count > self.len() {
            return Err(CommandError::Syntax);
        }
        let words = self.rest().take(count);
        self.next += count;
        Ok(words)
    }

    #[inline]
    pub fn int(&mut self) -> Result<i64, CommandError> {
        int(self.bytes()?)
    }

    /// An integer within `range`, with Redis's general error for one outside it.
    pub fn int_in(&mut self, range: RangeInclusive<i64>) -> Result<i64, CommandError> {
        let number = self.int()?;
        let min = range.start();
        let max = range.end();
        if !range.contains(&number) {
            let text = format!("value is out of range, value must between {min} and {max}");
            return Err(CommandError::other(text));
        }
        Ok(number)
    }

    /// An integer that fits `T`, with `outside` as the error for one that does not.
    pub fn int_as<T: TryFrom<i64>>(&mut self, outside: CommandError) -> Result<T, CommandError> {
        T::try_from(self.int()?).map_err(|_| outside)
    }

    /// An integer, of which a negative one counts as 0.
    pub fn count_or_zero(&mut self) -> Result<usize, CommandError> {
        Ok(self.int()?.try_into().unwrap_or(0))
    }

    /// An integer of at least `min`, with one `error` for anything else.
    pub fn at_least(&mut self, min: usize, error: CommandError) -> Result<usize, CommandError> {
        let number =
            number::parse_int(self.bytes()?).and_then(|number| usize::try_from(number).ok());
        number.filter(|&number| number >= min).ok_or(error)
    }

    #[inline]
    pub fn double(&mut self) -> Result<f64, CommandError> {
        double(self.bytes()?)
    }

    /// A double, with `error` for anything else.
    pub fn double_or(&mut self, error: CommandError) -> Result<f64, CommandError> {
        number::parse_double(self.bytes()?).ok_or(error)
    }

    /// The next argument in upper case, to `match` against options.
    #[inline]
    pub fn keyword(&mut self) -> Option<Keyword<'a>> {
        self.optional().map(Keyword::new)
    }

    /// Consumes the next argument if it is `keyword`, in any case.
    #[inline]
    pub fn accept(&mut self, keyword: &str) -> bool {
        let found = self.peek().is_some_and(|word| word.eq_ignore_ascii_case(keyword.as_bytes()));
        self.next += usize::from(found);
        found
    }

    /// Consumes the next argument if `parse` knows it, in upper case.
    pub fn accept_with<T>(&mut self, parse: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
        let found = parse(&Keyword::new(self.peek()?))?;
        self.next += 1;
        Some(found)
    }

    /// Redis's error for a subcommand whose arguments make no sense.
    pub fn subcommand_error(&self) -> CommandError {
        let [name, subcommand] = [0, 1].map(|index| self.command.get(index).unwrap_or_default());
        CommandError::line(&[
            b"ERR unknown subcommand or wrong number of arguments for '",
            &subcommand[..subcommand.len().min(128)],
            b"'. Try ",
            &name.to_ascii_uppercase(),
            b" HELP.",
        ])
    }

    /// Refuses arguments that are left over.
    #[inline]
    pub fn finish(&self) -> Result<(), CommandError> {
        if self.is_empty() { Ok(()) } else { Err(CommandError::Syntax) }
    }
}

const LONGEST_KEYWORD: usize = 40;

/// A word in upper case, without an allocation. One too long to be a keyword reads as empty.
pub struct Keyword<'a> {
    /// The word as the client wrote it.
    pub raw: &'a [u8],
    upper: [u8; LONGEST_KEYWORD],
}

impl<'a> Keyword<'a> {
    #[inline]
    pub fn new(raw: &'a [u8]) -> Self {
        let mut upper = [0; LONGEST_KEYWORD];
        upper.iter_mut().zip(raw).for_each(|(upper, byte)| *upper = byte.to_ascii_uppercase());
        Self { raw, upper }
    }
}

impl Deref for Keyword<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.upper.get(..self.raw.len()).unwrap_or_default()
    }
}
