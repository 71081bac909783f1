//! The `cmsgpack` library: the part of MessagePack that Redis knows, without `bin` and `ext`.

use super::{Functions, push_library};
use crate::scripting::native::{Kind, MAX_DEPTH, Raise, Returned, truncate};
use crate::scripting::vm::Lua;

const FUNCTIONS: Functions = &[
    ("pack", pack),
    ("unpack", |lua| unpack(lua, 0, 0)),
    ("unpack_one", |lua| unpack(lua, 1, lua.integer_or(2, 0)?)),
    ("unpack_limit", |lua| unpack(lua, lua.require_integer(2)?, lua.integer_or(3, 0)?)),
];

/// A table nested deeper than this is packed as nil, which also ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;

const NIL: u8 = 0xc0;

/// The tag that holds a short length, and the one before a length of two bytes.
const ARRAY_TAGS: (u8, u8) = (0x90, 0xdc);
const MAP_TAGS: (u8, u8) = (0x80, 0xde);

pub fn open(lua: &mut Lua<'_>) -> Result<usize, Raise> {
    let table = push_library(lua, FUNCTIONS)?;
    lua.set_field(table, "_NAME", |lua| lua.push_string("cmsgpack"))?;
    lua.set_field(table, "_VERSION", |lua| lua.push_string("lua-cmsgpack 0.4.0")).map(|()| table)
}

fn pack(lua: &mut Lua<'_>) -> Returned {
    if lua.arguments() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    lua.return_built(|lua, out| (1..=lua.arguments()).try_for_each(|slot| write(lua, slot, 0, out)))
}

fn write(lua: &mut Lua<'_>, slot: usize, depth: usize, out: &mut Vec<u8>) -> Result<(), Raise> {
    match lua.kind(slot) {
        Kind::Boolean => out.push(0xc2 + u8::from(lua.is_true(slot))),
        Kind::Number => write_number(lua.number(slot).unwrap_or_default(), out),
        Kind::String => {
            let text = lua.string(slot).unwrap_or_default();
            match text.len() as u64 {
                len @ ..32 => out.push(0xa0 | len as u8),
                len @ ..0x100 => write_tagged(0xd9, len, 1, out),
                len @ ..0x1_0000 => write_tagged(0xda, len, 2, out),
                len => write_tagged(0xdb, len, 4, out),
            }
            out.extend_from_slice(text);
        }
        Kind::Table if depth < MAX_PACKED_DEPTH => write_table(lua, slot, depth + 1, out)?,
        _ => out.push(NIL),
    }
    lua.spend(1)?;
    lua.afford(out.len())
}

fn write_tagged(tag: u8, bits: u64, size: usize, out: &mut Vec<u8>) {
    out.push(tag);
    out.extend_from_slice(&bits.to_be_bytes()[8 - size..]);
}

fn write_number(number: f64, out: &mut Vec<u8>) {
    let whole = truncate(number);
    let single = number as f32;
    let (tag, bits, size) = match whole {
        _ if whole as f64 != number && f64::from(single) == number => {
            (0xca, single.to_bits().into(), 4)
        }
        _ if whole as f64 != number => (0xcb, number.to_bits(), 8),
        -32..0x80 => (whole as u8, 0, 0),
        0x80..0x100 => (0xcc, whole as u64, 1),
        0x100..0x1_0000 => (0xcd, whole as u64, 2),
        0x1_0000..0x1_0000_0000 => (0xce, whole as u64, 4),
        0x1_0000_0000.. => (0xcf, whole as u64, 8),
        -0x80..-32 => (0xd0, whole as u64, 1),
        -0x8000..-0x80 => (0xd1, whole as u64, 2),
        -0x8000_0000..-0x8000 => (0xd2, whole as u64, 4),
        _ => (0xd3, whole as u64, 8),
    };
    write_tagged(tag, bits, size, out);
}

/// A table whose keys are exactly 1 to its size is an array.
fn write_table(
    lua: &mut Lua<'_>,
    table: usize,
    depth: usize,
    out: &mut Vec<u8>,
) -> Result<(), Raise> {
    let mut count = 0u32;
    let mut greatest = 0.0f64;
    lua.each(table, |lua, key, _| {
        let position = lua.number(key).filter(|_| lua.kind(key) == Kind::Number);
        let position = position.filter(|position| *position >= 1.0 && position.fract() == 0.0);
        count += 1;
        greatest = greatest.max(position.unwrap_or(f64::INFINITY));
        Ok(true)
    })?;
    if greatest != f64::from(count) {
        return write_map(lua, table, depth, out);
    }
    write_header(ARRAY_TAGS, count, out);
    for position in 1..=count {
        let item = lua.get_item(table, position as i32)?;
        write(lua, item, depth, out)?;
        lua.pop();
    }
    Ok(())
}

