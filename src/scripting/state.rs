//! What an interpreter keeps beside Lua's own state, and the upkeep of it during and after a run.

use std::mem;

use super::library::json::Settings;
use super::library::random::Random;
use super::native::{Raise, Returned};
use super::register::Registration;
use super::sandbox::Pinned;
use super::vm::Lua;
use super::{Stop, to_lua};
use crate::resp::{Argv, Protocol};

/// The heap, in percent of what a cycle of the collector left, at which the next one starts.
const COLLECTOR_PAUSE: i32 = 200;

/// A run that leaves this many bytes more than twice the live heap has its garbage collected.
const GARBAGE_SLACK: usize = 16 << 20;

/// What the natives of one interpreter share.
#[derive(Default)]
pub struct State {
    /// Kept between uses for their allocations.
    pub words: Argv,
    pub buffer: Vec<u8>,
    /// Work that natives have done since the host was last asked whether to go on.
    pub steps: usize,
    /// Bytes in use after the latest full collection between runs.
    pub settled: usize,
    pub random: Random,
    pub run: Run,
}

/// What a script may change. The next one starts afresh.
#[derive(Default)]
pub struct Run {
    pub protocol: Protocol,
    pub json: Settings,
    /// The generator after `math.randomseed`.
    pub seeded: Option<Random>,
    pub has_tuned_collector: bool,
    /// Bytes in use after the hook's latest collection.
    pub live: usize,
    /// Once this is set, no error can be caught.
    pub stop: Option<Stop>,
    /// The source and line of an error that nothing caught.
    pub location: Option<(Vec<u8>, i32)>,
    /// Present while a library's body runs.
    pub registered: Option<Vec<Registration>>,
}

impl Lua<'_> {
    /// Lets the host look after other things, and fails if the script must end.
    pub fn check_in(&mut self) -> Result<(), Raise> {
        let (host, state) = self.context();
        if state.run.stop.is_none() {
            state.run.stop = host.check_in().err();
        }
        self.fail_if_stopped()
    }

    #[inline]
    pub fn fail_if_stopped(&mut self) -> Result<(), Raise> {
        match self.state().run.stop {
            None => Ok(()),
            Some(Stop(reason)) => Err(to_lua::raise(self, reason)),
        }
    }
}

/// The count hook. Lua does not collect when an allocation fails, so this does before one would.
pub fn on_count(lua: &mut Lua<'_>) -> Returned {
    let (used, limit) = lua.memory();
    let state = lua.state();
    let live = state.run.live.max(state.settled);
    if used > limit / 2 && used > live + limit.saturating_sub(live) / 2 {
        lua.collect();
        lua.state().run.live = lua.memory().0;
    }
    lua.check_in().map(|()| 0)
}

/// The handler of uncaught errors: it notes the line that raised one, or that called a native.
pub fn locate_error(lua: &mut Lua<'_>) -> Returned {
    let place = lua.location(1).filter(|(_, _, is_lua)| *is_lua).or_else(|| lua.location(2));
    lua.state().run.location = place.map(|(source, line, _)| (source, line));
    Ok(1)
}

/// Undoes what a run changed, and gives back the memory of one that took much.
#[inline]
pub fn tidy(lua: &mut Lua<'_>) {
    if mem::take(&mut lua.state().run).has_tuned_collector {
        lua.pace_collector(COLLECTOR_PAUSE);
    }
    let (used, limit) = lua.memory();
    let settled = lua.state().settled;
    if used > settled + (settled + GARBAGE_SLACK).min(limit.saturating_sub(settled) / 4) {
        lua.truncate(lua.arguments());
        // After a run that has used up its inserts this fails, and the next run replaces them.
        _ = forget_arguments(lua);
        lua.collect();
        lua.state().settled = lua.memory().0;
    }
}

fn forget_arguments(lua: &mut Lua<'_>) -> Result<(), Raise> {
    for name in [Pinned::Keys, Pinned::Argv] {
        lua.push_copy(name as usize)?;
        lua.push_nil()?;
        lua.set(Pinned::Globals as usize)?;
    }
    Ok(())
}
