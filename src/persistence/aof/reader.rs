//! Reads the commands of one file, a transaction at a time, and says what is wrong where it stops.
//!
//! Memory is bounded by the largest transaction that the file really holds: a length that is only
//! announced allocates nothing.

use std::fmt;
use std::io::{self, Read, Seek, SeekFrom};

use crate::resp::{Span, Words};
use crate::text::number;

const CHUNK: usize = 256 << 10;

/// The longest annotation, and the longest line that holds a length.
const MAX_ANNOTATION: usize = 4096;
const MAX_DIGITS: usize = 18;

/// How much of the end of a file is searched for whole commands, to tell damage from a cut.
const TAIL_WINDOW: u64 = 1 << 20;

/// Why the rest of a file cannot be read.
#[derive(Debug)]
pub enum Fault {
    /// The file ends inside a command or a transaction, as after a crash.
    Cut {
        in_transaction: bool,
    },
    /// It ends in zeros, as after a power cut.
    Zeros,
    /// The byte at `offset` is not what was `expected`.
    Damage {
        offset: u64,
        expected: &'static str,
    },
    Io(io::Error),
}

impl Fault {
    /// Whether only the end of the file is missing.
    pub fn is_torn_tail(&self) -> bool {
        matches!(self, Self::Cut { .. } | Self::Zeros)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cut { in_transaction: true } => {
                f.write_str("it ends inside a MULTI/EXEC transaction")
            }
            Self::Cut { in_transaction: false } => f.write_str("it ends inside a command"),
            Self::Zeros => f.write_str("its end is filled with zeros"),
            Self::Damage { offset, expected } => {
                write!(f, "expected {expected} at offset {offset}")
            }
            Self::Io(error) => error.fmt(f),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// What must take effect together: one command, the commands of a transaction, or an annotation.
pub struct Unit<'a> {
    /// Where it starts in the file.
    pub offset: u64,
    /// The Unix time that an annotation in it gives.
    pub timestamp: Option<i64>,
    pub bytes: &'a [u8],
    spans: &'a [Span],
    /// The number of words of each command.
    counts: &'a [usize],
}

impl<'a> Unit<'a> {
    /// Its commands, without MULTI and EXEC. None of them is empty.
    pub fn commands(&self) -> impl Iterator<Item = Words<'a>> + use<'a> {
        let bytes = self.bytes;
        let mut spans = self.spans;
        self.counts
            .iter()
            .filter_map(move |&count| Some(Words::new(bytes, spans.split_off(..count)?)))
    }
}

pub struct Reader<R> {
    source: R,
    /// The length of the file, and where the zeros at its end begin. No record ends in a zero.
    len: u64,
    end: u64,
    /// Where the next unit starts, in the file and in `buffer`.
    offset: u64,
    start: usize,
    buffer: Vec<u8>,
    parser: Parser,
}

impl<R: Read + Seek> Reader<R> {
    /// A reader of the commands from `offset` on.
    pub fn new(mut source: R, offset: u64) -> io::Result<Self> {
        let len = source.seek(SeekFrom::End(0))?.max(offset);
        let mut end = len;
        let mut buffer = Vec::new();
        while end > offset && buffer.is_empty() {
            let from = end.saturating_sub(CHUNK as u64).max(offset);
            buffer = read_range(&mut source, from, end)?;
            buffer.truncate(buffer.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
            end = from + buffer.len() as u64;
        }
        source.seek(SeekFrom::Start(offset))?;
        buffer.clear();
        Ok(Self { source, len, end, offset, start: 0, buffer, parser: Parser::default() })
    }

    /// The length that the file had when reading began. Nothing beyond it is read.
    pub fn file_len(&self) -> u64 {
        self.len
    }

    /// Everything before this is whole units.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next unit, or none at a clean end. After a fault there is nothing more to read.
    pub fn next(&mut self) -> Result<Option<Unit<'_>>, Fault> {
        let len = loop {
            let left = self.end - self.offset;
            let held = self.buffer.len() - self.start;
            let base = self.offset;
            match self.parser.unit(&self.buffer[self.start..]) {
                Ok(len) => break len,
                Err(Stop::Expected(at, expected)) => {
                    return Err(Fault::Damage { offset: base + at as u64, expected });
                }
                Err(Stop::Short { .. }) if left == 0 && self.end == self.len => return Ok(None),
                Err(Stop::Short { needed, word }) if needed as u64 > left => {
                    return Err(self.diagnose_end(word.map(|at| base + at as u64))?);
                }
                // Doubling keeps the repeated parsing of a long unit linear.
                Err(Stop::Short { needed, .. }) => self.fill(needed.max(2 * held).max(CHUNK))?,
            }
        };
        let Parser { spans, counts, timestamp, .. } = &self.parser;
        let bytes = &self.buffer[self.start..][..len];
        let unit = Unit { offset: self.offset, timestamp: *timestamp, bytes, spans, counts };
        self.start += len;
        self.offset += len as u64;
        Ok(Some(unit))
    }

