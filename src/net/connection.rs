//! One socket, and what is known about its readiness.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::os::fd::AsRawFd;

use mio::event::Source;
use mio::net::{TcpStream, UnixStream};

use crate::client::Output;

/// After this many bytes to one client, the others get a turn.
const WRITE_SHARE: usize = 1 << 20;

/// Chunks that one call writes.
const MAX_SLICES: usize = 256;

pub enum Stream {
    Tcp(TcpStream),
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

pub enum Sent {
    All,
    /// As much as one client may in one turn.
    Share,
    Congested,
    Failed(io::Error),
}

impl Connection {
    pub fn new(stream: Stream) -> Self {
        Self { stream, is_queued: false, is_hung_up: false, is_congested: false }
    }

    pub fn source(&mut self) -> &mut dyn Source {
        match &mut self.stream {
            Stream::Tcp(stream) => stream,
            Stream::Unix(stream) => stream,
        }
    }

    pub fn descriptor(&self) -> i32 {
        match &self.stream {
            Stream::Tcp(stream) => stream.as_raw_fd(),
            Stream::Unix(stream) => stream.as_raw_fd(),
        }
    }

    /// Reads once. A short read has emptied the socket, so no second call is needed to learn that.
    pub fn read(&mut self, buffer: &mut [u8]) -> Received {
        let result = match &mut self.stream {
            Stream::Tcp(stream) => stream.read(buffer),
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

    pub fn write(&mut self, output: &mut Output) -> Sent {
        let mut written = 0;
        while !output.is_empty() {
            if written >= WRITE_SHARE {
                return Sent::Share;
            }
            let result = match &mut self.stream {
                Stream::Tcp(stream) => write_some(stream, output),
                Stream::Unix(stream) => write_some(stream, output),
            };
            match result {
                Ok(len) => {
                    output.advance(len);
                    written += len;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.is_congested = true;
                    return Sent::Congested;
                }
                Err(error) => return Sent::Failed(error),
            }
        }
        Sent::All
    }
}

fn write_some(stream: &mut impl Write, output: &Output) -> io::Result<usize> {
    match output.slices().next() {
        Some(first) if first.len() == output.len() || first.len() >= WRITE_SHARE => {
            stream.write(&first[..first.len().min(WRITE_SHARE)])
        }
        _ => stream.write_vectored(
            &output.slices().take(MAX_SLICES).map(IoSlice::new).collect::<Vec<_>>(),
        ),
    }
}
