//! The directives that act on the process rather than on the engine.

use std::env;
use std::path::Path;

use crate::config::Config;
use crate::config::sections::general::{LogFormat, LogLevel};
use crate::sys::log::{self, Level};
use crate::sys::service;

/// Descriptors kept back from clients, for listeners, files and links.
const RESERVED_DESCRIPTORS: usize = 32;

/// Changes the working directory to `dir`, which becomes absolute.
pub fn enter_directory(config: &mut Config) -> Result<(), String> {
    let dir = Path::new(&config.general.dir);
    // Staying put works even where the folders above are closed to this user.
    let entered = match env::current_dir() {
        Ok(current) if current == dir => Ok(current),
        _ => env::set_current_dir(dir).and_then(|()| env::current_dir()),
    };
    config.general.dir =
        entered.map_err(|error| service::describe(&error))?.to_string_lossy().into_owned();
    Ok(())
}

pub fn configure_log(config: &Config) {
    log::set_json(config.general.log_format == LogFormat::Json);
    log::set_level(match config.general.loglevel {
        LogLevel::Debug => Some(Level::Debug),
        LogLevel::Verbose => Some(Level::Verbose),
        LogLevel::Notice => Some(Level::Notice),
        LogLevel::Warning => Some(Level::Warning),
        LogLevel::Nothing => None,
    });
}

/// Raises the limit on open files for `maxclients`, and tells how many of them fit.
pub fn make_room_for_clients(config: &Config) -> usize {
    let wanted = config.network.maxclients;
    service::raise_file_limit(wanted.saturating_add(RESERVED_DESCRIPTORS))
        .map_or(wanted, |limit| wanted.min(limit.saturating_sub(RESERVED_DESCRIPTORS)))
}

pub(super) fn apply(old: &Config, new: &mut Config) -> Result<(), String> {
    if old.general.dir != new.general.dir {
        enter_directory(new)?;
    }
    if old.network.maxclients < new.network.maxclients {
        let possible = make_room_for_clients(new);
        if possible < new.network.maxclients {
            return Err(format!(
                "The operating system is not able to handle the specified number of clients, try with {possible}"
            ));
        }
    }
    configure_log(new);
    Ok(())
}
