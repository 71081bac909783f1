//! The reactor: it moves bytes between sockets and the engine, and knows nothing of what they mean.
//!
//! A turn polls, reads once from each ready client, lets the engine do what is due, and writes once
//! to each client that has output. Events are edge-triggered, so whatever is cut short for fairness
//! waits in a queue for the next turn.
//!
//! Large replies leave as soon as they are made, if the engine allows it. One buffer then serves
//! client after client, and stays in the processor's cache.
//!
//! With `io-threads`, clients' sockets belong to [`threads`], and only links are read and written here.

mod connection;
mod dialer;
mod handshakes;
mod listener;
mod migration;
mod outcomes;
mod polling;
mod signals;
mod threads;
mod throttle;
mod tls;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use slotmap::{Key, KeyData, SecondaryMap};
use tracing::{info, warn};

use self::connection::{Connection, Received, Sent};
use self::dialer::Dialer;
use self::handshakes::Handshakes;
use self::listener::Listeners;
use self::migration::MigrationLinks;
use self::outcomes::{end_input, may_await_handshake, note_sent, outlives_write_error};
use self::polling::{Polling, Work};
use self::signals::Signals;
use self::threads::Threads;
use self::tls::Handshake;
use crate::client::{ClientId, Endpoints, Role, State};
use crate::config::Config;
use crate::engine::{Core, Engine, EventLoop, Migration, MigrationFailure, Target};
use crate::sys::clock::Millis;

/// The most that is read at once. A request that arrives in one read is never copied.
const READ_SIZE: usize = 256 << 10;

/// Reads in one turn while a longer word arrives, during which no command runs. Otherwise, one.
const READS_OF_LONG_WORD: usize = 4;

/// Output of this many bytes is worth sending before the end of the turn.
const LARGE_OUTPUT: usize = 8 << 10;

/// Time between tries to write to congested clients, well within the shortest `timeout`.
const PROBE_PERIOD: Millis = 250;

/// Its number among the threads that do I/O.
const MAIN_THREAD: usize = 0;

/// A client's token is its id, whose generation makes it at least 2^32. Smaller tokens are free.
const SIGNALS: Token = Token(0);
const LISTENERS: Token = Token(1);
const WAKER: Token = Token(2);

fn token_of(id: ClientId) -> Token {
    Token(id.data().as_ffi() as usize)
}

fn client_of(Token(token): Token) -> ClientId {
    KeyData::from_ffi(token as u64).into()
}

pub struct Reactor {
    poll: Poll,
    events: Events,
    polling: Polling,
    signals: Signals,
    listeners: Listeners,
    dialer: Dialer,
    tls: Option<tls::TlsContext>,
    handshakes: Handshakes,
    migration_links: MigrationLinks,
    connections: SecondaryMap<ClientId, Connection>,
    threads: Threads,
    /// Clients whose sockets may have input.
    readable: VecDeque<ClientId>,
    /// Every client's input is read into this, and runs from here unless it has to wait.
    buffer: Box<[u8]>,
    /// The empty buffer from which the latest large output left.
    warm: Vec<u8>,
    last_probe: Millis,
}

impl Reactor {
    /// Opens the listeners.
    pub fn new(config: &Config) -> Result<Self, String> {
        let failed = |error: io::Error| format!("Failed creating the event loop: {error}");
        let poll = Poll::new().map_err(failed)?;
        let waker = Arc::new(Waker::new(poll.registry(), WAKER).map_err(failed)?);
        Ok(Self {
            threads: Threads::start(config.network.io_threads - 1, &waker)
                .map_err(|error| format!("Failed starting the I/O threads: {error}"))?,
            events: Events::with_capacity(1024),
            polling: Polling::default(),
            signals: Signals::new(poll.registry(), SIGNALS).map_err(failed)?,
            dialer: Dialer::new(waker),
            tls: tls::TlsContext::load(&config.tls)?,
            handshakes: Handshakes::new(),
            migration_links: MigrationLinks::default(),
            listeners: Listeners::open(config, poll.registry())?,
            connections: SecondaryMap::new(),
            readable: VecDeque::new(),
            buffer: Box::default(),
            warm: Vec::new(),
            last_probe: 0,
            poll,
        })
    }

    /// Serves until the engine stops.
    pub fn run(&mut self, engine: &mut Engine) {
        for kind in self.listeners.kinds() {
            info!("Ready to accept connections {kind}");
        }
        while !engine.core.is_stopping() {
            let has_work = self.has_input() || self.listeners.has_backlog();
            self.turn(engine, if has_work { Duration::ZERO } else { engine.idle_time() });
        }
    }

    /// Whether input may be waiting that no event will announce.
    fn has_input(&self) -> bool {
        !self.readable.is_empty() || self.threads.has_arrivals()
    }

