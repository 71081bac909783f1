//! Choosing a master, being one, and waiting for replicas.

use std::str::FromStr;

use tracing::{info, warn};

use super::waiting::Lagging;
use crate::client::{Endpoints, Role, State, Written};
use crate::collections::deadlines::NEVER;
use crate::command_spec::{Args, Categories, CommandError, CommandGroup, Flags, Spec};
use crate::commands::timeout::deadline_in_millis;
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};
use crate::engine::pause::{Paused, Reason};
use crate::quorum::{Greeting, Message};
use crate::replication::{Cause, Introduction, Plan, Report, with_marks};
use crate::resp::Protocol;
use crate::text::{number, random, words};

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Server, name, arity).admin().no_script()
}

const fn waiting(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Generic, name, arity)
        .apart_from_group()
        .blocking()
        .flags(&[Flags::AWAITS_ACKS])
        .category(Categories::CONNECTION)
        .tips("request_policy:all_shards response_policy:agg_min")
}

const CHOOSING: &[Flags] = &[Flags::STALE, Flags::NO_ASYNC_LOADING];
const SYNCING: &[Flags] = &[Flags::NO_ASYNC_LOADING, Flags::NO_MULTI, Flags::FROM_REPLICA];

/// No name in the DNS is longer.
const LONGEST_HOST: usize = 255;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(spec("replicaof", 3).flags(CHOOSING)
        .doc("5.0.0", "<host port:int|NO ONE>", "Follows a master, or stops following one."), replicaof),
    server(spec("slaveof", 3).flags(CHOOSING)
        .doc("1.0.0", "<host port:int|NO ONE>", "The older name of REPLICAOF."), replicaof),
    server(spec("sync", 1).flags(SYNCING)
        .doc("1.0.0", "", "Asks for a snapshot, and every write after it."), |call, _| synchronize(call, None)),
    server(spec("psync", -3).flags(SYNCING)
        .doc("2.8.0", "replicationid offset:int", "Asks for the writes from an offset on, or else as SYNC does."), psync),
    server(spec("replconf", -1).anytime().flags(&[Flags::ALLOW_BUSY, Flags::FROM_MASTER, Flags::FROM_REPLICA])
        .doc("3.0.0", "", "Carries a replica's settings and reports to its master."), replconf),
    server(Spec::new(CommandGroup::Server, "role", 1).no_script().anytime().fast().category(Categories::ADMIN.union(Categories::DANGEROUS))
        .doc("2.8.12", "", "Tells whether this is a master or a replica, and how far it is."), role),
    server(spec("failover", -1).flags(&[Flags::STALE])
        .doc("6.2.0", "[TO host port:int [FORCE]] [ABORT] [TIMEOUT milliseconds:int]", "Changes places with a replica, without losing a write."), failover),
    server(waiting("wait", 3)
        .doc("3.0.0", "numreplicas:int timeout:int", "Waits until replicas have this connection's writes."), wait),
    server(waiting("waitaof", 4)
        .doc("7.2.0", "numlocal:int numreplicas:int timeout:int", "Waits until this connection's writes are in AOFs on disk."), waitaof),
];

/// A name that stays one value in INFO and in a rewritten configuration.
fn host_name(word: &[u8]) -> Option<String> {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=\"'".contains(byte);
    ((1..=LONGEST_HOST).contains(&word.len()) && word.iter().all(is_plain))
        .then(|| String::from_utf8_lossy(word).into())
}

fn replicaof(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if call.engine.core.config.cluster.enabled {
        return Err(CommandError::Plain("REPLICAOF not allowed in cluster mode."));
    }
    if call.engine.replication.state.failover().is_some() {
        return Err(CommandError::Plain("REPLICAOF not allowed while failing over."));
    }
    let host = args.bytes()?;
    let port = args.bytes()?;
    if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
        call.engine.replication.state.warn_if_forced();
        if call.engine.become_master() {
            info!("MASTER MODE enabled (user request from '{}')", call.engine.describe(call.id));
        }
        return call.ok();
    }
    let port = number::parse_int(port).and_then(|port| u16::try_from(port).ok());
    let port = port.ok_or(CommandError::Plain("Invalid master port"))?;
    let host = host_name(host).ok_or(CommandError::Plain("Invalid master host"))?;
    // Every Sentinel sends this in a transaction.
    let cause = if call.may_block { Cause::Operator } else { Cause::Failover };
    if !call.engine.follow(&host, port, cause) {
        call.out().status("OK Already connected to specified master");
        return Ok(Flow::Done);
    }
    info!(
        "REPLICAOF {host}:{port} enabled (user request from '{}')",
        call.engine.describe(call.id)
    );
    call.ok()
}

