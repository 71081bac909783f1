//! The patterns of BY and GET, which turn an element into the name of a key or of a hash field.

use memchr::memmem;

use crate::keyspace::{Keys, hash_slot};
use crate::text::number::Text;
use crate::value::{Hash, View};

#[derive(Clone, Copy)]
pub enum Pattern<'a> {
    /// `#`: the element itself.
    Element,
    /// Without a `*`, it names nothing.
    Constant,
    /// `prefix*suffix`, or `prefix*suffix->field`.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    pub fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" { Self::Element } else { Self::Constant };
        };
        let prefix = &text[..star];
        let rest = &text[star + 1..];
        match memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => {
                Self::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) }
            }
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    /// The value that the pattern names for `element`. `name` is a scratch buffer for the key's
    /// name.
    pub fn look_up<'k>(
        self,
        element: &'k [u8],
        keys: &'k mut Keys<'_>,
        name: &mut Vec<u8>,
    ) -> Option<Text<'k>> {
        let (prefix, suffix, field) = match self {
            Self::Element => return Some(Text::Borrowed(element)),
            Self::Constant => return None,
            Self::Key { prefix, suffix, field } => (prefix, suffix, field),
        };
        name.clear();
        for part in [prefix, element, suffix] {
            name.extend_from_slice(part);
        }
        let horizon = keys.horizon();
        // A replica or the AOF would still see an expired field unless its removal is propagated
        // first.
        if let Some(field) = field
            && let Ok(Some(hash)) = keys.peek::<Hash>(name)
            && hash.may_have_due(horizon)
        {
            keys.reclaim_fields(name, [field]);
        }
        match (keys.entry(name)?.view(), field) {
            (View::String(string), None) => Some(Text::Borrowed(string)),
            (View::Hash(hash), Some(field)) => {
                hash.get_live(field, horizon).map(|field| field.value.text())
            }
            _ => None,
        }
    }
}

/// Whether every key that `pattern` can name is in the hash slot of `key`.
pub fn stays_beside(pattern: &[u8], key: &[u8]) -> bool {
    let literal =
        pattern.iter().position(|byte| b"*?[\\".contains(byte)).map(|end| &pattern[..end]);
    // What precedes a wildcard fixes the slot only if it holds a whole hash tag.
    let has_tag = |text: &[u8]| {
        memchr::memchr(b'{', text)
            .and_then(|open| memchr::memchr(b'}', &text[open..]))
            .is_some_and(|close| close > 1)
    };
    pattern == b"#"
        || (literal.is_none_or(has_tag) && hash_slot(literal.unwrap_or(pattern)) == hash_slot(key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_literal_hash_tag_keeps_a_pattern_in_a_slot() {
        for pattern in ["#", "{a}*", "weight:{a}:*->field", "a"] {
            assert!(stays_beside(pattern.as_bytes(), b"{a}list"), "{pattern}");
        }
        for pattern in ["*", "a*", "{b}*", "*{a}", "{a*}", "{}{a}*"] {
            assert!(!stays_beside(pattern.as_bytes(), b"{a}list"), "{pattern}");
        }
    }
}
