//! A replica's link before the stream: the handshake, and the snapshot on its way in.

use std::cell::RefCell;
use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::time::{Duration, Instant};
use std::{path, process};

use tracing::info;

use super::moment;
use crate::client::ClientId;
use crate::config::sections::replication::DisklessLoad;
use crate::engine::{Engine, EventLoop};
use crate::persistence::loading::Interrupted;
use crate::replication::{Offer, Retry};
use crate::sys::clock::Millis;
use crate::sys::durable::TempFile;

/// How long a load waits for the master before it looks whether to go on.
const WAIT_SLICE: Duration = Duration::from_millis(100);

pub struct Incoming {
    pub link: ClientId,
    pub offer: Offer,
    pub offered_at: Millis,
    /// Nothing, if it is loaded straight from the link.
    pub file: Option<TempFile>,
    /// The load can begin.
    pub is_ready: bool,
}

impl Engine {
    pub(in crate::engine) fn master_link_opened(&mut self, link: ClientId) {
        self.replication.machine.connected(link);
    }

    /// Takes what it can of the master's bytes, and tells how many that were.
    pub(in crate::engine) fn master_link_input(&mut self, link: ClientId, input: &[u8]) -> usize {
        let consumed =
            self.replication.machine.negotiate(link, input, self.holds_data(), moment!(self));
        self.act();
        consumed + self.store(link, &input[consumed..])
    }

    pub(super) fn begin_receiving(&mut self, link: ClientId, offer: Offer) {
        let is_direct = match self.config.replication.diskless_load {
            DisklessLoad::Disabled => false,
            DisklessLoad::OnEmptyDb => !self.holds_data(),
            DisklessLoad::SwapDb => true,
        };
        let what = offer.size.map_or("streamed RDB".into(), |size| format!("{size} bytes"));
        info!(
            "MASTER <-> REPLICA sync: receiving {what} from master to {}",
            if is_direct { "parser" } else { "disk" }
        );
        // An earlier file has the same name, and removes it when it goes.
        self.replication.incoming = None;
        let create = || -> io::Result<_> {
            let path = path::absolute(format!("temp-sync-{}.rdb", process::id()))?;
            Ok(TempFile::create(path, true)?)
        };
        match (!is_direct).then(create).transpose() {
            Ok(file) => {
                let offered_at = self.keyspace.now;
                self.replication.incoming =
                    Some(Incoming { link, offer, offered_at, file, is_ready: is_direct })
            }
            Err(error) => self.fail_to_store(&error),
        }
    }

    /// Writes the snapshot's part of `input` to its file, if it has one.
    fn store(&mut self, link: ClientId, input: &[u8]) -> usize {
        let Some(Incoming { file: Some(file), is_ready, .. }) = &mut self.replication.incoming
        else {
            return 0;
        };
        let Some(piece) = self.replication.machine.take_snapshot(link, input) else { return 0 };
        match file.write_all(piece.bytes) {
            Ok(()) => *is_ready = piece.is_last,
            Err(error) => self.fail_to_store(&error),
        }
        piece.consumed
    }

    fn fail_to_store(&mut self, error: &io::Error) {
        let cause = format!("Failed storing the master's snapshot: {error}");
        self.replication.machine.give_up(&cause, Retry::Later, self.keyspace.now);
        self.act();
    }

    /// Removes the file of a snapshot that will never be loaded.
    pub(in crate::engine) fn discard_incoming_snapshot(&mut self) {
        self.replication.incoming = None;
    }
}

/// The engine and its reactor, lent in turn to a load and to the reader that the load pulls from.
pub type Lent<'a> = RefCell<(&'a mut Engine, &'a mut dyn EventLoop)>;

/// Reads a snapshot from the link, and serves other clients while it waits.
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
        let (engine, host) = &mut *self.lent.borrow_mut();
        let started = Instant::now();
        loop {
            let input =
                &mut engine.clients.get_mut(self.link).ok_or(ErrorKind::ConnectionAborted)?.input;
            let piece = engine.replication.machine.take_snapshot(self.link, input.pending());
            let piece = piece.ok_or(ErrorKind::ConnectionAborted)?;
            self.buffer.clear();
            self.buffer.extend_from_slice(piece.bytes);
            (self.position, self.has_ended) = (0, piece.is_last);
            input.consume(piece.consumed);
            if self.has_ended || !self.buffer.is_empty() {
                return Ok(());
            }
            if engine.is_stopping() {
                return Err(io::Error::other(Interrupted));
            }
            if started.elapsed().as_secs() > engine.config.replication.timeout.into() {
                return Err(ErrorKind::TimedOut.into());
            }
            host.wait_for_others(engine, WAIT_SLICE);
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
