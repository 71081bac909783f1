//! Lua scripts and functions.

use crate::config::directive::section;
use crate::config::syntax::{Int, LONG_MAX, Size};

section! {
    scripting: Scripting;

    /// Milliseconds after which a running script makes other clients get BUSY; 0 never does.
    "busy-reply-threshold" => busy_reply_threshold: u64 = "5000", Int(0, LONG_MAX), alias("lua-time-limit");
    /// The most memory that the Lua interpreter of scripts, and that of functions, may each hold; 0 is no limit.
    "lua-memory-limit" => lua_memory_limit: usize = "1gb", Size(0, LONG_MAX);
}
