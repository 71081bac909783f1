//! The options by which CLIENT LIST and CLIENT KILL pick connections.

use std::collections::BTreeSet;
use std::{iter, mem};

use crate::client::{Client, ClientId, Endpoints, Role, State};
use crate::command_spec::{Args, CommandError, Keyword};
use crate::engine::Engine;
use crate::engine::dispatch::call::Call;
use crate::text::number;

/// The letters that a client's flags can have in Redis or Valkey.
const FLAG_LETTERS: &[u8] = b"OSMPxbtRBdcuAUreTIiENo";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Normal,
    Master,
    Replica,
    PubSub,
}

impl Class {
    fn of(client: &Client) -> Self {
        match client.role {
            Role::Master => Self::Master,
            Role::Replica => Self::Replica,
            _ if client.is(State::SUBSCRIBED) => Self::PubSub,
            _ => Self::Normal,
        }
    }

    fn named(name: &[u8]) -> Result<Self, CommandError> {
        match &*Keyword::new(name) {
            b"NORMAL" => Ok(Self::Normal),
            b"MASTER" | b"PRIMARY" => Ok(Self::Master),
            b"REPLICA" | b"SLAVE" => Ok(Self::Replica),
            b"PUBSUB" => Ok(Self::PubSub),
            _ => Err(CommandError::quoting("Unknown client type '", name, "'")),
        }
    }
}

