//! The libraries that scripts can use: Lua's own, with their unsafe parts replaced, and Redis's.

pub mod base;
mod bit;
mod format;
pub mod json;
mod message_pack;
mod pattern;
pub mod random;
pub mod redis;
mod string;
mod structs;

use super::native::{Native, Raise};
use super::vm::Lua;

/// Pushes a library's table, given the slot of the stock globals.
type Open = fn(&mut Lua<'_>, usize) -> Result<usize, Raise>;

pub const ALL: [(&str, Open); 9] = [
    ("bit", |lua, _| push_library(lua, bit::FUNCTIONS)),
    ("cjson", |lua, _| json::open(lua)),
    ("cmsgpack", |lua, _| message_pack::open(lua)),
    ("coroutine", base::open_coroutine),
    ("math", |lua, stock| amend(lua, stock, "math", random::FUNCTIONS)),
    ("os", |lua, stock| {
        let os = lua.get_field(stock, "os")?;
        lua.push_record("clock", |lua| lua.get_field(os, "clock"))
    }),
    ("string", |lua, stock| {
        let table = amend(lua, stock, "string", string::FUNCTIONS)?;
        base::guard(lua, table, &[("format", format::format)]).map(|()| table)
    }),
    ("struct", |lua, _| push_library(lua, structs::FUNCTIONS)),
    ("table", base::open_table),
];

type Functions = &'static [(&'static str, Native)];

fn push_library(lua: &mut Lua<'_>, functions: Functions) -> Result<usize, Raise> {
    let table = lua.push_table(0)?;
    lua.set_natives(table, functions).map(|()| table)
}

/// Pushes a stock library, with `functions` in the place of its own.
fn amend(
    lua: &mut Lua<'_>,
    stock: usize,
    name: &str,
    functions: Functions,
) -> Result<usize, Raise> {
    let table = lua.get_field(stock, name)?;
    lua.set_natives(table, functions).map(|()| table)
}
