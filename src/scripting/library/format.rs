//! `string.format`, for the conversions that most scripts use. Lua's own takes over for any other,
//! and for every error.

use crate::scripting::native::{BYTES_PER_STEP, Kind, Raise, Returned, truncate};
use crate::scripting::vm::Lua;
use crate::text::number::Text;
use crate::text::printf;

pub fn format(lua: &mut Lua<'_>) -> Returned {
    let mut template = lua.text(1).ok_or(Raise::Delegate)?;
    lua.return_built(|lua, out| {
        let mut argument = 1;
        while let Some(at) = template.iter().position(|&byte| byte == b'%') {
            out.extend_from_slice(&template[..at]);
            template = match &template[at + 1..] {
                [b'%', rest @ ..] => {
                    out.push(b'%');
                    rest
                }
                conversion => {
                    argument += 1;
                    convert(lua, argument, conversion, out).ok_or(Raise::Delegate)?
                }
            };
            lua.afford(out.len())?;
        }
        out.extend_from_slice(template);
        lua.spend(out.len() / BYTES_PER_STEP)
    })
}

/// Appends an argument as the start of `conversion` asks, and returns the rest of that.
fn convert<'t>(
    lua: &mut Lua<'_>,
    argument: usize,
    conversion: &'t [u8],
    out: &mut Vec<u8>,
) -> Option<&'t [u8]> {
    let number = |lua: &Lua<'_>| {
        let number = lua.number(argument).filter(|_| lua.kind(argument) == Kind::Number);
        number.filter(|number| number.is_finite())
    };
    match conversion {
        [b'd', rest @ ..] => {
            out.extend_from_slice(&Text::int(truncate(number(lua)?)));
            Some(rest)
        }
        [b'.', decimals @ b'0'..=b'9', b'f', rest @ ..] => {
            printf::fixed(out, number(lua)?, usize::from(decimals - b'0'));
            Some(rest)
        }
        [b's', rest @ ..] => {
            // Lua cuts some strings short at a NUL byte.
            out.extend_from_slice(&lua.spelled(argument).filter(|text| !text.contains(&0))?);
            Some(rest)
        }
        _ => None,
    }
}
