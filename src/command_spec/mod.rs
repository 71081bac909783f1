//! What is known about a command before it runs, how it reads its arguments, and how it fails.

mod args;
mod error;
mod flags;
mod keys;

pub use args::{Args, Keyword, double, int};
pub use error::CommandError;
pub use flags::{Categories, CommandGroup, Flags};
pub use keys::{Access, KeySpec, Range, Start};

use crate::resp::Words;

/// The release of Redis whose commands are served.
pub const REDIS_VERSION: &str = "7.4.0";

/// A command's place in the engine's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CommandId(pub u16);

/// The one row that feeds arity checks, ACL, cluster routing, prefetching and `COMMAND`.
#[derive(Clone, Copy, Debug)]
pub struct Spec {
    /// In lower case; a subcommand is `container|name`.
    pub name: &'static str,
    /// The number of words, with the name; negative means at least so many.
    pub arity: i32,
    pub group: CommandGroup,
    pub flags: Flags,
    extra_categories: Categories,
    has_group_category: bool,
    key_specs: [KeySpec; 3],
    key_spec_count: usize,
    /// Finds the keys of a command whose key specs cannot say it all.
    key_finder: Option<KeyFinder>,
    secret_finder: Option<SecretFinder>,
    /// The word that names a member or field of the first key; negative counts from the end.
    element: i8,
    /// Hints for cluster clients, separated by spaces, such as `request_policy:all_shards`.
    pub tips: &'static str,
    pub since: &'static str,
    /// The arguments after the name. Upper case is a token and lower case a value; `[a]` is
    /// optional, `a|b` a choice, `<a b>` a group, and `...` repeats what it follows. A value is a
    /// string unless it ends in `:int`, `:double`, `:key`, `:pattern` or `:time`, or is `key`.
    pub syntax: &'static str,
    pub summary: &'static str,
}

