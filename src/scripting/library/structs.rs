//! The `struct` library: numbers and strings to and from C's layouts.

use super::Functions;
use crate::scripting::native::{Raise, Returned, truncate, until_nul};
use crate::scripting::vm::Lua;

pub const FUNCTIONS: Functions = &[("pack", pack), ("unpack", unpack), ("size", size)];

const MAX_INTEGER_SIZE: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Integer {
        is_signed: bool,
    },
    Float,
    Padding,
    /// A string of a fixed size; with size 0, of the size that the data gives.
    Chars,
    /// A string that a zero byte ends.
    Terminated,
}

/// A cursor over a format string.
struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
    /// Letters and digits that mean nothing are skipped, as Redis does for `size`.
    is_lenient: bool,
}

impl<'a> Format<'a> {
    fn new(lua: &mut Lua<'a>) -> Result<Self, Raise> {
        let rest = until_nul(lua.require_text(1)?);
        lua.spend(rest.len())?;
        Ok(Self {
            rest,
            is_big_endian: cfg!(target_endian = "big"),
            alignment: 1,
            is_lenient: false,
        })
    }

    /// The next field and its size.
    fn next(&mut self) -> Result<Option<(Field, usize)>, Raise> {
        while let Some(&letter) = self.rest.split_off_first() {
            if let Some(field) = self.field(letter)? {
                return Ok(Some(field));
            }
            self.control(letter)?;
        }
        Ok(None)
    }

    fn field(&mut self, letter: u8) -> Result<Option<(Field, usize)>, Raise> {
        let integer = Field::Integer { is_signed: letter.is_ascii_lowercase() };
        Ok(Some(match letter {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' => (integer, self.integer_size()?),
            b'f' => (Field::Float, 4),
            b'd' => (Field::Float, 8),
            b'x' => (Field::Padding, 1),
            b'c' => (Field::Chars, self.count(1)?),
            b's' => (Field::Terminated, 0),
            _ => return Ok(None),
        }))
    }

    fn integer_size(&mut self) -> Result<usize, Raise> {
        match self.count(4)? {
            size @ ..=MAX_INTEGER_SIZE => Ok(size),
            size => Err(Raise::text(format!(
                "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
            ))),
        }
    }

    fn control(&mut self, letter: u8) -> Result<(), Raise> {
        match letter {
            b' ' => {}
            _ if self.is_lenient && letter.is_ascii_alphanumeric() => {}
            b'<' | b'>' => self.is_big_endian = letter == b'>',
            b'!' => self.alignment = self.count(8)?,
            _ => {
                return Err(Raise::argument(
                    1,
                    [&b"invalid format option '"[..], &[letter], b"'"].concat(),
                ));
            }
        }
        if self.alignment.is_power_of_two() {
            Ok(())
        } else {
            Err(Raise::text(format!("alignment {} is not a power of 2", self.alignment)))
        }
    }

    fn count(&mut self, default: usize) -> Result<usize, Raise> {
        let (digits, rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        let count = digits
            .iter()
            .try_fold(0i32, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()));
        let count = count.ok_or_else(|| Raise::text("integral size overflow"))?;
        Ok(if digits.is_empty() { default } else { count as usize })
    }

    /// Where a field starts, if the one before it ends at `offset`.
    fn aligned(&self, offset: usize, field: Field, size: usize) -> usize {
        if size == 0 || field == Field::Chars {
            return offset;
        }
        let unit = size.min(self.alignment);
        // Not `next_multiple_of`: Redis masks, also by a size that is no power of two.
        offset + ((unit - (offset & (unit - 1))) & (unit - 1))
    }

    fn write(&self, out: &mut Vec<u8>, bits: u64, size: usize) {
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
        if self.is_big_endian {
            out[start..].reverse();
        }
    }

    /// The low 64 bits of a number.
    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.is_big_endian {
            bytes.iter().fold(0, append)
        } else {
            bytes.iter().rfold(0, append)
        }
    }
}

