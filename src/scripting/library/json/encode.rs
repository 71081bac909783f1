//! Lua values to JSON.

use super::{Setting, Settings};
use crate::scripting::native::{Kind, MAX_DEPTH, Raise, Returned};
use crate::scripting::vm::Lua;
use crate::text::printf;

pub fn encode(lua: &mut Lua<'_>, settings: Settings) -> Returned {
    lua.return_built(|lua, out| Encoder { out, settings }.value(lua, 1, 0))
}

fn refusal(kind: Kind, reason: &str) -> Raise {
    Raise::text(format!("Cannot serialise {}: {reason}", kind.name()))
}

/// The index of the first byte that must be escaped. Whole blocks are passed over as vectors.
fn first_special(text: &[u8]) -> Option<usize> {
    let is_special = |&byte: &u8| {
        (byte < b' ') | (byte == b'"') | (byte == b'\\') | (byte == b'/') | (byte == 0x7f)
    };
    let is_plain =
        |block: &&[u8; 16]| !block.iter().fold(false, |any, byte| any | is_special(byte));
    let plain = 16 * text.as_chunks().0.iter().take_while(is_plain).count();
    text[plain..].iter().position(is_special).map(|at| plain + at)
}

struct Encoder<'a> {
    out: &'a mut Vec<u8>,
    settings: Settings,
}

impl Encoder<'_> {
    fn value(&mut self, lua: &mut Lua<'_>, slot: usize, depth: usize) -> Result<(), Raise> {
        match lua.kind(slot) {
            Kind::String => self.string(lua, slot)?,
            Kind::Number => self.number(lua, slot)?,
            Kind::Boolean => self.raw(if lua.is_true(slot) { "true" } else { "false" }),
            // The only userdata that a script can hold is `cjson.null`.
            Kind::Nil | Kind::Userdata => self.raw("null"),
            Kind::Table => self.table(lua, slot, depth + 1)?,
            kind => return Err(refusal(kind, "type not supported")),
        }
        lua.spend(1)?;
        lua.afford(self.out.len())
    }

    fn raw(&mut self, text: &str) {
        self.out.extend_from_slice(text.as_bytes());
    }

    fn string(&mut self, lua: &mut Lua<'_>, slot: usize) -> Result<(), Raise> {
        /// Bytes that are escaped between two checks of the memory limit.
        const CHUNK: usize = 1 << 16;
        self.out.push(b'"');
        for start in (0..lua.string(slot).map_or(0, <[u8]>::len)).step_by(CHUNK) {
            let rest = &lua.string(slot).unwrap_or_default()[start..];
            let len = rest.len().min(CHUNK);
            self.escape(&rest[..len]);
            lua.spend(len / 8)?;
            lua.afford(self.out.len())?;
        }
        self.out.push(b'"');
        Ok(())
    }

    fn escape(&mut self, mut text: &[u8]) {
        while let Some(at) = first_special(text) {
            self.out.extend_from_slice(&text[..at]);
            let hex = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
            match text[at] {
                byte @ (b'"' | b'\\' | b'/') => self.out.extend([b'\\', byte]),
                0x08 => self.raw("\\b"),
                0x0c => self.raw("\\f"),
                b'\n' => self.raw("\\n"),
                b'\r' => self.raw("\\r"),
                b'\t' => self.raw("\\t"),
                byte => self.out.extend([b'\\', b'u', b'0', b'0', hex(byte >> 4), hex(byte & 15)]),
            }
            text = &text[at + 1..];
        }
        self.out.extend_from_slice(text);
    }

    fn number(&mut self, lua: &Lua<'_>, slot: usize) -> Result<(), Raise> {
        let number = lua.number(slot).unwrap_or_default();
        match self.settings[Setting::EncodeInvalid] {
            _ if number.is_finite() => {
                printf::general(self.out, number, self.settings[Setting::Precision] as usize)
            }
            0 => return Err(refusal(Kind::Number, "must not be NaN or Inf")),
            1 => self.raw(&number.to_string().to_lowercase()),
            _ => self.raw("null"),
        }
        Ok(())
    }

    fn table(&mut self, lua: &mut Lua<'_>, table: usize, depth: usize) -> Result<(), Raise> {
        if depth > MAX_DEPTH.min(self.settings[Setting::EncodeDepth] as usize) {
            return Err(Raise::text(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let len = self.array_length(lua, table)?;
        if len == 0 {
            return self.object(lua, table, depth);
        }
        for position in 1..=len {
            self.out.push(if position == 1 { b'[' } else { b',' });
            let item = lua.get_item(table, position)?;
            self.value(lua, item, depth)?;
            lua.pop();
        }
        self.out.push(b']');
        Ok(())
    }

    /// The last index of a table that is written as an array; else 0.
    fn array_length(&self, lua: &mut Lua<'_>, table: usize) -> Result<i32, Raise> {
        let mut count = 0i64;
        let mut last = 0;
        lua.each(table, |lua, key, _| {
            let index = (lua.kind(key) == Kind::Number).then(|| lua.number(key)).flatten();
            let index = index
                .filter(|index| index.fract() == 0.0 && (1.0..=i32::MAX.into()).contains(index));
            count += 1;
            last = index.map_or(0, |index| last.max(index as i32));
            Ok(index.is_some())
        })?;
        let ratio = i64::from(self.settings[Setting::SparseRatio]);
        let is_sparse = ratio > 0
            && i64::from(last) > count * ratio
            && last > self.settings[Setting::SparseSafe];
        match self.settings[Setting::SparseConvert] {
            _ if !is_sparse => Ok(last),
            0 => Err(refusal(Kind::Table, "excessively sparse array")),
            _ => Ok(0),
        }
    }

    fn object(&mut self, lua: &mut Lua<'_>, table: usize, depth: usize) -> Result<(), Raise> {
        self.out.push(b'{');
        let start = self.out.len();
        lua.each(table, |lua, key, value| {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match lua.kind(key) {
                Kind::String => self.string(lua, key)?,
                Kind::Number => {
                    self.out.push(b'"');
                    self.number(lua, key)?;
                    self.out.push(b'"');
                }
                kind => return Err(refusal(kind, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(lua, value, depth).map(|()| true)
        })?;
        self.out.push(b'}');
        Ok(())
    }
}
