//! CLIENT KILL.

use super::list::Class;
use crate::client::{Client, ClientId, Role};
use crate::command_spec::{Args, CommandError};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::dispatch::call::Call;
use crate::text::number;

#[derive(Default)]
struct Filter<'a> {
    number: Option<u64>,
    class: Option<Class>,
    address: Option<&'a [u8]>,
    local_address: Option<&'a [u8]>,
    user: Option<&'a [u8]>,
    min_age: i64,
    spared: Option<ClientId>,
}

impl<'a> Filter<'a> {
    fn parse(call: &Call<'_>, mut args: Args<'a>) -> Result<Self, CommandError> {
        let mut filter = Self { spared: Some(call.id), ..Self::default() };
        while let Some(option) = args.keyword() {
            match &*option {
                b"ID" => {
                    let error = CommandError::Plain("client-id should be greater than 0");
                    filter.number = Some(args.at_least(1, error)? as u64);
                }
                b"TYPE" => filter.class = Some(Class::named(args.bytes()?)?),
                b"ADDR" => filter.address = Some(args.bytes()?),
                b"LADDR" => filter.local_address = Some(args.bytes()?),
                b"USER" => match args.bytes()? {
                    name if call.engine.acl.directory.user(name).is_some() => {
                        filter.user = Some(name)
                    }
                    name => return Err(CommandError::quoting("No such user '", name, "'")),
                },
                b"MAXAGE" => match number::parse_int(args.bytes()?) {
                    Some(seconds @ 1..) => filter.min_age = seconds,
                    Some(_) => return Err(CommandError::Plain("maxage should be greater than 0")),
                    None => {
                        return Err(CommandError::Plain(
                            "maxage is not an integer or out of range",
                        ));
                    }
                },
                b"SKIPME" if args.accept("YES") => filter.spared = Some(call.id),
                b"SKIPME" if args.accept("NO") => filter.spared = None,
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(filter)
    }

    fn matches(&self, engine: &Engine, id: ClientId, client: &Client) -> bool {
        let (address, local) = client.profile.endpoints.names();
        self.spared != Some(id)
            && self.number.is_none_or(|number| number == client.profile.number)
            && self.class.is_none_or(|class| class == Class::of(client))
            && self.address.is_none_or(|wanted| wanted == address.as_bytes())
            && self.local_address.is_none_or(|wanted| wanted == local.as_bytes())
            && self.user.is_none_or(|user| Some(user) == engine.acl.directory.user_of(id))
            && (engine.core.now() - client.profile.created).max(0) / 1000 >= self.min_age
    }
}

pub fn kill(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let is_old_form = args.len() == 1;
    let filter = if is_old_form {
        Filter { address: args.peek(), ..Filter::default() }
    } else {
        Filter::parse(call, args)?
    };
    let victims =
        call.engine.core.select_clients(|id, client| filter.matches(call.engine, id, client));
    for &id in &victims {
        call.engine.core.kill(id);
        // The other server's timers start from the moment at which it loses the link.
        if call.engine.core.clients[id].role != Role::Normal {
            call.reactor.cut(id);
        }
    }
    if !is_old_form {
        call.out().count(victims.len());
        return Ok(Flow::Done);
    }
    if victims.is_empty() { Err(CommandError::Plain("No such client")) } else { call.ok() }
}
