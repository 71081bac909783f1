//! The operating system and the processor: memory, time, files, processes and the log.
//!
//! Every call that only one system has lives here, beside a fallback for the others.

pub mod affinity;
pub mod background;
pub mod clock;
pub mod cpu;
pub mod durable;
pub mod heap;
pub mod limits;
pub mod log;
pub mod process;
pub mod resources;
pub mod service;
pub mod socket;
pub mod title;
pub mod vector;
