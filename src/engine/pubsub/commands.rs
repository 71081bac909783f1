//! Publishing and subscribing.

use crate::cluster::packet;
use crate::command_spec::{Access, Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::commands::help;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::keyspace::Targets;
use crate::pubsub::Topic;
use crate::text::glob;

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::PubSub, name, arity).flags(&[Flags::PUBSUB]).anytime()
}

const fn subscription(name: &'static str, arity: i32) -> Spec {
    spec(name, arity).no_script().flags(&[Flags::SUBSCRIBED])
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(subscription("subscribe", -2).flags(&[Flags::JOINS_CHANNELS, Flags::SENTINEL])
        .doc("2.0.0", "channel ...", "Follows channels."),
        |call, args| subscribe(call, args, Topic::Channel)),
    server(subscription("psubscribe", -2).flags(&[Flags::JOINS_PATTERNS, Flags::SENTINEL])
        .doc("2.0.0", "pattern:pattern ...", "Follows the channels that match patterns."),
        |call, args| subscribe(call, args, Topic::Pattern)),
    server(subscription("ssubscribe", -2).flags(&[Flags::JOINS_CHANNELS]).keys(1, -1, 1, Access::NOT_KEY)
        .doc("7.0.0", "shardchannel ...", "Follows shard channels."),
        |call, args| subscribe(call, args, Topic::Shard)),
    server(subscription("unsubscribe", -1).flags(&[Flags::SENTINEL])
        .doc("2.0.0", "[channel ...]", "Stops following channels, or all of them."),
        |call, args| unsubscribe(call, args, Topic::Channel)),
    server(subscription("punsubscribe", -1).flags(&[Flags::SENTINEL])
        .doc("2.0.0", "[pattern:pattern ...]", "Stops following patterns, or all of them."),
        |call, args| unsubscribe(call, args, Topic::Pattern)),
    server(subscription("sunsubscribe", -1).keys(1, -1, 1, Access::NOT_KEY)
        .doc("7.0.0", "[shardchannel ...]", "Stops following shard channels, or all of them."),
        |call, args| unsubscribe(call, args, Topic::Shard)),
    server(spec("publish", 3).fast().flags(&[Flags::MAY_REPLICATE, Flags::PUBLISHES])
        .doc("2.0.0", "channel message", "Sends a message to a channel's followers."),
        |call, args| publish(call, args, Topic::Channel)),
    server(spec("spublish", 3).fast().flags(&[Flags::MAY_REPLICATE, Flags::PUBLISHES]).key(1, Access::NOT_KEY)
        .doc("7.0.0", "shardchannel message", "Sends a message to a shard channel's followers."),
        |call, args| publish(call, args, Topic::Shard)),
    container(Spec::new(CommandGroup::PubSub, "pubsub", -2).doc("2.8.0", "", "Inspects subscriptions.")),
    help(CommandGroup::PubSub, "pubsub|help", "6.2.0"),
    server(spec("pubsub|channels", -2).doc("2.8.0", "[pattern:pattern]", "Lists the channels that have followers."),
        |call, args| channels(call, args, Topic::Channel)),
    server(spec("pubsub|shardchannels", -2).doc("7.0.0", "[pattern:pattern]", "Lists the shard channels that have followers."),
        |call, args| channels(call, args, Topic::Shard)),
    server(spec("pubsub|numsub", -2).doc("2.8.0", "[channel ...]", "Counts the followers of channels."),
        |call, args| followers(call, args, Topic::Channel)),
    server(spec("pubsub|shardnumsub", -2).doc("7.0.0", "[shardchannel ...]", "Counts the followers of shard channels."),
        |call, args| followers(call, args, Topic::Shard)),
    server(spec("pubsub|numpat", 2).doc("2.8.0", "", "Counts the patterns that have followers."), numpat),
];

fn confirm(call: &mut Call<'_>, topic: Topic, action: &str, name: Option<&[u8]>) {
    let confirmation =
        call.engine.pubsub.confirm(&mut call.engine.core, call.id, topic, action, name);
    call.client().reply().raw(&confirmation);
}

fn subscribe(call: &mut Call<'_>, args: Args<'_>, topic: Topic) -> Outcome {
    if topic == Topic::Shard && !call.may_block {
        return Err(CommandError::Plain("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    for name in args.rest().iter() {
        call.engine.pubsub.subscriptions.of_mut(topic).add(call.id, name);
        confirm(call, topic, "subscribe", Some(name));
    }
    Ok(Flow::Done)
}

fn unsubscribe(call: &mut Call<'_>, args: Args<'_>, topic: Topic) -> Outcome {
    let all = if args.is_empty() {
        call.engine.pubsub.subscriptions.of(topic).names_of(call.id)
    } else {
        Vec::new()
    };
    for name in args.rest().iter().chain(all.iter().map(|name| &**name)) {
        call.engine.pubsub.subscriptions.of_mut(topic).remove(call.id, name);
        confirm(call, topic, "unsubscribe", Some(name));
    }
    if args.is_empty() && all.is_empty() {
        confirm(call, topic, "unsubscribe", None);
    }
    Ok(Flow::Done)
}

fn publish(call: &mut Call<'_>, mut args: Args<'_>, topic: Topic) -> Outcome {
    let channel = args.bytes()?;
    let message = args.bytes()?;
    let db = call.client().db;
    let engine = &mut *call.engine;
    if engine.cluster.is_some() && !packet::can_carry(channel.len(), message.len()) {
        return Err(CommandError::Plain(
            "message is too long for the cluster bus, whose packets are under 4 GiB",
        ));
    }
    // A message can tell only what its sender has seen or done.
    let Engine { core, pubsub, .. } = engine;
    let round = core.clients[core.running.client.unwrap_or(call.id)].awaits;
    let receivers = core.pushing_after(round, |core| pubsub.publish(core, topic, channel, message));
    if engine.cluster.is_some() {
        let is_sharded = topic == Topic::Shard;
        engine.drive_cluster(|cluster, _| cluster.state.publish(is_sharded, channel, message));
    } else {
        engine.core.keyspace.effects.journal.record(db, Targets::REPLICAS, args.command().iter());
    }
    call.out().count(receivers);
    Ok(Flow::Done)
}

fn channels(call: &mut Call<'_>, mut args: Args<'_>, topic: Topic) -> Outcome {
    let pattern = args.optional();
    args.finish().map_err(|_| args.subcommand_error())?;
    let Engine { pubsub, core, .. } = call.engine;
    let matching = pubsub
        .subscriptions
        .of(topic)
        .names()
        .filter(|name| pattern.is_none_or(|pattern| glob::matches(pattern, name)));
    core.clients[call.id].reply().bulks(matching.collect::<Vec<_>>());
    Ok(Flow::Done)
}

fn followers(call: &mut Call<'_>, args: Args<'_>, topic: Topic) -> Outcome {
    let mut out = call.engine.core.clients[call.id].reply();
    out.array(args.len() * 2);
    for name in args.rest().iter() {
        out.field(name).count(call.engine.pubsub.subscriptions.of(topic).client_count(name));
    }
    Ok(Flow::Done)
}

fn numpat(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let patterns = call.engine.pubsub.subscriptions.of(Topic::Pattern).name_count();
    call.out().count(patterns);
    Ok(Flow::Done)
}
