//! Writes the value that a script returns as RESP. It runs on the main stack, and runs no Lua.

use super::native::{BYTES_PER_STEP, Kind, MAX_DEPTH, Raise, truncate, until_nul};
use super::sandbox::Pinned;
use super::to_lua::COUNTED;
use super::vm::Lua;
use crate::resp::{Mark, Protocol, Reply};

const TOO_DEEP: Raise = Raise::Bare("reached lua stack limit");

/// The fields that make a table something other than an array; the first that it has decides.
const TAGS: [Pinned; 7] = [
    Pinned::Err,
    Pinned::Ok,
    Pinned::Double,
    Pinned::BigNumber,
    Pinned::Verbatim,
    Pinned::Map,
    Pinned::Set,
];

#[inline]
pub fn write(lua: &mut Lua<'_>, slot: usize, out: &mut Reply<'_>) -> Result<(), Raise> {
    Writer { start: out.mark(), out }.value(lua, slot, 0).map_err(|raise| match raise {
        Raise::StackFull => TOO_DEEP,
        raise => raise,
    })
}

/// The line in an error table, and whether the statistics have counted it.
pub fn error_in(lua: &mut Lua<'_>, table: usize) -> Option<(Vec<u8>, bool)> {
    let line = field(lua, table, Pinned::Err).ok()?;
    let mark = lua.get_field(table, COUNTED).ok()?;
    let is_counted = lua.kind(mark) == Kind::Boolean && lua.is_true(mark);
    Some((until_nul(&lua.spelled(line)?).to_vec(), is_counted))
}

#[inline]
fn field(lua: &mut Lua<'_>, table: usize, name: Pinned) -> Result<usize, Raise> {
    lua.push_copy(name as usize)?;
    Ok(lua.get(table))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Aggregate {
    Map,
    Set,
}

struct Writer<'a, 'b> {
    out: &'a mut Reply<'b>,
    start: Mark,
}

impl Writer<'_, '_> {
    fn value(&mut self, lua: &mut Lua<'_>, slot: usize, depth: usize) -> Result<(), Raise> {
        match lua.kind(slot) {
            Kind::String => self.out.bulk(lua.string(slot).unwrap_or_default()),
            Kind::Number => self.out.int(lua.number(slot).map_or(0, truncate)),
            Kind::Boolean if lua.state().run.protocol == Protocol::Resp3 => {
                self.out.boolean(lua.is_true(slot));
            }
            Kind::Boolean if lua.is_true(slot) => self.out.int(1),
            Kind::Table if depth == MAX_DEPTH => return Err(TOO_DEEP),
            Kind::Table => {
                let top = lua.top();
                if !self.tagged(lua, slot, depth + 1)? {
                    self.array(lua, slot, depth + 1)?;
                }
                lua.truncate(top);
            }
            _ => self.out.null(),
        }
        Ok(())
    }

    /// Writes one element, within the limits on time and memory. Tables can share their parts, so a
    /// small one can expand to a huge reply.
    fn element(&mut self, lua: &mut Lua<'_>, slot: usize, depth: usize) -> Result<(), Raise> {
        lua.spend(1)?;
        lua.afford(self.out.written_since(self.start))?;
        self.value(lua, slot, depth)
    }

    fn array(&mut self, lua: &mut Lua<'_>, table: usize, depth: usize) -> Result<(), Raise> {
        let mut len = 0;
        while lua.get_item(table, len + 1).map(|item| !lua.is_nil(item))? {
            lua.pop();
            len += 1;
        }
        lua.pop();
        self.out.array(len as usize);
        for position in 1..=len {
            let item = lua.get_item(table, position)?;
            self.element(lua, item, depth)?;
            lua.pop();
        }
        Ok(())
    }

    /// Writes a table that has a field such as `err` or `map`. Tells whether it has.
    fn tagged(&mut self, lua: &mut Lua<'_>, table: usize, depth: usize) -> Result<bool, Raise> {
        for tag in TAGS {
            let value = field(lua, table, tag)?;
            match (tag, lua.kind(value)) {
                (Pinned::Err, Kind::String) => self.error(lua, table)?,
                (Pinned::Ok, Kind::String) => {
                    self.out.status(until_nul(lua.string(value).unwrap_or_default()))
                }
                (Pinned::Double, Kind::Number) => {
                    self.out.double(lua.number(value).unwrap_or_default())
                }
                (Pinned::BigNumber, Kind::String) => {
                    let digits = lua.string(value).unwrap_or_default().iter();
                    let blanked =
                        digits.map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte });
                    self.out.big_number(&blanked.collect::<Vec<_>>());
                }
                (Pinned::Verbatim, Kind::Table) if self.verbatim(lua, value)? => {}
                (Pinned::Map, Kind::Table) => self.entries(lua, value, Aggregate::Map, depth)?,
                (Pinned::Set, Kind::Table) => self.entries(lua, value, Aggregate::Set, depth)?,
                _ => {
                    lua.truncate(value - 1);
                    continue;
                }
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn error(&mut self, lua: &mut Lua<'_>, table: usize) -> Result<(), Raise> {
        let (mut line, is_counted) = error_in(lua, table).ok_or(Raise::Memory)?;
        while line.pop_if(|byte| b"\r\n".contains(byte)).is_some() {}
        lua.host().note_error(&line, is_counted);
        self.out.error(line);
        Ok(())
    }

    fn verbatim(&mut self, lua: &mut Lua<'_>, table: usize) -> Result<bool, Raise> {
        let format = lua.get_field(table, "format")?;
        let text = lua.get_field(table, "string")?;
        let (Some(format), Some(text)) = (lua.string(format), lua.string(text)) else {
            return Ok(false);
        };
        let padded = [0, 1, 2].map(|index| *until_nul(format).get(index).unwrap_or(&b' '));
        self.out.verbatim(&padded, text);
        Ok(true)
    }

    /// The header comes last, since a weak table may lose entries while it is written.
    fn entries(
        &mut self,
        lua: &mut Lua<'_>,
        table: usize,
        aggregate: Aggregate,
        depth: usize,
    ) -> Result<(), Raise> {
        let is_map = aggregate == Aggregate::Map;
        let start = self.out.mark();
        let mut count = 0;
        lua.each(table, |lua, key, value| {
            count += 1;
            self.element(lua, key, depth)?;
            if is_map {
                self.element(lua, value, depth)?;
            }
            Ok(true)
        })?;
        self.out.insert(start, |out| if is_map { out.map(count) } else { out.set(count) });
        lua.spend(self.out.written_since(start) / BYTES_PER_STEP)
    }
}