    fn turn(&mut self, engine: &mut Engine, timeout: Duration) {
        self.collect_events(engine, timeout);
        let start = engine.core.start_turn();
        self.accept(engine);
        self.dial(engine);
        for _ in 0..self.readable.len() {
            if let Some(id) = self.readable.pop_front().filter(|_| !engine.core.is_stopping()) {
                self.read(engine, id);
            }
        }
        if self.threads.are_running() {
            self.receive_from_threads(engine);
        }
        if !self.handshakes.is_empty() {
            self.end_overdue_handshakes(engine);
        }
        if engine.core.config.network.timeout > 0 {
            self.probe_congested(engine);
        }
        engine.run_backlog(self);
        // Before the replies: a client that has seen OK must find its write in the AOF.
        engine.end_turn(self);
        for _ in 0..engine.core.clients.waiting_to_flush() {
            if let Some(id) = engine.core.clients.next_to_flush() {
                self.flush(engine, id);
            }
        }
        self.threads.post();
        engine.core.record_turn(start);
    }

    /// Fills `events`, waiting up to `timeout` for the first.
    fn wait(&mut self, core: &Core, timeout: Duration) {
        let limit = timeout.min(Duration::from_micros(core.config.network.busy_poll_usec.into()));
        if self.polling.is_worthwhile(Work::so_far(core)) && !limit.is_zero() {
            let started = Instant::now();
            while started.elapsed() < limit {
                self.poll_once(Duration::ZERO);
                if !self.events.is_empty() {
                    return self.polling.succeeded();
                }
            }
            self.polling.failed();
        }
        self.poll_once(timeout);
    }

