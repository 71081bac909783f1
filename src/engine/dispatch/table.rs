//! Every command, found by name.

use std::ops::Index;

use super::call::Call;
use crate::command_spec::{Args, CommandError, CommandId, Flags, Spec};
use crate::commands::{self, DataHandler, Outcome};
use crate::config::Config;
use crate::engine;
use crate::resp::Words;

pub type ServerHandler = fn(&mut Call<'_>, Args<'_>) -> Outcome;

#[derive(Clone, Copy)]
pub enum Handler {
    Data(DataHandler),
    Server(ServerHandler),
}

/// A command that needs the engine. These are few and thin.
pub struct Command {
    spec: Spec,
    handler: ServerHandler,
}

impl Command {
    fn row(&'static self) -> (&'static Spec, Handler) {
        (&self.spec, Handler::Server(self.handler))
    }
}

pub const fn server(spec: Spec, handler: ServerHandler) -> Command {
    Command { spec, handler }
}

/// A command that is nothing but its subcommands. Its `HELP` is made from their rows.
pub const fn container(spec: Spec) -> Command {
    server(spec.flags(&[Flags::CONTAINER]), |_, _| Err(CommandError::Arity))
}

#[derive(Clone, Copy)]
pub struct Row {
    pub spec: &'static Spec,
    pub handler: Handler,
    /// The container of a subcommand.
    pub parent: Option<CommandId>,
    /// [`Spec::sole_key`], worked out once.
    pub sole_key: Option<u8>,
    /// A data command that the configuration cannot forbid. It changes nothing that the gates of a
    /// [`Clearance`](super::gates::Clearance) look at.
    pub is_plain: bool,
}

pub struct Table {
    rows: Vec<Row>,
    /// An open-addressed index of the rows, by container and name; mostly empty.
    index: Box<[Option<Named>; INDEX_SIZE]>,
}

struct Named {
    parent: Option<CommandId>,
    /// In lower case.
    name: Box<[u8]>,
    signature: u64,
    id: CommandId,
    /// The command has been renamed, and only a file or a master may still call it this.
    is_retired: bool,
}

impl Named {
    fn new(parent: Option<CommandId>, name: &[u8], id: CommandId) -> Self {
        let signature = signature(name);
        let name = name.to_ascii_lowercase().into();
        Self { parent, name, signature, id, is_retired: false }
    }
}

const INDEX_SIZE: usize = 2048;

/// Eight bytes of a name, in lower case. Among names of one length up to eight, it is unique.
#[inline(always)]
fn signature(name: &[u8]) -> u64 {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let half = |bytes: &[u8; 4]| u64::from(u32::from_le_bytes(*bytes));
    let bytes = match (name.first_chunk(), name.last_chunk(), name) {
        (Some(first), Some(last), _) => half(first) | half(last) << 32,
        (.., [first, .., last]) => half(&[*first, name[1], *last, 0]),
        _ => name.first().map_or(0, |&only| only.into()),
    };
    // In each ASCII byte, the first sum carries into the top bit from `A` on, the second past `Z`.
    let low = bytes & (ONES * 0x7F);
    let is_upper =
        (low + ONES * u64::from(0x80 - b'A')) & !(low + ONES * u64::from(0x7F - b'Z')) & !bytes;
    bytes | (is_upper & (ONES * 0x80)) >> 2
}

impl Table {
    pub fn new() -> Self {
        let data = commands::all().map(|command| (&command.spec, Handler::Data(command.handler)));
        Self::of(data.chain(engine::commands::all().map(Command::row)).collect())
    }

    pub fn for_sentinel() -> Self {
        let server = Self::new();
        let shared = server.rows.iter().filter(|row| {
            let top = row.parent.map_or(row.spec, |parent| server[parent].spec);
            top.is(Flags::SENTINEL) && !row.spec.is(Flags::NO_SENTINEL)
        });
        let own = engine::sentinel::COMMANDS.iter().map(Command::row);
        Self::of(shared.map(|row| (row.spec, row.handler)).chain(own).collect())
    }

    fn of(mut all: Vec<(&'static Spec, Handler)>) -> Self {
        // A container sorts before its subcommands.
        all.sort_by_key(|(spec, _)| spec.name);
        let mut table = Self { rows: Vec::new(), index: Box::new([const { None }; INDEX_SIZE]) };
        for (spec, handler) in all {
            table.add(spec, handler);
        }
        table
    }

    fn add(&mut self, spec: &'static Spec, handler: Handler) {
        let id = CommandId(self.rows.len() as u16);
        let (parent, name) = match spec.name.split_once('|') {
            Some((parent, name)) => {
                (Some(self.find(None, parent.as_bytes()).expect("a container")), name)
            }
            None => (None, spec.name),
        };
        let position = self.probe(parent, name.as_bytes());
        assert!(self.index[position].is_none(), "{} is declared twice", spec.name);
        self.index[position] = Some(Named::new(parent, name.as_bytes(), id));
        let sole_key = spec.sole_key().and_then(|index| index.try_into().ok());
        let is_plain = matches!(handler, Handler::Data(_)) && !spec.is(Flags::PROTECTED);
        self.rows.push(Row { spec, handler, parent, sole_key, is_plain });
    }

    /// Applies the `rename-command` lines.
    pub fn apply_renames(&mut self, config: &Config) -> Result<(), String> {
        for line in config.source.lines("rename-command") {
            let [old, new] = &line.args[..] else {
                return Err(line.error("wrong number of arguments"));
            };
            self.rename(old, new).map_err(|cause| line.error(cause))?;
        }
        Ok(())
    }

    /// Gives a command another name; an empty one takes it away from clients.
    fn rename(&mut self, old: &[u8], new: &[u8]) -> Result<(), &'static str> {
        let id = self.find(None, old).ok_or("No such command in rename-command")?;
        if self.find(None, new).is_some() {
            return Err("Target command name already exists");
        }
        if self.index.iter().flatten().count() > INDEX_SIZE / 2 {
            return Err("too many commands are renamed");
        }
        let position = self.probe(None, old);
        if let Some(named) = &mut self.index[position] {
            named.is_retired = true;
        }
        if !new.is_empty() {
            let position = self.probe(None, new);
            self.index[position] = Some(Named::new(None, new, id));
        }
        Ok(())
    }

