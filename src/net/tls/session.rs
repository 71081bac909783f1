//! Encrypts one non-blocking socket.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

use mio::net::TcpStream;

pub struct Session(rustls::Connection);

impl Session {
    pub(super) fn new(connection: impl Into<rustls::Connection>) -> Self {
        Self(connection.into())
    }

    /// Like a read of the socket: a short one means that nothing more has arrived.
    pub fn read(&mut self, socket: &mut TcpStream, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            let step = match self.0.reader().read(&mut buffer[filled..]) {
                Ok(0) => break,
                // Many clients just close the socket, and RESP shows for itself where it is cut.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => break,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.take_in(socket).map(|()| 0)
                }
                step => step,
            };
            match step {
                Ok(len) => filled += len,
                Err(error) if filled > 0 && error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn take_in(&mut self, socket: &mut TcpStream) -> io::Result<()> {
        self.0.read_tls(socket)?;
        self.0.process_new_packets().map(drop).map_err(|error| {
            // The alert tells the peer why.
            let _ = self.flush(socket);
            io::Error::other(error)
        })
    }

    /// Takes as much plain text as it has room for. During the handshake that may be none.
    pub fn write(&mut self, socket: &mut TcpStream, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.flush(socket)?;
        self.0.writer().write_vectored(slices)
    }

    pub fn has_unsent(&self) -> bool {
        self.0.wants_write()
    }

    pub fn flush(&mut self, socket: &mut TcpStream) -> io::Result<()> {
        while self.has_unsent() {
            self.0.write_tls(socket)?;
        }
        Ok(())
    }

    pub fn say_goodbye(&mut self, socket: &mut TcpStream) {
        self.0.send_close_notify();
        let _ = self.flush(socket);
    }
}