fn peer_address(call: &mut Call<'_>) -> String {
    match &call.client().profile.endpoints {
        Endpoints::Tcp { peer, .. } => peer.ip().to_canonical().to_string(),
        _ => "?".into(),
    }
}

fn psync(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let name = args.bytes()?;
    let next = args.int().inspect_err(|_| {
        warn!("Replica {} asks for synchronization but with a wrong offset", peer_address(call));
    })?;
    if args.accept("FAILOVER") && call.client().role == Role::Normal {
        if !call.engine.replication.is_replica() {
            return Err(CommandError::Plain("PSYNC FAILOVER can't be sent to a master."));
        }
        if !call.engine.replication.state.history.id().matches(name) {
            return Err(CommandError::Plain("PSYNC FAILOVER replid must match my replid."));
        }
        if call.engine.core.config.cluster.enabled {
            return Err(CommandError::Plain("FAILOVER not allowed in cluster mode."));
        }
        call.engine
            .replication
            .standing(&call.engine.core, &call.engine.scripting)
            .check_takeover()
            .map_err(CommandError::Plain)?;
        call.engine.become_master();
        info!("MASTER MODE enabled (failover request from '{}')", call.engine.describe(call.id));
    }
    synchronize(call, Some((name, next)))
}

/// Makes the client a replica. Its answer comes at the end of the turn, as the start of its stream.
fn synchronize(call: &mut Call<'_>, wants: Option<(&[u8], i64)>) -> Outcome {
    if call.client().role != Role::Normal || call.client().is(State::MONITOR) {
        return Ok(Flow::Done);
    }
    if call.engine.replication.state.failover().is_some() {
        return Err(CommandError::coded("NOMASTERLINK", "Can't SYNC while failing over"));
    }
    if call.engine.replication.is_link_down() {
        return Err(CommandError::coded(
            "NOMASTERLINK",
            "Can't SYNC while not connected with my master",
        ));
    }
    if call.engine.replication.state.member.is_lost() {
        return Err(CommandError::coded(
            "NOMASTERLINK",
            "Can't SYNC while confirmed writes may be lost",
        ));
    }
    if call.client().output.owed_len() > 0 {
        return Err(CommandError::Plain("SYNC and PSYNC are invalid with pending output"));
    }
    let introduction = call.engine.replication.state.introductions.get(&call.id);
    let introduction = introduction.cloned().unwrap_or_default();
    let keyless = filtered_snapshot(call, &introduction)?;
    if let Some(snapshot) = keyless.as_ref().filter(|_| introduction.is_backup) {
        return send_backup(call, snapshot, wants.is_some());
    }
    let peer = peer_address(call);
    let Engine { core, replication, pubsub, tracking, .. } = call.engine;
    let id = call.id;
    // Messages and invalidations would end up in the middle of its stream.
    pubsub.unsubscribe_all(core, id);
    tracking.stop(core, id);
    core.clients.set_role(id, Role::Replica);
    core.clients[id].state |= State::MUTED;
    core.clients[id].protocol = Protocol::Resp2;
    call.reactor.set_delay(id, core.config.replication.disable_tcp_nodelay);
    match keyless {
        Some(snapshot) => {
            replication.state.admit_without_keys(id, peer, wants, &snapshot, core.now())
        }
        None => replication.state.admit(id, peer, wants, core.now()),
    }
    Ok(Flow::Done)
}

/// The snapshot for a client that has asked for one without keys.
fn filtered_snapshot(
    call: &Call<'_>,
    introduction: &Introduction,
) -> Result<Option<Vec<u8>>, CommandError> {
    let Some(with_functions) = introduction.only_functions else { return Ok(None) };
    if !introduction.reads_marks {
        return Err(CommandError::Plain("Filtered replica requires EOF capability"));
    }
    let Engine { core, replication, scripting, .. } = &*call.engine;
    let libraries =
        if with_functions { scripting.libraries.sources().collect() } else { Vec::new() };
    let snapshot = replication.keyless_snapshot(core, &libraries);
    snapshot.map(Some).map_err(|error| CommandError::other(error.to_string()))
}

fn send_backup(call: &mut Call<'_>, snapshot: &[u8], is_psync: bool) -> Outcome {
    if is_psync {
        // It stands for no point of this server's history.
        call.out().status(format!("FULLRESYNC {} 0", random::hex(40)));
    }
    call.out().raw(&with_marks(snapshot, &random::hex(40)));
    call.client().state |= State::CLOSE_AFTER_REPLY;
    Ok(Flow::Done)
}

