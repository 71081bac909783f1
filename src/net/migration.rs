//! The connections over which MIGRATE sends keys. They block, so that a key is on one server or the
//! other for everyone who asks, and they are kept for a while for the next MIGRATE.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::{ClientConfig, ClientConnection};

use crate::engine::{Migration, MigrationFailure as Failure};
use crate::resp::Argv;
use crate::text::number::Text;

const MOST_LINKS: usize = 64;
const LONGEST_IDLE: Duration = Duration::from_secs(10);
const LONGEST_REPLY: usize = 4096;

#[derive(Default)]
pub struct MigrationLinks(HashMap<(Vec<u8>, Vec<u8>), Link>);

impl MigrationLinks {
    /// Closes the idle links, and counts the others.
    pub fn prune(&mut self) -> usize {
        self.0.retain(|_, link| link.last_use.elapsed() <= LONGEST_IDLE);
        self.0.len()
    }

    /// Notes in `accepted` how each command that was answered went.
    pub fn send(
        &mut self,
        migration: &Migration<'_>,
        tls: Option<&Arc<ClientConfig>>,
        accepted: &mut Vec<bool>,
    ) -> Result<(), Failure> {
        let address = (migration.host.to_vec(), migration.port.to_vec());
        let kept = self.0.remove(&address);
        let was_kept = kept.is_some();
        let mut link =
            kept.map_or_else(|| Link::open(migration, tls).map_err(Failure::Connecting), Ok)?;
        let outcome = link.exchange(migration, accepted);
        match &outcome {
            Ok(()) | Err(Failure::Refused(_)) if !link.is_broken => self.keep(address, link),
            // The target may have closed a link while it was kept.
            Err(Failure::Writing(error) | Failure::Reading(error))
                if was_kept && accepted.is_empty() && !is_timeout(error) =>
            {
                return self.send(migration, tls, accepted);
            }
            _ => {}
        }
        outcome
    }

    fn keep(&mut self, address: (Vec<u8>, Vec<u8>), mut link: Link) {
        if self.0.len() >= MOST_LINKS {
            let oldest = self.0.values().map(|link| link.last_use).min();
            self.0.retain(|_, link| Some(link.last_use) != oldest);
        }
        link.last_use = Instant::now();
        self.0.insert(address, link);
    }
}

/// A blocking connection, encrypted or not.
struct Stream {
    socket: TcpStream,
    tls: Option<ClientConnection>,
}

impl Stream {
    fn new(socket: TcpStream, host: &str, tls: Option<Arc<ClientConfig>>) -> io::Result<Self> {
        let connect = |config| {
            let name = host.to_owned().try_into().map_err(io::Error::other)?;
            ClientConnection::new(config, name).map_err(io::Error::other)
        };
        Ok(Self { socket, tls: tls.map(connect).transpose()? })
    }

    fn send(&mut self, bytes: &[u8], timeout: Duration) -> io::Result<()> {
        self.socket.set_write_timeout(Some(timeout))?;
        let Some(tls) = &mut self.tls else { return self.socket.write_all(bytes) };
        // The first write waits for the handshake.
        self.socket.set_read_timeout(Some(timeout))?;
        let mut stream = rustls::Stream::new(tls, &mut self.socket);
        stream.write_all(bytes).and_then(|()| stream.flush())
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

struct Link {
    stream: BufReader<Stream>,
    db: Option<i64>,
    last_use: Instant,
    /// A reply has failed to come, so the next would be taken for the wrong command.
    is_broken: bool,
}

impl Link {
    fn open(migration: &Migration<'_>, tls: Option<&Arc<ClientConfig>>) -> io::Result<Self> {
        let invalid = || io::Error::new(ErrorKind::InvalidInput, "invalid host or port");
        let host = str::from_utf8(migration.host).map_err(|_| invalid())?;
        let port: u16 = str::from_utf8(migration.port)
            .ok()
            .and_then(|port| port.parse().ok())
            .ok_or_else(invalid)?;
        let mut stream = Err(invalid());
        for address in (host, port).to_socket_addrs()? {
            stream = stream.or_else(|_| TcpStream::connect_timeout(&address, migration.timeout));
        }
        let stream = stream?;
        stream.set_nodelay(true)?;
        Ok(Self {
            stream: BufReader::new(Stream::new(stream, host, tls.cloned())?),
            db: None,
            last_use: Instant::now(),
            is_broken: false,
        })
    }

    fn exchange(
        &mut self,
        migration: &Migration<'_>,
        accepted: &mut Vec<bool>,
    ) -> Result<(), Failure> {
        // These are confirmed first, so that no key can land in the wrong database.
        if !migration.credentials.is_empty() {
            self.call(b"AUTH", &migration.credentials, migration.timeout)?;
        }
        if self.db != Some(migration.db) {
            self.call(b"SELECT", &[&Text::int(migration.db)], migration.timeout)?;
            self.db = Some(migration.db);
        }
        self.write(migration.commands, migration.timeout)?;
        let mut outcome = Ok(());
        while accepted.len() < migration.count && !self.is_broken {
            let reply = self.read_reply(migration.timeout);
            if !self.is_broken {
                accepted.push(reply.is_ok());
            }
            outcome = outcome.and(reply);
        }
        outcome
    }

    fn call(&mut self, name: &[u8], args: &[&[u8]], timeout: Duration) -> Result<(), Failure> {
        let mut command = Vec::new();
        Argv::from_iter([&[name], args].concat()).words().encode(&mut command);
        self.write(&command, timeout)?;
        self.read_reply(timeout)
    }

    fn write(&mut self, bytes: &[u8], timeout: Duration) -> Result<(), Failure> {
        self.stream.get_mut().send(bytes, timeout).map_err(Failure::Writing)
    }

    /// Only a status counts as success: a key is deleted on the strength of it.
    fn read_reply(&mut self, timeout: Duration) -> Result<(), Failure> {
        let reply = self.read_line(timeout).map_err(Failure::Reading).and_then(|line| {
            match line.split_first() {
                Some((b'+', _)) => Ok(()),
                Some((b'-', error)) => Err(Failure::Refused(error.trim_ascii_end().into())),
                _ => Err(Failure::Reading(io::Error::other(
                    "the reply is neither a status nor an error",
                ))),
            }
        });
        self.is_broken = matches!(reply, Err(Failure::Reading(_)));
        reply
    }

    fn read_line(&mut self, timeout: Duration) -> io::Result<Vec<u8>> {
        let started = Instant::now();
        let mut line = Vec::new();
        while !line.ends_with(b"\n") {
            if self.stream.buffer().is_empty() {
                let left = timeout.checked_sub(started.elapsed()).filter(|left| !left.is_zero());
                self.stream
                    .get_ref()
                    .socket
                    .set_read_timeout(Some(left.ok_or(ErrorKind::TimedOut)?))?;
            }
            let bytes = match self.stream.fill_buf() {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Ok([]) => return Err(ErrorKind::UnexpectedEof.into()),
                _ if line.len() > LONGEST_REPLY => {
                    return Err(io::Error::other("the reply is too long"));
                }
                bytes => bytes?,
            };
            let len = memchr::memchr(b'\n', bytes).map_or(bytes.len(), |end| end + 1);
            line.extend_from_slice(&bytes[..len]);
            self.stream.consume(len);
        }
        Ok(line)
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock)
}