fn pack(lua: &mut Lua<'_>) -> Returned {
    let mut format = Format::new(lua)?;
    // The extra nil makes the error for a missing value say "nil", as it does in Redis.
    lua.push_nil()?;
    lua.pin();
    lua.return_built(|lua, out| {
        let mut argument = 1;
        while let Some((field, size)) = format.next()? {
            out.resize(format.aligned(out.len(), field, size), 0);
            argument += usize::from(field != Field::Padding);
            match field {
                Field::Padding => out.push(0),
                Field::Integer { .. } | Field::Float => {
                    format.write(out, to_bits(lua.require_number(argument)?, field, size), size);
                }
                Field::Chars | Field::Terminated => {
                    let text = lua.require_text(argument)?;
                    let text = if size == 0 { Some(text) } else { text.get(..size) };
                    out.extend(
                        text.ok_or_else(|| Raise::argument(argument + 1, "string too short"))?,
                    );
                    if field == Field::Terminated {
                        out.push(0);
                    }
                }
            }
            lua.afford(out.len())?;
        }
        Ok(())
    })
}

fn to_bits(number: f64, field: Field, size: usize) -> u64 {
    match field {
        Field::Float if size == 4 => (number as f32).to_bits().into(),
        Field::Float => number.to_bits(),
        _ if number >= u64::MAX as f64 => 0,
        _ if number >= 0.0 => number as u64,
        _ => truncate(number) as u64,
    }
}

fn from_bits(bits: u64, field: Field, size: usize) -> f64 {
    match field {
        Field::Float if size == 4 => f32::from_bits(bits as u32).into(),
        Field::Float => f64::from_bits(bits),
        Field::Integer { is_signed: true } => {
            let unused = 64 - 8 * size.clamp(1, 8);
            ((bits << unused) as i64 >> unused) as f64
        }
        _ => bits as f64,
    }
}

fn unpack(lua: &mut Lua<'_>) -> Returned {
    let mut format = Format::new(lua)?;
    let data = lua.require_text(2)?;
    let offset = (lua.integer_or(3, 1)? as usize).checked_sub(1);
    let mut offset = offset.ok_or_else(|| Raise::argument(3, "offset must be 1 or greater"))?;
    let take = |offset: usize, size: usize| {
        let bytes = data.get(offset..).and_then(|rest| rest.get(..size));
        bytes.ok_or_else(|| Raise::argument(2, "data string too short"))
    };
    while let Some((field, mut size)) = format.next()? {
        take(offset, 0)?;
        offset = format.aligned(offset, field, size);
        let bytes = take(offset, size)?;
        if !lua.make_room(2) {
            return Err(Raise::text("stack overflow (too many results)"));
        }
        match field {
            Field::Padding => {}
            Field::Integer { .. } | Field::Float => {
                _ = lua.push_number(from_bits(format.read(bytes), field, size))?
            }
            Field::Chars => {
                if size == 0 {
                    size = pop_size(lua)?;
                }
                lua.push_string(take(offset, size)?)?;
            }
            Field::Terminated => {
                let len = memchr::memchr(0, &data[offset..]);
                size = 1 + len.ok_or_else(|| Raise::text("unfinished string in data"))?;
                lua.push_string(take(offset, size - 1)?)?;
            }
        }
        offset += size;
    }
    lua.push_number(offset as f64 + 1.0)?;
    Ok(lua.top() - lua.arguments())
}

fn pop_size(lua: &mut Lua<'_>) -> Result<usize, Raise> {
    let previous = Some(lua.top()).filter(|&top| top > lua.arguments());
    let size = previous.and_then(|top| lua.number(top));
    let size = size.ok_or_else(|| Raise::text("format 'c0' needs a previous size"))?;
    lua.pop();
    Ok(truncate(size) as usize)
}

fn size(lua: &mut Lua<'_>) -> Returned {
    let mut format = Format { is_lenient: true, ..Format::new(lua)? };
    let mut total = 0;
    while let Some((field, size)) = format.next()? {
        total = match (field, size) {
            (Field::Terminated, _) => {
                return Err(Raise::argument(1, "option 's' has no fixed size"));
            }
            (Field::Chars, 0) => return Err(Raise::argument(1, "option 'c0' has no fixed size")),
            _ => format.aligned(total, field, size) + size,
        };
    }
    lua.push_number(total as f64).and(Ok(1))
}