    fn poll_once(&mut self, timeout: Duration) {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => self.events.clear(),
            result => result.expect("polling fails only on arguments that we control"),
        }
    }

    fn collect_events(&mut self, engine: &mut Engine, timeout: Duration) {
        self.wait(&engine.core, timeout);
        for event in &self.events {
            match event.token() {
                SIGNALS => {
                    for signal in self.signals.take() {
                        engine.signalled(signal);
                    }
                }
                LISTENERS => self.listeners.mark_ready(),
                WAKER => {}
                token => {
                    let id = client_of(token);
                    let Some(connection) = self.connections.get_mut(id) else {
                        self.dialer.mark_ready(id);
                        continue;
                    };
                    if event.is_writable() && mem::take(&mut connection.is_congested) {
                        engine.core.clients.queue_flush(id);
                    }
                    if event.is_read_closed() || event.is_error() {
                        // First in line, so that a waiter that has left is served nothing.
                        connection.is_hung_up = true;
                        connection.is_queued = true;
                        self.readable.push_front(id);
                    } else if event.is_readable() && !mem::replace(&mut connection.is_queued, true)
                    {
                        // The end of a TLS stream looks like any other input.
                        if connection.is_tls() && engine.core.clients[id].is(State::BLOCKED) {
                            self.readable.push_front(id);
                        } else {
                            self.readable.push_back(id);
                        }
                    }
                }
            }
        }
    }

    fn accept(&mut self, engine: &mut Engine) {
        for (role, mut connection, endpoints) in
            self.listeners.accept(&engine.core.config, self.tls.as_ref())
        {
            let id = engine.connect(role, endpoints, connection.descriptor());
            if connection.is_tls() {
                self.handshakes.watch(id, Instant::now());
            }
            if role == Role::Normal && self.threads.are_running() {
                engine.core.clients[id].profile.io_thread = self.threads.adopt(id, connection);
                continue;
            }
            let interest = Interest::READABLE | Interest::WRITABLE;
            if let Err(error) =
                self.poll.registry().register(connection.source(), token_of(id), interest)
            {
                warn!("Error registering a new client: {error}");
                engine.core.clients.fail(id, error);
            }
            self.connections.insert(id, connection);
        }
    }

    #[cold]
    fn end_overdue_handshakes(&mut self, engine: &mut Engine) {
        let now = Instant::now();
        let is_unfinished = |id| handshake_of(&self.connections, &self.threads, id).is_some();
        while let Some(id) = self.handshakes.next_overdue(now, is_unfinished) {
            engine.core.clients.fail(id, ErrorKind::TimedOut.into());
        }
    }

    /// The kernel announces room only when a third of its buffer, which may be megabytes, is free.
    /// Writing sooner shows that a slow reader is still receiving, and so is not idle.
    fn probe_congested(&mut self, engine: &mut Engine) {
        if (0..PROBE_PERIOD).contains(&(engine.core.now() - self.last_probe)) {
            return;
        }
        self.last_probe = engine.core.now();
        for (id, connection) in &mut self.connections {
            if mem::take(&mut connection.is_congested) {
                engine.core.clients.queue_flush(id);
            }
        }
        self.threads.probe_congested(&engine.core.clients);
    }

    fn dial(&mut self, engine: &mut Engine) {
        for (id, target) in engine
            .core
            .take_dials()
            .into_iter()
            .filter(|(id, _)| engine.core.clients.get(*id).is_some())
        {
            self.dialer.start(id, target);
        }
        for (id, target, stream) in
            self.dialer.advance(&engine.core.config.network, self.poll.registry())
        {
            match stream.and_then(|stream| self.open_link(stream, &target, &engine.core.config)) {
                Ok((mut connection, endpoints)) => {
                    engine.link_opened(id, endpoints, connection.descriptor());
                    engine.core.clients.queue_flush(id);
                    // The event that announced the connection may have announced input too.
                    connection.is_queued = true;
                    self.readable.push_back(id);
                    self.connections.insert(id, connection);
                }
                Err(error) => engine.core.clients.fail(id, error),
            }
        }
    }

    fn open_link(
        &self,
        stream: TcpStream,
        target: &Target,
        config: &Config,
    ) -> io::Result<(Connection, Endpoints)> {
        let peer = stream.peer_addr()?;
        let session = match &self.tls {
            _ if !target.tls => None,
            Some(context) => Some(context.dial(&target.host, peer)?),
            None => return Err(io::Error::other("TLS is not configured")),
        };
        Connection::tcp(stream, peer, session, &config.network)
    }

    fn read(&mut self, engine: &mut Engine, id: ClientId) {
        if !self.connections.contains_key(id) {
            return;
        }
        // A client gets no more input while it is behind with what it has.
        if engine.core.clients[id].is(State::RUNNING | State::RUN_QUEUED) {
            return self.readable.push_back(id);
        }
        let mut has_more = false;
        for _ in 0..READS_OF_LONG_WORD {
            let outcome = self.read_once(engine, id);
            has_more = outcome == Some(true);
            let client = &engine.core.clients[id];
            if outcome.is_none()
                || !client.input.awaits_word_over(READ_SIZE)
                || client.is(State::RUN_QUEUED | State::STOPPED)
            {
                break;
            }
            engine.limit_memory_of(id);
            if engine.core.clients[id].is(State::CLOSING) {
                return self.close(engine, id);
            }
        }
        if has_more {
            self.readable.push_back(id);
        }
    }

    /// If any bytes came, tells whether the socket may have more.
    #[inline]
    fn read_once(&mut self, engine: &mut Engine, id: ClientId) -> Option<bool> {
        let connection = self.connections.get_mut(id)?;
        // A nested turn finds the buffer taken, and makes its own.
        let mut buffer = mem::take(&mut self.buffer);
        if buffer.is_empty() {
            buffer = vec![0; READ_SIZE].into();
        }
        let received = connection.read(&mut buffer);
        let outcome =
            if let Received::Bytes { has_more, .. } = received { Some(has_more) } else { None };
        connection.is_queued = outcome == Some(true);
        match received {
            Received::Bytes { len, .. } => {
                engine.core.stats.record_read(MAIN_THREAD, len);
                self.serve(engine, id, &buffer[..len]);
                self.follow_up(engine, id);
            }
            // A step of a TLS handshake may need an answer.
            Received::Nothing => engine.core.clients.queue_flush(id),
            Received::End => end_input(engine, id, None),
            Received::Failed(error) => end_input(engine, id, Some(error)),
        }
        self.buffer = buffer;
        outcome
    }

    /// Acts on what came with a client's data: its end, or the last step of a TLS handshake.
    #[inline]
    fn follow_up(&self, engine: &mut Engine, id: ClientId) {
        let Some(connection) = self.connections.get(id) else { return };
        if connection.is_hung_up && engine.core.clients[id].is(State::BLOCKED) {
            engine.hang_up(id);
        } else if connection.has_unsent() {
            engine.core.clients.queue_flush(id);
        }
    }

    #[inline]
    fn serve(&mut self, engine: &mut Engine, id: ClientId, input: &[u8]) {
        let has_borrowed =
            engine.core.clients[id].output.trade_buffer(LARGE_OUTPUT, &mut self.warm);
        engine.receive(self, id, input);
        if engine.core.clients[id].output.len() >= LARGE_OUTPUT && engine.may_reply_early(id) {
            self.flush(engine, id);
        }
        if has_borrowed {
            engine.core.clients[id].output.trade_buffer(0, &mut self.warm);
        }
    }

    fn flush(&mut self, engine: &mut Engine, id: ClientId) {
        let client = &mut engine.core.clients[id];
        if client.is(State::RUNNING) {
            return;
        }
        if client.is(State::CLOSING) {
            return self.close(engine, id);
        }
        let Some(connection) = self.connections.get_mut(id) else {
            return self.hand_over(engine, id);
        };
        let waiting = client.output.len();
        if (waiting > 0 || connection.has_unsent()) && !connection.is_congested {
            let sent = connection.write(&mut client.output, client.role);
            let written = waiting - client.output.len();
            note_sent(&mut engine.core, id, MAIN_THREAD, written);
            match sent {
                Ok(Sent::AllThatFits) => {}
                Ok(Sent::Share) => return engine.core.clients.queue_flush(id),
                Err(error) => return self.write_failed(engine, id, error),
            }
        }
        if engine.core.clients[id].is_done() && !connection.is_congested {
            let is_handshaking = connection.handshake().is_some() && !connection.is_hung_up;
            if !is_handshaking || !may_await_handshake(engine, id) {
                self.close(engine, id);
            }
        }
    }

    #[cold]
    fn write_failed(&mut self, engine: &mut Engine, id: ClientId, error: io::Error) {
        if !outlives_write_error(engine, id, error) {
            return;
        }
        let connection = &mut self.connections[id];
        connection.is_hung_up = true;
        if !mem::replace(&mut connection.is_queued, true) {
            self.readable.push_front(id);
        }
    }

    fn with_connection(&self, id: ClientId, act: impl FnOnce(&Connection)) {
        if let Some(connection) = self.connections.get(id) {
            act(connection);
        } else if let Some(connection) = self.threads.connection(id) {
            act(&connection);
        }
    }

    fn close(&mut self, engine: &mut Engine, id: ClientId) {
        if let Some(handshake) = handshake_of(&self.connections, &self.threads, id) {
            self.handshakes.report(handshake, engine.core.clients[id].profile.failure.as_ref());
        }
        // The socket closes last, so that a peer which sees that finds the reason in the log.
        let mut connection = self.connections.remove(id);
        if let Some(connection) = &mut connection {
            // A forked child may share the socket, and then closing it would not end its events.
            let _ = self.poll.registry().deregister(connection.source());
        }
        self.threads.close(id);
        self.dialer.cancel(id);
        engine.disconnect(id);
    }
}

