//! Sends commands made from a template, in which each `#` becomes a number of twelve digits. A
//! template may hold several commands, with ` ; ` between them.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use larder::collections::Rng;
use rand::{Rng as _, SeedableRng};

use crate::support::client::encode;
use crate::support::server::Server;
use crate::support::tls::{self, TlsServer};

const HOLE: &str = "############";

/// A pipeline of one request, to be sent again and again with other numbers.
pub struct Pipeline {
    bytes: Vec<u8>,
    holes: Vec<usize>,
    holes_per_request: usize,
    replies: usize,
}

impl Pipeline {
    pub fn new(template: &str, depth: usize) -> Self {
        let template = template.replace('#', HOLE);
        let commands: Vec<_> = template
            .split(" ; ")
            .map(|line| encode(&line.split(' ').collect::<Vec<_>>()))
            .collect();
        let bytes = commands.concat().repeat(depth);
        let holes: Vec<_> = memchr::memmem::find_iter(&bytes, HOLE).collect();
        Self {
            holes_per_request: holes.len() / depth,
            bytes,
            holes,
            replies: commands.len() * depth,
        }
    }

    /// Fills in the numbers and returns the pipeline's bytes. `number` gets each request's index.
    pub fn fill(&mut self, mut number: impl FnMut(usize) -> u64) -> &[u8] {
        for (index, &hole) in self.holes.iter().enumerate() {
            let mut number = number(index / self.holes_per_request);
            for digit in self.bytes[hole..hole + HOLE.len()].iter_mut().rev() {
                *digit = b'0' + (number % 10) as u8;
                number /= 10;
            }
        }
        &self.bytes
    }
}

trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

/// Counts RESP2 replies, and keeps only the last. It polls, so the server never pays for waking it.
pub struct Connection {
    stream: Box<dyn Stream>,
    inbox: Vec<u8>,
    /// The number of values yet to arrive, counting the items of arrays that have begun.
    owed: i64,
    /// The value that completed the latest pipeline.
    pub last: Vec<u8>,
}

impl Connection {
    pub fn new(server: &Server) -> Self {
        let socket = tls::socket(server.port());
        socket.set_nonblocking(true).expect("a sound socket");
        Self::over(socket)
    }

    /// A connection that blocks instead of polling, which leaves a core to the server's other
    /// threads.
    pub fn sleeping(server: &Server) -> Self {
        Self::over(tls::socket(server.port()))
    }

    pub fn encrypted(server: &TlsServer) -> Self {
        let mut client = server.client();
        client.call("PING").expect("a handshake");
        let stream = client.0.into_inner();
        stream.sock.set_nonblocking(true).expect("a sound socket");
        Self::over(stream)
    }

    fn over(stream: impl Stream + 'static) -> Self {
        Self { stream: Box::new(stream), inbox: Vec::new(), owed: 0, last: Vec::new() }
    }

    pub fn send(&mut self, mut bytes: &[u8], commands: usize) {
        self.owed += commands as i64;
        while !bytes.is_empty() {
            bytes = &bytes[unless_waiting(self.stream.write(bytes)).unwrap_or(0)..];
        }
    }

    /// Reads what has arrived, and tells whether every expected reply is in.
    pub fn receive(&mut self, buffer: &mut [u8]) -> bool {
        if let Some(len) = unless_waiting(self.stream.read(buffer)) {
            assert!(len > 0, "the server closed the connection");
            self.inbox.extend_from_slice(&buffer[..len]);
        }
        let mut rest = &self.inbox[..];
        while let Some(end) = rest.iter().position(|&byte| byte == b'\n') {
            let count =
                || larder::text::number::parse_int(&rest[1..end - 1]).filter(|&count| count >= 0);
            let (bytes, items) = match rest[0] {
                b'$' => (count().map_or(0, |len| len as usize + 2), 0),
                b'*' => (0, count().unwrap_or(0)),
                // Redis refuses a write now and then while it evicts.
                b'-' if !rest.starts_with(b"-OOM") => {
                    panic!("the server replied {}", rest[..end].escape_ascii())
                }
                _ => (0, 0),
            };
            let Some(after) = rest.get(end + 1 + bytes..) else { break };
            self.owed += items - 1;
            if self.owed == 0 {
                rest.clone_into(&mut self.last);
            }
            rest = after;
        }
        self.inbox.drain(..self.inbox.len() - rest.len());
        self.owed == 0
    }
}

fn unless_waiting(result: std::io::Result<usize>) -> Option<usize> {
    match result {
        Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => None,
        result => Some(result.expect("a sound connection")),
    }
}

/// Sends the command once for each number below `count`, rounded up to whole pipelines.
pub fn fill(server: &Server, template: &str, count: u64) {
    const DEPTH: usize = 250;
    let mut pipeline = Pipeline::new(template, DEPTH);
    let mut connection = Connection::new(server);
    let replies = pipeline.replies;
    let mut buffer = vec![0; 1 << 16];
    for first in (0..count).step_by(DEPTH) {
        connection.send(pipeline.fill(|command| first + command as u64), replies);
        while !connection.receive(&mut buffer) {}
    }
}

#[derive(Clone, Copy)]
pub struct Load<'a> {
    pub template: &'a str,
    pub keys: u64,
    pub connections: usize,
    pub depth: usize,
}

impl Load<'_> {
    pub fn connect(self, server: &Server) -> Vec<Connection> {
        let connections = (0..self.connections).map(|_| Connection::new(server)).collect();
        server.client().run("PING");
        connections
    }

    /// Keeps one pipeline of random numbers in flight on each of the `connections`, and returns how
    /// many requests were answered. The commands of one request share a number.
    pub fn apply(self, mut connections: Vec<Connection>, duration: Duration) -> u64 {
        let mut pipeline = Pipeline::new(self.template, self.depth);
        let replies = pipeline.replies;
        let is_one_command = replies == self.depth;
        let mut rng = Rng::from_os_rng();
        let start = Instant::now();
        let mut buffer = vec![0; 1 << 16];
        let mut sent = 0;
        while !connections.is_empty() {
            let is_over = start.elapsed() > duration;
            connections.retain_mut(|connection| {
                let is_idle = connection.receive(&mut buffer);
                if is_idle && !is_over {
                    let mut latest = (usize::MAX, 0);
                    let bytes = pipeline.fill(|request| {
                        if is_one_command || latest.0 != request {
                            latest = (request, rng.random_range(0..self.keys));
                        }
                        latest.1
                    });
                    connection.send(bytes, replies);
                    sent += self.depth as u64;
                }
                !(is_idle && is_over)
            });
        }
        sent
    }
}
