//! Where a configuration came from, and the lines of it that subsystems read for themselves.

use std::fmt::{self, Display};
use std::path::PathBuf;

#[derive(Clone, Debug, Default)]
pub struct Source {
    /// The absolute path of the file named on the command line.
    pub file: Option<PathBuf>,
    /// It is read for a Sentinel, not for a server.
    pub is_sentinel: bool,
    /// The working directory at start-up, where relative paths begin.
    pub(super) directory: PathBuf,
    /// The lines that were read before the file, which `CONFIG REWRITE` expects at the next start.
    pub(super) defaults: Vec<u8>,
    /// The `user`, `rename-command` and `sentinel` lines, in order.
    pub(super) kept: Vec<Line>,
}

impl Source {
    /// The lines that start with `name`, in order.
    pub fn lines(&self, name: &str) -> impl Iterator<Item = &Line> {
        self.kept.iter().filter(move |line| line.name == name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    /// In lower case.
    pub name: String,
    pub args: Vec<Vec<u8>>,
    pub place: Place,
}

impl Line {
    /// The message for a mistake in this line. It leaves out the arguments, which may be secret.
    pub fn error(&self, cause: impl Display) -> String {
        self.place.error(format_args!("'{}': {cause}", self.name))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    /// A file's name, and a line of it, counted from 1.
    File(String, usize),
    CommandLine,
}

impl Place {
    pub fn error(&self, cause: impl Display) -> String {
        format!("*** FATAL CONFIG FILE ERROR *** {self}: {cause}")
    }
}

impl Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(name, line) => write!(out, "{name}, line {line}"),
            Self::CommandLine => out.write_str("command line"),
        }
    }
}
