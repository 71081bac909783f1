//! Encrypts one non-blocking socket, and reads as that socket would: all the data that came first,
//! and only then the end or the error.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::SocketAddr;

use mio::net::TcpStream;
use rustls::{CertificateError, Connection};

/// The most that a client may send without finishing its handshake. A chain of four certificates
/// with the largest keys takes a third of it.
const LARGEST_HANDSHAKE: usize = 32 << 10;

/// A handshake that is unfinished.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Handshake {
    pub peer: SocketAddr,
    /// Whether the peer has sent anything. A probe of the port has not.
    pub has_heard_peer: bool,
}

pub struct Session {
    tls: Connection,
    peer: SocketAddr,
    /// Bytes that the peer has sent for the handshake.
    handshake_bytes: usize,
    /// Nothing more will come from the socket, though decrypted data may be left.
    has_ended: bool,
    /// What ended it, until the data that came before has been read.
    failure: Option<io::Error>,
}

impl Session {
    pub(super) fn new(tls: Connection, peer: SocketAddr) -> Self {
        Self { tls, peer, handshake_bytes: 0, has_ended: false, failure: None }
    }

    fn is_handshaking(&self) -> bool {
        self.tls.is_handshaking()
    }

    /// Nothing, once it is finished.
    pub fn handshake(&self) -> Option<Handshake> {
        let has_heard_peer = self.handshake_bytes > 0;
        self.is_handshaking().then_some(Handshake { peer: self.peer, has_heard_peer })
    }

    /// Whether the end of the input has arrived, which no further event will announce.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Like a read of the socket: a short one means that no more data has arrived.
    pub fn read(&mut self, socket: &mut TcpStream, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        loop {
            // Its errors say only that it has no data.
            filled += self.tls.reader().read(&mut buffer[filled..]).unwrap_or(0);
            if filled == buffer.len() || self.has_ended {
                break;
            }
            if !self.advance(socket) {
                return if filled > 0 { Ok(filled) } else { Err(ErrorKind::WouldBlock.into()) };
            }
        }
        self.failure.take_if(|_| filled == 0).map_or(Ok(filled), Err)
    }

    /// Decrypts what has arrived, as far as there is room, and leaves it to be read. Tells whether
    /// the socket had anything.
    pub fn look_ahead(&mut self, socket: &mut TcpStream) -> bool {
        let mut has_advanced = false;
        while !self.has_ended && self.tls.wants_read() && self.advance(socket) {
            has_advanced = true;
        }
        has_advanced
    }

    /// Reads the socket once, and tells whether it had anything.
    fn advance(&mut self, socket: &mut TcpStream) -> bool {
        match self.take_in(socket) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            Err(error) => {
                self.has_ended = true;
                self.failure = Some(error);
            }
        }
        true
    }

    fn take_in(&mut self, socket: &mut TcpStream) -> io::Result<()> {
        let len = self.tls.read_tls(socket)?;
        if self.is_handshaking() {
            self.handshake_bytes += len;
        }
        let state = self.tls.process_new_packets().map_err(|error| {
            // The alert tells the peer why.
            let _ = self.flush(socket);
            describe(error)
        })?;
        // Many clients close without notice, and RESP shows for itself where it is cut.
        self.has_ended = len == 0 || state.peer_has_closed();
        let is_accepting = self.is_handshaking() && matches!(self.tls, Connection::Server(_));
        if is_accepting && self.handshake_bytes > LARGEST_HANDSHAKE {
            return Err(io::Error::other("the handshake is larger than 32 KiB"));
        }
        Ok(())
    }

    /// Takes as much plain text as it has room for. During the handshake that may be none.
    pub fn write(&mut self, socket: &mut TcpStream, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.flush(socket)?;
        self.tls.writer().write_vectored(slices)
    }

    pub fn has_unsent(&self) -> bool {
        self.tls.wants_write()
    }

    pub fn flush(&mut self, socket: &mut TcpStream) -> io::Result<()> {
        while self.has_unsent() {
            self.tls.write_tls(socket)?;
        }
        Ok(())
    }

    pub fn say_goodbye(&mut self, socket: &mut TcpStream) {
        self.tls.send_close_notify();
        let _ = self.flush(socket);
    }
}

/// Words the errors that an operator meets, and that rustls shows as data structures.
fn describe(error: rustls::Error) -> io::Error {
    match error {
        rustls::Error::InvalidCertificate(CertificateError::Other(cause)) => {
            io::Error::other(format!("invalid peer certificate: {cause}"))
        }
        rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType) => {
            io::Error::other("the peer does not speak TLS")
        }
        error => io::Error::other(error),
    }
}
