//! The listening sockets.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::time::{Duration, Instant};

use mio::net::{TcpListener, UnixListener};
use mio::{Interest, Registry};
use socket2::{Domain, SockAddr, Socket, Type};
use tracing::warn;

use super::LISTENERS;
use super::connection::Connection;
use super::throttle::Throttle;
use super::tls;
use crate::client::{Endpoints, Owner, Role};
use crate::config::Config;
use crate::config::sections::network::Network;

/// How long to leave connections in the kernel's queue after an error that may last.
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Failed turns in a row, after which even an error of one connection is taken to last.
const MOST_FAILED_TURNS: usize = 16;

/// What a TCP port is for.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Service {
    port: u16,
    role: Role,
    is_tls: bool,
}

fn services(config: &Config) -> Result<Vec<Service>, String> {
    let mut services = vec![
        Service { port: config.network.port, role: Role::Normal, is_tls: false },
        Service { port: config.tls.port, role: Role::Normal, is_tls: true },
        Service {
            port: config.monitoring.metrics_port,
            role: Role::Link(Owner::Metrics),
            is_tls: false,
        },
    ];
    if config.cluster.enabled {
        let port = config.bus_port().ok_or(
            "The port is too high for cluster mode, whose bus uses the port 10000 above it. Set \
             cluster-port.",
        )?;
        services.push(Service {
            port,
            role: Role::Link(Owner::Cluster),
            is_tls: config.tls.cluster,
        });
    }
    services.retain(|service| service.port != 0);
    Ok(services)
}

enum Listener {
    Tcp(TcpListener, Service),
    Unix(UnixListener, SocketFile),
}

/// The path of a Unix socket, which is removed with it.
struct SocketFile(String);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub struct Listeners {
    all: Vec<Listener>,
    /// Some listener may have connections waiting.
    is_ready: bool,
    retry_at: Option<Instant>,
    failed_turns: usize,
    errors: Throttle,
}

impl Listeners {
    pub fn open(config: &Config, registry: &Registry) -> Result<Self, String> {
        let network = &config.network;
        let mut all = open_tcp(config, registry)?;
        if !network.unixsocket.is_empty() {
            let failed =
                |error| format!("Failed opening Unix socket {}: {error}", network.unixsocket);
            all.push(open_unix(network, registry).map_err(failed)?);
        }
        if all.is_empty() {
            return Err("Configured to not listen anywhere, exiting.".into());
        }
        let errors = Throttle::per_minute(1);
        Ok(Self { all, is_ready: false, retry_at: None, failed_turns: 0, errors })
    }

    /// Moves the TCP listeners if their addresses have changed; on failure, back again.
    pub fn reopen(
        &mut self,
        old: &Config,
        new: &Config,
        registry: &Registry,
    ) -> Result<(), String> {
        if (services(old), &old.network.bind) == (services(new), &new.network.bind) {
            return Ok(());
        }
        self.all.retain(|listener| !matches!(listener, Listener::Tcp(..)));
        match open_tcp(new, registry) {
            Ok(listeners) => self.all.extend(listeners),
            Err(cause) => {
                warn!("{cause}");
                self.all.extend(open_tcp(old, registry)?);
                if old.network.bind == new.network.bind {
                    return Err("Unable to listen on this port".into());
                }
                return Err("Failed to bind to specified addresses.".into());
            }
        }
        Ok(())
    }

    /// Looks up the `bind` addresses again: a name may have moved, or an optional address appeared.
    /// Listeners that are still right stay open, and on failure all do.
    pub fn renew(&mut self, config: &Config, registry: &Registry) -> Result<(), String> {
        let mut kept = Vec::new();
        let mut opened = Vec::new();
        for service in services(config)? {
            for host in &config.network.bind {
                let address = resolve(host.strip_prefix('-').unwrap_or(host), service.port).ok();
                if address.is_some() && self.all.iter().any(|open| open.address() == address) {
                    kept.push(address);
                    continue;
                }
                let listener = open_on(host, service.port, config.network.tcp_backlog, registry)?;
                opened.extend(listener.map(|listener| Listener::Tcp(listener, service)));
            }
        }
        self.all
            .retain(|open| matches!(open, Listener::Unix(..)) || kept.contains(&open.address()));
        self.all.extend(opened);
        Ok(())
    }

