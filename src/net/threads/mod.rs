//! The I/O threads, as the command thread sees them.
//!
//! A client stays with one thread, which does its system calls and its TLS. The two sides trade
//! parcels over channels, and sleep when they have none.
//!
//! - A connection is read once, and again only when that input has run. So its order is kept, and
//!   no more waits for the command thread than one read.
//! - Output is handed over where one thread would write it, after the AOF. It counts as the
//!   client's until the I/O thread reports that it has left.
//! - Only the command thread decides to close a connection.

mod mail;
mod relay;
mod worker;

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, MutexGuard};
use std::thread::JoinHandle;

use mio::{Poll, Waker};
use slotmap::SecondaryMap;

use self::mail::{Order, Outbox, Parcel, Report, SharedConnection};
use self::worker::Worker;
use super::WAKER;
use super::connection::Connection;
use super::tls::Handshake;
use crate::client::{ClientId, Clients};
use crate::sys::affinity::{self, Work};

struct Thread {
    orders: Outbox<Order>,
    clients: usize,
    handle: JoinHandle<()>,
}

/// What is known here of a connection that an I/O thread has.
struct Remote {
    thread: usize,
    connection: SharedConnection,
    handshake: Option<Handshake>,
    is_tls: bool,
    is_hung_up: bool,
    /// Its latest input has been taken in, and no more has been asked for.
    needs_input: bool,
    is_finishing: bool,
}

/// What has come from a client, and has yet to be taken in.
enum Arrival {
    Input { parcel: Rc<Parcel<Report>>, range: Range<usize>, is_hung_up: bool },
    End(Option<io::Error>),
}

/// With `io-threads 1` it has no thread, and no connection.
pub struct Threads {
    all: Vec<Thread>,
    reports: Receiver<Parcel<Report>>,
    remotes: SecondaryMap<ClientId, Remote>,
    /// A nested turn goes on with these, so they are not kept on the stack.
    arrivals: VecDeque<(ClientId, Arrival)>,
    /// So many of the next arrivals have had their keys prefetched.
    prefetched: usize,
    /// Kept between uses for its allocation.
    unpacked: Vec<(ClientId, Report)>,
}

impl Threads {
    /// Starts `count` threads, which use `waker` to rouse the command thread.
    pub fn start(count: usize, waker: &Arc<Waker>) -> io::Result<Self> {
        let (report_sender, reports) = mpsc::channel();
        let mut threads = Self {
            all: Vec::new(),
            reports,
            remotes: SecondaryMap::new(),
            arrivals: VecDeque::new(),
            prefetched: 0,
            unpacked: Vec::new(),
        };
        for number in 1..=count {
            let poll = Poll::new()?;
            let (order_sender, orders) = mpsc::channel();
            let outbox = Outbox::new(order_sender, Waker::new(poll.registry(), WAKER)?.into());
            let worker =
                Worker::new(poll, orders, Outbox::new(report_sender.clone(), waker.clone()));
            let handle =
                affinity::spawn(&format!("io_thd_{number}"), Work::Serving, || worker.run())?;
            threads.all.push(Thread { orders: outbox, clients: 0, handle });
        }
        Ok(threads)
    }

    #[inline]
    pub fn are_running(&self) -> bool {
        !self.all.is_empty()
    }

    #[inline]
    pub fn has_arrivals(&self) -> bool {
        !self.arrivals.is_empty()
    }

    /// Gives a connection to the thread with the fewest, and returns that thread's number.
    pub fn adopt(&mut self, id: ClientId, connection: Connection) -> usize {
        let threads = self.all.iter_mut().enumerate();
        let (index, thread) = threads.min_by_key(|(_, thread)| thread.clients).expect("a thread");
        let handshake = connection.handshake();
        let is_tls = connection.is_tls();
        let connection = SharedConnection::new(connection);
        thread.clients += 1;
        thread.orders.push(id, Order::Open(connection.clone()));
        let remote = Remote {
            thread: index,
            connection,
            handshake,
            is_tls,
            is_hung_up: false,
            needs_input: false,
            is_finishing: false,
        };
        self.remotes.insert(id, remote);
        index + 1
    }

    /// The state of a connection's TLS handshake, while that is unfinished.
    pub fn handshake(&self, id: ClientId) -> Option<Handshake> {
        self.remotes.get(id)?.handshake
    }

    pub fn connection(&self, id: ClientId) -> Option<MutexGuard<'_, Connection>> {
        self.remotes.get(id).map(|remote| remote.connection.lock())
    }

    /// Whether a client has hung up. A request that was sent after that can overtake the news on
    /// its way through another thread, so this asks the socket.
    pub fn has_left(&mut self, id: ClientId) -> bool {
        let Some(remote) = self.remotes.get(id) else { return false };
        let mut connection = remote.connection.lock();
        if connection.look_for_end() {
            self.all[remote.thread].orders.push(id, Order::Retry);
        }
        connection.is_hung_up
    }

    /// Has the threads write again to the clients whose output has yet to leave.
    pub fn probe_congested(&mut self, clients: &Clients) {
        for (id, remote) in &self.remotes {
            if !clients[id].output.is_empty() {
                self.all[remote.thread].orders.push(id, Order::Retry);
            }
        }
    }

    /// Has the connection closed, if one of the threads has it.
    pub fn close(&mut self, id: ClientId) {
        if let Some(remote) = self.remotes.remove(id) {
            let thread = &mut self.all[remote.thread];
            thread.clients -= 1;
            thread.orders.push(id, Order::Close);
        }
    }

    /// Sends each thread its orders.
    #[inline]
    pub fn post(&mut self) {
        for thread in &mut self.all {
            thread.orders.post();
        }
    }
}

/// The replies that have been handed over reach the kernel before the process ends.
impl Drop for Threads {
    fn drop(&mut self) {
        for Thread { orders, handle, .. } in self.all.drain(..) {
            let _waker = orders.close();
            let _ = handle.join();
        }
    }
}
