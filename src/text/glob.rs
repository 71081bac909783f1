//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^abc]` and `\` to escape.
//!
//! A mismatch returns only to the latest `*`, so matching takes at most the product of the two
//! lengths, and no memory.

use memchr::memmem::Finder;

/// A pattern that is prepared for matching many texts.
pub struct Glob<'a> {
    /// The plain bytes that it starts with, and those that follow its last `*`.
    prefix: &'a [u8],
    suffix: &'a [u8],
    middle: Middle<'a>,
}

enum Middle<'a> {
    /// `*`.
    Anything,
    /// Plain bytes between two of those.
    Containing(Box<Finder<'a>>),
    /// Only the whole pattern can tell.
    Other(&'a [u8]),
}

impl<'a> Glob<'a> {
    pub fn new(pattern: &'a [u8]) -> Self {
        let is_special = |byte: &u8| b"*?[\\".contains(byte);
        let (prefix, rest) = pattern.split_at(pattern.iter().position(is_special).unwrap_or(0));
        let last = rest.iter().rposition(is_special).map_or(0, |at| at + 1);
        let (middle, suffix) = match rest.split_at(last) {
            ([b'*'], suffix) => (Middle::Anything, suffix),
            ([b'*', inner @ .., b'*'], suffix) if !inner.iter().any(is_special) => {
                (Middle::Containing(Finder::new(inner).into()), suffix)
            }
            _ => (Middle::Other(pattern), &[][..]),
        };
        Self { prefix, suffix, middle }
    }

    #[inline]
    pub fn matches(&self, text: &[u8]) -> bool {
        // Comparing the last bytes first rejects most texts without a call.
        if !self.suffix.is_empty() && text.last() != self.suffix.last() {
            return false;
        }
        let inner = text.strip_prefix(self.prefix).and_then(|rest| rest.strip_suffix(self.suffix));
        inner.is_some_and(|inner| match &self.middle {
            Middle::Anything => !text.is_empty(),
            Middle::Containing(finder) => !text.is_empty() && finder.find(inner).is_some(),
            Middle::Other(pattern) => matches(pattern, text),
        })
    }
}

pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_by(pattern, text, |byte| byte)
}

pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_by(pattern, text, |byte| byte.to_ascii_lowercase())
}

fn matches_by(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    // As in Redis, not even `*` matches the empty string.
    if text.is_empty() {
        return pattern.is_empty();
    }
    let mut retry = None;
    while let [byte, rest @ ..] = text {
        if let [b'*', after @ ..] = pattern {
            if after.is_empty() {
                return true;
            }
            pattern = after;
            retry = Some((after, text));
        } else if let Some(after) = match_one(pattern, fold(*byte), fold) {
            pattern = after;
            text = rest;
        } else if let Some((after_star, [_, shorter @ ..])) = retry {
            pattern = after_star;
            text = shorter;
            retry = Some((after_star, shorter));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of the pattern, if its first item accepts `byte`.
fn match_one(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    let (accepted, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = match_class(class, byte, fold);
            (!found, rest)
        }
        [b'[', class @ ..] => match_class(class, byte, fold),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal) == byte, rest),
    };
    accepted.then_some(rest)
}

fn match_class(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (found, class),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] => return (found, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (fold(*from.min(to))..=fold(*from.max(to))).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_rules_of_redis() {
        for (pattern, text, expected) in [
            ("h?llo", "hello", true),
            ("h*llo*", "hllo", true),
            ("*a*b", "xaybab", true),
            ("*a*b", "xayba", false),
            ("h[^e]llo", "hello", false),
            ("h[z-a]llo", "hello", true),
            ("a\\*", "ab", false),
            ("[\\]]", "]", true),
            ("[ab", "b", true),
            ("a\\", "a\\", true),
            ("A", "a", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} {text}");
        }
        assert!(matches_ignoring_case(b"[A-C]X*", b"bxy"));
    }

    #[test]
    fn many_stars_do_not_explode() {
        assert!(!matches(("a*".repeat(500) + "b").as_bytes(), &[b'a'; 5000]));
    }

    proptest::proptest! {
        #![proptest_config(proptest::test_runner::Config::with_cases(20_000))]

        #[test]
        fn preparing_a_pattern_changes_no_verdict(pattern in r"[ab*]{0,5}|[ab*?\[\]\\]{0,6}", text in "[ab*]{0,5}") {
            let expected = matches(pattern.as_bytes(), text.as_bytes());
            proptest::prop_assert_eq!(Glob::new(pattern.as_bytes()).matches(text.as_bytes()), expected);
        }
    }
}
