//! What the command thread and an I/O thread tell each other, a parcel at a time.

use std::io;
use std::mem;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use mio::Waker;

use crate::client::{ClientId, Role};
use crate::net::connection::Connection;
use crate::net::tls::Handshake;

/// The emptied parcels that may wait for their sender to use them again.
const SPARES: usize = 2;

/// The bytes of the largest buffer that is used again.
const KEPT_BYTES: usize = 32 << 10;

/// A connection of an I/O thread. The command thread locks it only for rare questions.
#[derive(Clone)]
pub struct SharedConnection(Arc<Mutex<Connection>>);

impl SharedConnection {
    pub fn new(connection: Connection) -> Self {
        Self(Arc::new(Mutex::new(connection)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Connection> {
        self.0.lock().expect("a panic ends the process")
    }
}

/// From the command thread, about one connection.
pub enum Order {
    Open(SharedConnection),
    /// Output that is not in the parcel's bytes. A [`Self::Flush`] follows it.
    Share(Bytes),
    /// Send all output, the last of which is the parcel's next `len` bytes.
    Flush {
        len: usize,
        role: Role,
        wants_input: bool,
    },
    /// Report when all output has reached the kernel.
    Finish,
    /// Read and write, though no event has come.
    Retry,
    Close,
}

/// From an I/O thread, about one connection.
pub enum Report {
    /// The parcel's next `len` bytes. No more is read until an order wants input.
    Input {
        len: usize,
        is_hung_up: bool,
    },
    /// The input has ended, or has failed.
    End(Option<io::Error>),
    /// So many bytes of output have left.
    Sent(usize),
    /// So many bytes of output were dropped for this error.
    Unsent(usize, io::Error),
    Handshake(Option<Handshake>),
    Finished,
}

struct Contents<M> {
    messages: Vec<(ClientId, M)>,
    bytes: Vec<u8>,
}

impl<M> Default for Contents<M> {
    fn default() -> Self {
        Self { messages: Vec::new(), bytes: Vec::new() }
    }
}

/// Messages, and the bytes that they refer to. Dropping it returns its buffers to their sender.
pub struct Parcel<M> {
    contents: Contents<M>,
    home: SyncSender<Contents<M>>,
}

impl<M> Parcel<M> {
    /// Takes the messages out, in order, and lends the bytes.
    pub fn open(&mut self) -> (impl Iterator<Item = (ClientId, M)>, &[u8]) {
        (self.contents.messages.drain(..), &self.contents.bytes)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.contents.bytes
    }
}

impl<M> Drop for Parcel<M> {
    fn drop(&mut self) {
        let Contents { messages, bytes } = &mut self.contents;
        let _ = self.home.try_send(Contents { messages: emptied(messages), bytes: emptied(bytes) });
    }
}

/// Gathers the next parcel for one receiver.
pub struct Outbox<M> {
    contents: Contents<M>,
    /// Some message must not wait until the receiver wakes for another reason.
    is_urgent: bool,
    receiver: Sender<Parcel<M>>,
    waker: Arc<Waker>,
    home: SyncSender<Contents<M>>,
    spares: Receiver<Contents<M>>,
}

impl<M> Outbox<M> {
    pub fn new(receiver: Sender<Parcel<M>>, waker: Arc<Waker>) -> Self {
        let (home, spares) = mpsc::sync_channel(SPARES);
        Self { contents: Contents::default(), is_urgent: false, receiver, waker, home, spares }
    }

    /// The messages and the bytes gathered so far.
    pub fn size(&self) -> (usize, usize) {
        (self.contents.messages.len(), self.contents.bytes.len())
    }

    #[inline]
    pub fn push(&mut self, id: ClientId, message: M) {
        self.is_urgent = true;
        self.push_quietly(id, message);
    }

    /// Adds a message that is no reason to wake the receiver.
    #[inline]
    pub fn push_quietly(&mut self, id: ClientId, message: M) {
        self.contents.messages.push((id, message));
    }

    #[inline]
    pub fn push_bytes(&mut self, bytes: &[u8]) {
        self.contents.bytes.extend_from_slice(bytes);
    }

    /// Sends what it has gathered, if anything. A receiver that has gone needs none of it.
    pub fn post(&mut self) {
        if self.contents.messages.is_empty() {
            return;
        }
        let spare = self.spares.try_recv().unwrap_or_default();
        let contents = mem::replace(&mut self.contents, spare);
        let _ = self.receiver.send(Parcel { contents, home: self.home.clone() });
        if mem::take(&mut self.is_urgent) {
            let _ = self.waker.wake();
        }
    }

    /// Sends the rest, and lets the receiver know that nothing follows. The waker must be kept until
    /// it has woken, since dropping it withdraws its event.
    pub fn close(mut self) -> Arc<Waker> {
        self.post();
        drop(self.receiver);
        let _ = self.waker.wake();
        self.waker
    }
}

fn emptied<T>(buffer: &mut Vec<T>) -> Vec<T> {
    buffer.clear();
    if buffer.capacity() * size_of::<T>() <= KEPT_BYTES { mem::take(buffer) } else { Vec::new() }
}
