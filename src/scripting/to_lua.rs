//! Turns the RESP bytes of a command's reply into Lua values.

use super::native::{Raise, until_nul};
use super::vm::Lua;
use crate::resp::Words;
use crate::text::number;

/// Marks an error table that the statistics have counted already.
pub const COUNTED: &str = "ignore_error_stats_update";

#[inline]
pub fn push_words(lua: &mut Lua<'_>, words: Words<'_>) -> Result<(), Raise> {
    let table = lua.push_table(words.len())?;
    for (index, word) in words.iter().enumerate() {
        lua.push_string(word)?;
        lua.set_item(table, index + 1)?;
    }
    Ok(())
}

/// Pushes `{err = line}`. A line of one word gets the code `ERR`.
pub fn push_error(lua: &mut Lua<'_>, line: &[u8]) -> Result<usize, Raise> {
    let line = until_nul(line);
    let (code, mut text) = match memchr::memchr(b' ', line) {
        Some(space) => (&line[..space], &line[space + 1..]),
        None => (&b"ERR"[..], line),
    };
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    lua.push_record("err", |lua| lua.push_string([code, b" ", text].concat()))
}

/// Raises the error table for an `ERR`.
#[cold]
pub fn raise(lua: &mut Lua<'_>, text: &str) -> Raise {
    push_error(lua, format!("ERR {text}").as_bytes()).err().unwrap_or(Raise::Top)
}

/// Pushes the reply that `input` starts with, which this server wrote, and moves past it.
pub fn push_reply(lua: &mut Lua<'_>, input: &mut &[u8]) -> Result<usize, Raise> {
    let end = input.iter().position(|&byte| byte == b'\r').unwrap_or(0);
    // A command that has nothing to say, such as one that ends the connection.
    let Some((&kind, line)) = input[..end].split_first() else { return lua.push_nil() };
    *input = &input[end + 2..];
    let integer = || number::parse_int(line).unwrap_or(0);
    let len = || integer() as usize;
    match kind {
        b':' => lua.push_number(integer() as f64),
        b'$' | b'*' if line == b"-1" => lua.push_bool(false),
        b'$' => lua.push_string(take_blob(input, len())),
        b'+' => lua.push_record("ok", |lua| lua.push_string(line)),
        b'-' => {
            let table = push_error(lua, line)?;
            lua.set_field(table, COUNTED, |lua| lua.push_bool(true)).map(|()| table)
        }
        b'*' | b'>' => {
            let table = lua.push_table(len())?;
            for position in 1..=len() {
                push_reply(lua, input)?;
                lua.set_item(table, position)?;
            }
            Ok(table)
        }
        b'%' => lua.push_record("map", |lua| push_pairs(lua, input, len(), push_reply)),
        b'~' => lua
            .push_record("set", |lua| push_pairs(lua, input, len(), |lua, _| lua.push_bool(true))),
        b'|' => {
            push_pairs(lua, input, len(), push_reply)?;
            lua.pop();
            push_reply(lua, input)
        }
        b'#' => lua.push_bool(line == b"t"),
        b',' => lua.push_record("double", |lua| {
            lua.push_number(number::parse_double(line).unwrap_or(f64::NAN))
        }),
        b'(' => lua.push_record("big_number", |lua| lua.push_string(line)),
        b'=' => lua.push_record("verbatim_string", |lua| {
            let blob = take_blob(input, len());
            let table = lua.push_record("string", |lua| lua.push_string(&blob[4..]))?;
            lua.set_field(table, "format", |lua| lua.push_string(&blob[..3])).map(|()| table)
        }),
        _ => lua.push_nil(),
    }
}

#[inline]
fn take_blob<'a>(input: &mut &'a [u8], len: usize) -> &'a [u8] {
    let blob = &input[..len];
    *input = &input[len + 2..];
    blob
}

fn push_pairs(
    lua: &mut Lua<'_>,
    input: &mut &[u8],
    count: usize,
    push_value: fn(&mut Lua<'_>, &mut &[u8]) -> Result<usize, Raise>,
) -> Result<usize, Raise> {
    let table = lua.push_table(0)?;
    for _ in 0..count {
        push_reply(lua, input)?;
        push_value(lua, input)?;
        lua.set(table)?;
    }
    Ok(table)
}
