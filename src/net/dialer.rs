//! Opens connections to other servers without blocking: names are resolved on the side thread, and
//! each address is tried in turn.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use mio::net::TcpStream;
use mio::{Interest, Registry, Waker};
use slotmap::SecondaryMap;
use socket2::{Domain, Socket, Type};

use super::token_of;
use crate::client::ClientId;
use crate::config::sections::network::Network;
use crate::engine::Target;
use crate::sys::background;

type Resolved = (ClientId, io::Result<Vec<SocketAddr>>);

struct Attempt {
    target: Target,
    /// The addresses yet to try, last first.
    addresses: Vec<SocketAddr>,
    stream: Option<TcpStream>,
}

pub struct Dialer {
    attempts: SecondaryMap<ClientId, Attempt>,
    outbox: Sender<Resolved>,
    inbox: Receiver<Resolved>,
    waker: Arc<Waker>,
    /// Attempts whose socket has had an event.
    ready: Vec<ClientId>,
}

impl Dialer {
    pub fn new(waker: Arc<Waker>) -> Self {
        let (outbox, inbox) = mpsc::channel();
        Self { attempts: SecondaryMap::new(), outbox, inbox, waker, ready: Vec::new() }
    }

    pub fn start(&mut self, id: ClientId, target: Target) {
        let sender = self.outbox.clone();
        let waker = Arc::clone(&self.waker);
        let report = move |addresses| {
            let _ = sender.send((id, addresses));
            let _ = waker.wake();
        };
        if let Ok(address) = target.host.parse::<IpAddr>() {
            report(Ok(vec![(address, target.port).into()]));
        } else {
            let name = (target.host.clone(), target.port);
            match background::runtime() {
                Ok(runtime) => drop(runtime.spawn(async move {
                    report(tokio::net::lookup_host(name).await.map(Vec::from_iter))
                })),
                Err(error) => report(Err(error)),
            }
        }
        self.attempts.insert(id, Attempt { target, addresses: Vec::new(), stream: None });
    }

    pub fn cancel(&mut self, id: ClientId) {
        self.attempts.remove(id);
    }

    pub fn mark_ready(&mut self, id: ClientId) {
        self.ready.push(id);
    }

    /// Moves the attempts on, and returns those that have ended. A stream is registered already.
    pub fn advance(
        &mut self,
        network: &Network,
        registry: &Registry,
    ) -> Vec<(ClientId, Target, io::Result<TcpStream>)> {
        let resolved = self.inbox.try_iter().map(|(id, addresses)| (id, Some(addresses)));
        let mut ended = Vec::new();
        for (id, addresses) in resolved.chain(self.ready.drain(..).map(|id| (id, None))) {
            let Some(attempt) = self.attempts.get_mut(id) else { continue };
            let progress = match addresses {
                Some(addresses) => addresses.and_then(|addresses| {
                    attempt.addresses = addresses.into_iter().rev().collect();
                    attempt.try_next(id, ErrorKind::AddrNotAvailable.into(), network, registry)
                }),
                None => {
                    attempt.check().or_else(|error| attempt.try_next(id, error, network, registry))
                }
            };
            if let Some(result) = progress.transpose() {
                ended.extend(self.attempts.remove(id).map(|attempt| (id, attempt.target, result)));
            }
        }
        ended
    }
}

impl Attempt {
    /// The stream, once it has connected.
    fn check(&mut self) -> io::Result<Option<TcpStream>> {
        let Some(stream) = &self.stream else { return Ok(None) };
        if let Some(error) = stream.take_error()? {
            return Err(error);
        }
        match stream.peer_addr() {
            Ok(_) => Ok(self.stream.take()),
            Err(error) if error.kind() == ErrorKind::NotConnected => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Starts on the next address that does not fail at once; with none left, the last error.
    fn try_next(
        &mut self,
        id: ClientId,
        mut error: io::Error,
        network: &Network,
        registry: &Registry,
    ) -> io::Result<Option<TcpStream>> {
        while let Some(address) = self.addresses.pop() {
            match connect(address, network) {
                Ok(stream) => {
                    let interest = Interest::READABLE | Interest::WRITABLE;
                    registry.register(self.stream.insert(stream), token_of(id), interest)?;
                    return Ok(None);
                }
                Err(next) => error = next,
            }
        }
        Err(error)
    }
}

fn connect(address: SocketAddr, network: &Network) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    if let Ok(source) = network.bind_source_addr.parse::<IpAddr>() {
        socket.bind(&SocketAddr::from((source, 0)).into())?;
    }
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(TcpStream::from_std(socket.into())),
    }
}
