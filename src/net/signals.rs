//! Turns SIGINT and SIGTERM into events of the reactor.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

pub struct Signals(SignalDelivery<UnixStream, SignalOnly>);

impl Signals {
    pub fn new(registry: &Registry, token: Token) -> io::Result<Self> {
        // Losing the terminal must not end the server.
        signal_hook::flag::register(SIGHUP, Arc::default())?;
        let (read, write) = UnixStream::pair()?;
        registry.register(&mut SourceFd(&read.as_raw_fd()), token, Interest::READABLE)?;
        SignalDelivery::with_pipe(read, write, SignalOnly, [SIGINT, SIGTERM]).map(Self)
    }

    pub fn take(&mut self) -> impl Iterator<Item = i32> {
        self.0.pending()
    }
}