    /// The position of a name in the index, or the vacant one where it would go.
    #[inline(always)]
    fn probe(&self, parent: Option<CommandId>, name: &[u8]) -> usize {
        let signature = signature(name);
        let seed = parent.map_or(0, |parent| u64::from(parent.0));
        let mut position =
            ((signature ^ seed).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as usize % INDEX_SIZE;
        while let Some(named) = &self.index[position] {
            if (named.signature, named.parent, named.name.len()) == (signature, parent, name.len())
                && (name.len() <= 8 || named.name.eq_ignore_ascii_case(name))
            {
                break;
            }
            position = (position + 1) % INDEX_SIZE;
        }
        position
    }

    #[inline(always)]
    pub fn find(&self, parent: Option<CommandId>, name: &[u8]) -> Option<CommandId> {
        self.index[self.probe(parent, name)]
            .as_ref()
            .filter(|named| !named.is_retired)
            .map(|named| named.id)
    }

    /// The command with a name such as `get` or `config|set`.
    pub fn find_full_name(&self, name: &[u8]) -> Option<CommandId> {
        name.split(|&byte| byte == b'|')
            .try_fold(None, |parent, part| self.find(parent, part).map(Some))?
    }

    /// The command or subcommand that `words` ask for.
    #[inline(always)]
    pub fn resolve(&self, words: Words<'_>) -> Option<CommandId> {
        self.descend(self.find(None, words.get(0)?)?, words)
    }

    /// Like [`Self::resolve`], for the AOF and a master, which may use the name that a renamed
    /// command had.
    #[inline]
    pub fn resolve_replayed(&self, words: Words<'_>) -> Option<CommandId> {
        self.descend(self.index[self.probe(None, words.get(0)?)].as_ref()?.id, words)
    }

    #[inline(always)]
    fn descend(&self, id: CommandId, words: Words<'_>) -> Option<CommandId> {
        if self[id].spec.is(Flags::CONTAINER) && words.len() > 1 {
            self.find(Some(id), &words[1])
        } else {
            Some(id)
        }
    }

    /// The error for `words` that [`Self::resolve`] does not know.
    pub fn unknown(&self, words: Words<'_>) -> CommandError {
        const SHOWN: usize = 128;
        fn shown(word: &[u8], room: usize) -> &[u8] {
            &word[..word.iter().take(room).take_while(|&&byte| byte != 0).count()]
        }
        let name = shown(&words[0], SHOWN);
        if self.find(None, &words[0]).is_some() {
            let subcommand = shown(&words[1], SHOWN);
            let name = name.to_ascii_uppercase();
            return CommandError::line(&[
                b"ERR unknown subcommand '",
                subcommand,
                b"'. Try ",
                &name,
                b" HELP.",
            ]);
        }
        let mut arguments = Vec::new();
        for word in words.skip(1).iter() {
            let Some(room @ 1..) = SHOWN.checked_sub(arguments.len()) else { break };
            arguments.extend([b"'", shown(word, room), b"' "].concat());
        }
        let lead = if arguments.is_empty() { "" } else { ", with args beginning with: " };
        CommandError::line(&[b"ERR unknown command '", name, b"'", lead.as_bytes(), &arguments])
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Every command and subcommand, by name.
    pub fn iter(&self) -> impl Iterator<Item = (CommandId, &Row)> {
        (0..).map(CommandId).zip(&self.rows)
    }

    /// The subcommands of `parent`; without one, the top-level commands.
    pub fn children(&self, parent: Option<CommandId>) -> impl Iterator<Item = (CommandId, &Row)> {
        self.iter().filter(move |(_, row)| row.parent == parent)
    }
}

impl Index<CommandId> for Table {
    type Output = Row;

    #[inline]
    fn index(&self, id: CommandId) -> &Row {
        &self.rows[usize::from(id.0)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_matches_in_any_case_and_with_no_other_byte() {
        let table = Table::new();
        for (id, row) in table.children(None) {
            let name = row.spec.name.as_bytes();
            assert_eq!(table.find(None, &name.to_ascii_uppercase()), Some(id));
            for (index, flip) in
                (0..name.len()).flat_map(|index| [0x01, 0x20, 0x80].map(|flip| (index, flip)))
            {
                let mut other = name.to_vec();
                other[index] ^= flip;
                assert_eq!(table.find(None, &other) == Some(id), other.eq_ignore_ascii_case(name));
            }
        }
    }
}