    /// Reads until the buffer has `wanted` bytes of the next unit, or all that are left.
    fn fill(&mut self, wanted: usize) -> io::Result<()> {
        self.buffer.drain(..self.start);
        self.start = 0;
        let held = self.buffer.len();
        let wanted = (self.end - self.offset).min(wanted as u64) as usize;
        self.buffer.try_reserve_exact(wanted - held)?;
        self.buffer.resize(wanted, 0);
        self.source.read_exact(&mut self.buffer[held..])
    }

    /// Tells why a unit runs past the end of the file. A damaged length looks like a truncated
    /// file, and trimming it would drop every later command. So if the bytes from the incomplete
    /// `word` on end in a whole command, this reports damage.
    fn diagnose_end(&mut self, word: Option<u64>) -> io::Result<Fault> {
        if let Some(offset) = word {
            let from = self.end.saturating_sub(TAIL_WINDOW).max(offset);
            if ends_in_command(&read_range(&mut self.source, from, self.end)?) {
                return Ok(Fault::Damage {
                    offset,
                    expected: "a string that ends within the file",
                });
            }
        }
        Ok(if self.end < self.len {
            Fault::Zeros
        } else {
            Fault::Cut { in_transaction: self.parser.in_transaction }
        })
    }
}

fn read_range(source: &mut (impl Read + Seek), from: u64, to: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (to - from) as usize];
    source.seek(SeekFrom::Start(from))?;
    source.read_exact(&mut bytes)?;
    Ok(bytes)
}

fn ends_in_command(bytes: &[u8]) -> bool {
    let mut parser = Parser::default();
    while let Some(found) = memchr::memmem::find(&bytes[parser.at..], b"\r\n*") {
        parser.at += found + 2;
        parser.spans.clear();
        if parser.command(bytes).is_ok() && parser.at == bytes.len() {
            return true;
        }
        // Going on from where the attempt ended keeps the search linear.
        parser.at = parser.at.saturating_sub(if parser.spans.is_empty() { 0 } else { 2 });
    }
    false
}

enum Stop {
    /// The input must have `needed` bytes. If a `word` is what is incomplete, it starts there.
    Short {
        needed: usize,
        word: Option<usize>,
    },
    Expected(usize, &'static str),
}

#[derive(Default)]
struct Parser {
    at: usize,
    in_transaction: bool,
    timestamp: Option<i64>,
    spans: Vec<Span>,
    counts: Vec<usize>,
}

impl Parser {
    /// Parses the unit that `input` starts with, and tells its length.
    #[inline]
    fn unit(&mut self, input: &[u8]) -> Result<usize, Stop> {
        self.at = 0;
        self.in_transaction = false;
        self.timestamp = None;
        self.spans.clear();
        self.counts.clear();
        loop {
            if input.get(self.at) == Some(&b'#') {
                self.annotation(input)?;
            } else {
                self.member(input)?;
            }
            if !self.in_transaction {
                return Ok(self.at);
            }
        }
    }

