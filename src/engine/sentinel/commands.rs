//! A Sentinel's own commands. Those that it shares with a server have the flag `SENTINEL`.

use super::{config_commands, jobs};
use crate::blocking::Wait;
use crate::client::State;
use crate::command_spec::{Args, Categories, CommandError, CommandGroup, Flags, Spec, precedes};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::commands::{INFO, help};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::resp::{Reply, Words};
use crate::sentinel::{Admission, HELLO_CHANNEL, SentinelState};
use crate::sys::clock::Millis;

/// How long `SENTINEL MONITOR` waits for a host name's lookup.
const LOOKUP_PATIENCE: Millis = 30_000;

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Sentinel, name, arity).admin()
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(INFO, info),
    server(Spec::new(CommandGroup::Server, "role", 1).no_script().anytime().fast().category(Categories::ADMIN.union(Categories::DANGEROUS))
        .doc("2.8.12", "", "Names the monitored masters."), role),
    server(Spec::new(CommandGroup::PubSub, "publish", 3).flags(&[Flags::PUBSUB, Flags::MAY_REPLICATE, Flags::PUBLISHES]).anytime().fast()
        .doc("2.0.0", "channel message", "Takes another Sentinel's hello."), publish),
    container(spec("sentinel", -2).doc("2.8.4", "", "Inspects and steers a Sentinel.")),
    help(CommandGroup::Sentinel, "sentinel|help", "6.2.0"),
    server(spec("sentinel|ckquorum", 3).doc("2.8.4", "master-name", "Tells whether enough Sentinels are up for a failover."),
        |call, mut args| answer(call, |state, out| state.show_quorum(args.bytes()?, out))),
    server(spec("sentinel|config", -4).secrets(is_password)
        .doc("6.2.0", "<SET <parameter value>...>|<GET parameter...>", "Shows or changes the Sentinel's own settings."), config_commands::config),
    server(spec("sentinel|debug", -2).doc("7.0.0", "[<parameter value:int>...]", "Shows or changes the protocol's periods, until a restart."), debug),
    server(spec("sentinel|failover", 3).doc("2.8.4", "master-name", "Promotes a replica without waiting for the peers' consent."),
        |call, mut args| answer(call, |state, out| state.force_failover(args.bytes()?).map(|()| out.ok()))),
    server(spec("sentinel|flushconfig", 2).doc("2.8.4", "", "Writes the state to the config file."),
        |call, _| save(call)),
    server(spec("sentinel|get-master-addr-by-name", 3).doc("2.8.4", "master-name", "Returns where the master is now."), address),
    server(spec("sentinel|get-primary-addr-by-name", 3).doc("8.0.0", "master-name", "Valkey's name for GET-MASTER-ADDR-BY-NAME."), address),
    server(spec("sentinel|info-cache", -3).doc("3.2.0", "master-name...", "Returns the last INFO of masters and their replicas."),
        |call, args| show(call, |state, out| state.show_cached_info(args.rest(), out))),
    server(spec("sentinel|is-master-down-by-addr", 6)
        .doc("2.8.4", "ip port:int current-epoch:int runid", "Tells a peer whether a master is down, and may vote for it."), opinion),
    server(spec("sentinel|is-primary-down-by-addr", 6)
        .doc("8.0.0", "ip port:int current-epoch:int runid", "Valkey's name for IS-MASTER-DOWN-BY-ADDR."), opinion),
    server(spec("sentinel|master", 3).doc("2.8.4", "master-name", "Describes a master."), master),
    server(spec("sentinel|masters", 2).doc("2.8.4", "", "Describes every master."), masters),
    server(spec("sentinel|monitor", 6).doc("2.8.4", "name ip port:int quorum:int", "Starts to watch a master."), monitor),
    server(spec("sentinel|myid", 2).doc("6.2.0", "", "Returns this Sentinel's id."),
        |call, _| show(call, |state, out| out.bulk(state.id()))),
    server(spec("sentinel|pending-scripts", 2).doc("2.8.4", "", "Lists the scripts that run or wait to."),
        |call, _| show(call, SentinelState::show_scripts)),
    server(spec("sentinel|primaries", 2).doc("8.0.0", "", "Valkey's name for MASTERS."), masters),
    server(spec("sentinel|primary", 3).doc("8.0.0", "master-name", "Valkey's name for MASTER."), master),
    server(spec("sentinel|remove", 3).doc("2.8.4", "master-name", "Stops watching a master."),
        |call, mut args| change(call, |state| state.remove(args.bytes()?))),
    server(spec("sentinel|replicas", 3).doc("5.0.0", "master-name", "Describes a master's replicas."), replicas),
    server(spec("sentinel|reset", 3).doc("2.8.4", "pattern:pattern", "Forgets the replicas and peers of the matching masters."), reset),
    server(spec("sentinel|sentinels", 3).doc("2.8.4", "master-name", "Describes the other Sentinels of a master."),
        |call, mut args| answer(call, |state, out| state.show_peers(args.bytes()?, out))),
    server(spec("sentinel|set", -5).secrets(is_password).doc("2.8.4", "master-name <option value>...", "Changes a master's options."),
        |call, args| change(call, |state| state.set_options(args, jobs::can_run))),
    server(spec("sentinel|simulate-failure", -3)
        .doc("3.2.0", "<CRASH-AFTER-ELECTION|CRASH-AFTER-PROMOTION|HELP>...", "Has the Sentinel exit in the middle of its next failover."),
        |call, args| answer(call, |state, out| state.plan_crashes(args, out))),
    server(spec("sentinel|slaves", 3).doc("2.8.0", "master-name", "The old name of REPLICAS."), replicas),
];