/// The unfinished TLS handshake of a connection, whichever thread has it.
fn handshake_of(
    connections: &SecondaryMap<ClientId, Connection>,
    threads: &Threads,
    id: ClientId,
) -> Option<Handshake> {
    connections.get(id).map_or_else(|| threads.handshake(id), Connection::handshake)
}

impl EventLoop for Reactor {
    fn serve_others(&mut self, engine: &mut Engine) {
        self.turn(engine, Duration::ZERO);
    }

    fn wait_for_others(&mut self, engine: &mut Engine, timeout: Duration) {
        let clients = &engine.core.clients;
        let has_work =
            self.has_input() || clients.waiting_to_run() + clients.waiting_to_flush() > 0;
        self.turn(engine, if has_work { Duration::ZERO } else { timeout });
    }

    fn wake_on_input(&mut self, descriptor: RawFd) -> io::Result<()> {
        self.poll.registry().register(&mut SourceFd(&descriptor), WAKER, Interest::READABLE)
    }

    fn reconfigure(&mut self, old: &Config, new: &Config) -> Result<(), String> {
        if old.tls != new.tls {
            self.reload_tls(new)?;
        }
        self.listeners.reopen(old, new, self.poll.registry())
    }

    fn reload_tls(&mut self, config: &Config) -> Result<(), String> {
        self.tls = tls::TlsContext::load(&config.tls)?;
        Ok(())
    }

    fn bind_again(&mut self, config: &Config) -> Result<(), String> {
        self.listeners.renew(config, self.poll.registry()).map_err(|cause| {
            warn!("{cause}");
            "Failed to bind to specified addresses.".into()
        })
    }

    fn migrate(
        &mut self,
        migration: &Migration<'_>,
        accepted: &mut Vec<bool>,
    ) -> Result<(), MigrationFailure> {
        let tls =
            self.tls.as_ref().filter(|_| migration.uses_tls).map(tls::TlsContext::for_dialling);
        self.migration_links.send(migration, tls.as_ref(), accepted)
    }

    fn prune_migration_sockets(&mut self) -> usize {
        self.migration_links.prune()
    }

    fn cut(&mut self, id: ClientId) {
        self.with_connection(id, Connection::cut);
    }

    fn has_left(&mut self, id: ClientId) -> bool {
        self.threads.has_left(id)
    }

    fn set_delay(&mut self, id: ClientId, delay: bool) {
        self.with_connection(id, |connection| connection.set_delay(delay));
    }
}
