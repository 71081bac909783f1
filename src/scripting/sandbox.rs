//! The globals that scripts see, and the sealing that keeps them as they are.
//!
//! Stock Lua has no read-only tables. A sealed table is an empty proxy whose metatable reads from
//! the real one and refuses writes. The base functions that bypass metatables know about proxies.

use super::library::{self, base, redis};
use super::native::{Kind, Raise, Returned, until_nul};
use super::state::locate_error;
use super::vm::Lua;
use super::{Dialect, register};

/// The key under which the metatable of a proxy is marked as one.
const SEAL: usize = 1;

pub const READ_ONLY: &str = "Attempt to modify a readonly table";

/// The stock globals that stay. The others reach files, processes or other scripts' state.
const KEPT: &str = "_VERSION assert collectgarbage error gcinfo ipairs next pairs rawequal rawset \
    select setmetatable tonumber tostring type";

/// The stack indices of the values that stay on the main stack, so that a run finds them without a
/// search.
#[derive(Clone, Copy)]
pub enum Pinned {
    /// The real tables behind `_G`: while a script runs, and while a library loads.
    Globals = 1,
    LoadingGlobals,
    /// The metatable of `_G`.
    Metatable,
    ErrorHandler,
    // The rest are the strings of `NAMES`.
    Keys,
    Argv,
    Index,
    Err,
    Ok,
    Double,
    BigNumber,
    Verbatim,
    Map,
    Set,
}

const NAMES: &str = "KEYS ARGV __index err ok double big_number verbatim_string map set";

pub fn build(lua: &mut Lua<'_>, dialect: Dialect) -> Result<(), Raise> {
    let globals = push_strict_table(lua)?;
    let loading = push_strict_table(lua)?;
    push_seal(lua, globals)?;
    lua.push_native(locate_error, 0)?;
    for name in NAMES.split(' ') {
        lua.push_string(name)?;
    }
    debug_assert_eq!(lua.top(), Pinned::Set as usize);
    lua.pin();

    let stock = lua.push_globals()?;
    for name in KEPT.split(' ') {
        lua.set_field(globals, name, |lua| lua.get_field(stock, name))?;
    }
    base::open(lua, globals)?;
    for (name, open) in library::ALL {
        let table = open(lua, stock)?;
        publish(lua, globals, &[name], table)?;
    }
    let api = redis::open(lua, dialect)?;
    publish(lua, globals, &["redis", "server"], api)?;
    let api = push_strict_table(lua)?;
    redis::add_common(lua, api)?;
    lua.set_natives(api, &[("register_function", register::register_function)])?;
    publish(lua, loading, &["redis", "server"], api)?;

    lua.push_string("")?;
    let of_strings = lua.push_metatable(lua.top());
    let string = lua.get_field(globals, "string")?;
    hide(lua, of_strings.expect("the string library is open"), string)?;

    let proxy = lua.push_table(0)?;
    lua.push_copy(Pinned::Metatable as usize)?;
    lua.set_metatable(proxy);
    hide(lua, Pinned::Metatable as usize, proxy)?;
    lua.set_field(globals, "_G", |lua| lua.push_copy(proxy))?;
    lua.push_copy(proxy)?;
    lua.replace_table(None);
    Ok(())
}

/// Runs `work` with the few globals that the body of a library may use.
pub fn while_loading(
    lua: &mut Lua<'_>,
    work: impl FnOnce(&mut Lua<'_>) -> Result<(), Raise>,
) -> Result<(), Raise> {
    show_globals(lua, Pinned::LoadingGlobals)?;
    let result = work(lua);
    show_globals(lua, Pinned::Globals).and(result)
}

fn show_globals(lua: &mut Lua<'_>, globals: Pinned) -> Result<(), Raise> {
    lua.push_copy(Pinned::Index as usize)?;
    lua.push_copy(globals as usize)?;
    lua.set(Pinned::Metatable as usize)
}

/// Pushes the real table behind the value in `slot`, if that is a sealed one.
#[inline]
pub fn push_unsealed(lua: &mut Lua<'_>, slot: usize) -> Result<Option<usize>, Raise> {
    let metatable = (lua.kind(slot) == Kind::Table).then(|| lua.push_metatable(slot)).flatten();
    let Some(metatable) = metatable else { return Ok(None) };
    lua.push_token(SEAL)?;
    let mark = lua.get(metatable);
    if lua.is_true(mark) {
        return lua.get_field(metatable, "__index").map(Some);
    }
    lua.truncate(metatable - 1);
    Ok(None)
}

fn publish(lua: &mut Lua<'_>, globals: usize, names: &[&str], table: usize) -> Result<(), Raise> {
    let proxy = push_sealed(lua, table)?;
    names.iter().try_for_each(|name| lua.set_field(globals, name, |lua| lua.push_copy(proxy)))
}

fn push_sealed(lua: &mut Lua<'_>, table: usize) -> Result<usize, Raise> {
    let proxy = lua.push_table(0)?;
    push_seal(lua, table)?;
    lua.set_metatable(proxy);
    Ok(proxy)
}

/// Pushes the metatable for a proxy of `table`.
fn push_seal(lua: &mut Lua<'_>, table: usize) -> Result<usize, Raise> {
    let seal = lua.push_record("__index", |lua| lua.push_copy(table))?;
    lua.set_natives(seal, &[("__newindex", |_| Err(Raise::text(READ_ONLY)))])?;
    lua.push_token(SEAL)?;
    lua.push_bool(true)?;
    lua.set(seal).map(|()| seal)
}

/// Makes `getmetatable` give a sealed `{__index = index}` instead of `metatable`.
fn hide(lua: &mut Lua<'_>, metatable: usize, index: usize) -> Result<(), Raise> {
    let shown = lua.push_record("__index", |lua| lua.push_copy(index))?;
    lua.set_field(metatable, "__metatable", |lua| push_sealed(lua, shown))
}

/// Pushes a table in which reading a missing key is an error.
fn push_strict_table(lua: &mut Lua<'_>) -> Result<usize, Raise> {
    let table = lua.push_table(0)?;
    lua.push_record("__index", |lua| lua.push_native(missing_global, 0))?;
    lua.set_metatable(table);
    Ok(table)
}

fn missing_global(lua: &mut Lua<'_>) -> Returned {
    Err(Raise::text(match lua.text(2) {
        Some(name) => {
            [b"Script attempted to access nonexistent global variable '", until_nul(name), b"'"]
                .concat()
        }
        None => b"Second argument to luaProtectedTableError must be a string or number".to_vec(),
    }))
}