    /// Parses a command. MULTI and EXEC open and close the unit, and any other command joins it.
    #[inline]
    fn member(&mut self, input: &[u8]) -> Result<(), Stop> {
        let start = self.at;
        let first = self.spans.len();
        self.command(input)?;
        let words = Words::new(input, &self.spans[first..]);
        let is = |name: &[u8]| words.len() == 1 && words[0].eq_ignore_ascii_case(name);
        match (is(b"multi"), is(b"exec"), self.in_transaction) {
            (false, false, _) => self.counts.push(words.len()),
            (true, _, true) => return Err(Stop::Expected(start, "EXEC before another MULTI")),
            (_, true, false) => return Err(Stop::Expected(start, "MULTI before EXEC")),
            (opens, ..) => {
                self.in_transaction = opens;
                self.spans.pop();
            }
        }
        Ok(())
    }

    #[inline]
    fn command(&mut self, input: &[u8]) -> Result<(), Stop> {
        let start = self.at;
        let count = self.length(input, b'*', "a command")?;
        if count == 0 {
            return Err(Stop::Expected(start, "a command with a name"));
        }
        for _ in 0..count {
            let len = self.length(input, b'$', "a string")?;
            let start = self.at;
            let end = self.at.saturating_add(len);
            match input.get(end..) {
                Some([b'\r', b'\n', ..]) => self.at = end + 2,
                Some([] | [b'\r']) | None => {
                    return Err(Stop::Short { needed: end.saturating_add(2), word: Some(start) });
                }
                Some(_) => return Err(Stop::Expected(end, "the end of a string")),
            }
            self.spans.push(Span { start, end });
        }
        Ok(())
    }

    /// The number on a line that starts with `mark`.
    #[inline]
    fn length(&mut self, input: &[u8], mark: u8, what: &'static str) -> Result<usize, Stop> {
        let short = Stop::Short { needed: input.len() + 1, word: None };
        let line = match &input[self.at..] {
            [] => return Err(short),
            [first, line @ ..] if *first == mark => line,
            _ => return Err(Stop::Expected(self.at, what)),
        };
        let digits = line.iter().take(MAX_DIGITS).take_while(|byte| byte.is_ascii_digit()).count();
        match line[digits..] {
            [] | [b'\r'] => Err(short),
            [b'\r', b'\n', ..] if digits > 0 => {
                self.at += digits + 3;
                let number =
                    line[..digits].iter().fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0'));
                Ok(usize::try_from(number).unwrap_or(usize::MAX))
            }
            _ => Err(Stop::Expected(self.at + 1, "a length")),
        }
    }

