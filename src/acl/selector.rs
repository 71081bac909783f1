//! A set of commands, with the keys and channels that they may be used on.

use super::{Catalog, RuleError, is_valid_name};
use crate::command_spec::{Access, Categories, CommandId, Flags, Spec};
use crate::resp::Words;
use crate::text::glob;

/// What a command lacks permission for, with the index of the word. A greater one
/// has passed more checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    Key(usize),
    Channel(usize),
}

#[derive(Clone, Debug)]
struct KeyPattern {
    pattern: Vec<u8>,
    reads: bool,
    writes: bool,
}

#[derive(Clone, Debug)]
pub struct Selector {
    /// By command id.
    allowed: Vec<bool>,
    /// Commands that are allowed only with this first argument.
    first_arguments: Vec<(usize, Vec<u8>)>,
    /// The command rules that still matter, from `+@all` or `-@all` on.
    rules: Vec<Vec<u8>>,
    /// `None` is all keys.
    keys: Option<Vec<KeyPattern>>,
    /// `None` is all channels.
    channels: Option<Vec<Vec<u8>>>,
}

pub fn category_named(name: &[u8]) -> Option<Categories> {
    Categories::from_name(&String::from_utf8_lossy(name).to_ascii_uppercase())
}

impl Selector {
    pub fn new(catalog: &Catalog) -> Self {
        Self {
            allowed: vec![false; catalog.commands.len()],
            first_arguments: Vec::new(),
            rules: vec!["-@all".into()],
            keys: Some(Vec::new()),
            channels: (!catalog.all_channels).then(Vec::new),
        }
    }

    pub fn apply(&mut self, rule: &[u8], catalog: &Catalog) -> Result<(), RuleError> {
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"allkeys" | b"~*", _) => self.keys = None,
            (b"resetkeys", _) => self.keys = Some(Vec::new()),
            (b"allchannels" | b"&*", _) => self.channels = None,
            (b"resetchannels", _) => self.channels = Some(Vec::new()),
            // Valkey's rule for what always holds here. Those that name databases are refused.
            (b"alldbs", _) => {}
            (b"allcommands" | b"+@all", _) => self.set_all(true),
            (b"nocommands" | b"-@all", _) => self.set_all(false),
            (_, [b'~' | b'%', ..]) => self.add_key_pattern(rule)?,
            (_, [b'&', pattern @ ..]) => {
                let channels = self.channels.as_mut().ok_or(RuleError::AfterAllChannels)?;
                if !is_valid_name(pattern) {
                    return Err(RuleError::Syntax);
                }
                if !channels.iter().any(|known| known == pattern) {
                    channels.push(pattern.into());
                }
            }
            ([sign @ (b'+' | b'-'), name @ ..], _) => self.set_commands(name, *sign, catalog)?,
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn set_all(&mut self, allowed: bool) {
        self.allowed.fill(allowed);
        self.first_arguments.clear();
        self.rules = vec![if allowed { "+@all" } else { "-@all" }.into()];
    }

