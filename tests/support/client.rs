//! A blocking client.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::net::{TcpStream, ToSocketAddrs};

use larder::resp::Argv;
use larder::text::words;

use super::reply::Reply;
use super::{PATIENCE, wait_until};

pub struct Client {
    pub stream: BufReader<TcpStream>,
}

/// A command line, with Redis's quoting, as a request.
#[track_caller]
pub fn request(line: &str) -> Vec<u8> {
    encode(&words::split(line.as_bytes()).expect("balanced quotes"))
}

pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = Vec::new();
    Argv::from_iter(words).words().encode(&mut request);
    request
}

impl Client {
    pub fn connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::new(stream) })
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.stream.get_mut().write_all(bytes).expect("the server takes the request");
    }

    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.send_raw(&request(line));
    }

    #[track_caller]
    pub fn read(&mut self) -> Reply {
        Reply::read(&mut self.stream).expect("the server replies")
    }

    #[track_caller]
    pub fn call(&mut self, line: &str) -> Reply {
        self.send(line);
        self.read()
    }

    #[track_caller]
    pub fn call_words(&mut self, words: &[impl AsRef<[u8]>]) -> Reply {
        self.send_raw(&encode(words));
        self.read()
    }

    /// For a server that may go away.
    pub fn try_call(&mut self, line: &str) -> io::Result<Reply> {
        self.stream.get_mut().write_all(&request(line))?;
        Reply::read(&mut self.stream)
    }

    /// Runs a command that must not fail.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> Reply {
        let reply = self.call(line);
        assert!(!reply.is_error(), "{line} gave {reply}");
        reply
    }

    #[track_caller]
    pub fn pipeline(&mut self, lines: impl IntoIterator<Item: AsRef<str>>) -> Vec<Reply> {
        let requests: Vec<_> = lines.into_iter().map(|line| request(line.as_ref())).collect();
        self.send_raw(&requests.concat());
        requests.iter().map(|_| self.read()).collect()
    }

    /// Sends requests at once, and waits for their replies, whatever they are.
    #[track_caller]
    pub fn play(&mut self, requests: &[Vec<u8>]) {
        self.send_raw(&requests.concat());
        for _ in requests {
            self.read();
        }
    }

    /// One field of INFO; empty if it is not there.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let info = self.run("INFO everything").text();
        info.lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
            .unwrap_or_default()
            .to_owned()
    }

    /// A field of INFO that is a count or a size.
    #[track_caller]
    pub fn figure(&mut self, field: &str) -> usize {
        let text = self.info(field);
        text.parse().unwrap_or_else(|_| panic!("INFO has {text:?} for {field}"))
    }

    #[track_caller]
    pub fn wait_for_info(&mut self, field: &str, value: &str) {
        wait_until(&format!("INFO shows {field}:{value}"), || self.info(field) == value);
    }

    /// Whether the server closes the connection rather than send anything more.
    pub fn is_closed(&mut self) -> bool {
        self.stream
            .fill_buf()
            .map_or_else(|error| error.kind() == ErrorKind::ConnectionReset, <[u8]>::is_empty)
    }
}