    /// The ways in which clients can connect, as the log names them.
    pub fn kinds(&self) -> impl Iterator<Item = &'static str> {
        let kind = |listener: &Listener| match listener {
            Listener::Tcp(_, Service { role: Role::Link(_), .. }) => None,
            Listener::Tcp(_, service) => Some(if service.is_tls { "tls" } else { "tcp" }),
            Listener::Unix(..) => Some("unix"),
        };
        let mut kinds: Vec<_> = self.all.iter().filter_map(kind).collect();
        kinds.dedup();
        kinds.into_iter()
    }

    pub fn mark_ready(&mut self) {
        self.is_ready = true;
    }

    pub fn has_backlog(&self) -> bool {
        self.is_ready
    }

    /// Takes a few waiting connections from each listener.
    pub fn accept(
        &mut self,
        config: &Config,
        tls: Option<&tls::TlsContext>,
    ) -> Vec<(Role, Connection, Endpoints)> {
        let mut accepted = Vec::new();
        let is_retry = self.retry_at.take_if(|at| Instant::now() >= *at).is_some();
        if !std::mem::take(&mut self.is_ready) && !is_retry {
            return accepted;
        }
        let failed_turns = std::mem::take(&mut self.failed_turns);
        for listener in &self.all {
            let share = match listener {
                Listener::Tcp(_, Service { is_tls: true, .. }) => {
                    config.tls.max_new_connections_per_cycle
                }
                _ => config.network.max_new_connections_per_cycle,
            };
            let outcome = (0..share).try_for_each(|_| {
                listener.accept(&config.network, tls).map(|new| accepted.push(new))
            });
            match outcome {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // The share is used up.
                Ok(()) => self.is_ready = true,
                Err(error) => {
                    self.failed_turns = failed_turns + 1;
                    if is_passing(&error) && failed_turns < MOST_FAILED_TURNS {
                        self.is_ready = true;
                    } else {
                        let now = Instant::now();
                        self.errors.warn(now, format_args!("Accepting client connection: {error}"));
                        self.retry_at = Some(now + RETRY_AFTER);
                    }
                }
            }
        }
        accepted
    }
}

/// Whether accepting has failed for that one connection, so that the next may be tried at once.
fn is_passing(error: &io::Error) -> bool {
    use ErrorKind::{ConnectionAborted, ConnectionReset, Interrupted};
    matches!(error.kind(), ConnectionAborted | ConnectionReset | Interrupted)
}

impl Listener {
    fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(listener, _) => listener.local_addr().ok(),
            Self::Unix(..) => None,
        }
    }

    fn accept(
        &self,
        network: &Network,
        tls: Option<&tls::TlsContext>,
    ) -> io::Result<(Role, Connection, Endpoints)> {
        match self {
            Self::Tcp(listener, Service { role, is_tls, .. }) => {
                // After a reset the socket no longer tells its peer, but its input can be read.
                let (stream, peer) = listener.accept()?;
                let start_tls = || tls.ok_or(ErrorKind::Unsupported)?.accept(*role, peer);
                let session = is_tls.then(start_tls).transpose()?;
                let (connection, endpoints) = Connection::tcp(stream, peer, session, network)?;
                Ok((*role, connection, endpoints))
            }
            Self::Unix(listener, file) => {
                let (stream, _) = listener.accept()?;
                let (connection, endpoints) = Connection::unix(stream, &file.0);
                Ok((Role::Normal, connection, endpoints))
            }
        }
    }
}

fn open_tcp(config: &Config, registry: &Registry) -> Result<Vec<Listener>, String> {
    let mut listeners = Vec::new();
    for service in services(config)? {
        for host in &config.network.bind {
            let listener = open_on(host, service.port, config.network.tcp_backlog, registry)?;
            listeners.extend(listener.map(|listener| Listener::Tcp(listener, service)));
        }
    }
    Ok(listeners)
}

/// Nothing, if this machine lacks the protocol, or lacks an address that `-` marks as optional.
fn open_on(
    host: &str,
    port: u16,
    backlog: i32,
    registry: &Registry,
) -> Result<Option<TcpListener>, String> {
    let is_optional = host.starts_with('-');
    let host = host.strip_prefix('-').unwrap_or(host);
    let error = match listen(host, port, backlog, registry) {
        Ok(listener) => return Ok(Some(listener)),
        Err(error) => error,
    };
    let message = format!("Could not create server TCP listening socket {host}:{port}: {error}");
    let lacks_protocol =
        matches!(error.raw_os_error(), Some(libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT));
    if lacks_protocol || (is_optional && error.kind() == ErrorKind::AddrNotAvailable) {
        warn!("{message}");
        return Ok(None);
    }
    Err(format!("{message}. Failed listening on port {port} (tcp), aborting."))
}

fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    Ok(match host {
        "*" => (Ipv4Addr::UNSPECIFIED, port).into(),
        "::*" => (Ipv6Addr::UNSPECIFIED, port).into(),
        _ => (host, port)
            .to_socket_addrs()?
            .min_by_key(SocketAddr::is_ipv6)
            .ok_or(ErrorKind::AddrNotAvailable)?,
    })
}

fn listen(host: &str, port: u16, backlog: i32, registry: &Registry) -> io::Result<TcpListener> {
    let address = resolve(host, port)?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    let mut listener = TcpListener::from_std(socket.into());
    registry.register(&mut listener, LISTENERS, Interest::READABLE)?;
    Ok(listener)
}

fn open_unix(network: &Network, registry: &Registry) -> io::Result<Listener> {
    let path = &network.unixsocket;
    // A socket left by an earlier run is replaced; any other file is not ours to remove.
    if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SockAddr::unix(path)?)?;
    let file = SocketFile(path.clone());
    // Before it listens: whoever connected earlier would stay connected.
    if network.unixsocketperm != 0 {
        fs::set_permissions(path, Permissions::from_mode(network.unixsocketperm))?;
    }
    socket.listen(network.tcp_backlog)?;
    let mut listener = UnixListener::from_std(socket.into());
    registry.register(&mut listener, LISTENERS, Interest::READABLE)?;
    Ok(Listener::Unix(listener, file))
}
