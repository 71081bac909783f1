//! Describing connections: CLIENT LIST and INFO.

use crate::client::{Client, ClientId, Role, State};
use crate::command_spec::{Args, CommandError, Keyword};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::text::number;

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

fn reply_with(call: &mut Call<'_>, ids: &[ClientId]) -> Outcome {
    let limit = call.engine.core.reply_limit(call.id);
    let mut text = String::new();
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
        (None, _) => call.engine.core.select_clients(|_, _| true),
        (Some(b"TYPE"), 1) => {
            let class = Class::named(args.bytes()?)?;
            call.engine.core.select_clients(|_, client| Class::of(client) == class)
        }
        (Some(b"ID"), 1..) => {
            let numbers: Option<Vec<_>> = args.rest().iter().map(number::parse_int).collect();
            let numbers = numbers.ok_or(CommandError::Plain("Invalid client ID"))?;
            numbers
                .into_iter()
                .filter_map(|number| call.engine.core.clients.by_number(number as u64))
                .collect()
        }
        _ => return Err(CommandError::Syntax),
    };
    reply_with(call, &ids)
}
