//! Describing connections: CLIENT LIST and INFO.

use crate::client::{Client, ClientId, Endpoints, Role, State};
use crate::command_spec::{Args, CommandError, Keyword};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::call::Call;
use crate::pubsub::Topic;
use crate::text::number;
use crate::tracking::Mode;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Normal,
    Master,
    Replica,
    PubSub,
}

impl Class {
    pub fn of(client: &Client) -> Self {
        match client.role {
            Role::Master => Self::Master,
            Role::Replica => Self::Replica,
            _ if client.is(State::SUBSCRIBED) => Self::PubSub,
            _ => Self::Normal,
        }
    }

    pub fn named(name: &[u8]) -> Result<Self, CommandError> {
        match &*Keyword::new(name) {
            b"NORMAL" => Ok(Self::Normal),
            b"MASTER" => Ok(Self::Master),
            b"REPLICA" | b"SLAVE" => Ok(Self::Replica),
            b"PUBSUB" => Ok(Self::PubSub),
            _ => Err(CommandError::quoting("Unknown client type '", name, "'")),
        }
    }
}

impl Engine {
    /// A client's line in CLIENT LIST.
    pub(in crate::engine) fn describe(&self, id: ClientId) -> String {
        let (client, now) = (&self.clients[id], self.keyspace.now);
        let (profile, transaction) = (&client.profile, client.transaction.as_deref());
        let ((address, local), pending) = (profile.endpoints.names(), client.input.pending().len());
        let parsed = client.input.progress.parsed(client.input.pending());
        let behind = self.bytes_behind(id);
        let subscriptions = |topic| self.subscriptions(topic).count_of(id);
        let fields: [(&str, &dyn std::fmt::Display); _] = [
            ("id", &profile.number),
            ("addr", &address),
            ("laddr", &local),
            ("fd", &profile.descriptor),
            ("name", &profile.name),
            ("age", &((now - profile.created).max(0) / 1000)),
            ("idle", &((now - client.last_active).max(0) / 1000)),
            ("flags", &self.flag_letters(id)),
            ("db", &client.db),
            ("sub", &subscriptions(Topic::Channel)),
            ("psub", &subscriptions(Topic::Pattern)),
            ("ssub", &subscriptions(Topic::Shard)),
            ("multi", &transaction.map_or(-1, |transaction| transaction.queued.len() as i64)),
            ("watch", &self.watch_count(id)),
            ("qbuf", &(pending - parsed)),
            ("qbuf-free", &(client.input.capacity() - pending)),
            ("argv-mem", &parsed),
            ("multi-mem", &transaction.map_or(0, |transaction| transaction.footprint)),
            ("rbs", &client.output.tail_capacity()),
            ("rbp", &client.output.tail_len()),
            ("obl", &client.output.tail_len()),
            ("oll", &(client.output.slices().count() - 1)),
            ("omem", &client.output.len().max(behind)),
            ("tot-mem", &self.client_memory(id)),
            ("events", &if client.output.is_empty() { "r" } else { "rw" }),
            ("cmd", &client.last_command.map_or("NULL", |command| self.table[command].spec.name)),
            ("user", &String::from_utf8_lossy(self.user_name(id).unwrap_or(b"(superuser)"))),
            ("redir", &self.redirection(id)),
            ("resp", &(client.protocol as u8)),
            ("lib-name", &profile.library_name),
            ("lib-ver", &profile.library_version),
            ("tot-net-in", &client.traffic.bytes_in),
            ("tot-net-out", &client.output.sent),
            ("tot-cmds", &client.traffic.commands),
        ];
        fields.map(|(name, value)| format!("{name}={value}")).join(" ")
    }

    fn flag_letters(&self, id: ClientId) -> String {
        let (client, tracking) = (&self.clients[id], self.tracking_settings(id));
        let letters = [
            ('O', client.is(State::MONITOR)),
            ('S', Class::of(client) == Class::Replica),
            ('M', Class::of(client) == Class::Master),
            ('P', client.is(State::SUBSCRIBED)),
            ('x', client.transaction.is_some()),
            ('b', client.is(State::BLOCKED | State::HELD)),
            ('t', tracking.is_some()),
            ('R', tracking.is_some_and(|settings| settings.is_redirect_broken)),
            ('B', tracking.is_some_and(|settings| settings.mode == Mode::Broadcast)),
            ('d', client.is(State::WATCH_BROKEN)),
            ('c', client.is(State::CLOSE_AFTER_REPLY)),
            ('A', client.is(State::CLOSING)),
            ('U', matches!(client.profile.endpoints, Endpoints::Unix { .. })),
            ('r', client.is(State::READONLY)),
            ('e', client.is(State::NO_EVICT)),
            ('T', client.is(State::NO_TOUCH)),
        ];
        let letters: String =
            letters.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }
}

fn reply_with(call: &mut Call<'_>, ids: &[ClientId]) -> Outcome {
    let (limit, mut text) = (call.engine.reply_limit(call.id), String::new());
    for &id in ids {
        // A reply that reaches the limit is never sent.
        if limit > 0 && text.len() >= limit {
            break;
        }
        text += &call.engine.describe(id);
        text.push('\n');
    }
    call.out().verbatim(b"txt", text);
    Ok(Flow::Done)
}

pub fn info(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    reply_with(call, &[call.id])
}

pub fn list(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let ids = match (args.keyword().as_deref(), args.len()) {
        (None, _) => call.engine.select_clients(|_, _| true),
        (Some(b"TYPE"), 1) => {
            let class = Class::named(args.bytes()?)?;
            call.engine.select_clients(|_, client| Class::of(client) == class)
        }
        (Some(b"ID"), 1..) => {
            let numbers: Option<Vec<_>> = args.rest().iter().map(number::parse_int).collect();
            let numbers = numbers.ok_or(CommandError::Plain("Invalid client ID"))?;
            numbers
                .into_iter()
                .filter_map(|number| call.engine.clients.by_number(number as u64))
                .collect()
        }
        _ => return Err(CommandError::Syntax),
    };
    reply_with(call, &ids)
}
