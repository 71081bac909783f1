//! Says what is wrong with a line, without showing a secret.

use crate::config::{self, Line};
use crate::text::words::quote;

pub const WRONG_COUNT: &str = "wrong number of arguments";
pub const CURLY_QUOTES: &str = "the line has curly quotes; use straight ones (\" or ')";

/// How many of a line's arguments a message shows, and how much of each.
const SHOWN_WORDS: usize = 8;
const SHOWN_BYTES: usize = 128;

/// The names that the loader knows besides those in the table.
const SPECIAL: [&str; 5] = ["include", "user", "rename-command", "sentinel", "loadmodule"];

/// Whether `text` starts with a curly quote, in UTF-8 or Windows-1252.
pub fn opens_curly(text: &[u8]) -> bool {
    matches!(text, [0xE2, 0x80, 0x98..=0x9F, ..] | [0x91..=0x94, ..])
}

pub fn unbalanced(text: &[u8]) -> String {
    let cause = "Unbalanced quotes in configuration line";
    let is_curly = text.windows(3).any(opens_curly);
    if is_curly { format!("{cause}: {CURLY_QUOTES}") } else { cause.into() }
}

/// Whether the words after this one may be secret.
fn precedes_secret(word: &[u8]) -> bool {
    let word = String::from_utf8_lossy(word).to_lowercase();
    let secrets = config::directives().filter(|directive| directive.traits.secret);
    let mut names = secrets.flat_map(config::Directive::names).chain(config::SECRET_LINES);
    names.any(|name| word.contains(name))
}

/// The message for a known directive with bad arguments.
pub fn bad_value(line: &Line, cause: &str) -> String {
    let mut shown = line.name.clone();
    // A missing value or line break makes the next directive's secret an argument of this one.
    let is_public = |word: &&Vec<u8>| !precedes_secret(word) && !word.starts_with(b"#");
    if !precedes_secret(line.name.as_bytes()) {
        for word in line.args.iter().take_while(is_public).take(SHOWN_WORDS) {
            shown += &format!(" {}", quote(&word[..word.len().min(SHOWN_BYTES)]));
        }
    }
    line.place.error(format_args!("'{shown}': {cause}{}", hint(line)))
}

/// The message for a name that is not known. Its arguments, or all of it, could be a password.
pub fn unknown(line: &Line) -> String {
    let is_plain =
        |character: &char| character.is_ascii_alphanumeric() || "-_.".contains(*character);
    let name: String = line.name.chars().take_while(is_plain).take(64).collect();
    let known = config::directives().flat_map(config::Directive::names).chain(SPECIAL);
    let nearest = known.map(|known| (strsim::damerau_levenshtein(&name, known), known)).min();
    let cause = "Bad directive or wrong number of arguments";
    let message = match nearest {
        Some((0, _)) => format!("'{name}': {cause}: only spaces may follow the name"),
        Some((distance, known)) if distance <= 2 => {
            format!("'{name}': {cause}; did you mean '{known}'?")
        }
        Some((_, known)) if !line.args.is_empty() && !name.is_empty() => {
            format!("'{name}': {cause}; the nearest known name is '{known}'")
        }
        _ => cause.into(),
    };
    line.place.error(message + hint(line))
}

fn hint(line: &Line) -> &'static str {
    let words = || line.args.iter().map(Vec::as_slice).chain([line.name.as_bytes()]);
    if words().any(|word| word.windows(2).any(|pair| pair == "\u{a0}".as_bytes())) {
        " (the line has a no-break space; use a plain one)"
    } else if line.name.contains(['\u{2010}', '\u{2011}', '\u{2013}', '\u{2014}']) {
        " (the name has a typographic dash; use a plain hyphen)"
    } else if words().any(|word| word.starts_with(b"#")) {
        " (a comment needs a line of its own)"
    } else if words().any(|word| word == b"=") {
        " (no '=' goes between a name and its value)"
    } else {
        ""
    }
}