    #[cold]
    fn annotation(&mut self, input: &[u8]) -> Result<(), Stop> {
        let rest = &input[self.at..];
        match rest.iter().take(MAX_ANNOTATION).position(|&byte| byte == b'\n') {
            Some(len) => {
                let time = rest[..len].trim_ascii_end().strip_prefix(b"#TS:");
                self.timestamp = self.timestamp.max(time.and_then(number::parse_int));
                self.at += len + 1;
                Ok(())
            }
            None if rest.len() < MAX_ANNOTATION => {
                Err(Stop::Short { needed: input.len() + 1, word: None })
            }
            None => Err(Stop::Expected(self.at, "an annotation of one short line")),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use proptest::prelude::*;

    use super::*;
    use crate::resp::Argv;

    fn encode(commands: &[&str]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for command in commands {
            if command.starts_with('#') {
                bytes.extend(format!("{command}\r\n").bytes());
            } else {
                Argv::from_iter(command.split(' ')).words().encode(&mut bytes);
            }
        }
        bytes
    }

    /// The number of commands in each whole unit, where they end, and what follows them.
    fn read(bytes: &[u8]) -> (Vec<usize>, usize, Option<Fault>) {
        let mut reader = Reader::new(Cursor::new(bytes), 0).unwrap();
        let mut sizes = Vec::new();
        let fault = loop {
            match reader.next() {
                Ok(Some(unit)) => sizes.push(unit.commands().count()),
                end => break end.err(),
            }
        };
        (sizes, reader.offset() as usize, fault)
    }

    #[test]
    fn a_cut_anywhere_leaves_whole_units() {
        let units =
            [&["SET a 1"][..], &["#TS:5"], &["MULTI", "INCR a", "#TS:6", "DEL a *1 b", "exec"]];
        let bytes = encode(&units.concat());
        let ends = [0, 1, 2, 3].map(|count| encode(&units[..count].concat()).len());
        for (cut, zeros) in (0..=bytes.len()).flat_map(|cut| [(cut, 0), (cut, 700)]) {
            let (sizes, end, fault) = read(&[&bytes[..cut], &vec![0; zeros]].concat());
            let whole = ends.iter().rposition(|&end| end <= cut).unwrap();
            assert_eq!((&sizes[..], end), (&[1, 0, 2][..whole], ends[whole]));
            match fault {
                None => assert_eq!((cut, zeros), (end, 0)),
                Some(Fault::Zeros) => assert!(zeros > 0),
                Some(Fault::Cut { .. }) => assert!(zeros == 0 && cut > end),
                Some(fault) => panic!("cut at {cut}: {fault}"),
            }
        }
    }

    #[test]
    fn damage_before_the_end_is_no_torn_tail() {
        let good = encode(&["SET a 1"]);
        for (bad, at) in [
            (&b"\0\0\0\0"[..], 0),
            (b"*0\r\n", 0),
            (b"*-1\r\n", 1),
            (b"*2\r\n$1\r\na\r\n", 11),
            (b"*1\r\n$2\r\na\r\n", 10),
            (b"*1\r\n$900\r\na\r\n", 10),
            (b"*1\r\n$99999999999999999999\r\n", 5),
            (&encode(&["EXEC"]), 0),
            (&encode(&["MULTI", "MULTI"]), 15),
        ] {
            let (_, end, fault) = read(&[&good, bad, &good, &good].concat());
            assert_eq!(end, good.len());
            let Some(Fault::Damage { offset, .. }) = fault else {
                panic!("{}: {fault:?}", bad.escape_ascii())
            };
            assert_eq!(offset, (good.len() + at) as u64, "{}", bad.escape_ascii());
        }
    }

    #[test]
    fn a_file_that_grows_is_read_to_the_length_that_it_had() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let command = encode(&["SET a 1"]);
        std::fs::write(&file, &command).unwrap();
        let mut reader = Reader::new(file.reopen().unwrap(), 0).unwrap();
        std::fs::write(&file, command.repeat(2)).unwrap();
        while reader.next().unwrap().is_some() {}
        assert_eq!([reader.offset(), reader.file_len()], [command.len() as u64; 2]);
    }

    #[test]
    fn units_may_be_longer_than_the_buffer() {
        let long = format!("SET a {}", "v".repeat(3 * CHUNK));
        let commands = [&[&long, "MULTI"][..], &["INCR a"; 50_000], &["EXEC", "DEL a"]].concat();
        let (sizes, _, fault) = read(&encode(&commands));
        assert!(sizes == [1, 50_000, 1] && fault.is_none());
    }

    proptest! {
        #[test]
        fn what_precedes_a_fault_reads_cleanly(noise in r"([*$][0-3]{0,2}\r\n|exec\r\n|[a#\x00\r\n]){0,30}") {
            let (sizes, end, _) = read(noise.as_bytes());
            let (again, _, fault) = read(&noise.as_bytes()[..end]);
            prop_assert!(again == sizes && fault.is_none());
        }
    }
}
