//! Keeps passwords out of what MONITOR and the slow log show.

use crate::command_spec::Spec;
use crate::config;
use crate::resp::Words;

/// The words, with every password and user name replaced.
pub fn redacted<'a>(spec: &Spec, words: Words<'a>) -> impl ExactSizeIterator<Item = &'a [u8]> {
    let follows = move |index: usize, distance: usize, keyword: &str| {
        index > distance && words[index - distance].eq_ignore_ascii_case(keyword.as_bytes())
    };
    let is_secret_of =
        |name: &[u8]| config::find(name).is_some_and(|directive| directive.traits.secret);
    let is_secret = move |index: usize| match spec.name {
        "auth" => index > 0,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => index > 1,
        "hello" => follows(index, 1, "AUTH") || follows(index, 2, "AUTH"),
        "migrate" => {
            index > 6
                && (follows(index, 1, "AUTH")
                    || follows(index, 1, "AUTH2")
                    || follows(index, 2, "AUTH2"))
        }
        "config|set" => index > 2 && index % 2 == 1 && is_secret_of(&words[index - 1]),
        "sentinel|set" | "sentinel|config" => {
            follows(index, 1, "auth-pass") || follows(index, 1, "sentinel-pass")
        }
        _ => false,
    };
    words
        .iter()
        .enumerate()
        .map(move |(index, word)| if is_secret(index) { b"(redacted)" } else { word })
}
