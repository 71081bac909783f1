//! Builds a configuration from files and lines, a later line overriding an earlier one.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::mistake::{self, WRONG_COUNT};
use super::{dialect, encoding, include};
use crate::config::{self, Config, Directive, Line, Place};
use crate::sys::service::describe;
use crate::text::words;

/// The most that is read in all. Each file counts as at least `FILE_COST`, which bounds how often
/// files can include each other.
const MAX_BYTES: usize = 64 << 20;
const FILE_COST: usize = 4 << 10;
const MAX_DEPTH: usize = 64;

/// Directives that Redis has dropped, and still skips.
const RETIRED: [&str; 3] =
    ["list-max-ziplist-entries", "list-max-ziplist-value", "lua-replicate-commands"];

pub struct Loader {
    pub config: Config,
    /// What to log once the log is open.
    pub notices: Vec<String>,
    /// The line that last set each directive.
    last_lines: Vec<(&'static str, Line)>,
    /// The files being read, outermost first.
    reading: Vec<PathBuf>,
    bytes_left: usize,
}

impl Loader {
    /// The environment variable that holds the lines for `set_defaults`.
    pub const DEFAULTS_VARIABLE: &str = "LARDER_DEFAULTS";

    /// Relative paths start at `directory` until a `dir` line moves them.
    pub fn new(directory: &Path) -> Self {
        let mut config = Config::default();
        config.general.dir = directory.to_string_lossy().into_owned();
        config.source.directory = directory.into();
        Self {
            config,
            notices: Vec::new(),
            last_lines: Vec::new(),
            reading: Vec::new(),
            bytes_left: MAX_BYTES,
        }
    }

    /// Applies lines that stand in for the built-in defaults. It must come before any other line.
    pub fn set_defaults(&mut self, text: &[u8]) -> Result<(), String> {
        self.parse(Self::DEFAULTS_VARIABLE, text)?;
        // Lines such as `user` accumulate, so no later line could override them as defaults.
        if let Some(line) = self.config.source.kept.first() {
            return Err(line.error("this cannot be a default; put it in the file or in a flag"));
        }
        // The next `save` line replaces these, as it would the built-in ones.
        self.last_lines.retain(|(name, _)| *name != "save");
        self.config.source.defaults = text.into();
        Ok(())
    }

    /// The message for a directive whose value turns out to be unusable.
    pub fn blame(&self, name: &str, cause: &str) -> String {
        let line = self.last_lines.iter().find(|(known, _)| *known == name);
        line.map_or_else(
            || format!("'{name}': {cause}"),
            |(_, line)| mistake::bad_value(line, cause),
        )
    }

    /// Reads the files that `pattern` names, for a line at `place`.
    pub fn include(&mut self, pattern: &Path, place: &Place) -> Result<(), String> {
        for path in include::expand(self.config.general.dir.as_ref(), pattern) {
            let name = path.display().to_string();
            let identity = path.canonicalize().unwrap_or_else(|_| path.clone());
            if self.reading.contains(&identity) {
                return Err(place.error(format_args!("'{name}' includes itself")));
            } else if self.reading.len() == MAX_DEPTH {
                return Err(place.error(format_args!("includes are more than {MAX_DEPTH} deep")));
            }
            let text = File::open(&path).and_then(|file| self.read(file)).map_err(|error| {
                place.error(format_args!("can't open config file '{name}': {}", describe(&error)))
            })?;
            self.reading.push(identity);
            self.parse(&name, &text)?;
            self.reading.pop();
        }
        Ok(())
    }

    /// All of `input`, decoded.
    pub fn read(&mut self, input: impl Read) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        input.take(self.bytes_left as u64 + 1).read_to_end(&mut bytes)?;
        let too_large =
            || io::Error::other(format!("the configuration exceeds {} MiB", MAX_BYTES >> 20));
        self.bytes_left =
            self.bytes_left.checked_sub(bytes.len().max(FILE_COST)).ok_or_else(too_large)?;
        encoding::decode(bytes).map_err(io::Error::other)
    }

