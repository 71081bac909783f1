//! CLUSTER, ASKING, READONLY and READWRITE, and the cluster's part of DEBUG.

use std::net::IpAddr;

use super::describe::{self, Description, prefers_tls};
use crate::client::State;
use crate::cluster::{self, ClusterState, FailoverMode, NodeId, SetSlot, Slots, file};
use crate::command_spec::{self, Args, Categories, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::commands::list_subcommands;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::keyspace::{HASH_SLOTS, hash_slot};
use crate::resp::Reply;

const fn query(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Cluster, name, arity).flags(&[Flags::STALE])
}

const fn report(name: &'static str, arity: i32) -> Spec {
    query(name, arity).tips("nondeterministic_output")
}

const fn admin(name: &'static str, arity: i32) -> Spec {
    query(name, arity).admin().flags(&[Flags::NO_ASYNC_LOADING])
}

const fn mode(name: &'static str) -> Spec {
    Spec::new(CommandGroup::Cluster, name, 1).fast().category(Categories::CONNECTION)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(mode("asking").flags(&[Flags::AFFECTS_NEXT]).doc("3.0.0", "", "Lets the next command use a slot that is being imported."),
        asking),
    server(mode("readonly").anytime().doc("3.0.0", "", "Lets this connection read from a replica."),
        |call, _| accept_replicas(call, Reads::FromReplicas)),
    server(mode("readwrite").anytime().doc("3.0.0", "", "Has a replica redirect this connection's reads again."),
        |call, _| accept_replicas(call, Reads::FromMaster)),
    container(Spec::new(CommandGroup::Cluster, "cluster", -2).doc("3.0.0", "", "Inspects and manages a cluster.")),
    server(query("cluster|help", 2).anytime().doc("5.0.0", "", "Lists the subcommands."), help),

    server(report("cluster|info", 2).anytime().doc("3.0.0", "", "Sums up the state of the cluster."),
        |call, _| show(call, |it, out| it.info(out))),
    server(report("cluster|nodes", 2).anytime().doc("3.0.0", "", "Lists the nodes, a line each."),
        |call, _| show(call, |it, out| it.nodes(out))),
    server(report("cluster|slots", 2).anytime().doc("3.0.0", "", "Lists the ranges of slots, each with its master and replicas."),
        |call, _| show(call, |it, out| it.slots(out))),
    server(report("cluster|shards", 2).anytime().doc("7.0.0", "", "Lists the shards, each with its slots and nodes."),
        |call, _| show(call, |it, out| it.shards(out))),
    server(query("cluster|myid", 2).anytime().doc("3.0.0", "", "Returns this node's ID."),
        |call, _| show(call, |it, out| out.bulk(it.cluster.state.view().myself().name))),
    server(report("cluster|myshardid", 2).anytime().doc("7.2.0", "", "Returns the ID of this node's shard."),
        |call, _| show(call, |it, out| out.bulk(it.cluster.state.view().myself().shard))),
    server(report("cluster|links", 2).anytime().doc("7.0.0", "", "Lists the connections of the cluster bus."), links),
    server(report("cluster|replicas", 3).anytime().admin().doc("5.0.0", "node-id", "Lists a master's replicas."), replicas),
    server(report("cluster|slaves", 3).anytime().admin().doc("3.0.0", "node-id", "The older name of CLUSTER REPLICAS."), replicas),
    server(report("cluster|count-failure-reports", 3).anytime().admin()
        .doc("3.0.0", "node-id", "Counts the masters that cannot reach a node."), count_failure_reports),

    server(query("cluster|keyslot", 3).anytime().doc("3.0.0", "name", "Returns the slot of a key."), keyslot),
    server(query("cluster|countkeysinslot", 3).doc("3.0.0", "slot:int", "Counts this node's keys in a slot."), count_keys),
    server(report("cluster|getkeysinslot", 4).doc("3.0.0", "slot:int count:int", "Lists some of this node's keys in a slot."), list_keys),

    server(admin("cluster|meet", -4).doc("3.0.0", "ip port:int [cluster-bus-port:int]", "Joins another node to this one's cluster."), meet),
    server(admin("cluster|forget", 3).doc("3.0.0", "node-id", "Removes a node from the cluster."), forget),
    server(admin("cluster|replicate", 3).doc("3.0.0", "node-id", "Makes this node a replica of a master."), replicate),
    server(admin("cluster|failover", -2).doc("3.0.0", "[FORCE|TAKEOVER]", "Makes this replica the master of its shard."), failover),
    server(query("cluster|reset", -2).admin().no_script()
        .doc("3.0.0", "[HARD|SOFT]", "Leaves the cluster; HARD also takes a new ID."), reset),
    server(admin("cluster|addslots", -3).doc("3.0.0", "slot:int ...", "Takes slots that have no owner."),
        |call, args| add_slots(call, args, 1)),
    server(admin("cluster|addslotsrange", -4).doc("7.0.0", "<start-slot:int end-slot:int> ...", "Takes ranges of slots that have no owner."),
        |call, args| add_slots(call, args, 2)),
    server(admin("cluster|delslots", -3).doc("3.0.0", "slot:int ...", "Makes this node forget who owns slots."),
        |call, args| delete_slots(call, args, 1)),
    server(admin("cluster|delslotsrange", -4).doc("7.0.0", "<start-slot:int end-slot:int> ...", "Makes this node forget who owns ranges of slots."),
        |call, args| delete_slots(call, args, 2)),
    server(admin("cluster|flushslots", 2).doc("3.0.0", "", "Gives up all slots of an empty node."), flush_slots),
    server(admin("cluster|setslot", -4).doc("3.0.0", "slot:int <IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE>",
        "Starts, ends or calls off the move of a slot."), set_slot),
    server(admin("cluster|bumpepoch", 2).tips("nondeterministic_output")
        .doc("3.0.0", "", "Takes a new config epoch, unless this node's is the greatest."), bump_epoch),
    server(admin("cluster|set-config-epoch", 3).doc("3.0.0", "config-epoch:int", "Gives a new node its first config epoch."), set_config_epoch),
    server(admin("cluster|saveconfig", 2).doc("3.0.0", "", "Writes the cluster config file."), save_config),
];

