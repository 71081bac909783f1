//! The list of the files that make up the AOF, in Redis's format.
//!
//! Each line is pairs of words: `file NAME seq NUMBER type b|i|h`. Loading the base and then each
//! increment in order gives the data; history is what a rewrite has replaced.

use std::mem;

use crate::text::{number, words};

const MAX_LINE: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub history: Vec<Part>,
    pub increments: Vec<Part>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("Found an empty AOF manifest")]
    Empty,
    #[error("The AOF manifest file contains too long line")]
    LongLine,
    #[error("Invalid AOF manifest file format")]
    Format,
    #[error("File can't be a path, just a filename")]
    Path,
    #[error("Found duplicate base file information")]
    SecondBase,
    #[error("Found a non-monotonic sequence number")]
    OutOfOrder,
    #[error("Unknown AOF file type")]
    UnknownType,
    #[error("Found a file that is listed twice")]
    Repeated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{flaw}, at line {line}")]
pub struct Invalid {
    pub flaw: Flaw,
    pub line: usize,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Self, Invalid> {
        let mut manifest = Self::default();
        let mut names = std::collections::HashSet::new();
        for (text, line) in text.split_inclusive(|&byte| byte == b'\n').zip(1..) {
            if text.starts_with(b"#") {
                continue;
            }
            let added = parse_line(text).and_then(|(kind, part)| {
                let is_new = names.insert(part.name.clone());
                manifest.add(kind, part)?;
                // A file that is both live and history would be deleted with its data.
                if is_new { Ok(()) } else { Err(Flaw::Repeated) }
            });
            added.map_err(|flaw| Invalid { flaw, line })?;
        }
        if manifest.is_empty() {
            return Err(Invalid { flaw: Flaw::Empty, line: 1 });
        }
        Ok(manifest)
    }

    fn add(&mut self, kind: u8, part: Part) -> Result<(), Flaw> {
        match kind {
            b'b' if self.base.is_some() => return Err(Flaw::SecondBase),
            b'b' => self.base = Some(part),
            b'h' => self.history.push(part),
            b'i' if part.sequence <= self.last_increment() => return Err(Flaw::OutOfOrder),
            b'i' => self.increments.push(part),
            _ => return Err(Flaw::UnknownType),
        }
        Ok(())
    }

    pub fn render(&self) -> String {
        let line = |kind: char, Part { name, sequence }: &Part| {
            let is_plain =
                name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
            let name = if is_plain { name.clone() } else { words::quote(name.as_bytes()) };
            format!("file {name} seq {sequence} type {kind}\n")
        };
        let base = self.base.iter().map(|part| line('b', part));
        let history = self.history.iter().map(|part| line('h', part));
        base.chain(history).chain(self.increments.iter().map(|part| line('i', part))).collect()
    }

    /// The files that hold the data, in the order in which they load.
    pub fn live(&self) -> impl DoubleEndedIterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    pub fn is_empty(&self) -> bool {
        self.live().next().is_none()
    }

    pub fn lists(&self, name: &str) -> bool {
        self.live().chain(&self.history).any(|part| part.name == name)
    }

    pub fn last_base(&self) -> u64 {
        self.base.as_ref().map_or(0, |part| part.sequence)
    }

    pub fn last_increment(&self) -> u64 {
        self.increments.last().map_or(0, |part| part.sequence)
    }

    /// Makes `base` and `increment` the live files, and the others history, newest first.
    pub fn rebase(&mut self, base: Part, increment: Option<Part>) {
        let older = mem::replace(&mut self.increments, increment.into_iter().collect());
        let replaced = older.into_iter().rev().filter(|part| !self.increments.contains(part));
        self.history.splice(..0, replaced.chain(self.base.replace(base)));
    }
}

/// A line's type and file. Pairs that later releases may add are passed over.
fn parse_line(line: &[u8]) -> Result<(u8, Part), Flaw> {
    if line.len() > MAX_LINE {
        return Err(Flaw::LongLine);
    }
    let words = words::split(line).map_err(|_| Flaw::Format)?;
    let (pairs, unpaired) = words.as_chunks::<2>();
    if !unpaired.is_empty() || !line.ends_with(b"\n") {
        return Err(Flaw::Format);
    }
    let value = |key: &str| {
        let pair = pairs.iter().rfind(|[name, _]| name.eq_ignore_ascii_case(key.as_bytes()));
        pair.map(|[_, value]| value).filter(|value| !value.is_empty()).ok_or(Flaw::Format)
    };
    let name = String::from_utf8(value("file")?.clone()).map_err(|_| Flaw::Format)?;
    if name.contains(['/', '\\', '\0']) || name == "." || name == ".." {
        return Err(Flaw::Path);
    }
    let sequence = number::parse_int(value("seq")?).filter(|&sequence| sequence > 0);
    Ok((value("type")?[0], Part { name, sequence: sequence.ok_or(Flaw::Format)? as u64 }))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn part(name: &str, sequence: u64) -> Part {
        Part { name: name.into(), sequence }
    }

    #[test]
    fn passes_over_comments_and_unknown_pairs() {
        let manifest = Manifest::parse(b"# note\ntype i seq 7 startoffset 12 file a\r\n").unwrap();
        assert_eq!(manifest.increments, [part("a", 7)]);
    }

    #[test]
    fn names_each_flaw_and_its_line() {
        assert_eq!(Manifest::parse(b"").unwrap_err().flaw, Flaw::Empty);
        for (text, flaw) in [
            ("\n", Flaw::Format),
            ("file c seq 3 type i", Flaw::Format),
            ("file c seq 3 type i odd\n", Flaw::Format),
            ("file c seq -3 type i\n", Flaw::Format),
            ("file ../c seq 3 type h\n", Flaw::Path),
            ("file c seq 3 type b\n", Flaw::SecondBase),
            ("file c seq 2 type i\n", Flaw::OutOfOrder),
            ("file c seq 3 type z\n", Flaw::UnknownType),
            ("file a seq 3 type h\n", Flaw::Repeated),
            (&"x".repeat(MAX_LINE + 1), Flaw::LongLine),
        ] {
            let text = format!("file a seq 1 type b\nfile b seq 2 type i\n{text}");
            assert_eq!(Manifest::parse(text.as_bytes()), Err(Invalid { flaw, line: 3 }), "{text}");
        }
    }

    #[test]
    fn a_rewrite_turns_older_files_into_history() {
        let mut manifest =
            Manifest::parse(b"file a seq 1 type b\nfile b seq 1 type i\nfile c seq 2 type i\n")
                .unwrap();
        manifest.rebase(part("d", 2), Some(part("c", 2)));
        assert_eq!(
            manifest.render(),
            "file d seq 2 type b\nfile b seq 1 type h\nfile a seq 1 type h\nfile c seq 2 type i\n"
        );
    }

    proptest! {
        #[test]
        fn any_name_reads_back(name in r"[^/\\\x00]{1,30}x") {
            let manifest = Manifest { base: Some(part(&name, 1)), ..Manifest::default() };
            prop_assert_eq!(Manifest::parse(manifest.render().as_bytes()), Ok(manifest));
        }
    }
}
