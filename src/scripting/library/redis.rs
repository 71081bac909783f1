//! The `redis` table.

use tracing::{debug, info, trace, warn};

use super::{Functions, push_library};
use crate::command_spec::REDIS_VERSION;
use crate::keyspace::Targets;
use crate::resp::Protocol;
use crate::scripting::native::{Kind, Raise, Returned};
use crate::scripting::to_lua::{push_error, push_reply, raise};
use crate::scripting::vm::Lua;
use crate::scripting::{Dialect, cache};
use crate::text::number::Text;

const FUNCTIONS: Functions = &[
    ("acl_check_cmd", check_permission),
    ("call", |lua| call(lua, OnError::Raise)),
    ("error_reply", error_reply),
    ("pcall", |lua| call(lua, OnError::Return)),
    ("set_repl", set_targets),
    ("setresp", set_protocol),
    ("sha1hex", sha1),
    ("status_reply", status_reply),
];

/// These do what they do in Redis without its debugger; effects are always what is propagated.
const EVAL_ONLY: Functions = &[
    ("breakpoint", |lua| lua.push_bool(false).and(Ok(1))),
    ("debug", |_| Ok(0)),
    ("replicate_commands", |lua| lua.push_bool(true).and(Ok(1))),
];

const TARGETS: [(&str, Targets); 5] = [
    ("REPL_NONE", Targets::empty()),
    ("REPL_AOF", Targets::AOF),
    ("REPL_SLAVE", Targets::REPLICAS),
    ("REPL_REPLICA", Targets::REPLICAS),
    ("REPL_ALL", Targets::all()),
];

/// Bytes of room that a command's words keep between calls.
const KEPT_BYTES: usize = 256 << 10;

pub fn open(lua: &mut Lua<'_>, dialect: Dialect) -> Result<usize, Raise> {
    let table = push_library(lua, FUNCTIONS)?;
    if dialect == Dialect::Eval {
        lua.set_natives(table, EVAL_ONLY)?;
    }
    for (name, targets) in TARGETS {
        lua.set_field(table, name, |lua| lua.push_number(targets.bits().into()))?;
    }
    add_common(lua, table).map(|()| table)
}

/// Adds what the body of a library may use too.
pub fn add_common(lua: &mut Lua<'_>, table: usize) -> Result<(), Raise> {
    lua.set_natives(table, &[("log", log)])?;
    for (name, level) in
        ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"].into_iter().zip(0..)
    {
        lua.set_field(table, name, |lua| lua.push_number(level.into()))?;
    }
    let number =
        REDIS_VERSION.split('.').fold(0.0, |sum, part| sum * 256.0 + part.parse().unwrap_or(0.0));
    lua.set_field(table, "REDIS_VERSION_NUM", |lua| lua.push_number(number))?;
    lua.set_field(table, "REDIS_VERSION", |lua| lua.push_string(REDIS_VERSION))
}

/// Gathers the arguments as the words of a command.
#[inline]
fn gather(lua: &mut Lua<'_>) -> Result<(), Raise> {
    if lua.arguments() == 0 {
        return Err(raise(lua, "Please specify at least one argument for this redis lib call"));
    }
    lua.state().words.clear();
    let mut size = 0;
    for argument in 1..=lua.arguments() {
        let word = match lua.kind(argument) {
            Kind::String => Text::Borrowed(lua.require_text(argument)?),
            Kind::Number => spell(lua.require_number(argument)?),
            _ => {
                return Err(raise(
                    lua,
                    "Lua redis lib command arguments must be strings or integers",
                ));
            }
        };
        // One string can be passed thousands of times.
        size += word.len();
        lua.afford(size)?;
        lua.state().words.push(&word);
    }
    Ok(())
}

#[inline]
fn spell(number: f64) -> Text<'static> {
    match number {
        0.0 => Text::Borrowed(b"0"),
        _ if number.is_nan() && number.is_sign_negative() => Text::Borrowed(b"-nan"),
        _ => Text::double(number),
    }
}

/// What becomes of a command's error: `redis.call` raises it, and `redis.pcall` returns it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnError {
    Raise,
    Return,
}