const DISABLED: CommandError = CommandError::Plain("This instance has cluster support disabled");

impl Call<'_> {
    fn cluster_state(&self) -> Result<&ClusterState, CommandError> {
        self.engine.cluster.as_ref().map(|cluster| &cluster.state).ok_or(DISABLED)
    }

    fn has_keys(&self) -> bool {
        !self.engine.core.keyspace.databases()[0].is_empty()
    }

    /// Changes the cluster's view, and replies. Inside a transaction or a script, the role and the
    /// data follow once that has ended.
    fn change_cluster(
        &mut self,
        change: impl FnOnce(&mut ClusterState) -> Result<(), String>,
    ) -> Outcome {
        let outcome = self.engine.drive_cluster(|cluster, _| change(&mut cluster.state));
        outcome.ok_or(DISABLED)?.map_err(CommandError::other)?;
        if self.engine.core.running.depth == 1 {
            self.keys().propagate_nothing();
            self.engine.catch_up_with_cluster();
        }
        self.ok()
    }
}

fn named(state: &ClusterState, name: &[u8]) -> Result<NodeId, CommandError> {
    state.named(name).map_err(CommandError::other)
}

fn asking(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.cluster_state()?;
    call.client().state |= State::ASKING;
    call.ok()
}

#[derive(PartialEq, Eq)]
enum Reads {
    FromMaster,
    FromReplicas,
}

fn accept_replicas(call: &mut Call<'_>, reads: Reads) -> Outcome {
    // A client that takes redirections has this choice outside a cluster too.
    if !call.client().is(State::TAKES_REDIRECTS) {
        call.cluster_state()?;
    }
    call.client().state.set(State::READONLY, reads == Reads::FromReplicas);
    call.ok()
}

fn help(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.cluster_state()?;
    list_subcommands(call, args)
}

fn show(call: &mut Call<'_>, write: impl FnOnce(&Description<'_>, &mut Reply<'_>)) -> Outcome {
    let Engine { core, cluster, replication, scripting, .. } = call.engine;
    let cluster = cluster.as_ref().ok_or(DISABLED)?;
    let is_tls = prefers_tls(core, call.id);
    let offset = cluster.situation(core, replication, scripting).offset;
    let description = Description { cluster, config: &core.config, is_tls, offset };
    write(&description, &mut core.clients[call.id].reply());
    Ok(Flow::Done)
}

fn links(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let cluster = call.engine.cluster.as_ref().ok_or(DISABLED)?;
    describe::links(cluster, &mut call.engine.core.clients, call.id);
    Ok(Flow::Done)
}

fn replicas(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let state = call.cluster_state()?;
    let master = named(state, args.bytes()?)?;
    let view = state.view();
    let is_tls = prefers_tls(&call.engine.core, call.id);
    if view[master].is(cluster::Flags::REPLICA) {
        return Err(CommandError::Plain("The specified node is not a master"));
    }
    let lines: Vec<_> =
        view.replicas_of(master).map(|(id, _)| file::describe(view, id, is_tls)).collect();
    call.out().bulks(lines);
    Ok(Flow::Done)
}

