//! The path of a command, in reading order.
//!
//! 1. [`table`] finds the command by its name.
//! 2. `pipeline` parses a client's input and prefetches the keys.
//! 3. `gates` decides whether a request may run.
//! 4. [`call`] runs it.
//! 5. `effects` tells everybody what it has changed.
//!
//! Commands come from four other places too, and each joins that path at `call`: `waiters`,
//! `script`, `master` and `replay`.

pub mod call;
mod effects;
mod gates;
mod master;
mod pipeline;
mod replay;
mod script;
pub mod table;
mod waiters;

pub use self::effects::Wrapping;
pub use self::replay::Halt;
