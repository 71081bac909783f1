//! HIMPORT: storing many hashes with the same fields, whose names a connection sends only once.

use std::collections::BTreeSet;
use std::mem;

use crate::client::{ClientId, Fieldsets};
use crate::command_spec::{Access, Args, Categories, CommandError, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::Core;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::keyspace::Event;
use crate::value::Hash;

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Hash, name, arity)
}

const EVERYWHERE: &str = "request_policy:all_shards";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(spec("himport", -2).category(Categories::HASH).doc("8.10.0", "", "Stores hashes that share their field names.")),
    server(spec("himport|prepare", -4).deny_oom().tips(EVERYWHERE)
        .doc("8.10.0", "fieldset field ...", "Names a list of fields, for this connection."), prepare),
    server(spec("himport|set", -5).write().deny_oom().key(2, Access::REPLACE)
        .doc("8.10.0", "key fieldset value ...", "Replaces a hash by one with a value for each field of a list."), set),
    server(spec("himport|discard", 3).tips(EVERYWHERE)
        .doc("8.10.0", "fieldset", "Forgets a list of fields."), discard),
    server(spec("himport|discardall", 2).tips(EVERYWHERE)
        .doc("8.10.0", "", "Forgets all of this connection's lists of fields."), discard_all),
];

/// A script uses the lists of the connection that runs it.
fn connection(call: &Call<'_>) -> ClientId {
    call.engine.core.running.client.unwrap_or(call.id)
}

fn fieldsets<'a>(call: &'a mut Call<'_>) -> &'a mut Fieldsets {
    let id = connection(call);
    &mut call.engine.core.clients[id].profile.fieldsets
}

fn prepare(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let name = args.bytes()?;
    if BTreeSet::from_iter(args.rest().iter()).len() < args.len() {
        return Err(CommandError::Plain("duplicate field name in fieldset"));
    }
    fieldsets(call).insert(name, args.rest().into());
    call.ok()
}

/// It is propagated as `DEL` and `HSET`, which every replica knows.
fn set(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let id = connection(call);
    let db = call.client().db;
    let Core { clients, keyspace, config, .. } = &mut call.engine.core;
    let mut keys = keyspace.keys(db, config);
    let mut opened = keys.write::<Hash>(key)?;
    let fields = clients[id].profile.fieldsets.get(name);
    let fields = fields.ok_or(CommandError::Plain("no such fieldset"))?;
    if fields.len() != args.len() {
        return Err(CommandError::Plain("value count does not match fieldset field count"));
    }
    let pairs = fields.iter().zip(args.rest().iter());
    let mut hash = Hash::default();
    hash.insert_all(pairs.clone(), &config.encoding);
    if opened.exists() {
        opened.propagate([b"DEL", key]);
    }
    opened.propagate([b"HSET", key].into_iter().chain(pairs.flat_map(<[&[u8]; 2]>::from)));
    opened.name_fields(fields.iter());
    opened.store(hash, Event::hash("hset"));
    call.ok()
}

fn discard(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let was_known = fieldsets(call).remove(args.bytes()?);
    call.out().flag(was_known);
    Ok(Flow::Done)
}

fn discard_all(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let count = mem::take(fieldsets(call)).count();
    call.out().count(count);
    Ok(Flow::Done)
}