fn count_failure_reports(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let state = call.cluster_state()?;
    let reports = state.reporters(named(state, args.bytes()?)?).count();
    call.out().count(reports);
    Ok(Flow::Done)
}

fn keyslot(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    call.cluster_state()?;
    call.out().count(hash_slot(args.bytes()?));
    Ok(Flow::Done)
}

fn as_slot(number: i64) -> Option<usize> {
    usize::try_from(number).ok().filter(|&slot| slot < HASH_SLOTS)
}

fn slot(word: &[u8]) -> Result<usize, CommandError> {
    command_spec::int(word)
        .ok()
        .and_then(as_slot)
        .ok_or(CommandError::Plain("Invalid or out of range slot"))
}

fn count_keys(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    call.cluster_state()?;
    let slot = as_slot(args.int()?).ok_or(CommandError::Plain("Invalid slot"))?;
    let count = call.engine.core.keyspace.databases()[0].slot_len(slot);
    call.out().count(count);
    Ok(Flow::Done)
}

fn list_keys(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    call.cluster_state()?;
    let wanted = as_slot(args.int()?).zip(usize::try_from(args.int()?).ok());
    let (slot, count) = wanted.ok_or(CommandError::Plain("Invalid slot or number of keys"))?;
    let db = &call.engine.core.keyspace.databases()[0];
    let mut out = call.engine.core.clients[call.id].reply();
    out.array(count.min(db.slot_len(slot)));
    for entry in db.slot_entries(slot).take(count) {
        out.bulk(entry.key());
    }
    Ok(Flow::Done)
}

/// Refuses more than `most` arguments, in cluster mode; and any, outside it.
fn allow_arguments(call: &Call<'_>, args: Args<'_>, most: usize) -> Result<(), CommandError> {
    call.cluster_state()?;
    if args.len() > most { Err(args.subcommand_error()) } else { Ok(()) }
}

fn meet(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    allow_arguments(call, args, 3)?;
    let ip = args.bytes()?;
    let port_word = args.bytes()?;
    let number = |word, complaint| {
        command_spec::int(word).map_err(|_| CommandError::quoting(complaint, word, ""))
    };
    let port = number(port_word, "Invalid base port specified: ")?;
    let bus_port = match args.optional() {
        Some(word) => number(word, "Invalid bus port specified: ")?,
        None => port.saturating_add(10_000),
    };
    let valid = |port| u16::try_from(port).ok().filter(|&port| port > 0);
    match (String::from_utf8_lossy(ip).parse::<IpAddr>(), valid(port), valid(bus_port)) {
        (Ok(ip), Some(port), Some(bus_port)) => {
            call.change_cluster(|state| state.meet(ip, port, bus_port))
        }
        _ => {
            Err(CommandError::line(&[b"ERR Invalid node address specified: ", ip, b":", port_word]))
        }
    }
}

fn forget(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let name = args.bytes()?;
    call.change_cluster(|state| state.forget(name))
}

fn replicate(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let name = args.bytes()?;
    let has_keys = call.has_keys();
    call.change_cluster(|state| state.replicate(name, has_keys))
}

fn failover(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    allow_arguments(call, args, 1)?;
    let mode = match args.keyword().as_deref() {
        None => FailoverMode::Default,
        Some(b"FORCE") => FailoverMode::Force,
        Some(b"TAKEOVER") => FailoverMode::Takeover,
        Some(_) => return Err(CommandError::Syntax),
    };
    call.change_cluster(|state| state.fail_over(mode))
}

