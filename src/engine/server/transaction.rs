//! MULTI, EXEC and WATCH.

use crate::client::{ClientId, State};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::call::Call;
use crate::engine::table::{Command, server};
use crate::resp::{Argv, Words};
use crate::spec::{Access, Args, CommandError, CommandId, Flags, Group, Spec};

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(Group::Transactions, name, arity).no_script().anytime()
}

const fn quick(name: &'static str, arity: i32) -> Spec {
    spec(name, arity).fast().flags(&[Flags::ALLOW_BUSY])
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(quick("multi", 1).flags(&[Flags::UNQUEUED])
        .doc("1.2.0", "", "Starts queueing commands for a transaction."), multi),
    server(spec("exec", 1).flags(&[Flags::UNQUEUED, Flags::SKIP_SLOWLOG, Flags::WRAPPER])
        .doc("1.2.0", "", "Runs the queued commands as one."), exec),
    server(quick("discard", 1).flags(&[Flags::UNQUEUED])
        .doc("2.0.0", "", "Drops the queued commands."), discard),
    server(quick("watch", -2).flags(&[Flags::UNQUEUED]).keys(1, -1, 1, Access::RO)
        .doc("2.2.0", "key ...", "Makes the next transaction fail if any of these keys changes first."), watch),
    server(quick("unwatch", 1)
        .doc("2.2.0", "", "Stops watching keys."), unwatch),
];

impl Engine {
    pub(in crate::engine) fn enqueue(
        &mut self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) {
        let flags = self.declared_flags(self.table[command].spec, words);
        let client = &mut self.clients[id];
        if let Some(transaction) =
            client.transaction.as_mut().filter(|transaction| !transaction.failed)
        {
            let words = Argv::from(words);
            transaction.flags |= flags;
            transaction.footprint += words.footprint() + size_of::<(CommandId, Argv)>();
            transaction.queued.push((command, words));
        }
        client.reply().raw(b"+QUEUED\r\n");
    }

    /// Ends a client's transaction and its watches.
    pub(in crate::engine) fn discard(&mut self, id: ClientId) {
        self.clients[id].transaction = None;
        self.unwatch(id);
    }

    fn unwatch(&mut self, id: ClientId) {
        self.clients[id].state -= State::WATCH_BROKEN;
        self.watches.remove_client(id);
        self.refresh_consumers();
    }

    pub(in crate::engine) fn break_watches(&mut self, db: usize, key: &[u8]) {
        for id in self.watches.get(db).into_iter().flat_map(|watches| watches.clients(key)) {
            self.clients[id].state |= State::WATCH_BROKEN;
        }
    }

    /// Breaks the watches in `db` on keys that it has, or that the database `incoming` brings.
    pub(in crate::engine) fn break_watches_on_all(&mut self, db: usize, incoming: Option<usize>) {
        let holds = |db: usize, key: &[u8]| self.keyspace.databases()[db].get(key).is_some();
        let is_affected =
            |key: &&[u8]| holds(db, key) || incoming.is_some_and(|db| self.is_alive(db, key));
        let keys: Argv = self
            .watches
            .get(db)
            .into_iter()
            .flat_map(|watches| watches.names())
            .filter(is_affected)
            .collect();
        keys.words().iter().for_each(|key| self.break_watches(db, key));
    }

    fn is_alive(&self, db: usize, key: &[u8]) -> bool {
        self.keyspace.databases()[db].get(key).is_some_and(|entry| !self.keyspace.is_expired(entry))
    }

    /// Before a swap, removes the due keys of `incoming` that are watched in `db`. To those watchers
    /// they never exist, so their expiry must not break a watch later.
    pub(super) fn expire_incoming(&mut self, db: usize, incoming: usize) {
        for key in self.watches.get(db).into_iter().flat_map(|watches| watches.names()) {
            self.keyspace.keys(incoming, &self.config).is_alive(key);
        }
        self.deliver_changes();
    }

    /// Removes the watched keys that are due, which breaks the watches on them.
    fn expire_watched(&mut self, id: ClientId) {
        for (db, watches) in self.watches.iter() {
            for key in watches.names_of(id) {
                self.keyspace.keys(db, &self.config).is_alive(&key);
            }
        }
        self.deliver_changes();
    }
}

fn multi(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    if call.client().transaction.is_some() {
        return Err(CommandError::Plain("MULTI calls can not be nested"));
    }
    call.client().transaction = Some(Box::default());
    call.ok()
}

fn exec(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let transaction =
        call.client().transaction.take().ok_or(CommandError::Plain("EXEC without MULTI"))?;
    let Call { engine, host, id, .. } = call;
    engine.expire_watched(*id);
    let is_broken = engine.clients[*id].is(State::WATCH_BROKEN);
    engine.unwatch(*id);
    if transaction.failed {
        return Err(CommandError::coded(
            "EXECABORT",
            "Transaction discarded because of previous errors.",
        ));
    }
    if is_broken {
        call.out().null_array();
        return Ok(Flow::Done);
    }
    engine.clients[*id].reply().array(transaction.queued.len());
    for (command, words) in &transaction.queued {
        match engine.readmit(*id, *command, words.words()) {
            Ok(()) => drop(engine.call(*host, *id, *command, words.words(), false)),
            Err(error) => engine.refuse(*id, Some(*command), &error),
        }
        // The next command may lift the limit at which this reply was cut.
        engine.enforce_output_limit(*id);
    }
    Ok(Flow::Done)
}

fn discard(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    if call.client().transaction.is_none() {
        return Err(CommandError::Plain("DISCARD without MULTI"));
    }
    call.engine.discard(call.id);
    call.ok()
}

fn watch(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    if call.client().transaction.is_some() {
        return Err(CommandError::Plain("WATCH inside MULTI is not allowed"));
    }
    // A key that is already due must not break the watch when it goes, so it goes first.
    for key in args.rest().iter() {
        call.keys().is_alive(key);
    }
    call.engine.deliver_changes();
    let db = call.client().db;
    for key in args.rest().iter() {
        call.engine.watches.add(call.id, db, key);
    }
    call.engine.refresh_consumers();
    call.ok()
}

fn unwatch(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.unwatch(call.id);
    call.ok()
}