/// Reports the index and access of each key among a command's words.
pub type KeyFinder = fn(Words<'_>, &mut dyn FnMut(usize, Access));

/// Tells whether the word at an index is a password or a user's name.
pub type SecretFinder = fn(Words<'_>, usize) -> bool;

/// Whether the argument `keyword` stands `distance` words before the word at `index`.
pub fn precedes(words: Words<'_>, index: usize, distance: usize, keyword: &str) -> bool {
    index > distance && words[index - distance].eq_ignore_ascii_case(keyword.as_bytes())
}

impl Spec {
    pub const fn new(group: CommandGroup, name: &'static str, arity: i32) -> Self {
        Self {
            name,
            arity,
            group,
            flags: Flags::empty(),
            extra_categories: Categories::empty(),
            has_group_category: true,
            key_specs: [KeySpec::UNUSED; 3],
            key_spec_count: 0,
            key_finder: None,
            secret_finder: None,
            element: 0,
            tips: "",
            since: "",
            syntax: "",
            summary: "",
        }
    }

    pub const fn flags(mut self, flags: &[Flags]) -> Self {
        let mut index = 0;
        while index < flags.len() {
            self.flags = self.flags.union(flags[index]);
            index += 1;
        }
        self
    }

    pub const fn read(self) -> Self {
        self.flags(&[Flags::READONLY])
    }

    pub const fn write(self) -> Self {
        self.flags(&[Flags::WRITE])
    }

    pub const fn deny_oom(self) -> Self {
        self.flags(&[Flags::DENYOOM])
    }

    pub const fn fast(self) -> Self {
        self.flags(&[Flags::FAST])
    }

    pub const fn blocking(self) -> Self {
        self.flags(&[Flags::BLOCKING])
    }

    pub const fn admin(self) -> Self {
        self.flags(&[Flags::ADMIN])
    }

    pub const fn no_script(self) -> Self {
        self.flags(&[Flags::NOSCRIPT])
    }

    /// Runs even while data is loading or a replica is cut off from its master.
    pub const fn anytime(self) -> Self {
        self.flags(&[Flags::LOADING, Flags::STALE])
    }

    /// Adds an ACL category to those that follow from the group and the flags.
    pub const fn category(self, category: Categories) -> Self {
        Self { extra_categories: self.extra_categories.union(category), ..self }
    }

    /// Leaves out the ACL category that follows from the group.
    pub const fn apart_from_group(self) -> Self {
        Self { has_group_category: false, ..self }
    }

    /// One key, at word `index`.
    pub const fn key(self, index: usize, access: Access) -> Self {
        self.key_spec(Start::Index(index), Range::Until { last: 0, step: 1, share: 0 }, access)
    }

    /// Every `step`th word from `first` to `last`, which counts from the end if negative and from
    /// `first` otherwise.
    pub const fn keys(self, first: usize, last: i32, step: usize, access: Access) -> Self {
        self.key_spec(Start::Index(first), Range::Until { last, step, share: 0 }, access)
    }

    /// As many keys as word `index` says, right after it.
    pub const fn counted_keys(self, index: usize, access: Access) -> Self {
        self.key_spec(Start::Index(index), Range::Counted { step: 1 }, access)
    }

    pub const fn key_spec(mut self, start: Start, range: Range, access: Access) -> Self {
        self.key_specs[self.key_spec_count] = KeySpec { start, range, access };
        self.key_spec_count += 1;
        self
    }

    pub const fn find_keys_with(self, finder: KeyFinder) -> Self {
        Self { key_finder: Some(finder), ..self }
    }

    /// Names the words that MONITOR and the slow log must not show.
    pub const fn secrets(self, finder: SecretFinder) -> Self {
        Self { secret_finder: Some(finder), ..self }
    }

    /// Names the word that is looked up inside the first key's value, so it can be prefetched.
    pub const fn element(self, element: i8) -> Self {
        Self { element, ..self }
    }

    pub const fn tips(self, tips: &'static str) -> Self {
        Self { tips, ..self }
    }

    /// The Redis version that introduced it, its arguments, and what it does.
    pub const fn doc(
        self,
        since: &'static str,
        syntax: &'static str,
        summary: &'static str,
    ) -> Self {
        Self { since, syntax, summary, ..self }
    }

    #[inline]
    pub fn is(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        words == arity || (self.arity < 0 && words > arity)
    }

    /// Whether running it from an AOF or a master has an effect on the data, or on later commands.
    #[inline]
    pub fn changes_data(&self) -> bool {
        self.is(Flags::WRITE | Flags::MAY_REPLICATE | Flags::REPLAYED)
            && !self.is(Flags::MOVES_KEYS)
    }

    /// The words, with every secret replaced.
    pub fn redacted<'a>(&self, words: Words<'a>) -> impl ExactSizeIterator<Item = &'a [u8]> {
        words.iter().enumerate().map(move |(index, word)| match self.secret_finder {
            Some(is_secret) if is_secret(words, index) => b"(redacted)",
            _ => word,
        })
    }

    /// The syntax without the types of its values, for people.
    pub fn usage(&self) -> String {
        [":int", ":double", ":key", ":pattern", ":time"]
            .iter()
            .fold(self.syntax.into(), |text, kind| text.replace(kind, ""))
    }

    pub fn categories(&self) -> Categories {
        // A container has no meaning of its own, so its group says nothing about it.
        let of_group = if self.is(Flags::CONTAINER) || !self.has_group_category {
            Categories::empty()
        } else {
            self.group.category()
        };
        self.extra_categories | of_group | self.flags.categories()
    }

    /// Whether it reads keys that it does not name, like SCAN. Those that it finds expired may be in
    /// any slot, so their deletions must not be propagated as one transaction.
    pub fn walks_keys(&self) -> bool {
        self.is(Flags::READONLY) && self.key_spec_count == 0
    }

    #[inline]
    pub fn key_specs(&self) -> &[KeySpec] {
        &self.key_specs[..self.key_spec_count]
    }

    /// Reports the index and access of each key, and of each shard channel, marked `NOT_KEY`.
    /// Tells whether the words were well-formed enough to find them all.
    #[inline]
    pub fn find_keys(&self, words: Words<'_>, mut found: impl FnMut(usize, Access)) -> bool {
        if let Some(finder) = self.key_finder {
            finder(words, &mut found);
            return true;
        }
        for spec in self.key_specs() {
            let Some(indexes) = spec.indexes(words) else { return false };
            indexes.for_each(|index| found(index, spec.access));
        }
        true
    }

    /// The index of the key of a command that always has exactly one, there.
    #[inline]
    pub fn sole_key(&self) -> Option<usize> {
        match self.key_specs() {
            [KeySpec { start: Start::Index(index), range: Range::Until { last: 0, .. }, .. }] => {
                Some(*index)
            }
            _ => None,
        }
    }

    /// The index of the word that [`Self::element`] names.
    #[inline]
    pub fn element_index(&self, words: usize) -> Option<usize> {
        match self.element {
            0 => None,
            1.. => Some(self.element as usize),
            _ => words.checked_add_signed(self.element.into()),
        }
    }
}