/// The header comes last, since a weak table may lose entries while it is written.
fn write_map(
    lua: &mut Lua<'_>,
    table: usize,
    depth: usize,
    out: &mut Vec<u8>,
) -> Result<(), Raise> {
    let start = out.len();
    let mut count = 0;
    lua.each(table, |lua, key, value| {
        count += 1;
        write(lua, key, depth, out)?;
        write(lua, value, depth, out).map(|()| true)
    })?;
    let end = out.len();
    write_header(MAP_TAGS, count, out);
    let header_len = out.len() - end;
    out[start..].rotate_right(header_len);
    Ok(())
}

fn write_header((short, long): (u8, u8), count: u32, out: &mut Vec<u8>) {
    match count {
        ..16 => out.push(short | count as u8),
        16..0x1_0000 => write_tagged(long, count.into(), 2, out),
        _ => write_tagged(long + 1, count.into(), 4, out),
    }
}

/// Returns up to `limit` values from `offset` on, after the next offset, which is -1 at the end.
/// If both are 0, it returns every value and no offset.
fn unpack(lua: &mut Lua<'_>, limit: i64, offset: i64) -> Returned {
    let data = lua.require_text(1)?;
    let limit = limit as i32;
    let offset = offset as i32;
    let len = data.len();
    if offset < 0 || limit < 0 {
        return Err(Raise::text(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )));
    }
    let too_far = || Raise::text(format!("Start offset {offset} greater than input length {len}."));
    let mut input = data.get(offset as usize..).ok_or_else(too_far)?;
    let takes_all = limit == 0 && offset == 0;
    let first = lua.top() + 1;
    while !input.is_empty() && (takes_all || lua.top() + 1 - first < limit as usize) {
        if !lua.make_room(1) {
            return Err(Raise::text(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            ));
        }
        read(lua, &mut input, 0)?;
    }
    let last = lua.top();
    if !takes_all {
        lua.push_number(if input.is_empty() { -1.0 } else { (len - input.len()) as f64 })?;
        (first..=last).try_for_each(|value| lua.push_copy(value).map(drop))?;
    }
    Ok(last + 1 - first + usize::from(!takes_all))
}

fn take<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8], Raise> {
    input.split_off(..len).ok_or_else(|| Raise::text("Missing bytes in input."))
}

fn take_unsigned(input: &mut &[u8], size: usize) -> Result<u64, Raise> {
    Ok(take(input, size)?.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte)))
}

fn read(lua: &mut Lua<'_>, input: &mut &[u8], depth: usize) -> Result<usize, Raise> {
    lua.spend(1)?;
    let tag = take(input, 1)?[0];
    let mut len = |short: u8, first_long: u8, least_size: usize| match tag.checked_sub(first_long) {
        Some(step) => take_unsigned(input, least_size << step).map(|len| len as usize),
        None => Ok(usize::from(tag - short)),
    };
    match tag {
        NIL => lua.push_nil(),
        0xc2 | 0xc3 => lua.push_bool(tag == 0xc3),
        0xa0..=0xbf | 0xd9..=0xdb => {
            len(0xa0, 0xd9, 1).and_then(|len| lua.push_string(take(input, len)?))
        }
        0x90..=0x9f | 0xdc | 0xdd => {
            len(0x90, 0xdc, 2).and_then(|len| read_table(lua, input, len, Container::Array, depth))
        }
        0x80..=0x8f | 0xde | 0xdf => {
            len(0x80, 0xde, 2).and_then(|len| read_table(lua, input, len, Container::Map, depth))
        }
        _ => lua.push_number(read_number(tag, input)?),
    }
}

fn read_number(tag: u8, input: &mut &[u8]) -> Result<f64, Raise> {
    Ok(match tag {
        ..0x80 | 0xe0.. => (tag as i8).into(),
        0xca => f32::from_bits(take_unsigned(input, 4)? as u32).into(),
        0xcb => f64::from_bits(take_unsigned(input, 8)?),
        // Redis reads the largest unsigned numbers as negative.
        0xcc..=0xcf => take_unsigned(input, 1 << (tag - 0xcc))? as i64 as f64,
        0xd0..=0xd3 => {
            let size = 1 << (tag - 0xd0);
            ((take_unsigned(input, size)? << (64 - 8 * size)) as i64 >> (64 - 8 * size)) as f64
        }
        _ => return Err(Raise::text("Bad data format in input.")),
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Container {
    Array,
    Map,
}

/// The table grows with what is read, since `len` comes from the input and cannot be trusted.
fn read_table(
    lua: &mut Lua<'_>,
    input: &mut &[u8],
    len: usize,
    container: Container,
    depth: usize,
) -> Result<usize, Raise> {
    if depth == MAX_DEPTH {
        return Err(Raise::text("stack overflow (MessagePack data is nested too deeply)"));
    }
    let table = lua.push_table(0)?;
    for position in 1..=len {
        read(lua, input, depth + 1)?;
        if container == Container::Map {
            read(lua, input, depth + 1)?;
            lua.set(table)?;
            lua.afford(0)?;
        } else {
            lua.set_item(table, position)?;
        }
    }
    Ok(table)
}
