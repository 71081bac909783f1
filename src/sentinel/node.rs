//! One watched server or peer: its links, and the record of its answers to PING.

use std::collections::VecDeque;
use std::net::IpAddr;

use bytes::Bytes;
use tracing::warn;

use super::Epoch;
use super::address::Address;
use super::context::{Action, LinkId, Shared};
use super::hello;
use super::options::Options;
use crate::resp::Argv;
use crate::sys::clock::Millis;

/// A node that owes this many replies is asked nothing more.
const MAX_AWAITED: usize = 100;

/// How often the name of a node that answers is looked up again.
const NAME_REFRESH: Millis = 60_000;

/// A link may take `down-after-milliseconds` to connect, within these bounds.
const DIAL_PATIENCE: (Millis, Millis) = (1500, 5000);

/// What a reply will be the answer to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Question {
    Ping,
    Info,
    /// Whether the master is down, with the epoch in which a vote was asked for.
    Opinion(Option<Epoch>),
    /// A command whose reply matters only if it is an error.
    Command(&'static str),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Commands,
    /// Subscribed to the hello channel. Peers have no such link.
    Hellos,
}

pub struct InstanceLink {
    id: LinkId,
    remote: IpAddr,
    /// This end's address, once it has connected.
    pub local: Option<IpAddr>,
    pub awaited: VecDeque<Question>,
    heard_at: Millis,
}

/// The link for one [`Purpose`], if there is one, and when it was last dialled.
#[derive(Default)]
struct Connection {
    link: Option<InstanceLink>,
    dialled_at: Option<Millis>,
}

pub struct Node {
    pub address: Address,
    is_peer: bool,
    connections: [Connection; 2],
    /// Since when a good answer to PING has been owed.
    pub silent_since: Option<Millis>,
    pub answered_at: Millis,
    /// The last answer to PING, good or not.
    pub replied_at: Millis,
    pinged_at: Option<Millis>,
    pub hello_sent_at: Option<Millis>,
    /// Since when it has been subjectively down.
    pub down_since: Option<Millis>,
    /// The last command that it refused, so that the log says so once.
    complaint: &'static str,
}

impl Node {
    /// A master or a replica.
    pub fn server(address: Address, now: Millis) -> Self {
        Self {
            address,
            is_peer: false,
            connections: Default::default(),
            silent_since: Some(now),
            answered_at: now,
            replied_at: now,
            pinged_at: None,
            hello_sent_at: None,
            down_since: None,
            complaint: "",
        }
    }

    /// Another Sentinel.
    pub fn peer(address: Address, now: Millis) -> Self {
        Self { is_peer: true, ..Self::server(address, now) }
    }

