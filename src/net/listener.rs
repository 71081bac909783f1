//! The listening sockets.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream, UnixListener};
use mio::{Interest, Registry};
use socket2::{Domain, SockAddr, SockRef, Socket, TcpKeepalive, Type};
use tracing::warn;

use super::LISTENERS;
use super::connection::{Connection, Stream};
use crate::client::Endpoints;
use crate::config::Config;
use crate::config::sections::network::Network;

/// How long to leave connections in the kernel's queue after running out of descriptors.
const RETRY_AFTER: Duration = Duration::from_millis(100);

enum Listener {
    Tcp(TcpListener),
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
}

impl Listeners {
    pub fn open(config: &Config, registry: &Registry) -> Result<Self, String> {
        let network = &config.network;
        let mut all = open_tcp(network, registry)?;
        if !network.unixsocket.is_empty() {
            let failed =
                |error| format!("Failed opening Unix socket {}: {error}", network.unixsocket);
            all.push(open_unix(network, registry).map_err(failed)?);
        }
        if all.is_empty() {
            return Err("Configured to not listen anywhere, exiting.".into());
        }
        Ok(Self { all, is_ready: false, retry_at: None })
    }

    /// Moves the TCP listeners if their addresses have changed; on failure, back again.
    pub fn reopen(
        &mut self,
        old: &Config,
        new: &Config,
        registry: &Registry,
    ) -> Result<(), String> {
        let (old, new) = (&old.network, &new.network);
        if (old.port, &old.bind) == (new.port, &new.bind) {
            return Ok(());
        }
        self.all.retain(|listener| !matches!(listener, Listener::Tcp(_)));
        match open_tcp(new, registry) {
            Ok(listeners) => self.all.extend(listeners),
            Err(cause) => {
                warn!("{cause}");
                self.all.extend(open_tcp(old, registry)?);
                let moved_port = old.port != new.port;
                return Err(if moved_port {
                    "Unable to listen on this port"
                } else {
                    "Failed to bind to specified addresses."
                }
                .into());
            }
        }
        Ok(())
    }

    pub fn kinds(&self) -> impl Iterator<Item = &'static str> {
        let kind = |listener: &Listener| match listener {
            Listener::Tcp(_) => "tcp",
            Listener::Unix(..) => "unix",
        };
        let mut kinds: Vec<_> = self.all.iter().map(kind).collect();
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
    pub fn accept(&mut self, config: &Config) -> Vec<(Connection, Endpoints)> {
        let mut accepted = Vec::new();
        let is_retry = self.retry_at.take_if(|at| Instant::now() >= *at).is_some();
        if !std::mem::take(&mut self.is_ready) && !is_retry {
            return accepted;
        }
        for listener in &self.all {
            let failure = (0..config.network.max_new_connections_per_cycle)
                .find_map(|_| listener.accept(&config.network).map(|new| accepted.push(new)).err());
            match failure {
                Some(error) if error.kind() == ErrorKind::WouldBlock => {}
                Some(error)
                    if matches!(
                        error.raw_os_error(),
                        Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS)
                    ) =>
                {
                    if !is_retry && self.retry_at.is_none() {
                        warn!("Accepting client connection: {error}");
                    }
                    self.retry_at = Some(Instant::now() + RETRY_AFTER);
                }
                // The share is used up, or just that one connection failed.
                _ => self.is_ready = true,
            }
        }
        accepted
    }
}

impl Listener {
    fn accept(&self, network: &Network) -> io::Result<(Connection, Endpoints)> {
        let (stream, endpoints) = match self {
            Self::Tcp(listener) => {
                let (stream, peer) = listener.accept()?;
                tune(&stream, network)?;
                let local = stream.local_addr()?;
                (Stream::Tcp(stream), Endpoints::Tcp { peer, local })
            }
            Self::Unix(listener, file) => {
                (Stream::Unix(listener.accept()?.0), Endpoints::Unix { path: file.0.clone() })
            }
        };
        Ok((Connection::new(stream), endpoints))
    }
}

fn tune(stream: &TcpStream, network: &Network) -> io::Result<()> {
    stream.set_nodelay(true)?;
    if network.tcp_keepalive > 0 {
        // Kernels refuse a longer time.
        let time = Duration::from_secs(network.tcp_keepalive.min(32_767).into());
        let keepalive = TcpKeepalive::new()
            .with_time(time)
            .with_interval((time / 3).max(Duration::from_secs(1)));
        SockRef::from(stream).set_tcp_keepalive(&keepalive.with_retries(3))?;
    }
    Ok(())
}

fn open_tcp(network: &Network, registry: &Registry) -> Result<Vec<Listener>, String> {
    let mut listeners = Vec::new();
    for host in network.bind.iter().filter(|_| network.port != 0) {
        let (is_optional, host) =
            host.strip_prefix('-').map_or((false, host.as_str()), |host| (true, host));
        match listen(host, network.port, network.tcp_backlog, registry) {
            Ok(listener) => listeners.push(Listener::Tcp(listener)),
            Err(error) => {
                let message = format!(
                    "Could not create server TCP listening socket {host}:{}: {error}",
                    network.port
                );
                let lacks_protocol = matches!(
                    error.raw_os_error(),
                    Some(libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT)
                );
                if !lacks_protocol && !(is_optional && error.kind() == ErrorKind::AddrNotAvailable)
                {
                    return Err(format!(
                        "{message}. Failed listening on port {} (tcp), aborting.",
                        network.port
                    ));
                }
                warn!("{message}");
            }
        }
    }
    Ok(listeners)
}

fn listen(host: &str, port: u16, backlog: i32, registry: &Registry) -> io::Result<TcpListener> {
    let address: SocketAddr = match host {
        "*" => (Ipv4Addr::UNSPECIFIED, port).into(),
        "::*" => (Ipv6Addr::UNSPECIFIED, port).into(),
        _ => (host, port)
            .to_socket_addrs()?
            .min_by_key(SocketAddr::is_ipv6)
            .ok_or(ErrorKind::AddrNotAvailable)?,
    };
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    let mut listener = TcpListener::from_std(bound(socket, &address.into(), backlog)?.into());
    registry.register(&mut listener, LISTENERS, Interest::READABLE)?;
    Ok(listener)
}

fn open_unix(network: &Network, registry: &Registry) -> io::Result<Listener> {
    let path = &network.unixsocket;
    // A socket left by an earlier run is replaced; any other file is not ours to remove.
    if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let socket = bound(
        Socket::new(Domain::UNIX, Type::STREAM, None)?,
        &SockAddr::unix(path)?,
        network.tcp_backlog,
    )?;
    let (mut listener, file) = (UnixListener::from_std(socket.into()), SocketFile(path.clone()));
    if network.unixsocketperm != 0 {
        fs::set_permissions(path, Permissions::from_mode(network.unixsocketperm))?;
    }
    registry.register(&mut listener, LISTENERS, Interest::READABLE)?;
    Ok(Listener::Unix(listener, file))
}

fn bound(socket: Socket, address: &SockAddr, backlog: i32) -> io::Result<Socket> {
    socket.set_nonblocking(true)?;
    socket.bind(address)?;
    socket.listen(backlog)?;
    Ok(socket)
}
