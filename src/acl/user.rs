//! One user: how it logs in, and the selectors of which any one may allow a command.

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::{Catalog, Denial, RuleError, Selector};
use crate::command_spec::{Access, CommandId, Flags, Spec};
use crate::resp::Words;

#[derive(Clone, Debug)]
pub struct User {
    is_enabled: bool,
    needs_no_password: bool,
    /// Kept only to be shown again: every payload is checked in depth.
    skips_sanitizing: bool,
    /// SHA-256 digests, in hexadecimal.
    pub passwords: Vec<String>,
    pub root: Selector,
    pub selectors: Vec<Selector>,
}

pub(super) fn digest(password: &[u8]) -> String {
    hex::encode(Sha256::digest(password))
}

fn given_digest(text: &[u8]) -> Result<String, RuleError> {
    let is_valid =
        text.len() == 64 && text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    is_valid.then(|| String::from_utf8_lossy(text).into()).ok_or(RuleError::BadHash)
}

impl User {
    /// A user that is switched off and may do nothing.
    pub fn new(catalog: &Catalog) -> Self {
        let root = Selector::new(catalog);
        Self {
            is_enabled: false,
            needs_no_password: false,
            skips_sanitizing: false,
            passwords: Vec::new(),
            root,
            selectors: Vec::new(),
        }
    }

    pub fn superuser(catalog: &Catalog) -> Self {
        let rules = ["on", "nopass", "~*", "&*", "+@all"].map(str::as_bytes);
        Self::new(catalog).with_rules(&rules, catalog).expect("these rules are valid")
    }

    /// A selector may be spread over several words, from its `(` to its `)`.
    pub fn with_rules(
        self,
        rules: &[&[u8]],
        catalog: &Catalog,
    ) -> Result<Self, (Vec<u8>, RuleError)> {
        self.with_words(rules, catalog, |_| true)
    }

    /// Rebuilds a user from the words that [`Self::describe`] wrote. In those, a pattern that ends
    /// in `)` does not close its selector, since command rules always follow it.
    pub fn from_description(words: &[&[u8]], catalog: &Catalog) -> Option<Self> {
        let is_pattern =
            |word: &[u8]| matches!(word, [b'~' | b'%' | b'&', ..] | [b'(', b'~' | b'%' | b'&', ..]);
        let user = Self::new(catalog).with_words(words, catalog, |word| !is_pattern(word)).ok()?;
        (user.describe() == words.join(&b' ')).then_some(user)
    }

    fn with_words(
        mut self,
        rules: &[&[u8]],
        catalog: &Catalog,
        may_close: impl Fn(&[u8]) -> bool,
    ) -> Result<Self, (Vec<u8>, RuleError)> {
        let mut words = rules.iter();
        while let Some(&first) = words.next() {
            let mut rule = first.to_vec();
            let mut last = first;
            while first.starts_with(b"(") && !(last.ends_with(b")") && may_close(last)) {
                last = words
                    .next()
                    .ok_or_else(|| (first.to_vec(), RuleError::UnmatchedParenthesis))?;
                rule.push(b' ');
                rule.extend(last);
            }
            self.apply(&rule, catalog).map_err(|error| (rule, error))?;
        }
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], catalog: &Catalog) -> Result<(), RuleError> {
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"", _) => {}
            (b"on", _) => self.is_enabled = true,
            (b"off", _) => self.is_enabled = false,
            (b"sanitize-payload", _) => self.skips_sanitizing = false,
            (b"skip-sanitize-payload", _) => self.skips_sanitizing = true,
            (b"nopass", _) => {
                self.needs_no_password = true;
                self.passwords = Vec::new();
            }
            (b"resetpass", _) => {
                self.needs_no_password = false;
                self.passwords = Vec::new();
            }
            (b"clearselectors", _) => self.selectors.clear(),
            (b"reset", _) => *self = Self::new(catalog),
            (_, [b'>', password @ ..]) => self.add_password(digest(password)),
            (_, [b'#', text @ ..]) => self.add_password(given_digest(text)?),
            (_, [b'<', password @ ..]) => self.remove_password(&digest(password))?,
            (_, [b'!', text @ ..]) => self.remove_password(&given_digest(text)?)?,
            (_, [b'(', rules @ .., b')']) => {
                let mut selector = Selector::new(catalog);
                let mut rules =
                    rules.split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty());
                rules.try_for_each(|rule| selector.apply(rule, catalog))?;
                self.selectors.push(selector);
            }
            _ => self.root.apply(rule, catalog)?,
        }
        Ok(())
    }

    fn add_password(&mut self, digest: String) {
        self.needs_no_password = false;
        if !self.passwords.contains(&digest) {
            self.passwords.push(digest);
        }
    }

    fn remove_password(&mut self, digest: &str) -> Result<(), RuleError> {
        let position = self
            .passwords
            .iter()
            .position(|known| known == digest)
            .ok_or(RuleError::NoSuchPassword)?;
        self.passwords.remove(position);
        Ok(())
    }

    pub fn needs_no_password(&self) -> bool {
        self.needs_no_password
    }

    /// Whether anybody can log in as this user.
    pub fn is_open(&self) -> bool {
        self.is_enabled && self.needs_no_password
    }

    /// Takes the same time however much of the password's [`digest`] is right.
    pub(super) fn accepts(&self, given: &str) -> bool {
        let matches = self
            .passwords
            .iter()
            .fold(Choice::from(0), |any, known| any | known.as_bytes().ct_eq(given.as_bytes()));
        self.is_enabled && (self.needs_no_password || matches.into())
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.selectors)
    }

    pub fn is_unrestricted(&self) -> bool {
        self.all_selectors().any(Selector::is_unrestricted)
    }

    pub fn may_follow(&self, channel: &[u8], is_pattern: bool) -> bool {
        self.all_selectors().any(|selector| selector.allows_channel(channel, is_pattern))
    }

    pub fn may_read_key(&self, key: &[u8]) -> bool {
        self.all_selectors().any(|selector| selector.allows_key(key, Access::ACCESS))
    }

    /// Whether the command is allowed by a selector that may also read every key.
    pub fn may_read_any_key_with(&self, command: CommandId, spec: &Spec, words: Words<'_>) -> bool {
        self.all_selectors().any(|selector| {
            selector.reads_all_keys() && selector.check(command, spec, words).is_ok()
        })
    }

    /// Checks that a selector allows the command. If none does, the error is the denial of the
    /// selector that got furthest.
    pub fn check(&self, command: CommandId, spec: &Spec, words: Words<'_>) -> Result<(), Denial> {
        if spec.is(Flags::NO_AUTH) {
            return Ok(());
        }
        let mut furthest = Denial::Command;
        for selector in self.all_selectors() {
            let Err(denial) = selector.check(command, spec, words) else { return Ok(()) };
            furthest = furthest.max(denial);
        }
        Err(furthest)
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let switch = if self.is_enabled { "on" } else { "off" };
        let sanitizing =
            if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" };
        [Some(switch), self.needs_no_password.then_some("nopass"), Some(sanitizing)]
            .into_iter()
            .flatten()
            .collect()
    }

    /// The ACL rules that turn a new user into this one.
    pub fn describe(&self) -> Vec<u8> {
        let mut rules: Vec<Vec<u8>> = self.flags().into_iter().map(Vec::from).collect();
        rules.extend(self.passwords.iter().map(|digest| format!("#{digest}").into()));
        rules.push(self.root.describe());
        rules.extend(
            self.selectors.iter().map(|selector| [b"(", &selector.describe()[..], b")"].concat()),
        );
        rules.join(&b' ')
    }
}