fn replconf(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::Syntax);
    }
    let mut greeting = None;
    while !args.is_empty() {
        if args.accept("ACK") {
            if let Ok(report) = read_report(&mut args) {
                call.engine.replication.take_report(call.engine.core.now(), call.id, report);
            }
            return Ok(Flow::Done);
        }
        if args.accept("GETACK") {
            if call.client().role == Role::Master
                && let Ok(Message::Roster(roster)) = Message::parse(args.bytes()?)
            {
                call.engine.replication.state.member.reach(roster);
            }
            call.engine.replication.state.request_report();
            return Ok(Flow::Done);
        }
        if args.accept("DURABLE") {
            return obey_sentinel(call, args.bytes()?);
        }
        if args.accept("ELECTABLE") {
            vouch(call, &mut args)?;
            continue;
        }
        let introduction = call.engine.replication.state.introductions.entry(call.id).or_default();
        greeting = introduce(introduction, &mut args)?.or(greeting);
    }
    let Some(greeting) = greeting else { return call.ok() };
    let is_asked = call.engine.core.config.replication.durable_replicas > 0;
    let welcome = call.engine.replication.state.member.welcome(greeting, is_asked);
    call.out().status(format!("OK {welcome}"));
    Ok(Flow::Done)
}

/// What follows REPLCONF ACK.
fn read_report(args: &mut Args<'_>) -> Result<Report, CommandError> {
    let offset = args.int()?;
    let fsynced = args.accept("FACK").then(|| args.int().ok()).flatten();
    let fence = args.accept("FENCE").then(|| parse(args.optional()?)).flatten();
    Ok(Report { offset, fsynced, fence })
}

fn parse<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

/// REPLCONF DURABLE.
fn obey_sentinel(call: &mut Call<'_>, text: &[u8]) -> Outcome {
    let state = &mut call.engine.replication.state;
    match Message::parse(text).map_err(|error| CommandError::other(error.to_string()))? {
        Message::Fence(term) => state.member.promise(term),
        Message::Consent { elector, electors, claim } => {
            state.member.hear_consent(elector, electors, claim);
        }
        Message::Succeed { heir, term } => {
            let is_chosen = state.testimony().is_some_and(|own| own.is_chosen(heir, term));
            if !is_chosen || state.failover().is_some() || call.engine.core.config.cluster.enabled {
                return Err(CommandError::Plain("This server has changed since it was chosen."));
            }
            call.engine.succeed(term).map_err(CommandError::Plain)?;
            info!("MASTER MODE enabled (elected by '{}')", call.engine.describe(call.id));
        }
        _ => return Err(CommandError::Syntax),
    }
    call.ok()
}

/// REPLCONF ELECTABLE YES.
fn vouch(call: &mut Call<'_>, args: &mut Args<'_>) -> Result<(), CommandError> {
    if !args.accept("YES") {
        return Err(CommandError::Syntax);
    }
    let state = &mut call.engine.replication.state;
    if state.master_link().is_none() && state.would_be_forced() {
        state.warn_if_forced();
        call.engine.become_master();
        return Ok(());
    }
    state.vouch().map_err(CommandError::Plain)?;
    call.engine.aof.schedule_rewrite();
    warn!("The data now counts as whole (user request from '{}')", call.engine.describe(call.id));
    Ok(())
}

/// Takes in one option of REPLCONF, and returns it if it is a greeting.
fn introduce(
    introduction: &mut Introduction,
    args: &mut Args<'_>,
) -> Result<Option<Greeting>, CommandError> {
    let name = args.peek().unwrap_or_default();
    match args.keyword().as_deref().unwrap_or_default() {
        b"LISTENING-PORT" => introduction.port = args.int()?.try_into().unwrap_or(0),
        b"IP-ADDRESS" => {
            let address = args.bytes()?;
            let fault = match address.len() {
                ..=LONGEST_HOST => "is not a host name".into(),
                len => format!("is too long: {len} bytes"),
            };
            let error = CommandError::other(format!(
                "REPLCONF ip-address provided by replica instance {fault}"
            ));
            introduction.address = Some(host_name(address).ok_or(error)?);
        }
        b"CAPA" if args.accept("EOF") => introduction.reads_marks = true,
        b"CAPA" if args.accept("PSYNC2") => introduction.follows_renames = true,
        b"CAPA" => {
            let greeting = parse::<Greeting>(args.bytes()?);
            introduction.member = greeting.map(|greeting| greeting.id).or(introduction.member);
            return Ok(greeting);
        }
        b"VERSION" => drop(args.bytes()?),
        b"RDB-ONLY" => introduction.is_backup = args.int_in(0..=1)? == 1,
        b"RDB-FILTER-ONLY" => {
            let filters = words::split(args.bytes()?)
                .map_err(|_| CommandError::Plain("Missing rdb-filter-only values"))?;
            if let Some(other) =
                filters.iter().find(|filter| !filter.eq_ignore_ascii_case(b"functions"))
            {
                return Err(CommandError::quoting(
                    "Unsupported rdb-filter-only option: ",
                    other,
                    "",
                ));
            }
            introduction.only_functions = Some(!filters.is_empty());
        }
        _ => return Err(CommandError::quoting("Unrecognized REPLCONF option: ", name, "")),
    }
    Ok(None)
}

