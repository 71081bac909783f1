//! The `cjson` library, and its settings.

mod decode;
mod encode;

use std::ops::{Index, RangeInclusive};

use super::Functions;
use crate::scripting::native::{Kind, Raise, Returned, until_nul};
use crate::scripting::vm::Lua;

/// The token that stands for JSON's `null`.
const NULL: usize = 0;

const ANY: RangeInclusive<i32> = 0..=i32::MAX;
const POSITIVE: RangeInclusive<i32> = 1..=i32::MAX;
const SWITCH: Values = Values::Names(&["off", "on"]);

const FUNCTIONS: Functions = &[
    ("encode", |lua| with_one_argument(lua, encode::encode)),
    ("decode", |lua| with_one_argument(lua, decode::decode)),
    ("new", |lua| push_module(lua, Scope::Module).and(Ok(1))),
    ("encode_sparse_array", |lua| {
        let ratio = (Setting::SparseRatio, Values::Range(ANY));
        let safe = (Setting::SparseSafe, Values::Range(ANY));
        configure(lua, &[(Setting::SparseConvert, SWITCH), ratio, safe])
    }),
    ("encode_max_depth", |lua| configure(lua, &[(Setting::EncodeDepth, Values::Range(POSITIVE))])),
    ("decode_max_depth", |lua| configure(lua, &[(Setting::DecodeDepth, Values::Range(POSITIVE))])),
    ("encode_number_precision", |lua| {
        configure(lua, &[(Setting::Precision, Values::Range(1..=14))])
    }),
    ("encode_keep_buffer", |lua| configure(lua, &[(Setting::KeepBuffer, SWITCH)])),
    ("encode_invalid_numbers", |lua| {
        configure(lua, &[(Setting::EncodeInvalid, Values::Names(&["off", "on", "null"]))])
    }),
    ("decode_invalid_numbers", |lua| configure(lua, &[(Setting::DecodeInvalid, SWITCH)])),
];

#[derive(Clone, Copy)]
enum Setting {
    /// Whether a sparse array is written as an object, and not refused.
    SparseConvert,
    /// An array is sparse if its last index exceeds both this many times its size, and `SparseSafe`.
    SparseRatio,
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Precision,
    /// Only remembered: it has no effect that a script can see.
    KeepBuffer,
    /// Infinities and NaN: 0 refuses them, 1 writes them, 2 writes `null`.
    EncodeInvalid,
    DecodeInvalid,
}

/// Where a module keeps its settings.
#[derive(Clone, Copy)]
enum Scope {
    /// In the state of the current run, as `cjson` does.
    Run,
    /// In a table of its own, as the result of `cjson.new()` does.
    Module,
}

enum Values {
    Range(RangeInclusive<i32>),
    /// The first two may also be given, and are shown, as booleans.
    Names(&'static [&'static str]),
}

/// Those of `cjson` last for one run. Those of `cjson.new()` are in its functions' upvalue.
#[derive(Clone, Copy)]
pub struct Settings([i32; 9]);

impl Default for Settings {
    fn default() -> Self {
        let mut values = [0; _];
        values[Setting::SparseRatio as usize] = 2;
        values[Setting::SparseSafe as usize] = 10;
        values[Setting::EncodeDepth as usize] = 1000;
        values[Setting::DecodeDepth as usize] = 1000;
        values[Setting::Precision as usize] = 14;
        values[Setting::KeepBuffer as usize] = 1;
        values[Setting::DecodeInvalid as usize] = 1;
        Self(values)
    }
}

impl Index<Setting> for Settings {
    type Output = i32;

    fn index(&self, setting: Setting) -> &i32 {
        &self.0[setting as usize]
    }
}

impl Settings {
    fn load(lua: &mut Lua<'_>) -> Result<Self, Raise> {
        let own = lua.push_upvalue(1)?;
        if lua.is_nil(own) {
            return Ok(lua.state().run.json);
        }
        let mut settings = Self::default();
        for (value, position) in settings.0.iter_mut().zip(1..) {
            let item = lua.get_item(own, position)?;
            *value = lua.number(item).map_or(*value, |number| number as i32);
        }
        Ok(settings)
    }

    fn store(lua: &mut Lua<'_>, setting: Setting, value: i32) -> Result<(), Raise> {
        let own = lua.push_upvalue(1)?;
        if lua.is_nil(own) {
            lua.state().run.json.0[setting as usize] = value;
            return Ok(());
        }
        lua.push_number(value.into())?;
        lua.set_item(own, setting as usize + 1)
    }
}

pub fn open(lua: &mut Lua<'_>) -> Result<usize, Raise> {
    push_module(lua, Scope::Run)
}

fn push_module(lua: &mut Lua<'_>, scope: Scope) -> Result<usize, Raise> {
    let settings = match scope {
        Scope::Module => lua.push_table(0)?,
        Scope::Run => lua.push_nil()?,
    };
    let table = lua.push_table(0)?;
    for &(name, native) in FUNCTIONS {
        lua.set_field(table, name, |lua| {
            lua.push_copy(settings)?;
            lua.push_native(native, 1)
        })?;
    }
    lua.set_field(table, "null", |lua| lua.push_token(NULL))?;
    lua.set_field(table, "_NAME", |lua| lua.push_string("cjson"))?;
    lua.set_field(table, "_VERSION", |lua| lua.push_string("2.1.0")).map(|()| table)
}

fn with_one_argument(lua: &mut Lua<'_>, work: fn(&mut Lua<'_>, Settings) -> Returned) -> Returned {
    if lua.arguments() != 1 {
        return Err(Raise::argument(1, "expected 1 argument"));
    }
    let settings = Settings::load(lua)?;
    work(lua, settings)
}

/// Changes each of `options` that has an argument, and returns them all.
fn configure(lua: &mut Lua<'_>, options: &[(Setting, Values)]) -> Returned {
    if lua.arguments() > options.len() {
        return Err(Raise::argument(options.len() + 1, "found too many arguments"));
    }
    for ((setting, values), argument) in options.iter().zip(1..=lua.arguments()) {
        if !lua.is_nil(argument) {
            let value = values.parse(lua, argument)?;
            Settings::store(lua, *setting, value)?;
        }
    }
    let settings = Settings::load(lua)?;
    for (setting, values) in options {
        match (values, settings[*setting]) {
            (Values::Range(_), value) => lua.push_number(value.into()),
            (Values::Names(_), value @ ..2) => lua.push_bool(value == 1),
            (Values::Names(names), value) => lua.push_string(names[value as usize]),
        }?;
    }
    Ok(options.len())
}

impl Values {
    fn parse(&self, lua: &mut Lua<'_>, argument: usize) -> Result<i32, Raise> {
        match self {
            Self::Range(range) => {
                let value = lua.require_integer(argument)? as i32;
                if range.contains(&value) {
                    return Ok(value);
                }
                // Redis blames the first argument, whichever it was.
                let least = range.start();
                let most = range.end();
                Err(Raise::argument(1, format!("expected integer between {least} and {most}")))
            }
            Self::Names(_) if lua.kind(argument) == Kind::Boolean => {
                Ok(lua.is_true(argument).into())
            }
            Self::Names(names) => {
                let name = until_nul(lua.require_text(argument)?);
                let value = names.iter().position(|known| known.as_bytes() == name);
                let invalid =
                    || Raise::argument(argument, [b"invalid option '", name, b"'"].concat());
                value.map(|value| value as i32).ok_or_else(invalid)
            }
        }
    }
}
