//! The `bit` library: operations on 32-bit integers, with signed results.

use super::Functions;
use crate::scripting::native::{Raise, Returned};
use crate::scripting::vm::Lua;

pub const FUNCTIONS: Functions = &[
    ("tobit", |lua| unary(lua, |bits| bits)),
    ("bnot", |lua| unary(lua, |bits| !bits)),
    ("bswap", |lua| unary(lua, u32::swap_bytes)),
    ("band", |lua| fold(lua, |left, right| left & right)),
    ("bor", |lua| fold(lua, |left, right| left | right)),
    ("bxor", |lua| fold(lua, |left, right| left ^ right)),
    ("lshift", |lua| shift(lua, u32::wrapping_shl)),
    ("rshift", |lua| shift(lua, u32::wrapping_shr)),
    ("arshift", |lua| shift(lua, |bits, count| (bits as i32).wrapping_shr(count) as u32)),
    ("rol", |lua| shift(lua, u32::rotate_left)),
    ("ror", |lua| shift(lua, u32::rotate_right)),
    ("tohex", to_hex),
];

/// Adding 2^52 + 2^51 rounds a number to even and leaves it, modulo 2^32, in the low bits.
fn bits(lua: &Lua<'_>, argument: usize) -> Result<u32, Raise> {
    Ok((lua.require_number(argument)? + (3u64 << 51) as f64).to_bits() as u32)
}

fn give(lua: &mut Lua<'_>, bits: u32) -> Returned {
    lua.push_number((bits as i32).into()).and(Ok(1))
}

fn unary(lua: &mut Lua<'_>, operation: fn(u32) -> u32) -> Returned {
    give(lua, operation(bits(lua, 1)?))
}

fn shift(lua: &mut Lua<'_>, operation: fn(u32, u32) -> u32) -> Returned {
    give(lua, operation(bits(lua, 1)?, bits(lua, 2)?))
}

fn fold(lua: &mut Lua<'_>, operation: fn(u32, u32) -> u32) -> Returned {
    let mut result = bits(lua, 1)?;
    for argument in (2..=lua.arguments()).rev() {
        result = operation(result, bits(lua, argument)?);
    }
    give(lua, result)
}

/// A negative number of digits asks for upper case.
fn to_hex(lua: &mut Lua<'_>) -> Returned {
    let value = bits(lua, 1)?;
    let digits = if lua.arguments() < 2 { 8 } else { bits(lua, 2)? as i32 };
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.push_string(&text[8 - digits.unsigned_abs().min(8) as usize..]).and(Ok(1))
}