fn call(lua: &mut Lua<'_>, on_error: OnError) -> Returned {
    let raises = on_error == OnError::Raise;
    lua.fail_if_stopped()?;
    match gather(lua) {
        Err(Raise::Top) if !raises => return Ok(1),
        gathered => gathered?,
    }
    lua.with_buffer(|lua, reply| {
        let (host, state) = lua.context();
        state.run.stop = host.call(state.words.words(), state.run.protocol, reply).err();
        if state.words.footprint() > KEPT_BYTES {
            state.words = Default::default();
        }
        lua.fail_if_stopped()?;
        push_reply(lua, &mut &reply[..])?;
        if raises && reply.starts_with(b"-") { Err(Raise::Top) } else { Ok(1) }
    })
}

fn check_permission(lua: &mut Lua<'_>) -> Returned {
    gather(lua)?;
    let (host, state) = lua.context();
    match host.permits(state.words.words()) {
        Some(is_permitted) => lua.push_bool(is_permitted).and(Ok(1)),
        None => Err(raise(lua, "Invalid command passed to redis.acl_check_cmd()")),
    }
}

/// Returns what `push` makes of the only argument, a string, or else an error table.
fn reply_table(
    lua: &mut Lua<'_>,
    push: fn(&mut Lua<'_>, &[u8]) -> Result<usize, Raise>,
) -> Returned {
    if lua.arguments() == 1 && lua.kind(1) == Kind::String {
        let text = lua.require_text(1)?;
        push(lua, text).and(Ok(1))
    } else {
        push_error(lua, b"ERR wrong number or type of arguments").and(Ok(1))
    }
}

fn error_reply(lua: &mut Lua<'_>) -> Returned {
    reply_table(lua, |lua, line| push_error(lua, line.strip_prefix(b"-").unwrap_or(line)))
}

fn status_reply(lua: &mut Lua<'_>) -> Returned {
    reply_table(lua, |lua, line| lua.push_record("ok", |lua| lua.push_string(line)))
}

fn sha1(lua: &mut Lua<'_>) -> Returned {
    if lua.arguments() != 1 {
        return Err(raise(lua, "wrong number of arguments"));
    }
    let text = lua.text(1).unwrap_or_default();
    lua.spend(text.len() / 8)?;
    lua.push_string(cache::digest(text)).and(Ok(1))
}

/// The only argument of the function called `name`; what is not a number reads as 0.
fn setting(lua: &mut Lua<'_>, name: &str) -> Result<i64, Raise> {
    if lua.arguments() != 1 {
        return Err(raise(lua, &format!("redis.{name}() requires one argument.")));
    }
    Ok(lua.require_integer(1).unwrap_or(0))
}

fn set_targets(lua: &mut Lua<'_>) -> Returned {
    let problem = "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
    let targets = u8::try_from(setting(lua, "set_repl")?).ok().and_then(Targets::from_bits);
    let targets = targets.ok_or_else(|| raise(lua, problem))?;
    lua.host().propagate_to(targets);
    Ok(0)
}

fn set_protocol(lua: &mut Lua<'_>) -> Returned {
    lua.state().run.protocol = match setting(lua, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(raise(lua, "RESP version must be 2 or 3.")),
    };
    Ok(0)
}

fn log(lua: &mut Lua<'_>) -> Returned {
    if lua.arguments() < 2 {
        return Err(raise(lua, "redis.log() requires two arguments or more."));
    }
    let level = match lua.require_integer(1) {
        Ok(level @ 0..=3) => level,
        Ok(_) => return Err(raise(lua, "Invalid log level.")),
        Err(_) => return Err(raise(lua, "First argument must be a number (log level).")),
    };
    let parts: Vec<_> = (2..=lua.arguments()).filter_map(|argument| lua.text(argument)).collect();
    lua.afford(parts.iter().map(|part| part.len()).sum())?;
    let message = || String::from_utf8_lossy(&parts.join(&b' ')).into_owned();
    match level {
        0 => trace!("{}", message()),
        1 => debug!("{}", message()),
        2 => info!("{}", message()),
        _ => warn!("{}", message()),
    }
    Ok(0)
}