    /// Applies the lines of the file called `name`.
    pub fn parse(&mut self, name: &str, text: &[u8]) -> Result<(), String> {
        let lines = encoding::lines(text).map(dialect::content).zip(1..);
        for (text, number) in lines.filter(|(text, _)| !text.is_empty()) {
            let place = Place::File(name.into(), number);
            let words = words::split(text).map_err(|_| place.error(mistake::unbalanced(text)))?;
            // Taken as they are, curly quotes would silently become part of a password or a path.
            let is_bare = !text.contains(&b'"') && !text.contains(&b'\'');
            if is_bare && words.iter().any(|word| mistake::opens_curly(word)) {
                return Err(place.error(mistake::CURLY_QUOTES));
            }
            if str::from_utf8(text).is_err() {
                self.note(format!(
                    "{name} has a value that is not UTF-8; its bytes are taken as they are"
                ));
            }
            self.apply(words, place)?;
        }
        Ok(())
    }

    /// Applies one line, given as its name and arguments.
    pub fn apply(&mut self, mut words: Vec<Vec<u8>>, place: Place) -> Result<(), String> {
        if words.is_empty() {
            return Ok(());
        }
        let name = String::from_utf8_lossy(&words.remove(0)).to_ascii_lowercase();
        let line = Line { name, args: words, place };
        if let Some(directive) = config::find(line.name.as_bytes()) {
            self.set(directive, &line.args).map_err(|cause| mistake::bad_value(&line, &cause))?;
            if let Some(notice) = directive.inert_notice() {
                self.note(notice);
            }
            self.last_lines.retain(|(name, _)| *name != directive.name);
            self.last_lines.push((directive.name, line));
            return Ok(());
        }
        match (line.name.as_str(), &line.args[..]) {
            ("include", [pattern]) => {
                self.include(OsStr::from_bytes(pattern).as_ref(), &line.place)?
            }
            ("user", [_, ..]) | ("rename-command", [_, _]) | ("sentinel", _) => {
                self.config.source.kept.push(line)
            }
            ("include" | "user" | "rename-command", _) => {
                return Err(mistake::bad_value(&line, WRONG_COUNT));
            }
            ("loadmodule", _) => {
                return Err(line.error("Larder cannot load Redis modules; remove this line"));
            }
            (name, [_]) if RETIRED.contains(&name) => {
                self.note(format!(
                    "The directive '{name}' has no effect: Redis has dropped it too"
                ));
            }
            _ => return Err(mistake::unknown(&line)),
        }
        Ok(())
    }

    fn set(&mut self, directive: &Directive, args: &[Vec<u8>]) -> Result<(), String> {
        let has_comment = args.iter().any(|word| word.starts_with(b"#"));
        let is_miscounted = if directive.traits.words { has_comment } else { args.len() != 1 };
        if is_miscounted {
            return Err(WRONG_COUNT.into());
        }
        let mut value = args.join(&b' ');
        if let Some(nearest) = dialect::nearest(directive, &value) {
            let [given, taken] = [&value, &nearest].map(|text| words::excerpt(text));
            let name = directive.name;
            self.note(format!("Larder has no '{name} {given}', and takes it as '{name} {taken}'"));
            value = nearest;
        }
        let is_repeated = self.last_lines.iter().any(|(name, _)| *name == directive.name);
        match directive.name {
            // The first line replaces the default, the next ones add to it, and "" starts over.
            "save" if is_repeated && args != [b""] => {
                value = [(directive.get)(&self.config), value].join(&b' ')
            }
            "dir" => {
                let path = Path::new(&self.config.general.dir).join(OsStr::from_bytes(&value));
                value = path.into_os_string().into_encoded_bytes();
            }
            _ => {}
        }
        (directive.set)(&mut self.config, &value)?;
        if args.is_empty() && directive.name != "save" { Err(WRONG_COUNT.into()) } else { Ok(()) }
    }

    fn note(&mut self, notice: String) {
        if !self.notices.contains(&notice) {
            self.notices.push(notice);
        }
    }
}