fn reset(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    allow_arguments(call, args, 1)?;
    let is_hard = !args.accept("SOFT") && args.accept("HARD");
    args.finish()?;
    let has_keys = call.has_keys();
    call.change_cluster(|state| state.reset(is_hard, has_keys))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ownership {
    Owned,
    Free,
}

/// Slots given singly, or as ranges if `width` is 2. Each must be as `wanted`.
fn listed_slots(
    state: &ClusterState,
    args: Args<'_>,
    width: usize,
    wanted: Ownership,
) -> Result<Slots, CommandError> {
    let words: Vec<_> = args.rest().iter().collect();
    if !words.len().is_multiple_of(width) {
        return Err(CommandError::Arity);
    }
    // Single slots are all parsed before any is checked, which decides the error; ranges are not.
    if width == 1 {
        words.iter().try_for_each(|word| slot(word).map(drop))?;
    }
    let mut slots = Slots::default();
    for range in words.chunks(width) {
        let first = slot(range[0])?;
        let last = slot(range[width - 1])?;
        if first > last {
            return Err(CommandError::other(format!(
                "start slot number {first} is greater than end slot number {last}"
            )));
        }
        for slot in first..=last {
            let fault = match state.view().owner(slot) {
                None if wanted == Ownership::Owned => "is already unassigned",
                Some(_) if wanted == Ownership::Free => "is already busy",
                _ if !slots.insert(slot) => "specified multiple times",
                _ => continue,
            };
            return Err(CommandError::other(format!("Slot {slot} {fault}")));
        }
    }
    Ok(slots)
}

fn add_slots(call: &mut Call<'_>, args: Args<'_>, width: usize) -> Outcome {
    let slots = listed_slots(call.cluster_state()?, args, width, Ownership::Free)?;
    call.change_cluster(|state| state.add_slots(&slots))
}

fn delete_slots(call: &mut Call<'_>, args: Args<'_>, width: usize) -> Outcome {
    let slots = listed_slots(call.cluster_state()?, args, width, Ownership::Owned)?;
    release(call, &slots)
}

fn flush_slots(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let slots = call.cluster_state()?.view().myself().slots.clone();
    if call.has_keys() {
        return Err(CommandError::Plain("DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    release(call, &slots)
}

fn release(call: &mut Call<'_>, slots: &Slots) -> Outcome {
    call.change_cluster(|state| {
        state.delete_slots(slots);
        Ok(())
    })
}

fn set_slot(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if call.cluster_state()?.view().myself().is(cluster::Flags::REPLICA) {
        return Err(CommandError::Plain("Please use SETSLOT only with masters."));
    }
    let slot = slot(args.bytes()?)?;
    let action = match (args.keyword().as_deref(), args.optional(), args.is_empty()) {
        (Some(b"MIGRATING"), Some(name), true) => SetSlot::Migrating(name),
        (Some(b"IMPORTING"), Some(name), true) => SetSlot::Importing(name),
        (Some(b"NODE"), Some(name), true) => SetSlot::Node(name),
        (Some(b"STABLE"), None, _) => SetSlot::Stable,
        _ => {
            return Err(CommandError::Plain(
                "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
            ));
        }
    };
    let has_keys = call.engine.core.keyspace.databases()[0].slot_len(slot) > 0;
    call.change_cluster(|state| state.set_slot(slot, action, has_keys))
}

fn bump_epoch(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let is_bumped =
        call.engine.drive_cluster(|cluster, _| cluster.state.bump_epoch()).ok_or(DISABLED)?;
    let epoch = call.cluster_state()?.view().myself().config_epoch;
    call.out().status(format!("{} {epoch}", if is_bumped { "BUMPED" } else { "STILL" }));
    Ok(Flow::Done)
}

fn set_config_epoch(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    call.cluster_state()?;
    let epoch = args.int()?;
    let epoch = u64::try_from(epoch)
        .map_err(|_| CommandError::other(format!("Invalid config epoch specified: {epoch}")))?;
    call.change_cluster(|state| state.set_config_epoch(epoch))
}

fn save_config(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let saved = call.engine.cluster.as_mut().ok_or(DISABLED)?.save(call.engine.core.now());
    saved.map_err(|cause| {
        CommandError::other(format!("error saving the cluster node config: {cause}"))
    })?;
    call.ok()
}

pub fn debug_drop_packets(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let kind = u16::try_from(args.int()?).ok();
    args.finish()?;
    call.engine.drive_cluster(|cluster, _| cluster.state.drop_packets(kind));
    call.ok()
}

pub fn debug_kill_link(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if !args.accept("KILL") || args.len() != 2 {
        return Err(CommandError::Syntax);
    }
    let state = call.cluster_state().map_err(|_| {
        CommandError::Plain("Debug option only available for cluster mode enabled setup!")
    })?;
    let direction = command_spec::Keyword::new(args.bytes()?);
    let name = args.bytes()?;
    let contact = &state.view()[named(state, name)?].contact;
    let links = match &*direction {
        b"TO" => [contact.outbound, None],
        b"FROM" => [contact.inbound, None],
        b"ALL" => [contact.outbound, contact.inbound],
        _ => return Err(CommandError::quoting("Unknown direction ", direction.raw, "")),
    };
    call.engine.drive_cluster(|cluster, _| {
        for link in links {
            cluster.state.close(link);
        }
    });
    call.ok()
}
