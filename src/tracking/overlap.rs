//! A client's prefixes must not overlap, or it would hear of a key twice.

/// A new prefix and another one, where one of the two starts with the other.
#[derive(Debug, PartialEq, Eq)]
pub struct Overlap<'a> {
    pub prefix: &'a [u8],
    pub other: &'a [u8],
    /// The client had `other` already.
    pub is_held: bool,
}

impl<'a> Overlap<'a> {
    /// The first of `new` that overlaps with one of `held` or with a later one. It sorts, because
    /// one request can bring too many to compare each pair.
    pub fn find(new: &[&'a [u8]], held: &[&'a [u8]]) -> Option<Self> {
        let mut sorted: Vec<_> = new.iter().chain(held).zip(0..).collect();
        sorted.sort_unstable();
        // In this order, a prefix is followed by all those that start with it.
        let mut first = usize::MAX;
        let mut rest = &sorted[..];
        while let [(shortest, _), ..] = rest {
            let len = rest.iter().take_while(|(other, _)| other.starts_with(shortest)).count();
            let (family, others) = rest.split_at(len);
            if len > 1 {
                first = family.iter().map(|&(_, index)| index).fold(first, usize::min);
            }
            rest = others;
        }
        Self::of(new.get(first)?, &new[first + 1..], held)
    }

    fn of(prefix: &'a [u8], later: &[&'a [u8]], held: &[&'a [u8]]) -> Option<Self> {
        let overlaps = |other: &&[u8]| other.starts_with(prefix) || prefix.starts_with(other);
        let (index, other) =
            held.iter().chain(later).copied().enumerate().find(|(_, other)| overlaps(other))?;
        Some(Self { prefix, other, is_held: index < held.len() })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn slices(words: &[String]) -> Vec<&[u8]> {
        words.iter().map(String::as_bytes).collect()
    }

    proptest! {
        #[test]
        fn finds_what_comparing_each_pair_finds(new in vec("[a-d]{1,3}", 0..7), held in vec("[a-d]{0,3}", 0..3)) {
            let new = slices(&new);
            let held = slices(&held);
            let expected = (0..new.len()).find_map(|index| Overlap::of(new[index], &new[index + 1..], &held));
            prop_assert_eq!(Overlap::find(&new, &held), expected);
        }
    }
}
