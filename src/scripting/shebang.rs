//! The first line of a script or a library, and the flags that it can declare.

use super::native::until_nul;
use crate::command_spec::{self, CommandError};
use crate::text::words;

pub const INVALID_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) \
    and must be at least one character long";

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const NAMES: [(&str, Flags); 5] = [
    ("no-writes", Flags::NO_WRITES),
    ("allow-oom", Flags::ALLOW_OOM),
    ("allow-stale", Flags::ALLOW_STALE),
    ("no-cluster", Flags::NO_CLUSTER),
    ("allow-cross-slot-keys", Flags::ALLOW_CROSS_SLOT_KEYS),
];

impl Flags {
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        NAMES.iter().find(|(known, _)| known.as_bytes() == name).map(|(_, flag)| *flag)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().filter(move |(_, flag)| self.contains(*flag)).map(|(name, _)| name)
    }

    /// The flags of the command that runs a script with these, given those of its row.
    pub fn applied_to(self, row: command_spec::Flags) -> command_spec::Flags {
        let mut flags = row - command_spec::Flags::MAY_REPLICATE;
        flags.set(command_spec::Flags::WRITE, !self.contains(Self::NO_WRITES));
        flags
            .set(command_spec::Flags::DENYOOM, !self.intersects(Self::NO_WRITES | Self::ALLOW_OOM));
        flags.set(command_spec::Flags::STALE, self.contains(Self::ALLOW_STALE));
        flags
    }
}

/// The first line, and the rest from its line break on, so that line numbers stay true.
fn first_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    let end =
        memchr::memchr(b'\n', source).filter(|&end| until_nul(&source[..end]).len() == end)?;
    Some(source.split_at(end))
}

/// The flags of a script, if it has a shebang, and its code.
pub fn of_script(source: &[u8]) -> Result<(Option<Flags>, &[u8]), CommandError> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (line, code) = first_line(source).ok_or(CommandError::Plain("Invalid script shebang"))?;
    let words = words::split(line).unwrap_or_default();
    let (engine, options) =
        words.split_first().ok_or(CommandError::Plain("Invalid engine in script shebang"))?;
    if engine != b"#!lua" {
        return Err(CommandError::quoting("Unexpected engine in script shebang: ", engine, ""));
    }
    let mut flags = Flags::empty();
    for option in options {
        let names = option
            .strip_prefix(b"flags=")
            .ok_or_else(|| CommandError::quoting("Unknown lua shebang option: ", option, ""))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            flags |= Flags::named(name).ok_or_else(|| {
                CommandError::quoting("Unexpected flag in script shebang: ", name, "")
            })?;
        }
    }
    Ok((Some(flags), code))
}

/// The name of a library, and its code.
pub fn of_library(source: &[u8]) -> Result<(String, &[u8]), CommandError> {
    const INVALID: CommandError = CommandError::Plain("Invalid library metadata");
    if !source.starts_with(b"#!") {
        return Err(CommandError::Plain("Missing library metadata"));
    }
    let (line, code) = first_line(source).ok_or(INVALID)?;
    let words = words::split(line).unwrap_or_default();
    let (engine, options) = words.split_first().ok_or(INVALID)?;
    let mut name = None;
    for option in options {
        let (_, value) = option
            .split_at_checked("name=".len())
            .filter(|(key, _)| key.eq_ignore_ascii_case(b"name="))
            .ok_or_else(|| CommandError::quoting("Invalid metadata value given: ", option, ""))?;
        if name.replace(value).is_some() {
            return Err(CommandError::Plain(
                "Invalid metadata value, name argument was given multiple times",
            ));
        }
    }
    let name = name.ok_or(CommandError::Plain("Library name was not given"))?;
    let name = valid_name(name).ok_or(CommandError::Plain(INVALID_NAME))?;
    if !engine.eq_ignore_ascii_case(b"#!lua") {
        return Err(CommandError::quoting("Engine '", &engine[2..], "' not found"));
    }
    Ok((name, code))
}

/// A name that a library or a function may have.
pub fn valid_name(name: &[u8]) -> Option<String> {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    (!name.is_empty() && name.iter().all(is_allowed)).then(|| String::from_utf8_lossy(name).into())
}
