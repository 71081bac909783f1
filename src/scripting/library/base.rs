//! The base functions that must respect sealed tables, a kill, or the ban on bytecode.

use std::ffi::CString;

use super::Functions;
use crate::scripting::native::{Kind, Raise, Returned, until_nul};
use crate::scripting::sandbox::{READ_ONLY, push_unsealed};
use crate::scripting::vm::Lua;

const REPLACED: Functions = &[
    ("getmetatable", get_metatable),
    ("load", load),
    ("loadstring", load_string),
    ("pcall", protected_call),
    ("rawget", raw_get),
    ("unpack", unpack),
    ("xpcall", handled_call),
];

/// These look at the arguments, and then hand over to the stock function.
const GUARDED: Functions = &[
    ("collectgarbage", note_tuning),
    ("next", look_through_seal),
    ("rawset", refuse_sealed),
    ("setmetatable", refuse_sealed),
];

pub fn open(lua: &mut Lua<'_>, globals: usize) -> Result<(), Raise> {
    let stock_next = lua.get_field(globals, "next")?;
    lua.set_natives(globals, REPLACED)?;
    guard(lua, globals, GUARDED)?;
    lua.set_field(globals, "pairs", |lua| {
        lua.push_copy(stock_next)?;
        lua.get_field(globals, "next")?;
        lua.push_native(pairs, 2)
    })
}

pub fn open_table(lua: &mut Lua<'_>, stock: usize) -> Result<usize, Raise> {
    let table = lua.get_field(stock, "table")?;
    guard(lua, table, &[("insert", check_insert), ("foreach", look_through_seal)]).map(|()| table)
}

/// Charges the creation of a coroutine as work. Each counts its instructions from zero, so a script
/// that runs only short ones would never reach the hook.
pub fn open_coroutine(lua: &mut Lua<'_>, stock: usize) -> Result<usize, Raise> {
    fn account(lua: &mut Lua<'_>) -> Returned {
        lua.fail_if_stopped()?;
        lua.spend(1000).and(Err(Raise::Delegate))
    }
    let table = lua.get_field(stock, "coroutine")?;
    guard(lua, table, &[("create", account), ("wrap", account)]).map(|()| table)
}

/// Puts natives in front of the stock functions of their names, to which they can delegate.
pub(super) fn guard(lua: &mut Lua<'_>, table: usize, guards: Functions) -> Result<(), Raise> {
    guards.iter().try_for_each(|&(name, native)| {
        lua.set_field(table, name, |lua| {
            lua.get_field(table, name)?;
            lua.push_native(native, 1)
        })
    })
}

fn note_tuning(lua: &mut Lua<'_>) -> Returned {
    lua.state().run.has_tuned_collector = true;
    lua.check_in().and(Err(Raise::Delegate))
}

fn look_through_seal(lua: &mut Lua<'_>) -> Returned {
    if push_unsealed(lua, 1)?.is_some() {
        lua.replace_table(Some(1));
    }
    Err(Raise::Delegate)
}

fn refuse_sealed(lua: &mut Lua<'_>) -> Returned {
    Err(push_unsealed(lua, 1)?.map_or(Raise::Delegate, |_| Raise::Bare(READ_ONLY)))
}

/// The stock function moves every index from the position up, present or not, and never pauses.
fn check_insert(lua: &mut Lua<'_>) -> Returned {
    const MOST_EMPTY_MOVES: i32 = 1 << 20;
    if lua.arguments() == 3
        && lua.require_integer(2).is_ok_and(|at| (at as i32) < -MOST_EMPTY_MOVES)
    {
        return Err(Raise::argument(2, "position out of bounds"));
    }
    refuse_sealed(lua)
}

fn pairs(lua: &mut Lua<'_>) -> Returned {
    lua.require(1, Kind::Table)?;
    let is_sealed = push_unsealed(lua, 1)?.is_some();
    lua.push_upvalue(if is_sealed { 2 } else { 1 })?;
    lua.push_copy(1)?;
    lua.push_nil().and(Ok(3))
}

fn raw_get(lua: &mut Lua<'_>) -> Returned {
    lua.require(1, Kind::Table)?;
    lua.require_any(2)?;
    let table = push_unsealed(lua, 1)?.unwrap_or(1);
    lua.push_copy(2)?;
    lua.get(table);
    Ok(1)
}

fn get_metatable(lua: &mut Lua<'_>) -> Returned {
    lua.require_any(1)?;
    let is_sealed = push_unsealed(lua, 1)?.is_some();
    let Some(metatable) = lua.push_metatable(1) else { return lua.push_nil().and(Ok(1)) };
    let shown = lua.get_field(metatable, "__metatable")?;
    if lua.is_nil(shown) && !is_sealed {
        lua.pop();
    }
    Ok(1)
}

