//! One side thread, for what must never stall the loop: name lookups, the metrics endpoint and
//! other programs. It starts on first use. A forked child does not have it.

use std::sync::OnceLock;
use std::{future, io};

use tokio::runtime::{Builder, Handle};

use super::affinity::{self, Work};

pub fn runtime() -> io::Result<&'static Handle> {
    static HANDLE: OnceLock<Handle> = OnceLock::new();
    if let Some(handle) = HANDLE.get() {
        return Ok(handle);
    }
    let runtime = Builder::new_current_thread().enable_all().max_blocking_threads(16).build()?;
    let handle = runtime.handle().clone();
    affinity::spawn("background", Work::Background, move || runtime.block_on(future::pending()))?;
    Ok(HANDLE.get_or_init(|| handle))
}