enum Test<'a> {
    Number(BTreeSet<i64>),
    Class(Class),
    Address(&'a [u8]),
    LocalAddress(&'a [u8]),
    Ip(&'a [u8]),
    User(&'a [u8]),
    Name(&'a [u8]),
    LibraryName(&'a [u8]),
    LibraryVersion(&'a [u8]),
    Database(usize),
    /// It has all of these.
    Flags(&'a [u8]),
    TakesRedirects,
    /// At least so many seconds.
    Age(i64),
    Idle(i64),
    Caller(ClientId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    List,
    Kill,
}

impl<'a> Test<'a> {
    fn parse(
        option: &[u8],
        args: &mut Args<'a>,
        engine: &Engine,
        purpose: Purpose,
    ) -> Result<Self, CommandError> {
        let value = args.bytes()?;
        let refuse = |before, after| Err(CommandError::quoting(before, value, after));
        Ok(match option {
            b"ID" => Self::Number(numbers(value, args, purpose)?),
            b"TYPE" => Self::Class(Class::named(value)?),
            b"ADDR" => Self::Address(value),
            b"LADDR" => Self::LocalAddress(value),
            b"IP" => Self::Ip(value),
            b"USER" if engine.acl.directory.user(value).is_some() => Self::User(value),
            b"USER" => return refuse("No such user '", "'"),
            b"NAME" => Self::Name(value),
            b"LIB-NAME" => Self::LibraryName(value),
            b"LIB-VER" => Self::LibraryVersion(value),
            b"DB" => Self::Database(database(value, engine.core.keyspace.databases().len())?),
            b"FLAGS" if value.iter().all(|flag| FLAG_LETTERS.contains(flag)) => Self::Flags(value),
            b"FLAGS" => return refuse("Unknown flags found in the provided filter: ", ""),
            b"CAPA" if value == b"r" => Self::TakesRedirects,
            b"CAPA" => return refuse("Unknown capa found in the provided filter: ", ""),
            b"MAXAGE" => Self::Age(seconds("maxage", value)?),
            b"IDLE" => Self::Idle(seconds("idle", value)?),
            _ => return Err(CommandError::Syntax),
        })
    }

    fn holds(&self, engine: &Engine, id: ClientId, client: &Client) -> bool {
        let profile = &client.profile;
        let seconds_since = |time: i64| (engine.core.now() - time).max(0) / 1000;
        match *self {
            Self::Number(ref numbers) => numbers.contains(&(profile.number as i64)),
            Self::Class(class) => class == Class::of(client),
            Self::Address(address) => address == profile.endpoints.names().0.as_bytes(),
            Self::LocalAddress(address) => address == profile.endpoints.names().1.as_bytes(),
            Self::Ip(ip) => matches!(profile.endpoints, Endpoints::Tcp { peer, .. }
                if peer.ip().to_string().as_bytes() == ip),
            Self::User(user) => Some(user) == engine.acl.directory.user_of(id),
            Self::Name(name) => name == profile.name.as_bytes(),
            Self::LibraryName(name) => name == profile.library_name.as_bytes(),
            Self::LibraryVersion(version) => version == profile.library_version.as_bytes(),
            Self::Database(db) => db == client.db,
            Self::Flags(wanted) => {
                let letters = engine.flag_letters(id);
                wanted.iter().all(|letter| letters.as_bytes().contains(letter))
            }
            Self::TakesRedirects => client.is(State::TAKES_REDIRECTS),
            Self::Age(seconds) => seconds_since(profile.created) >= seconds,
            Self::Idle(seconds) => seconds_since(client.last_active) >= seconds,
            Self::Caller(caller) => caller == id,
        }
    }
}

/// Reads `first`, and as many numbers as follow it.
fn numbers(
    first: &[u8],
    args: &mut Args<'_>,
    purpose: Purpose,
) -> Result<BTreeSet<i64>, CommandError> {
    let more = iter::from_fn(|| args.accept_with(number::parse_int));
    let numbers =
        number::parse_int(first).map(|first| more.chain([first]).collect::<BTreeSet<_>>());
    match purpose {
        Purpose::List => numbers.ok_or(CommandError::Plain("Invalid client ID")),
        Purpose::Kill => numbers
            .filter(|numbers| numbers.first() > Some(&0))
            .ok_or(CommandError::Plain("client-id should be greater than 0")),
    }
}

fn seconds(name: &str, word: &[u8]) -> Result<i64, CommandError> {
    match number::parse_int(word) {
        Some(seconds @ 1..) => Ok(seconds),
        Some(_) => Err(CommandError::other(format!("{name} should be greater than 0"))),
        None => Err(CommandError::other(format!("{name} is not an integer or out of range"))),
    }
}

fn database(word: &[u8], count: usize) -> Result<usize, CommandError> {
    let db = number::parse_int(word);
    let db = db.ok_or(CommandError::Plain("DB is not an integer or out of range"))?;
    usize::try_from(db).ok().filter(|&db| db < count).ok_or_else(|| {
        CommandError::other(format!("DB number should be between 0 and {}", count - 1))
    })
}

/// Each test, and whether a connection must pass it or fail it.
#[derive(Default)]
pub struct Filter<'a>(Vec<(Test<'a>, bool)>);

impl<'a> Filter<'a> {
    pub fn for_address(address: &'a [u8]) -> Self {
        Self(vec![(Test::Address(address), true)])
    }

    pub fn parse(
        call: &Call<'_>,
        mut args: Args<'a>,
        purpose: Purpose,
    ) -> Result<Self, CommandError> {
        let mut filter = Self::default();
        let mut skips_caller = purpose == Purpose::Kill;
        while let Some(option) = args.keyword() {
            let negated = option.strip_prefix(b"NOT-");
            match &*option {
                b"SKIPME" if args.accept("YES") => skips_caller = true,
                b"SKIPME" if args.accept("NO") => skips_caller = false,
                option => {
                    let test =
                        Test::parse(negated.unwrap_or(option), &mut args, call.engine, purpose)?;
                    filter.add(test, negated.is_none());
                }
            }
        }
        if skips_caller {
            filter.add(Test::Caller(call.id), false);
        }
        Ok(filter)
    }

    /// An option replaces an earlier one of its name.
    fn add(&mut self, test: Test<'a>, must_pass: bool) {
        let name = (mem::discriminant(&test), must_pass);
        self.0.retain(|(test, must_pass)| (mem::discriminant(test), *must_pass) != name);
        self.0.push((test, must_pass));
    }

    pub fn select(&self, engine: &Engine) -> Vec<ClientId> {
        engine.core.select_clients(|id, client| {
            self.0.iter().all(|(test, must_pass)| test.holds(engine, id, client) == *must_pass)
        })
    }
}