    fn purposes(&self) -> &'static [Purpose] {
        if self.is_peer { &[Purpose::Commands] } else { &[Purpose::Commands, Purpose::Hellos] }
    }

    /// The link for `purpose`, if it has connected.
    pub fn link(&self, purpose: Purpose) -> Option<&InstanceLink> {
        self.connections[purpose as usize].link.as_ref().filter(|link| link.local.is_some())
    }

    pub fn purpose_of(&self, id: &LinkId) -> Option<Purpose> {
        self.purposes().iter().copied().find(|&purpose| {
            self.connections[purpose as usize].link.as_ref().is_some_and(|link| link.id == *id)
        })
    }

    pub fn is_connected(&self) -> bool {
        self.purposes().iter().all(|&purpose| self.link(purpose).is_some())
    }

    pub fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    pub fn can_be_asked(&self) -> bool {
        self.link(Purpose::Commands).is_some_and(|link| link.awaited.len() < MAX_AWAITED)
    }

    pub fn silence(&self, cx: &Shared) -> Millis {
        self.silent_since.map_or(0, |since| cx.age(since))
    }

    /// Replaces the links that are missing or stuck, and pings when it is time.
    pub fn cron(&mut self, cx: &mut Shared, service: &Bytes, options: &Options) {
        let period = cx.timing.ping_period.min(options.down_after);
        let max_age = if self.is_connected() { NAME_REFRESH } else { cx.timing.ping_period };
        let ip = cx.resolve(&self.address.host, max_age).filter(|_| self.address.port != 0);
        for &purpose in self.purposes() {
            if self.is_stuck(cx, purpose, ip, options) {
                self.close(cx, purpose);
            }
            let connection = &mut self.connections[purpose as usize];
            if let Some(remote) = ip.filter(|_| connection.link.is_none())
                && cx.age(connection.dialled_at) >= period / 2
            {
                let id = cx.dial(service, (remote, self.address.port).into());
                let link = InstanceLink {
                    id,
                    remote,
                    local: None,
                    awaited: VecDeque::new(),
                    heard_at: cx.now,
                };
                *connection = Connection { link: Some(link), dialled_at: Some(cx.now) };
            }
        }
        if self.can_be_asked() && cx.age(self.pinged_at) >= period {
            self.pinged_at = Some(cx.now);
            self.silent_since.get_or_insert(cx.now);
            self.ask(cx, options, Question::Ping, &[]);
        }
    }

    /// Whether to replace a link. After a partition, a new connection works sooner than an old one,
    /// whose TCP retransmissions have backed off.
    fn is_stuck(
        &self,
        cx: &Shared,
        purpose: Purpose,
        ip: Option<IpAddr>,
        options: &Options,
    ) -> bool {
        let Connection { link: Some(link), dialled_at } = &self.connections[purpose as usize]
        else {
            return false;
        };
        let age = cx.age(*dialled_at);
        let quiet = cx.age(link.heard_at);
        let is_old = age > cx.timing.min_link_age;
        match purpose {
            _ if Some(link.remote) != ip => true,
            _ if link.local.is_none() => {
                age > options.down_after.clamp(DIAL_PATIENCE.0, DIAL_PATIENCE.1)
            }
            Purpose::Commands => is_old && quiet.min(self.silence(cx)) > options.down_after / 2,
            Purpose::Hellos => is_old && quiet > cx.timing.publish_period.saturating_mul(3),
        }
    }

    /// Logs in on a link that has connected.
    pub fn connected(
        &mut self,
        cx: &mut Shared,
        purpose: Purpose,
        local: IpAddr,
        options: &Options,
    ) {
        if let Some(link) = &mut self.connections[purpose as usize].link {
            link.local = Some(local);
        }
        let (user, password) = if !self.is_peer {
            (options.user.clone(), options.password.clone())
        } else if cx.settings.password.is_empty() {
            (Vec::new(), cx.identity.password.clone())
        } else {
            (cx.settings.user.clone(), cx.settings.password.clone())
        };
        let suffix: &[u8] = if purpose == Purpose::Commands { b"-cmd" } else { b"-pubsub" };
        let name = [b"sentinel-", &cx.identity.id[..8], suffix].concat();
        let mut send = |command, args: &[&[u8]]| {
            self.send(cx, purpose, options, Question::Command(command), args);
        };
        match (&user[..], &password[..]) {
            (_, []) => {}
            ([], password) => send("AUTH", &[password]),
            (user, password) => send("AUTH", &[user, password]),
        }
        send("CLIENT", &[b"SETNAME", &name]);
        match purpose {
            Purpose::Hellos => send("SUBSCRIBE", &[hello::CHANNEL.as_bytes()]),
            Purpose::Commands => {
                self.pinged_at = None;
                self.hello_sent_at = None;
            }
        }
    }

    /// Notes a closed link. That alone does not mean the node is down, as every failover closes
    /// links. If the link never connected, the silence counts from the last answer.
    pub fn closed(&mut self, cx: &Shared, purpose: Purpose) {
        let link = self.connections[purpose as usize].link.take();
        if let Some(link) = link.filter(|_| purpose == Purpose::Commands) {
            let since = if link.local.is_some() { cx.now } else { self.answered_at };
            self.silent_since = Some(self.silent_since.map_or(since, |known| known.min(since)));
        }
    }

    pub fn close(&mut self, cx: &mut Shared, purpose: Purpose) {
        if let Some(link) = &self.connections[purpose as usize].link {
            cx.actions.push(Action::Close(link.id.clone()));
            self.closed(cx, purpose);
        }
    }

    /// Closes its links. If the node is kept, they are dialled again at once.
    pub fn hang_up(&mut self, cx: &mut Shared) {
        for &purpose in self.purposes().iter() {
            self.close(cx, purpose);
        }
        self.connections = Default::default();
    }

    /// Notes a reply, and tells which question it answers, if any.
    pub fn heard(&mut self, cx: &Shared, purpose: Purpose) -> Option<Question> {
        let link = self.connections[purpose as usize].link.as_mut()?;
        link.heard_at = cx.now;
        link.awaited.pop_front()
    }

    pub fn complain(&mut self, command: &'static str, error: &[u8]) {
        // After a refused login, every other command fails too.
        let is_news = self.complaint != command && !error.starts_with(b"NOAUTH");
        if is_news || self.complaint.is_empty() {
            self.complaint = command;
            // The rest of such an error quotes the arguments, which may be a password.
            let error = String::from_utf8_lossy(error);
            let error = error.split(", with args").next().unwrap_or_default();
            warn!("{} refused {command}: {error}", self.address);
        }
    }

    pub fn ask(&mut self, cx: &mut Shared, options: &Options, question: Question, args: &[&[u8]]) {
        self.send(cx, Purpose::Commands, options, question, args);
    }

    fn send(
        &mut self,
        cx: &mut Shared,
        purpose: Purpose,
        options: &Options,
        question: Question,
        args: &[&[u8]],
    ) {
        let Some(link) = &mut self.connections[purpose as usize].link else { return };
        let usual = question.command().as_bytes();
        let renamed = options.renamed.get(usual).filter(|_| !self.is_peer);
        let words = [renamed.map_or(usual, Vec::as_slice)].into_iter().chain(args.iter().copied());
        link.awaited.push_back(question);
        cx.actions.push(Action::Send(link.id.clone(), Argv::from_iter(words)));
    }
}

impl Question {
    pub fn command(self) -> &'static str {
        match self {
            Self::Ping => "PING",
            Self::Info => "INFO",
            Self::Opinion(_) => "SENTINEL",
            Self::Command(command) => command,
        }
    }
}
