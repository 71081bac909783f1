//! The gate that is shut while data loads, and what the log says of a snapshot.

use tracing::{info, warn};

use super::pause_for;
use crate::client::ClientId;
use crate::command_spec::{CommandError, Flags, Spec};
use crate::config::Config;
use crate::engine::Core;
use crate::persistence::rdb::Loaded;
use crate::text::number;

#[cold]
pub fn loading_error() -> CommandError {
    CommandError::coded("LOADING", "Redis is loading the dataset in memory")
}

#[inline]
pub fn check_loading(core: &Core, id: ClientId, spec: &Spec) -> Result<(), CommandError> {
    if core.is_loading() && needs_data(core, id, spec) { Err(loading_error()) } else { Ok(()) }
}

/// Whether the command, or one that it would run from the client's queue, cannot do without.
#[cold]
fn needs_data(core: &Core, id: ClientId, spec: &Spec) -> bool {
    let queued = core.clients[id].queue_run_by(spec.flags).iter();
    queued.map(|&(command, _)| core.spec(command)).chain([spec]).any(|spec| {
        if core.is_loading_aside() {
            spec.is(Flags::NO_ASYNC_LOADING)
        } else {
            !spec.is(Flags::LOADING)
        }
    })
}

/// Applies `key-load-delay` to one key or command.
pub fn delay_loading(config: &Config) {
    pause_for(config.persistence.key_load_delay);
}

/// Takes note of what the head of a snapshot says about it.
pub fn introduce_snapshot(core: &mut Core, loaded: &Loaded) {
    let writer = loaded.aux("valkey-ver").or(loaded.aux("redis-ver"));
    if let Some(version) = writer {
        info!("Loading RDB produced by version {}", version.escape_ascii());
    }
    let number = |name| loaded.aux(name).and_then(number::parse_int);
    if let Some(created) = number("ctime") {
        info!("RDB age {} seconds", (core.now() / 1000).saturating_sub(created).max(0));
    }
    if let Some(memory) = number("used-mem").and_then(|bytes| u64::try_from(bytes).ok()) {
        info!("RDB memory usage when created {:.2} Mb", memory as f64 / f64::from(1 << 20));
        if let Some(loading) = &mut core.loading {
            loading.writer_memory = memory;
        }
    }
}

pub fn log_summary(loaded: &Loaded) {
    for warning in loaded.warnings() {
        warn!("{warning}");
    }
    if !loaded.is_verified {
        info!("The RDB's checksum is absent or turned off: no check performed.");
    }
    let empty = match loaded.empty {
        0 => String::new(),
        keys => format!(", empty keys skipped: {keys}"),
    };
    info!(
        "Done loading RDB, keys loaded: {}, keys expired: {}{empty}.",
        loaded.keys, loaded.expired
    );
}
