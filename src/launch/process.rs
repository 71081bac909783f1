//! The process around a server: its directory, log, pid file and service manager.

use std::ffi::OsString;
use std::os::unix::fs::lchown;
use std::{env, path, process};

use tracing::{info, warn};

use super::pid_file::PidFile;
use crate::config::sections::general::{General, Supervisor};
use crate::config::{Config, Loader};
use crate::engine::{self, REDIS_VERSION};
use crate::sys::affinity;
use crate::sys::log::{self, Destination, Syslog};
use crate::sys::service::{self, State, describe};

const DAEMON_PID_FILE: &str = "/var/run/redis.pid";

pub struct Process {
    manager: Option<Manager>,
    pid_file: Option<String>,
    socket_group: Option<u32>,
}

enum Manager {
    Systemd(OsString),
    Upstart,
}

impl Process {
    /// Sets the process up as configured. What can fail comes before detaching, so that the person
    /// who started it sees why.
    pub fn set_up(mut loader: Loader) -> Result<(Self, Config), String> {
        engine::enter_directory(&mut loader.config).map_err(|cause| loader.blame("dir", &cause))?;
        let destination =
            destination(&loader.config.general).map_err(|cause| loader.blame("logfile", &cause))?;
        let socket_group = socket_group(&loader.config)
            .map_err(|cause| loader.blame("unixsocketgroup", &cause))?;
        let Loader { mut config, mut notices, .. } = loader;
        notices.extend(fit_clients(&mut config)?);
        let general = &config.general;
        notices.extend(pin_threads(general));
        let manager = Manager::find(general.supervised);
        if manager.is_none()
            && matches!(general.supervised, Supervisor::Systemd | Supervisor::Upstart)
        {
            notices.push(
                "Supervision was requested, but NOTIFY_SOCKET or UPSTART_JOB is not set".into(),
            );
        }
        let is_daemon = general.daemonize && manager.is_none();
        if is_daemon {
            service::daemonize().map_err(|error| format!("Can't daemonize: {error}"))?;
        }
        log::direct(destination);
        engine::configure_log(&config);
        log_start(&config, &notices);
        let pid_file = match general.pidfile.as_str() {
            "" => is_daemon.then(|| DAEMON_PID_FILE.into()),
            name => Some(name.into()),
        };
        if let Some(Manager::Systemd(socket)) = &manager {
            service::report_to_systemd(socket.clone());
        }
        Ok((Self { manager, pid_file, socket_group }, config))
    }

    /// Gives the Unix socket, which is open by now, to `unixsocketgroup`.
    pub fn hand_over_socket(&self, config: &Config) -> Result<(), String> {
        let Some(group) = self.socket_group else { return Ok(()) };
        let path = &config.network.unixsocket;
        lchown(path, None, Some(group))
            .map_err(|error| format!("Can't give {path} to unixsocketgroup: {}", describe(&error)))
    }

    pub fn write_pid_file(&self) -> Option<PidFile> {
        self.pid_file.as_deref().and_then(PidFile::write)
    }

    pub fn announce_ready(&self) {
        match self.manager {
            Some(Manager::Upstart) => {
                service::notify_upstart()
                    .unwrap_or_else(|error| warn!("Can't notify Upstart: {error}"));
            }
            _ => service::notify_systemd(State::Ready),
        }
    }
}

impl Manager {
    fn find(wanted: Supervisor) -> Option<Self> {
        let systemd = || env::var_os("NOTIFY_SOCKET").map(Self::Systemd);
        let upstart = || env::var_os("UPSTART_JOB").map(|_| Self::Upstart);
        match wanted {
            Supervisor::No => None,
            Supervisor::Systemd => systemd(),
            Supervisor::Upstart => upstart(),
            Supervisor::Auto => upstart().or_else(systemd),
        }
    }
}

fn log_start(config: &Config, notices: &[String]) {
    let version = env!("CARGO_PKG_VERSION");
    let pid = process::id();
    // A warning, as tools wait for the process id at any log level.
    warn!("Larder {version} is starting, serving Redis version={REDIS_VERSION}, PID: {pid}");
    match &config.source.file {
        Some(file) => info!("Configuration loaded from {}", file.display()),
        None => info!("Configuration loaded without a file"),
    }
    for notice in notices {
        warn!("{notice}");
    }
}

fn destination(general: &General) -> Result<Destination, String> {
    let check = |name: &String| log::open(name.as_ref()).and_then(|_| path::absolute(name));
    let file = Some(&general.logfile).filter(|name| !name.is_empty()).map(check).transpose();
    let syslog =
        Syslog { ident: general.syslog_ident.clone(), facility: general.syslog_facility.code() };
    Ok(Destination {
        file: file.map_err(|error| format!("Can't open the log file: {}", describe(&error)))?,
        syslog: general.syslog_enabled.then_some(syslog),
    })
}

fn socket_group(config: &Config) -> Result<Option<u32>, String> {
    let network = &config.network;
    if network.unixsocket.is_empty() || network.unixsocketgroup.is_empty() {
        return Ok(None);
    }
    service::group_id(&network.unixsocketgroup).map(Some).map_err(|error| describe(&error))
}

/// Applies the `*-cpulist` directives, and returns a notice for each that has no effect.
fn pin_threads(general: &General) -> impl Iterator<Item = String> {
    let lists = [
        ("server-cpulist", &general.server_cpulist),
        ("bio-cpulist", &general.bio_cpulist),
        ("aof-rewrite-cpulist", &general.aof_rewrite_cpulist),
        ("bgsave-cpulist", &general.bgsave_cpulist),
    ];
    let faults = affinity::configure(lists.map(|(_, list)| list.as_str())).into_iter();
    faults.map(move |(index, fault)| format!("'{}' has no effect: {fault}", lists[index].0))
}

/// Lowers `maxclients` to what the limit on open files allows, and returns a notice if it did.
fn fit_clients(config: &mut Config) -> Result<Option<String>, String> {
    let wanted = config.network.maxclients;
    let possible = engine::make_room_for_clients(config);
    if possible == 0 {
        return Err("The limit on open files leaves no room for clients: raise 'ulimit -n'".into());
    }
    config.network.maxclients = possible;
    Ok((possible < wanted).then(|| {
        format!("maxclients has been reduced to {possible} to fit the limit on open files; for {wanted}, raise 'ulimit -n'")
    }))
}
