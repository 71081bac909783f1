//! One socket, and what is known about its readiness.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::event::Source;
use mio::net::{TcpStream, UnixStream};
use socket2::{SockRef, TcpKeepalive};
use tracing::debug;

use super::tls::{Handshake, Session};
use crate::client::{Endpoints, Output, Role};
use crate::config::sections::network::Network;
use crate::sys::socket;

/// After this many bytes to one client, the others get a turn.
const WRITE_SHARE: usize = 1 << 20;

/// Chunks that one call writes.
const MAX_SLICES: usize = 256;

enum Stream {
    Tcp(TcpStream),
    Tls(TcpStream, Box<Session>),
    Unix(UnixStream),
}

pub struct Connection {
    stream: Stream,
    /// It is in the reactor's queue of readable clients.
    pub is_queued: bool,
    /// The peer has closed its end, so no further event will announce the end of its input.
    pub is_hung_up: bool,
    /// The kernel's buffer is full; an event will say when it has room.
    pub is_congested: bool,
}

pub enum Received {
    Bytes { len: usize, has_more: bool },
    Nothing,
    End,
    Failed(io::Error),
}

/// How far a write got, if the socket is still sound.
#[derive(PartialEq, Eq)]
pub enum Sent {
    /// All that can be sent before the next event.
    AllThatFits,
    /// As much as one client may in one turn.
    Share,
}

impl Connection {
    fn new(stream: Stream) -> Self {
        Self { stream, is_queued: false, is_hung_up: false, is_congested: false }
    }

    pub fn tcp(
        stream: TcpStream,
        peer: SocketAddr,
        session: Option<Session>,
        network: &Network,
    ) -> io::Result<(Self, Endpoints)> {
        // The options only tune it. Some systems lack one, and some refuse all after a reset.
        if let Err(error) = stream.set_nodelay(true).and(keep_alive(&stream, network)) {
            debug!("Setting the options of the connection with {peer}: {error}");
        }
        let local = stream.local_addr()?;
        let endpoints = Endpoints::Tcp { peer, local, is_tls: session.is_some() };
        let stream = match session {
            Some(session) => Stream::Tls(stream, session.into()),
            None => Stream::Tcp(stream),
        };
        Ok((Self::new(stream), endpoints))
    }

    pub fn unix(stream: UnixStream, path: &str) -> (Self, Endpoints) {
        (Self::new(Stream::Unix(stream)), Endpoints::Unix { path: path.into() })
    }

    pub fn source(&mut self) -> &mut dyn Source {
        match &mut self.stream {
            Stream::Tcp(stream) | Stream::Tls(stream, _) => stream,
            Stream::Unix(stream) => stream,
        }
    }

    pub fn descriptor(&self) -> i32 {
        match &self.stream {
            Stream::Tcp(stream) | Stream::Tls(stream, _) => stream.as_raw_fd(),
            Stream::Unix(stream) => stream.as_raw_fd(),
        }
    }

    pub fn cut(&self) {
        if let Stream::Tcp(stream) | Stream::Tls(stream, _) = &self.stream {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    /// Lets the kernel merge small packets, or not.
    pub fn set_delay(&self, delay: bool) {
        if let Stream::Tcp(stream) | Stream::Tls(stream, _) = &self.stream {
            let _ = stream.set_nodelay(!delay);
        }
    }

    pub fn is_tls(&self) -> bool {
        matches!(self.stream, Stream::Tls(..))
    }

    /// Its TLS handshake, while that is unfinished.
    pub fn handshake(&self) -> Option<Handshake> {
        match &self.stream {
            Stream::Tls(_, session) => session.handshake(),
            _ => None,
        }
    }

    /// Whether bytes that left the client's output have yet to reach the kernel.
    pub fn has_unsent(&self) -> bool {
        matches!(&self.stream, Stream::Tls(_, session) if session.has_unsent())
    }

    /// Brings `is_hung_up` up to date without waiting for an event. Tells whether that took input
    /// from the socket, which no event will then announce.
    pub fn look_for_end(&mut self) -> bool {
        self.is_hung_up |= socket::has_hung_up(self.descriptor());
        let Stream::Tls(stream, session) = &mut self.stream else { return false };
        let has_taken = session.look_ahead(stream);
        self.is_hung_up |= session.has_ended();
        has_taken
    }

    /// Reads once. A short read has emptied the socket, so no second call is needed to learn that.
    pub fn read(&mut self, buffer: &mut [u8]) -> Received {
        let result = match &mut self.stream {
            Stream::Tcp(stream) => stream.read(buffer),
            Stream::Tls(stream, session) => {
                let result = session.read(stream, buffer);
                self.is_hung_up |= session.has_ended();
                result
            }
            Stream::Unix(stream) => stream.read(buffer),
        };
        match result {
            Ok(0) => Received::End,
            Ok(len) => Received::Bytes { len, has_more: len == buffer.len() || self.is_hung_up },
            Err(error) if error.kind() == ErrorKind::WouldBlock => Received::Nothing,
            Err(error) if error.kind() == ErrorKind::Interrupted => self.read(buffer),
            Err(error) => Received::Failed(error),
        }
    }

    pub fn write(&mut self, output: &mut Output, role: Role) -> io::Result<Sent> {
        // A replica must keep up with the writes of all other clients together.
        let share = if role == Role::Replica { 64 * WRITE_SHARE } else { WRITE_SHARE };
        match self.write_share(output, share) {
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(Sent::Share),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.is_congested = true;
                Ok(Sent::AllThatFits)
            }
            result => result,
        }
    }

    fn write_share(&mut self, output: &mut Output, share: usize) -> io::Result<Sent> {
        let mut written = 0;
        while !output.is_empty() {
            if written >= share {
                return Ok(Sent::Share);
            }
            let len = match output.slices().next() {
                Some(first) if first.len() == output.len() || first.len() >= WRITE_SHARE => {
                    self.write_slices(&[IoSlice::new(&first[..first.len().min(WRITE_SHARE)])])
                }
                _ => self.write_slices(
                    &output.slices().take(MAX_SLICES).map(IoSlice::new).collect::<Vec<_>>(),
                ),
            }?;
            if len == 0 {
                break;
            }
            output.advance(len);
            written += len;
        }
        if let Stream::Tls(stream, session) = &mut self.stream {
            session.flush(stream)?;
        }
        Ok(Sent::AllThatFits)
    }

    fn write_slices(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match (&mut self.stream, slices) {
            // `send` is a shorter way into the kernel than `writev`.
            (Stream::Tcp(stream), [only]) => stream.write(only),
            (Stream::Tcp(stream), _) => stream.write_vectored(slices),
            (Stream::Tls(stream, session), _) => session.write(stream, slices),
            (Stream::Unix(stream), _) => stream.write_vectored(slices),
        }
    }
}

fn keep_alive(stream: &TcpStream, network: &Network) -> io::Result<()> {
    if network.tcp_keepalive == 0 {
        return Ok(());
    }
    // Kernels refuse a longer time.
    let time = Duration::from_secs(network.tcp_keepalive.min(32_767).into());
    let interval = (time / 3).max(Duration::from_secs(1));
    let keepalive = TcpKeepalive::new().with_time(time).with_interval(interval).with_retries(3);
    SockRef::from(stream).set_tcp_keepalive(&keepalive)
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let Stream::Tls(stream, session) = &mut self.stream {
            session.say_goodbye(stream);
        }
    }
}
