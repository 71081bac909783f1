//! Reads a master's snapshot beside the data, and serves other clients meanwhile.

use std::cell::RefCell;
use std::io::{self, BufRead, ErrorKind, Read};
use std::time::{Duration, Instant};

use crate::client::ClientId;
use crate::engine::persistence::delay_loading;
use crate::engine::{Engine, EventLoop};
use crate::keyspace::Keyspace;
use crate::persistence::loading::Interrupted;
use crate::persistence::rdb::{Fault, LoadError, LoadOptions, Loaded, Loader};

/// The master says when a key is gone.
pub const OPTIONS: LoadOptions =
    LoadOptions { size: None, keep_expired: true, replace_duplicates: false };

/// How long a load waits for the master before it looks whether to go on.
const WAIT_SLICE: Duration = Duration::from_millis(100);

/// The engine and its reactor, lent in turn to a load and to the reader that the load pulls from.
pub type Lent<'a> = RefCell<(&'a mut Engine, &'a mut dyn EventLoop)>;

/// Reads a snapshot without touching the data: `into` another keyspace, or only to check it.
pub fn read_aside(
    lent: &Lent<'_>,
    input: &mut dyn BufRead,
    size: Option<u64>,
    mut into: Option<&mut Keyspace>,
) -> Result<Loaded, LoadError> {
    let config = lent.borrow().0.core.config.clone();
    let mut loader = Loader::new(input, LoadOptions { size, ..OPTIONS })?;
    let mut reported = 0;
    let mut goes_on = true;
    while goes_on {
        goes_on = loader.step(into.as_deref_mut(), &config)?;
        let bytes = loader.loaded().bytes;
        let (engine, reactor) = &mut *lent.borrow_mut();
        if into.is_some() {
            delay_loading(&engine.core.config);
        }
        engine
            .loading_progress(*reactor, bytes - reported)
            .map_err(|stop| LoadError::new(stop, bytes))?;
        reported = bytes;
    }
    let loaded = loader.finish();
    let count = lent.borrow().0.core.keyspace.databases().len();
    match loaded.last_database {
        db if db < count as u64 => Ok(loaded),
        db => Err(LoadError::new(Fault::Database(db, count), loaded.bytes)),
    }
}

/// The snapshot's bytes, as they arrive on the link.
pub struct LinkReader<'a, 'b> {
    lent: &'a Lent<'b>,
    link: ClientId,
    buffer: Vec<u8>,
    position: usize,
    has_ended: bool,
}

impl<'a, 'b> LinkReader<'a, 'b> {
    pub fn new(lent: &'a Lent<'b>, link: ClientId) -> Self {
        Self { lent, link, buffer: Vec::new(), position: 0, has_ended: false }
    }

    fn refill(&mut self) -> io::Result<()> {
        let (engine, reactor) = &mut *self.lent.borrow_mut();
        let started = Instant::now();
        loop {
            let client = engine.core.clients.get_mut(self.link);
            let input = &mut client.ok_or(ErrorKind::ConnectionAborted)?.input;
            let piece = engine.replication.state.take_snapshot(self.link, input.pending());
            let piece = piece.ok_or(ErrorKind::ConnectionAborted)?;
            self.buffer.clear();
            self.buffer.extend_from_slice(piece.bytes);
            self.position = 0;
            self.has_ended = piece.is_last;
            input.consume(piece.consumed);
            if self.has_ended || !self.buffer.is_empty() {
                return Ok(());
            }
            if engine.core.is_stopping {
                return Err(io::Error::other(Interrupted));
            }
            if started.elapsed().as_secs() > engine.core.config.replication.timeout.into() {
                return Err(ErrorKind::TimedOut.into());
            }
            reactor.wait_for_others(engine, WAIT_SLICE);
        }
    }
}

impl BufRead for LinkReader<'_, '_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position == self.buffer.len() && !self.has_ended {
            self.refill()?;
        }
        Ok(&self.buffer[self.position..])
    }

    fn consume(&mut self, count: usize) {
        self.position += count;
    }
}

impl Read for LinkReader<'_, '_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(out)?;
        self.consume(len);
        Ok(len)
    }
}
