//! `redis.register_function`, through which the body of a library declares its functions.

use super::native::{Kind, Raise, Returned};
use super::vm::{Lua, Reference};
use super::{Flags, shebang, to_lua};

pub struct Registration {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: Flags,
    pub callback: Reference,
}

/// The arguments, whether they came by position or by name.
#[derive(Default)]
struct Declaration {
    name: Option<Vec<u8>>,
    description: Option<Vec<u8>>,
    flags: Flags,
    callback: Option<usize>,
}

pub fn register_function(lua: &mut Lua<'_>) -> Returned {
    if lua.state().run.registered.is_none() {
        return Err(to_lua::raise(
            lua,
            "redis.register_function can only be called on FUNCTION LOAD command",
        ));
    }
    let declaration = match lua.arguments() {
        1 => named(lua)?,
        2 => positional(lua)?,
        _ => {
            return Err(to_lua::raise(lua, "wrong number of arguments to redis.register_function"));
        }
    };
    let Declaration { name, description, flags, callback } = declaration;
    let name = given(lua, name, "redis.register_function must get a function name argument")?;
    let callback = given(lua, callback, "redis.register_function must get a callback argument")?;
    let name = given(lua, shebang::valid_name(&name), shebang::INVALID_NAME)?;
    let known = lua.state().run.registered.as_deref().unwrap_or_default();
    if known.iter().any(|function| function.name == name) {
        return Err(to_lua::raise(lua, "Function already exists in the library"));
    }
    // Names and descriptions are copied out of the interpreter, but count towards its limit.
    let held =
        known.iter().map(|other| other.name.len() + other.description.as_ref().map_or(0, Vec::len));
    let count = known.len();
    let held = held.sum();
    lua.spend(count)?;
    lua.afford(held)?;
    let function = Registration { name, description, flags, callback: lua.reference(callback)? };
    lua.state().run.registered.get_or_insert_default().push(function);
    Ok(0)
}

fn given<T>(lua: &mut Lua<'_>, value: Option<T>, problem: &str) -> Result<T, Raise> {
    value.ok_or_else(|| to_lua::raise(lua, problem))
}

fn text(lua: &mut Lua<'_>, slot: usize, what: &str) -> Result<Vec<u8>, Raise> {
    let text = lua.spelled(slot).map(Vec::from);
    given(lua, text, &format!("{what} to redis.register_function must be a string"))
}

fn expect(lua: &mut Lua<'_>, slot: usize, kind: Kind, problem: &str) -> Result<usize, Raise> {
    given(lua, Some(slot).filter(|_| lua.kind(slot) == kind), problem)
}

fn positional(lua: &mut Lua<'_>) -> Result<Declaration, Raise> {
    let name = Some(text(lua, 1, "first argument")?);
    let problem = "second argument to redis.register_function must be a function";
    let callback = Some(expect(lua, 2, Kind::Function, problem)?);
    Ok(Declaration { name, callback, ..Declaration::default() })
}

fn named(lua: &mut Lua<'_>) -> Result<Declaration, Raise> {
    let problem = "calling redis.register_function with a single argument is only applicable to Lua \
        table (representing named arguments).";
    expect(lua, 1, Kind::Table, problem)?;
    let mut declared = Declaration::default();
    // Holds the callback, whose own slot lasts for only one step of the walk.
    let kept = lua.push_table(1)?;
    lua.each(1, |lua, key, value| {
        let key = lua.spelled(key).map(|key| key.to_ascii_lowercase());
        let problem = "named argument key given to redis.register_function is not a string";
        match given(lua, key, problem)?.as_slice() {
            b"function_name" => {
                declared.name = Some(text(lua, value, "function_name argument given")?)
            }
            b"description" => {
                declared.description = Some(text(lua, value, "description argument given")?)
            }
            b"callback" => {
                let problem =
                    "callback argument given to redis.register_function must be a function";
                expect(lua, value, Kind::Function, problem)?;
                lua.set_item(kept, 1)?;
            }
            b"flags" => declared.flags = flags(lua, value)?,
            _ => {
                return Err(to_lua::raise(
                    lua,
                    "unknown argument given to redis.register_function",
                ));
            }
        }
        Ok(true)
    })?;
    declared.callback = Some(lua.get_item(kept, 1)?).filter(|&callback| !lua.is_nil(callback));
    Ok(declared)
}

fn flags(lua: &mut Lua<'_>, table: usize) -> Result<Flags, Raise> {
    let problem =
        "flags argument to redis.register_function must be a table representing function flags";
    expect(lua, table, Kind::Table, problem)?;
    let mut flags = Flags::empty();
    for position in 1.. {
        let item = lua.get_item(table, position)?;
        if lua.is_nil(item) {
            break;
        }
        let flag = lua.string(item).and_then(|name| Flags::named(&name.to_ascii_lowercase()));
        flags |= given(lua, flag, "unknown flag given")?;
        lua.pop();
    }
    Ok(flags)
}