fn role(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let replication = &call.engine.replication.state;
    let mut out = call.engine.core.clients[call.id].reply();
    let offset = replication.history.offset();
    if let Some(master_link) = replication.master_link() {
        out.array(5);
        out.bulk("slave");
        out.bulk(&master_link.host);
        out.int(master_link.port.into());
        out.bulk(master_link.state());
        out.int(if master_link.is_up() { offset } else { -1 });
    } else {
        out.array(3);
        out.bulk("master");
        out.int(offset);
        out.array(replication.replicas.count(|replica| replica.is_online()));
        for (_, replica) in replication.replicas.iter().filter(|(_, replica)| replica.is_online()) {
            out.bulks([replica.ip.clone(), replica.port.to_string(), replica.acked.to_string()]);
        }
    }
    Ok(Flow::Done)
}

fn failover(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let engine = &mut *call.engine;
    let mut plan = Plan::default();
    let now = engine.core.now();
    if engine.core.config.cluster.enabled {
        return Err(CommandError::Plain(
            "FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
        ));
    }
    if args.len() == 1 && args.accept("ABORT") {
        if engine.replication.state.failover().is_none() {
            return Err(CommandError::Plain("No failover in progress."));
        }
        engine.drive_replication(|replication, _| {
            replication.state.abort_failover("Failover manually aborted", now);
        });
        return call.ok();
    }
    while let Some(word) = args.keyword() {
        match &*word {
            b"TIMEOUT" if plan.deadline.is_none() => match args.int()? {
                timeout @ 1.. => plan.deadline = Some(now.saturating_add(timeout)),
                _ => return Err(CommandError::Plain("FAILOVER timeout must be greater than 0")),
            },
            b"TO" if plan.target.is_none() => {
                let host = String::from_utf8_lossy(args.bytes()?).into();
                plan.target = Some((host, args.int()?.try_into().unwrap_or(0)));
            }
            b"FORCE" if !plan.is_forced => plan.is_forced = true,
            _ => return Err(CommandError::Syntax),
        }
    }
    engine.replication.state.start_failover(plan).map_err(CommandError::Plain)?;
    engine.pauses.pause(&mut engine.core, Reason::Failover, Paused::Writes, NEVER);
    call.ok()
}

fn wait(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if call.engine.replication.is_replica() {
        return Err(CommandError::Plain(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is \
             configured to be writable (which is not the default) writes to replicas are just local and are not \
             propagated.",
        ));
    }
    let wanted = args.int()?;
    let deadline = deadline_in_millis(args.bytes()?, call.engine.core.now())?;
    let offset = call.engine.replication.writes_to_await(&mut call.engine.core, call.id).offset;
    let count = call.engine.replication.state.replicas.count(|replica| replica.has_applied(offset));
    if call.may_block && (count as i64) < wanted {
        return Ok(call.engine.replication.await_reports(
            &call.engine.core,
            call.id,
            deadline,
            Lagging::Replicas,
        ));
    }
    call.out().count(count);
    Ok(Flow::Done)
}

fn waitaof(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let wants_local = args.int_in(0..=1)? == 1;
    let wanted = args.at_least(0, CommandError::NotPositive)?;
    let deadline = deadline_in_millis(args.bytes()?, call.engine.core.now())?;
    if call.engine.replication.is_replica() {
        return Err(CommandError::Plain(
            "WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just \
             local and are not propagated.",
        ));
    }
    if wants_local && !call.engine.core.config.persistence.appendonly {
        return Err(CommandError::Plain(
            "WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
        ));
    }
    let Written { offset, aof } =
        call.engine.replication.writes_to_await(&mut call.engine.core, call.id);
    let is_local = call.engine.aof.durable_position() >= Some(aof);
    let count = call.engine.replication.state.replicas.count(|replica| replica.has_fsynced(offset));
    if call.may_block && (count < wanted || (wants_local && !is_local)) {
        let lagging = if count < wanted { Lagging::Replicas } else { Lagging::OnlyOwnDisk };
        return Ok(call.engine.replication.await_reports(
            &call.engine.core,
            call.id,
            deadline,
            lagging,
        ));
    }
    let mut out = call.out();
    out.array(2);
    out.flag(is_local);
    out.count(count);
    Ok(Flow::Done)
}

/// DEBUG CHANGE-REPL-ID.
pub fn debug_change_id(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    args.finish()?;
    info!("Changing replication IDs after receiving DEBUG change-repl-id");
    call.engine.replication.state.history.rename();
    call.ok()
}
