//! MIGRATE: keys move to another server.

use std::time::Duration;

use tracing::debug;

use crate::command_spec::{
    self, Access, Args, Categories, CommandError, CommandGroup, Flags, Range, Spec, Start, precedes,
};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};
use crate::engine::{Migration, MigrationFailure};
use crate::keyspace::Freeing;
use crate::persistence::rdb::payload;
use crate::resp::{Protocol, Reply, Words};
use crate::text::number::Text;

const KEY: usize = 3;
const FIRST_OPTION: usize = 6;

/// Stands in for a timeout that is not positive.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(Spec::new(CommandGroup::Generic, "migrate", -6).write().category(Categories::DANGEROUS).tips("nondeterministic_output")
        .flags(&[Flags::MOVES_KEYS]).secrets(is_credential).key(KEY, Access::POP).find_keys_with(find_keys)
        .key_spec(Start::Keyword { keyword: "KEYS", from: -2 }, Range::Until { last: -1, step: 1, share: 0 }, Access::POP.union(Access::INCOMPLETE))
        .doc("2.6.0", "host port:int key destination-db:int timeout:int [COPY] [REPLACE] [AUTH password|AUTH2 username password] [KEYS key ...]",
            "Moves or copies keys to another server, and waits until it has them."), migrate),
];

fn is_credential(words: Words<'_>, index: usize) -> bool {
    index > FIRST_OPTION
        && (precedes(words, index, 1, "AUTH")
            || precedes(words, index, 1, "AUTH2")
            || precedes(words, index, 2, "AUTH2"))
}

#[derive(Default)]
struct Options<'a> {
    copies: bool,
    replaces: bool,
    credentials: Vec<&'a [u8]>,
    /// The index of the first key, if they are listed behind KEYS.
    listed_from: Option<usize>,
}

impl<'a> Options<'a> {
    fn parse(words: Words<'a>) -> Result<Self, CommandError> {
        let mut options = Self::default();
        let mut args = Args::new(words, FIRST_OPTION);
        while options.listed_from.is_none()
            && let Some(word) = args.keyword()
        {
            match &*word {
                b"COPY" => options.copies = true,
                b"REPLACE" => options.replaces = true,
                b"AUTH" => options.credentials = vec![args.bytes()?],
                b"AUTH2" => options.credentials = vec![args.bytes()?, args.bytes()?],
                b"KEYS" if words[KEY].is_empty() => {
                    options.listed_from = Some(words.len() - args.len())
                }
                b"KEYS" => {
                    return Err(CommandError::Plain(
                        "When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(options)
    }

    fn key_indexes(&self, words: Words<'_>) -> std::ops::Range<usize> {
        self.listed_from.map_or(KEY..KEY + 1, |first| first..words.len())
    }
}

/// A password may spell KEYS, so only parsing can tell the keys. What does not parse touches none.
fn find_keys(words: Words<'_>, found: &mut dyn FnMut(usize, Access)) {
    if words.len() >= FIRST_OPTION
        && let Ok(options) = Options::parse(words)
    {
        for index in options.key_indexes(words) {
            found(index, Access::POP);
        }
    }
}

fn migrate(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let words = args.command();
    let options = Options::parse(words)?;
    let timeout = match command_spec::int(&words[5])? {
        ..=0 => DEFAULT_TIMEOUT,
        millis => Duration::from_millis(millis as u64),
    };
    let db = command_spec::int(&words[4])?;
    let mut keys: Vec<_> =
        options.key_indexes(words).filter_map(|index| words.get(index)).collect();
    keys.retain(|key| call.keys().entry(key).is_some());
    if keys.is_empty() {
        call.out().status("NOKEY");
        return Ok(Flow::Done);
    }
    let migration = Migration {
        host: &words[1],
        port: &words[2],
        db,
        credentials: options.credentials,
        timeout,
        uses_tls: call.engine.core.config.tls.cluster,
        commands: &restore_commands(call, &keys, options.replaces)?,
        count: keys.len(),
    };
    let mut accepted = Vec::new();
    let outcome = call.reactor.migrate(&migration, &mut accepted);
    call.engine.persistence.migration_sockets = call.reactor.prune_migration_sockets();
    if !options.copies {
        delete(
            call,
            keys.into_iter().zip(accepted).filter_map(|(key, is_there)| is_there.then_some(key)),
        );
    }
    outcome.map_err(refusal)?;
    call.ok()
}

/// A RESTORE for each of `keys`, which are alive.
fn restore_commands(
    call: &mut Call<'_>,
    keys: &[&[u8]],
    replaces: bool,
) -> Result<Vec<u8>, CommandError> {
    let config = &call.engine.core.config;
    let keyspace = &call.engine.core.keyspace;
    let db = &keyspace.databases()[call.engine.core.clients[call.id].db];
    let name: &[u8] = if config.cluster.enabled { b"RESTORE-ASKING" } else { b"RESTORE" };
    let mut commands = Vec::new();
    for entry in keys.iter().filter_map(|key| db.get(key)) {
        let ttl =
            Text::int(entry.deadline().map_or(0, |at| at.saturating_sub(keyspace.now).max(1)));
        let payload =
            payload::dump(entry, config).map_err(|error| CommandError::other(error.to_string()))?;
        let words = [name, entry.key(), &ttl, &payload, b"REPLACE"];
        Reply::new(&mut commands, Protocol::Resp2).bulks(&words[..4 + usize::from(replaces)]);
    }
    Ok(commands)
}

fn delete<'a>(call: &mut Call<'_>, moved: impl Iterator<Item = &'a [u8]>) {
    let freeing = Freeing::lazy_if(call.engine.core.config.memory.lazy_server_del);
    let deleted: Vec<_> = moved.filter(|key| call.keys().open(key).delete(freeing)).collect();
    if !deleted.is_empty() {
        call.keys().propagate([&b"DEL"[..]].into_iter().chain(deleted));
    }
}

/// The reply is Redis's, which gives no cause; the verbose log has it.
fn refusal(failure: MigrationFailure) -> CommandError {
    let (step, cause) = match failure {
        MigrationFailure::Refused(error) => {
            return CommandError::quoting("Target instance replied with error: ", &error, "");
        }
        MigrationFailure::Connecting(cause) => ("connecting to the client", cause),
        MigrationFailure::Writing(cause) => ("writing to target instance", cause),
        MigrationFailure::Reading(cause) => ("reading to target instance", cause),
    };
    debug!("MIGRATE failed {step}: {cause}");
    CommandError::coded("IOERR", format!("error or timeout {step}"))
}