fn unpack(lua: &mut Lua<'_>) -> Returned {
    lua.require(1, Kind::Table)?;
    let first = lua.integer_or(2, 1)? as i32;
    let last = lua.integer_or(3, lua.length(1) as i64)? as i32;
    let count = usize::try_from(i64::from(last) - i64::from(first) + 1).unwrap_or(0);
    if !lua.make_room(count) {
        return Err(Raise::text("too many results to unpack"));
    }
    for position in first..=last {
        lua.get_item(1, position)?;
    }
    Ok(count)
}

/// What a protected call returns when the error is a table.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ErrorTable {
    /// The text in its `err` field.
    Unwrap,
    Keep,
}

/// Returns `true` and the results, or `false` and the error, of a call that began above `flag`.
fn settle(
    lua: &mut Lua<'_>,
    flag: usize,
    result: Result<(), Raise>,
    table: ErrorTable,
) -> Returned {
    let Err(raise) = result else { return Ok(lua.top() - flag + 1) };
    lua.fail_if_stopped()?;
    let mut error = lua.top();
    if matches!(raise, Raise::Memory) {
        lua.collect();
    } else if table == ErrorTable::Unwrap && lua.kind(error) == Kind::Table {
        let line = lua.get_field(error, "err")?;
        error = if lua.spelled(line).is_some() { line } else { error };
    }
    lua.push_bool(false)?;
    lua.push_copy(error).and(Ok(2))
}

/// As in Redis, an error table is caught as the text in it.
fn protected_call(lua: &mut Lua<'_>) -> Returned {
    if lua.arguments() == 0 {
        // Without arguments, Redis tries to call its own `true` status. This gives the same error.
        lua.push_bool(true)?;
        lua.pin();
    }
    lua.push_bool(true)?;
    let result = lua.call_arguments();
    settle(lua, 1, result, ErrorTable::Unwrap)
}

fn handled_call(lua: &mut Lua<'_>) -> Returned {
    /// The hook is off in the handler of its own error, so a killed script's handler must not run.
    fn handle(lua: &mut Lua<'_>) -> Returned {
        if lua.state().run.stop.is_none() {
            lua.push_upvalue(1)?;
            lua.push_copy(1)?;
            lua.call_for_one(1, None)?;
        }
        Ok(1)
    }
    lua.require_any(2)?;
    lua.push_copy(2)?;
    let handler = lua.push_native(handle, 1)?;
    let flag = lua.push_bool(true)?;
    lua.push_copy(1)?;
    let result = lua.call(0, Some(handler));
    settle(lua, flag, result, ErrorTable::Keep)
}

fn load_string(lua: &mut Lua<'_>) -> Returned {
    let source = lua.require_text(1)?;
    let name = if lua.is_nil(2) { source } else { lua.require_text(2)? };
    let result = lua.compile(source, &chunk_name(name));
    loaded(lua, result)
}

/// Reads every piece before it compiles any, so that no script runs in the middle of the parser.
fn load(lua: &mut Lua<'_>) -> Returned {
    let name = if lua.is_nil(2) { b"=(load)" } else { lua.require_text(2)? };
    lua.require(1, Kind::Function)?;
    let result = read_pieces(lua).and_then(|source| lua.compile(&source, &chunk_name(name)));
    loaded(lua, result)
}

fn read_pieces(lua: &mut Lua<'_>) -> Result<Vec<u8>, Raise> {
    let mut source = Vec::new();
    loop {
        lua.push_copy(1)?;
        let piece = lua.call_for_one(0, None)?;
        match lua.spelled(piece) {
            Some(piece) if !piece.is_empty() => source.extend_from_slice(&piece),
            None if !lua.is_nil(piece) => {
                return Err(Raise::Bare("reader function must return a string"));
            }
            _ => return Ok(source),
        }
        lua.pop();
        lua.spend(10)?;
        lua.afford(source.len())?;
    }
}

fn chunk_name(name: &[u8]) -> CString {
    CString::new(until_nul(name)).unwrap_or_default()
}

/// Returns the compiled function, or nil and the error.
fn loaded(lua: &mut Lua<'_>, result: Result<(), Raise>) -> Returned {
    let Err(raise) = result else { return Ok(1) };
    lua.fail_if_stopped()?;
    let error = lua.top();
    lua.push_nil()?;
    match raise {
        Raise::Top => lua.push_copy(error)?,
        _ => lua.push_string(raise.message())?,
    };
    Ok(2)
}