    /// Reads a rule such as `~pattern` or `%R~pattern`.
    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let keys = self.keys.as_mut().ok_or(RuleError::AfterAllKeys)?;
        let mut parts = rule.splitn(2, |&byte| byte == b'~');
        let letters = match parts.next() {
            Some([b'%', letters @ ..]) => letters.to_ascii_uppercase(),
            _ => b"RW".to_vec(),
        };
        let pattern = parts.next().unwrap_or_default();
        if letters.is_empty()
            || !letters.iter().all(|letter| b"RW".contains(letter))
            || !is_valid_name(pattern)
        {
            return Err(RuleError::Syntax);
        }
        let reads = letters.contains(&b'R');
        let writes = letters.contains(&b'W');
        match keys.iter_mut().find(|known| known.pattern == pattern) {
            Some(known) => {
                known.reads |= reads;
                known.writes |= writes;
            }
            None => keys.push(KeyPattern { pattern: pattern.into(), reads, writes }),
        }
        Ok(())
    }

    /// `name` is a category, a command with all its subcommands, a subcommand, or a command with
    /// a first argument.
    fn set_commands(&mut self, name: &[u8], sign: u8, catalog: &Catalog) -> Result<(), RuleError> {
        let category = name
            .strip_prefix(b"@")
            .map(|name| category_named(name).ok_or(RuleError::UnknownName))
            .transpose()?;
        let is_covered = |spec: &Spec| {
            category.map_or_else(
                || covers(name, spec.name.as_bytes()),
                |category| spec.categories().contains(category),
            )
        };
        let covered: Vec<_> =
            (0..self.allowed.len()).filter(|&id| is_covered(catalog.commands[id])).collect();
        if covered.is_empty() && category.is_none() && !is_valkey_only(name) {
            self.first_arguments.push(first_argument(name, sign, catalog)?);
        }
        self.first_arguments.retain(|(id, _)| !covered.contains(id));
        covered.into_iter().for_each(|id| self.allowed[id] = sign == b'+');
        self.rules.retain(|earlier| !covers(name, &earlier[1..]));
        self.rules.push([&[sign], name].concat());
        Ok(())
    }

    pub fn is_unrestricted(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && !self.allowed.contains(&false)
    }

    pub fn reads_all_keys(&self) -> bool {
        self.keys
            .as_ref()
            .is_none_or(|keys| keys.iter().any(|key| key.reads && key.pattern == b"*"))
    }

    /// `words` need not suit the command's arity: a script may ask about any.
    pub fn check(&self, command: CommandId, spec: &Spec, words: Words<'_>) -> Result<(), Denial> {
        let id = usize::from(command.0);
        let is_first = |(of, argument): &(usize, Vec<u8>)| {
            *of == id && words.get(1).is_some_and(|word| word.eq_ignore_ascii_case(argument))
        };
        if !self.allowed[id] && !self.first_arguments.iter().any(is_first) {
            return Err(Denial::Command);
        }
        self.check_keys(spec, words)?;
        self.check_channels(spec, words)
    }

    fn check_keys(&self, spec: &Spec, words: Words<'_>) -> Result<(), Denial> {
        let mut denied = None;
        spec.find_keys(words, |index, access| {
            if denied.is_none()
                && !access.contains(Access::NOT_KEY)
                && words.get(index).is_some_and(|key| !self.allows_key(key, access))
            {
                denied = Some(Denial::Key(index));
            }
        });
        denied.map_or(Ok(()), Err)
    }

    fn check_channels(&self, spec: &Spec, words: Words<'_>) -> Result<(), Denial> {
        if !spec.is(Flags::PUBLISHES | Flags::JOINS_CHANNELS | Flags::JOINS_PATTERNS) {
            return Ok(());
        }
        let count = if spec.is(Flags::PUBLISHES) { 1 } else { words.len() };
        let is_pattern = spec.is(Flags::JOINS_PATTERNS);
        let mut channels = words.iter().enumerate().skip(1).take(count);
        let denied = channels.find(|(_, channel)| !self.allows_channel(channel, is_pattern));
        denied.map_or(Ok(()), |(index, _)| Err(Denial::Channel(index)))
    }

    pub fn allows_key(&self, key: &[u8], access: Access) -> bool {
        let reads = access.contains(Access::ACCESS);
        let writes = access.intersects(Access::INSERT | Access::UPDATE | Access::DELETE);
        let allows = |known: &KeyPattern| {
            (known.reads || !reads)
                && (known.writes || !writes)
                && glob::matches(&known.pattern, key)
        };
        self.keys.as_ref().is_none_or(|keys| keys.iter().any(allows))
    }

    /// A pattern is allowed only if it is one of ours, letter for letter.
    pub fn allows_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        let allows = |known: &Vec<u8>| {
            if is_pattern { known == channel } else { glob::matches(known, channel) }
        };
        self.channels.as_ref().is_none_or(|channels| channels.iter().any(allows))
    }

    pub fn command_rules(&self) -> Vec<u8> {
        self.rules.join(&b' ')
    }

    pub fn key_rules(&self) -> Vec<u8> {
        let rule = |key: &KeyPattern| {
            let access = match (key.reads, key.writes) {
                (true, true) => "~",
                (true, false) => "%R~",
                (false, _) => "%W~",
            };
            [access.as_bytes(), &key.pattern].concat()
        };
        self.keys
            .as_ref()
            .map_or("~*".into(), |keys| keys.iter().map(rule).collect::<Vec<_>>().join(&b' '))
    }

    pub fn channel_rules(&self) -> Vec<u8> {
        let rule = |channel: &Vec<u8>| [b"&", &channel[..]].concat();
        self.channels.as_ref().map_or("&*".into(), |channels| {
            channels.iter().map(rule).collect::<Vec<_>>().join(&b' ')
        })
    }

    pub fn describe(&self) -> Vec<u8> {
        let reset = if self.channels.is_some() { "resetchannels".into() } else { Vec::new() };
        let parts = [self.key_rules(), reset, self.channel_rules(), self.command_rules()];
        parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(&b' ')
    }
}

/// Whether only Valkey has this command. Its users' rules may name it, and are kept as they are.
fn is_valkey_only(name: &[u8]) -> bool {
    const NAMES: &str = "client|import-source clusterscan cluster|cancelslotmigrations \
        cluster|flushslot cluster|getslotmigrations cluster|migrateslots cluster|slot-stats \
        cluster|syncslots";
    NAMES.split(' ').any(|known| known.as_bytes() == name)
}

/// Whether `other` is `name`, or one of its subcommands.
fn covers(name: &[u8], other: &[u8]) -> bool {
    matches!(other.strip_prefix(name), Some([] | [b'|', ..]))
}

/// Reads a name such as `select|0`.
fn first_argument(name: &[u8], sign: u8, catalog: &Catalog) -> Result<(usize, Vec<u8>), RuleError> {
    let bar = name
        .iter()
        .rposition(|&byte| byte == b'|')
        .filter(|_| sign == b'+')
        .ok_or(RuleError::UnknownName)?;
    let command = &name[..bar];
    let argument = &name[bar + 1..];
    match catalog.commands.iter().position(|spec| spec.name.as_bytes() == command) {
        Some(_) if command.contains(&b'|') => Err(RuleError::NestedFirstArgument),
        Some(_) if argument.is_empty() || !is_valid_name(argument) => Err(RuleError::Syntax),
        Some(id) if !catalog.commands[id].is(Flags::CONTAINER) => Ok((id, argument.into())),
        _ => Err(RuleError::UnknownName),
    }
}
