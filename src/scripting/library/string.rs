//! The functions of the `string` library that could otherwise run on without a pause.

use std::ops::Range;

use super::Functions;
use super::pattern::{Capture, Matcher};
use crate::scripting::native::{BYTES_PER_STEP, Kind, Raise, Returned, until_nul};
use crate::scripting::vm::Lua;
use crate::text::number::Text;

pub const FUNCTIONS: Functions = &[
    ("find", |lua| search(lua, Search::Find)),
    ("match", |lua| search(lua, Search::Match)),
    ("gmatch", each_match),
    ("gfind", each_match),
    ("gsub", substitute),
    ("rep", repeat),
];

fn repeat(lua: &mut Lua<'_>) -> Returned {
    let text = lua.require_text(1)?;
    let count = (lua.require_integer(2)? as i32).max(0) as usize;
    let len = text.len().saturating_mul(count);
    lua.afford(len)?;
    lua.spend(len / BYTES_PER_STEP)?;
    let mut repeated = Vec::new();
    repeated.try_reserve_exact(len).map_err(|_| Raise::Bare("not enough memory"))?;
    repeated.extend_from_slice(&text[..text.len().min(len)]);
    while repeated.len() < len {
        repeated.extend_from_within(..repeated.len().min(len - repeated.len()));
    }
    lua.push_string(repeated).and(Ok(1))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Search {
    /// `string.find` returns the bounds of the match, and then its captures.
    Find,
    /// `string.match` returns only the captures.
    Match,
}

fn search(lua: &mut Lua<'_>, kind: Search) -> Returned {
    let gives_bounds = kind == Search::Find;
    let subject = lua.require_text(1)?;
    let pattern = lua.require_text(2)?;
    let len = subject.len() as i64;
    let start = match lua.integer_or(3, 1)? {
        position @ ..0 => position + len,
        position => position - 1,
    };
    let start = start.clamp(0, len) as usize;
    let is_special = |byte: &u8| b"^$*+?.([%-".contains(byte);
    let mut matcher = Matcher::new(subject, pattern);
    let found = if gives_bounds && (lua.is_true(4) || !until_nul(pattern).iter().any(is_special)) {
        lua.spend(subject.len() / BYTES_PER_STEP)?;
        memchr::memmem::find(&subject[start..], pattern)
            .map(|at| start + at..start + at + pattern.len())
    } else {
        let last = if matcher.take_anchor() { start } else { subject.len() };
        first_match(lua, &mut matcher, start, last)?
    };
    let Some(found) = found else { return lua.push_nil().and(Ok(1)) };
    if !gives_bounds {
        return push_captures(lua, &matcher, Some(found));
    }
    lua.push_number(found.start as f64 + 1.0)?;
    lua.push_number(found.end as f64)?;
    Ok(2 + push_captures(lua, &matcher, None)?)
}

fn first_match(
    lua: &mut Lua<'_>,
    matcher: &mut Matcher<'_>,
    first: usize,
    last: usize,
) -> Result<Option<Range<usize>>, Raise> {
    let mut start = first;
    while start <= last {
        start = matcher.next_candidate(lua, start, last)?;
        if let Some(end) = matcher.match_at(lua, start)? {
            return Ok(Some(start..end));
        }
        start += 1;
    }
    Ok(None)
}

/// The capture at `index`. Without any, the first is the `whole` match.
fn capture(matcher: &Matcher<'_>, index: usize, whole: &Range<usize>) -> Result<Capture, Raise> {
    match matcher.captures().get(index) {
        Some(Capture::Open(_)) => Err(Raise::text("unfinished capture")),
        Some(capture) => Ok(*capture),
        None if index == 0 => Ok(Capture::Closed(whole.start, whole.end)),
        None => Err(Raise::text("invalid capture index")),
    }
}

fn push_capture(
    lua: &mut Lua<'_>,
    matcher: &Matcher<'_>,
    capture: Capture,
) -> Result<usize, Raise> {
    match capture {
        Capture::Closed(start, end) => lua.push_string(&matcher.subject[start..end]),
        Capture::Open(at) | Capture::Position(at) => lua.push_number(at as f64 + 1.0),
    }
}

/// Pushes every capture; if there is none, the `whole` match, where one is given.
fn push_captures(
    lua: &mut Lua<'_>,
    matcher: &Matcher<'_>,
    whole: Option<Range<usize>>,
) -> Returned {
    let count = matcher.captures().len().max(whole.is_some().into());
    let whole = whole.unwrap_or_default();
    for index in 0..count {
        push_capture(lua, matcher, capture(matcher, index, &whole)?)?;
    }
    Ok(count)
}

fn each_match(lua: &mut Lua<'_>) -> Returned {
    for argument in [1, 2] {
        lua.require_text(argument)?;
        lua.push_copy(argument)?;
    }
    // Where the next search starts.
    lua.push_number(0.0)?;
    lua.push_native(next_match, 3).and(Ok(1))
}

fn next_match(lua: &mut Lua<'_>) -> Returned {
    let subject = lua.push_upvalue(1)?;
    let pattern = lua.push_upvalue(2)?;
    let start = lua.push_upvalue(3)?;
    lua.pin();
    let mut matcher = Matcher::new(lua.require_text(subject)?, lua.require_text(pattern)?);
    let start = lua.number(start).unwrap_or(0.0) as usize;
    let last = matcher.subject.len();
    let Some(found) = first_match(lua, &mut matcher, start, last)? else { return Ok(0) };
    lua.set_upvalue(3, (found.end + usize::from(found.is_empty())) as f64)?;
    push_captures(lua, &matcher, Some(found))
}

fn substitute(lua: &mut Lua<'_>) -> Returned {
    let subject = lua.require_text(1)?;
    let mut matcher = Matcher::new(subject, lua.require_text(2)?);
    let most = lua.integer_or(4, subject.len() as i64 + 1)? as i32;
    let template = lua.text(3);
    if template.is_none() && !matches!(lua.kind(3), Kind::Function | Kind::Table) {
        return Err(Raise::argument(3, "string/function/table expected"));
    }
    let is_anchored = matcher.take_anchor();
    let mut count = 0;
    lua.return_built(|lua, out| {
        let mut copied = 0;
        let mut start = 0;
        while count < most && (count == 0 || !is_anchored) {
            let last = if is_anchored { 0 } else { subject.len() };
            let Some(found) = first_match(lua, &mut matcher, start, last)? else { break };
            out.extend_from_slice(&subject[copied..found.start]);
            copied = found.end;
            start = found.end + usize::from(found.is_empty());
            count += 1;
            match template {
                Some(template) => expand(lua, &matcher, &found, template, out)?,
                None => look_up(lua, &matcher, found, out)?,
            }
            lua.spend(1)?;
            lua.afford(out.len())?;
        }
        out.extend_from_slice(&subject[copied..]);
        Ok(())
    })?;
    lua.push_number(count.into()).and(Ok(2))
}

/// Appends `template`, with its `%0` to `%9` replaced.
fn expand(
    lua: &mut Lua<'_>,
    matcher: &Matcher<'_>,
    whole: &Range<usize>,
    mut template: &[u8],
    out: &mut Vec<u8>,
) -> Result<(), Raise> {
    while let Some(at) = memchr::memchr(b'%', template) {
        out.extend_from_slice(&template[..at]);
        match template.get(at + 1).copied().unwrap_or(0) {
            b'0' => out.extend_from_slice(&matcher.subject[whole.clone()]),
            digit @ b'1'..=b'9' => match capture(matcher, usize::from(digit - b'1'), whole)? {
                Capture::Closed(start, end) => out.extend_from_slice(&matcher.subject[start..end]),
                Capture::Open(at) | Capture::Position(at) => {
                    out.extend_from_slice(&Text::int(at + 1))
                }
            },
            byte => out.push(byte),
        }
        template = template.get(at + 2..).unwrap_or_default();
        lua.spend(1)?;
        lua.afford(out.len())?;
    }
    out.extend_from_slice(template);
    Ok(())
}

/// Appends what the function or table in the third argument gives for a match.
fn look_up(
    lua: &mut Lua<'_>,
    matcher: &Matcher<'_>,
    whole: Range<usize>,
    out: &mut Vec<u8>,
) -> Result<(), Raise> {
    let top = lua.top();
    let value = if lua.kind(3) == Kind::Function {
        lua.push_copy(3)?;
        let count = push_captures(lua, matcher, Some(whole.clone()))?;
        lua.call_for_one(count, None)?
    } else {
        let key = push_capture(lua, matcher, capture(matcher, 0, &whole)?)?;
        index(lua, 3, key)?
    };
    match lua.spelled(value) {
        Some(text) => out.extend_from_slice(&text),
        None if !lua.is_true(value) => out.extend_from_slice(&matcher.subject[whole]),
        None => {
            return Err(Raise::text(format!(
                "invalid replacement value (a {})",
                lua.kind(value).name()
            )));
        }
    }
    lua.truncate(top);
    Ok(())
}

/// Pushes `table[key]`, following `__index`.
fn index(lua: &mut Lua<'_>, mut table: usize, key: usize) -> Result<usize, Raise> {
    const LONGEST_CHAIN: usize = 100;
    for _ in 0..LONGEST_CHAIN {
        lua.push_copy(key)?;
        let value = lua.get(table);
        let Some(metatable) = lua.push_metatable(table).filter(|_| lua.is_nil(value)) else {
            return Ok(value);
        };
        let fallback = lua.get_field(metatable, "__index")?;
        match lua.kind(fallback) {
            Kind::Table => table = fallback,
            Kind::Nil => return Ok(value),
            _ => {
                lua.push_copy(table)?;
                lua.push_copy(key)?;
                return lua.call_for_one(2, None);
            }
        }
    }
    Err(Raise::Bare("loop in gettable"))
}
