//! Describing connections: CLIENT LIST and INFO.

use super::filter::{Filter, Purpose};
use crate::client::ClientId;
use crate::command_spec::Args;
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::text::number;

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

pub fn list(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let ids = match only_numbers(args) {
        Some(numbers) => {
            let clients = &call.engine.core.clients;
            numbers.into_iter().filter_map(|number| clients.by_number(number as u64)).collect()
        }
        None => Filter::parse(call, args, Purpose::List)?.select(call.engine),
    };
    reply_with(call, &ids)
}

/// With `ID` as the only option, the lines come in the order of its numbers.
fn only_numbers(mut args: Args<'_>) -> Option<Vec<i64>> {
    let is_by_number = args.accept("ID") && !args.is_empty();
    is_by_number.then(|| args.rest().iter().map(number::parse_int).collect()).flatten()
}