fn is_password(words: Words<'_>, index: usize) -> bool {
    precedes(words, index, 1, "auth-pass") || precedes(words, index, 1, "sentinel-pass")
}

fn answer(
    call: &mut Call<'_>,
    write: impl FnOnce(&mut SentinelState, &mut Reply<'_>) -> Result<(), CommandError>,
) -> Outcome {
    let Engine { sentinel, core, .. } = call.engine;
    write(sentinel.state_now(core), &mut core.clients[call.id].reply())?;
    Ok(Flow::Done)
}

fn show(call: &mut Call<'_>, write: impl FnOnce(&SentinelState, &mut Reply<'_>)) -> Outcome {
    answer(call, |state, out| {
        write(state, out);
        Ok(())
    })
}

fn change(
    call: &mut Call<'_>,
    make: impl FnOnce(&mut SentinelState) -> Result<(), CommandError>,
) -> Outcome {
    make(call.engine.sentinel.state_now(&call.engine.core))?;
    save(call)
}

/// Replies `OK` once the state is on disk.
pub fn save(call: &mut Call<'_>) -> Outcome {
    if !call.engine.sentinel.save(&call.engine.core, &call.engine.acl) {
        return Err(CommandError::Plain("Failed to save config file. Check server logs."));
    }
    call.ok()
}

fn address(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    show(call, |state, out| state.show_address(&args.rest()[0], out))
}

fn opinion(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    answer(call, |state, out| state.give_opinion(args, out))
}

fn master(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    answer(call, |state, out| state.show_master(args.bytes()?, out))
}

fn masters(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    show(call, SentinelState::show_masters)
}

fn replicas(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    answer(call, |state, out| state.show_replicas(args.bytes()?, out))
}

fn reset(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    answer(call, |state, out| args.bytes().map(|pattern| out.count(state.reset(pattern))))
}

fn debug(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    if args.is_empty() {
        return show(call, SentinelState::show_timing);
    }
    answer(call, |state, out| state.set_timing(args).map(|()| out.ok()))
}

/// Only this client waits for a host name.
fn monitor(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let is_retry = call.client().is(State::BLOCKED);
    match call.engine.sentinel.state_now(&call.engine.core).monitor(args, is_retry)? {
        Admission::Monitored => save(call),
        Admission::Resolving if !call.may_block => Err(CommandError::Plain(
            "Invalid IP address or hostname specified: the lookup has not ended",
        )),
        Admission::Resolving => {
            call.engine.sentinel.waiting.push(call.id);
            let deadline = call.engine.core.now() + LOOKUP_PATIENCE;
            Ok(Wait::for_condition(deadline).into())
        }
    }
}

fn info(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let wanted: Vec<_> = args.rest().iter().collect();
    call.engine.sentinel.state_now(&call.engine.core);
    let info = call.engine.info(&wanted);
    call.out().bulk(info.text());
    Ok(Flow::Done)
}

fn role(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    show(call, |state, out| {
        out.array(2);
        out.field("sentinel").bulks(state.names());
    })
}

fn publish(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if args.bytes()? != HELLO_CHANNEL.as_bytes() {
        return Err(CommandError::Plain("Only HELLO messages are accepted by Sentinel instances."));
    }
    answer(call, |state, out| {
        state.hear(args.bytes()?);
        out.int(1);
        Ok(())
    })
}
