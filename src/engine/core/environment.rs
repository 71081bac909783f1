//! The directives that act on the process rather than on the engine.

use std::env;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use tracing::{info, warn};

use crate::config::Config;
use crate::config::sections::general::{LogFormat, LogLevel, LogTimeFormat};
use crate::config::sections::memory::Amount;
use crate::persistence::child::Purpose;
use crate::sys::heap::huge_pages;
use crate::sys::log::{self, Format, Level, TimeFormat};
use crate::sys::{limits, service, title};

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
    let format = match config.general.log_format {
        LogFormat::Legacy => Format::Legacy,
        LogFormat::Logfmt => Format::Logfmt,
        LogFormat::Json => Format::Json,
    };
    let time_format = match config.general.log_timestamp_format {
        LogTimeFormat::Legacy => TimeFormat::Legacy,
        LogTimeFormat::Iso8601 => TimeFormat::Iso8601,
        LogTimeFormat::Milliseconds => TimeFormat::Milliseconds,
    };
    log::set_format(format, time_format);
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
    // Each I/O thread has a poller and a waker.
    let reserved = RESERVED_DESCRIPTORS + 2 * (config.network.io_threads - 1);
    service::raise_file_limit(wanted.saturating_add(reserved))
        .map_or(wanted, |limit| wanted.min(limit.saturating_sub(reserved)))
}

fn set_title(config: &Config, name: &[u8]) {
    if config.general.set_proc_title {
        title::set(&config.process_title(name));
    }
}

fn title_server(config: &Config) {
    set_title(config, env::args_os().next().unwrap_or_default().as_bytes());
}

/// Gives a forked child the name under which operators look for Redis's.
pub fn title_child(config: &Config, purpose: Purpose) {
    let name = match purpose {
        Purpose::Snapshot => "redis-rdb-bgsave",
        Purpose::AofRewrite => "redis-aof-rewrite",
        Purpose::Replication => "redis-rdb-to-slaves",
        Purpose::Rescue => "redis-rdb-rescue",
    };
    set_title(config, name.as_bytes());
}

fn configure_huge_pages(config: &Config) -> Result<(), String> {
    let are_harmful = config.memory.disable_thp && !huge_pages::keep_forks_cheap();
    huge_pages::allow(config.memory.huge_pages && !are_harmful)
        .map_err(|error| format!("Can't apply huge-pages: {}", service::describe(&error)))
}

fn log_memory_base(config: &Config) {
    if let Amount::Percent(percent) = config.memory.maxmemory {
        let (bytes, source) = limits::available_memory_and_source();
        info!("maxmemory is {percent}% of {source}, which is {bytes} bytes");
    }
}

/// Applies at start-up what [`apply`] keeps up to date, and warns of a system that is badly set up.
pub fn start(config: &Config) {
    title_server(config);
    if let Err(cause) = configure_huge_pages(config) {
        warn!("{cause}");
    }
    log_memory_base(config);
    if !config.source.is_sentinel && limits::may_refuse_forks() {
        warn!(
            "WARNING Memory overcommit must be enabled! Otherwise the kernel may refuse the fork \
             for a background save or a full sync when memory is short. Run \
             'sysctl vm.overcommit_memory=1', and keep that setting in /etc/sysctl.conf."
        );
    }
}

pub fn apply(old: &Config, new: &mut Config) -> Result<(), String> {
    new.check_bus_protection()?;
    if old.memory.huge_pages != new.memory.huge_pages {
        configure_huge_pages(new)?;
    }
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
    title_server(new);
    if old.memory.maxmemory != new.memory.maxmemory {
        log_memory_base(new);
    }
    Ok(())
}
