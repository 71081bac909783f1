//! DEBUG: ways to look inside the server and to slow it down, behind `enable-debug-command`.

mod digest;
mod protocol;
mod reload;
mod storage;

use std::time::Duration;

use tracing::warn;

use crate::collections::{dict, quicklist};
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::Outcome;
use crate::config::{Defaults, syntax};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};
use crate::engine::{aof, cluster, replication};
use crate::keyspace::{Event, Ttl};
use crate::sys::resources;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(Spec::new(CommandGroup::Server, "debug", -2).admin().no_script().anytime().flags(&[Flags::PROTECTED])
        .doc("1.0.0", "subcommand [argument ...]", "Inspects or disturbs the server, for testing. See DEBUG HELP."), debug),
];

/// A subcommand's name, its arguments and what it does.
type Subcommand =
    (&'static str, &'static str, &'static str, fn(&mut Call<'_>, Args<'_>) -> Outcome);

#[rustfmt::skip]
const SUBCOMMANDS: &[Subcommand] = &[
    ("AOF-FLUSH-SLEEP", "<microseconds>", "Sleeps before each write to the AOF.", aof::debug_flush_sleep),
    ("CHANGE-REPL-ID", "", "Takes a new replication ID, so that no replica can resume.", replication::debug_change_id),
    ("CLUSTERLINK", "KILL <TO|FROM|ALL> <node-id>", "Closes bus links with a node of the cluster.", cluster::debug_kill_link),
    ("CONFIG-REWRITE-FORCE-ALL", "", "Like CONFIG REWRITE, but writes the defaults too.", rewrite_all),
    ("DICT-RESIZING", "<0|1>", "Puts off the resizing of tables, or allows it.", dict_resizing),
    ("DIGEST", "", "Returns a fingerprint of all data.", digest::of_everything),
    ("DIGEST-VALUE", "<key> ...", "Returns a fingerprint of each value.", digest::of_values),
    ("DROP-CLUSTER-PACKET-FILTER", "<type>", "Ignores bus packets of this type; -1 ignores none.", cluster::debug_drop_packets),
    ("ERROR", "<text>", "Replies with this error.", |_, mut args| Err(CommandError::line(&[args.bytes()?]))),
    ("HELP", "", "Lists the subcommands.", help),
    ("HTSTATS", "<db> [FULL]", "Describes a database's hash table.", storage::table_of_database),
    ("HTSTATS-KEY", "<key> [FULL]", "Describes a value's hash table.", storage::table_of_key),
    ("LOADAOF", "", "Replaces the data with what the AOF holds.", aof::debug_load_aof),
    ("LOG", "<text>", "Writes to the log.", log),
    ("OBJECT", "<key>", "Describes how a value is stored.", storage::object),
    ("PANIC", "", "Crashes the server, with a bug report.", |_, _| panic!("DEBUG PANIC was called")),
    ("PAUSE-CRON", "<0|1>", "Stops the periodic jobs, or lets them go on.", pause_cron),
    ("POPULATE", "<count> [<prefix>] [<size>]", "Creates string keys.", populate),
    ("PROTOCOL", "<type>", "Replies with a sample of a RESP type.", protocol::sample),
    ("QUICKLIST-PACKED-THRESHOLD", "<size>", "Keeps list elements of this size outside listpacks; 0 restores the default.", packed_threshold),
    ("RELOAD", "[MERGE] [NOFLUSH] [NOSAVE]", "Saves a snapshot, empties the databases and loads it again.", reload::reload),
    ("REPLICATE", "<word> ...", "Sends words to the AOF and the replicas as a command.", replicate),
    ("REPLYBUFFER", "RESIZING <0|1>", "Lets idle clients keep their buffers, or not.", reply_buffer),
    ("SET-ACTIVE-EXPIRE", "<0|1>", "Stops expiry in the background, or lets it go on.", set_active_expire),
    ("SET-DISABLE-DENY-SCRIPTS", "<0|1>", "Lets scripts call every command, or only the usual ones.", allow_in_scripts),
    ("SLEEP", "<seconds>", "Stalls the server.", sleep),
];

fn debug(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let name = args.bytes()?;
    let subcommand =
        SUBCOMMANDS.iter().find(|(known, ..)| known.as_bytes().eq_ignore_ascii_case(name));
    match subcommand.map(|(.., handler)| handler(call, args)) {
        None | Some(Err(CommandError::Syntax)) => Err(args.subcommand_error()),
        Some(outcome) => outcome,
    }
}

fn help(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let rows = SUBCOMMANDS
        .iter()
        .map(|(name, arguments, summary, _)| (format!("{name} {arguments}"), *summary));
    super::help::reply(&mut call.out(), "DEBUG", rows)
}

fn rewrite_all(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.rewrite_config(Defaults::Written)?;
    call.ok()
}

fn dict_resizing(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    dict::hold_resizing(args.int()? == 0);
    call.ok()
}

fn log(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    warn!("DEBUG LOG: {}", String::from_utf8_lossy(args.bytes()?));
    call.ok()
}

fn packed_threshold(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let size = syntax::parse_size(args.bytes()?).and_then(|size| u32::try_from(size).ok());
    let error =
        CommandError::Plain("argument must be a memory value bigger than 1 and smaller than 4gb");
    args.finish()?;
    quicklist::set_plain_threshold(size.ok_or(error)? as usize);
    call.ok()
}

fn pause_cron(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    call.engine.timers.cron_paused = args.int()? != 0;
    call.ok()
}

fn populate(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    /// About the bytes of a key beyond its prefix and its value.
    const KEY_OVERHEAD: usize = 48;
    let count = args.at_least(0, CommandError::NotPositive)?;
    let prefix = args.optional().unwrap_or(b"key");
    let size = if args.is_empty() { 0 } else { args.at_least(0, CommandError::NotPositive)? };
    args.finish()?;
    let bytes_each = size.saturating_add(prefix.len() + KEY_OVERHEAD);
    if count.saturating_mul(bytes_each) > resources::physical_memory() {
        return Err(CommandError::Plain("that many keys would not fit in memory"));
    }
    let mut keys = call.keys();
    // These keys stay on this server.
    keys.propagate_nothing();
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        value.resize(if size == 0 { value.len() } else { size }, 0);
        let mut opened = keys.open(&key);
        if !opened.exists() {
            opened.put_string(&value, Ttl::Clear);
            opened.commit(Event::string("set"));
        }
    }
    call.ok()
}

fn replicate(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    args.peek().ok_or(CommandError::Syntax)?;
    call.keys().propagate(args.rest().iter());
    call.ok()
}

fn reply_buffer(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if !args.accept("RESIZING") {
        return Err(CommandError::Syntax);
    }
    call.engine.timers.trimming_paused = args.int()? == 0;
    call.ok()
}

fn set_active_expire(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    call.engine.timers.expiry_paused = args.int()? == 0;
    call.ok()
}

fn allow_in_scripts(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    call.engine.scripting.allows_any_command = args.int()? != 0;
    call.ok()
}

fn sleep(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    std::thread::sleep(
        Duration::try_from_secs_f64(args.double()?).map_err(|_| CommandError::NotFloat)?,
    );
    call.ok()
}
