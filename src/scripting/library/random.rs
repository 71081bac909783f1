//! `math.random` on POSIX's `lrand48`, so that a seed gives the numbers that it gives in Redis.

use super::Functions;
use crate::scripting::native::{Raise, Returned};
use crate::scripting::vm::Lua;

pub const FUNCTIONS: Functions = &[("random", random), ("randomseed", seed)];

pub struct Random(u64);

impl Default for Random {
    fn default() -> Self {
        Self::seeded(0x1234_abcd)
    }
}

impl Random {
    fn seeded(seed: u32) -> Self {
        Self(u64::from(seed) << 16 | 0x330e)
    }

    /// A number from 0 up to, but not including, 1.
    fn fraction(&mut self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(11) & ((1 << 48) - 1);
        ((self.0 >> 17) % RANGE) as f64 / RANGE as f64
    }
}

fn random(lua: &mut Lua<'_>) -> Returned {
    let state = lua.state();
    let fraction = state.run.seeded.as_mut().unwrap_or(&mut state.random).fraction();
    let bound = |argument| lua.require_integer(argument).map(|bound| f64::from(bound as i32));
    let (low, high) = match lua.arguments() {
        0 => return lua.push_number(fraction).and(Ok(1)),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Raise::text("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::argument(lua.arguments(), "interval is empty"));
    }
    lua.push_number((fraction * (high - low + 1.0)).floor() + low).and(Ok(1))
}

fn seed(lua: &mut Lua<'_>) -> Returned {
    lua.state().run.seeded = Some(Random::seeded(lua.require_integer(1)? as u32));
    Ok(0)
}
