//! Lua scripts and functions.

use crate::config::directive::section;
use crate::config::syntax::{Int, LONG_MAX};

section! {
    scripting: Scripting;

    /// Milliseconds after which a running script makes other clients get BUSY; 0 never does.
    "busy-reply-threshold" => busy_reply_threshold: u64 = "5000", Int(0, LONG_MAX), alias("lua-time-limit");
}
