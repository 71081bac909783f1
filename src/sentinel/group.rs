//! One monitored master with its replicas and the peers that watch it too: who they are, what they
//! are asked, and where their replies go.

use std::net::IpAddr;
use std::{iter, mem};

use bytes::Bytes;
use tracing::debug;

use super::Epoch;
use super::address::Address;
use super::context::{Context, Level, LinkId};
use super::election::{Peer, Vote};
use super::failover::{Failover, Progress};
use super::hello::Hello;
use super::node::{Node, Purpose, Question};
use super::options::Options;
use super::report::{MAX_REPLICAS, Report, Role};
use crate::resp::Answer;
use crate::sys::clock::Millis;

/// The time between INFOs while something is changing.
const URGENT_INFO_PERIOD: Millis = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Member {
    Master,
    Replica(usize),
    Peer(usize),
}

/// A master or a replica.
pub struct Server {
    pub node: Node,
    pub report: Report,
    /// The text of its last INFO.
    pub info: Option<Vec<u8>>,
    pub informed_at: Option<Millis>,
    pub info_asked_at: Option<Millis>,
    pub role_since: Millis,
    /// Since when it has been up and has named the same master, or none.
    pub steady_since: Millis,
    /// Since when a restarted master has been loading.
    pub rebooted_at: Option<Millis>,
    pub is_script_killed: bool,
    pub progress: Progress,
}

pub struct Group {
    pub name: Bytes,
    pub options: Options,
    pub master: Server,
    /// None is removed during a failover, which names one by its index.
    pub replicas: Vec<Server>,
    pub peers: Vec<Peer>,
    /// The epoch of the failover that chose the master.
    pub config_epoch: Epoch,
    pub vote: Vote,
    /// Since when enough Sentinels have seen the master down.
    pub agreed_down_since: Option<Millis>,
    /// The master has lost its data, and a replica keeps it.
    pub is_refused: bool,
    /// This Sentinel starts no election earlier.
    pub next_election: Millis,
    pub failover: Option<Failover>,
}

impl Server {
    pub fn new(address: Address, role: Role, now: Millis) -> Self {
        Self {
            node: Node::new(address, false, now),
            report: Report::new(role),
            info: None,
            informed_at: None,
            info_asked_at: None,
            role_since: now,
            steady_since: now,
            rebooted_at: None,
            is_script_killed: false,
            progress: Progress::Untold,
        }
    }

    pub fn follows(&self, cx: &Context, master: &Address) -> bool {
        self.report.master.as_ref().is_some_and(|named| cx.names.same(named, master))
    }

    pub fn ask_for_info(&mut self, cx: &mut Context, options: &Options) {
        if self.node.can_be_asked() {
            self.info_asked_at = Some(cx.now);
            self.node.ask(cx, options, Question::Info, &[]);
        }
    }

    /// Gives it a master, or none. It also saves that, and drops its clients so that they ask a
    /// Sentinel again. Tells whether the order could be sent.
    pub fn redirect(&mut self, cx: &mut Context, options: &Options, to: Option<&Address>) -> bool {
        if !self.node.can_be_asked() {
            return false;
        }
        let (host, port) = match to {
            Some(master) => (cx.announced(master).to_string(), master.port.to_string()),
            None => ("NO".into(), "ONE".into()),
        };
        let orders: [(_, &[&[u8]]); _] = [
            ("MULTI", &[]),
            ("SLAVEOF", &[host.as_bytes(), port.as_bytes()]),
            ("CONFIG", &[b"REWRITE"]),
            ("CLIENT", &[b"KILL", b"TYPE", b"normal"]),
            ("CLIENT", &[b"KILL", b"TYPE", b"pubsub"]),
            ("EXEC", &[]),
        ];
        for (command, args) in orders {
            self.node.ask(cx, options, Question::Order(command), args);
        }
        self.steady_since = cx.now;
        self.ask_for_info(cx, options);
        true
    }

    /// Starts its record afresh in a new configuration, on the links that it has.
    fn recast(&mut self, role: Role, now: Millis) {
        let node = &mut self.node;
        (node.down_since, node.greeted_at) = (None, None);
        if role == Role::Master {
            node.silent_since = node.silent_since.map(|_| now);
            (node.answered_at, self.report.role) = (now, role);
            self.report.replicas.clear();
        }
        (self.role_since, self.steady_since, self.progress) = (now, now, Progress::Untold);
        (self.info_asked_at, self.rebooted_at, self.is_script_killed) = (None, None, false);
    }
}

impl Group {
    pub fn new(name: Bytes, address: Address, options: Options, now: Millis) -> Self {
        Self {
            name,
            options,
            master: Server::new(address, Role::Master, now),
            replicas: Vec::new(),
            peers: Vec::new(),
            config_epoch: 0,
            vote: Vote::default(),
            agreed_down_since: None,
            is_refused: false,
            next_election: now,
            failover: None,
        }
    }

    pub fn members(&self) -> impl Iterator<Item = Member> + use<> {
        let replicas = (0..self.replicas.len()).map(Member::Replica);
        iter::once(Member::Master).chain(replicas).chain((0..self.peers.len()).map(Member::Peer))
    }

    pub fn node(&self, member: Member) -> &Node {
        match member {
            Member::Master => &self.master.node,
            Member::Replica(index) => &self.replicas[index].node,
            Member::Peer(index) => &self.peers[index].node,
        }
    }

    pub fn node_mut(&mut self, member: Member) -> (&mut Node, &Options) {
        let node = match member {
            Member::Master => &mut self.master.node,
            Member::Replica(index) => &mut self.replicas[index].node,
            Member::Peer(index) => &mut self.peers[index].node,
        };
        (node, &self.options)
    }

    pub fn server_mut(&mut self, member: Member) -> Option<(&mut Server, &Options)> {
        match member {
            Member::Master => Some((&mut self.master, &self.options)),
            Member::Replica(index) => Some((&mut self.replicas[index], &self.options)),
            Member::Peer(_) => None,
        }
    }

    /// Where clients should go: the promoted replica, even while the others are being told.
    pub fn address(&self) -> &Address {
        &self.promoted().map_or(&self.master, |index| &self.replicas[index]).node.address
    }

    /// An event about a member.
    pub fn tell(&self, cx: &mut Context, level: Level, kind: &'static str, member: Member) {
        self.tell_more(cx, level, kind, member, "");
    }

    pub fn tell_more(
        &self,
        cx: &mut Context,
        level: Level,
        kind: &'static str,
        member: Member,
        detail: impl AsRef<[u8]>,
    ) {
        let (role, name) = self.identify(cx, member);
        let address = cx.spaced(&self.node(member).address);
        let mut words = vec![role.as_bytes(), &name, address.as_bytes()];
        let master = cx.spaced(&self.master.node.address);
        if member != Member::Master {
            words.extend([b"@", &self.name[..], master.as_bytes()]);
        }
        words.extend(Some(detail.as_ref()).filter(|detail| !detail.is_empty()));
        self.announce(cx, level, kind, words.join(&b' '));
    }

    pub fn announce(&self, cx: &mut Context, level: Level, kind: &'static str, text: Vec<u8>) {
        if level == Level::Warning {
            cx.schedule(&self.options.notification_script, &[kind.as_bytes(), &text]);
        }
        cx.publish(level, kind, text);
    }

    /// A member's role and name, as replies and events give them.
    pub fn identify(&self, cx: &Context, member: Member) -> (&'static str, Vec<u8>) {
        match member {
            Member::Master => ("master", self.name.to_vec()),
            Member::Replica(_) => ("slave", cx.label(&self.node(member).address).into()),
            Member::Peer(index) => ("sentinel", self.peers[index].id.clone()),
        }
    }

    /// Keeps up the links, and sends the questions and hellos that are due.
    pub fn probe(&mut self, cx: &mut Context) {
        self.members().for_each(|member| self.probe_member(cx, member));
    }

    fn probe_member(&mut self, cx: &mut Context, member: Member) {
        let (name, period) = (self.name.clone(), self.info_period(cx, member));
        let (node, options) = self.node_mut(member);
        node.tend(cx, &name, options);
        if let Some((server, options)) = self.server_mut(member)
            && cx.age(server.info_asked_at) >= period
        {
            server.ask_for_info(cx, options);
        }
        if cx.age(self.node(member).greeted_at) >= cx.timing.publish_period {
            self.greet(cx, member);
        }
    }

    fn info_period(&self, cx: &Context, member: Member) -> Millis {
        let is_urgent = match member {
            Member::Replica(index) => {
                let replica = &self.replicas[index];
                self.failover.is_some()
                    || self.master.node.is_down()
                    || self.master.report.uptime < cx.timing.info_period
                    || !replica.report.is_linked
                    || !replica.follows(cx, &self.master.node.address)
            }
            _ => self.master.report.role != Role::Master || self.master.informed_at.is_none(),
        };
        cx.timing.info_period.min(if is_urgent { URGENT_INFO_PERIOD } else { Millis::MAX })
    }

    /// Draws the conclusions from what is known, unless that is not to be trusted.
    pub fn decide(&mut self, cx: &mut Context) {
        if cx.tilt_since.is_none() {
            self.judge(cx);
            self.advance_failover(cx);
            self.poll_peers(cx);
        }
    }

    fn find(&self, link: &LinkId) -> Option<(Member, Purpose)> {
        self.members().find_map(|member| Some((member, self.node(member).purpose_of(link)?)))
    }

    pub fn link_opened(&mut self, cx: &mut Context, link: &LinkId, local: IpAddr) {
        let Some((member, purpose)) = self.find(link) else { return };
        let (node, options) = self.node_mut(member);
        node.opened(cx, purpose, local, options);
        if let Some((server, _)) = self.server_mut(member).filter(|_| purpose == Purpose::Commands)
        {
            server.info_asked_at = None;
        }
        self.probe_member(cx, member);
    }

    pub fn link_closed(&mut self, cx: &mut Context, link: &LinkId, cause: &str) {
        let Some((member, purpose)) = self.find(link) else { return };
        self.node_mut(member).0.closed(cx, purpose);
        let kind = match purpose {
            Purpose::Commands => "-cmd-link-reconnection",
            Purpose::Hellos => "-pubsub-link-reconnection",
        };
        self.tell_more(cx, Level::Debug, kind, member, format!("#{cause}"));
    }

    /// Handles a reply. A hello is handed back, as it may concern any group.
    pub fn receive<'a>(
        &mut self,
        cx: &mut Context,
        link: &LinkId,
        answer: Answer<'a>,
    ) -> Option<&'a [u8]> {
        let (member, purpose) = self.find(link)?;
        let node = self.node_mut(member).0;
        match (node.heard(cx, purpose), answer, member) {
            (None, answer, _) => return Hello::unwrap(&answer),
            (Some(Question::Ping), answer, _) => self.ping_answered(cx, member, &answer),
            (Some(question), Answer::Error(error), _) => node.complain(question.command(), error),
            (Some(Question::Info), Answer::Bulk(text), _) => self.informed(cx, member, text),
            (Some(Question::Opinion(epoch)), answer, Member::Peer(index)) => {
                self.peers[index].answered(cx, epoch, &answer);
                self.decide(cx);
            }
            _ => {}
        }
        None
    }

    fn informed(&mut self, cx: &mut Context, member: Member, text: &[u8]) {
        let Some((server, options)) = self.server_mut(member) else { return };
        let Some(report) = server.report.updated(text) else { return };
        let old = mem::replace(&mut server.report, report);
        let (new, role) = (&server.report, server.report.role);
        (server.info, server.informed_at) = (Some(text.into()), Some(cx.now));
        if (role, &new.master) != (old.role, &old.master) {
            server.steady_since = cx.now;
        }
        if role != old.role {
            server.role_since = cx.now;
        }
        if !old.run_id.is_empty() && old.run_id != new.run_id {
            let is_timed = member == Member::Master && options.reboot_down_after > 0;
            server.rebooted_at = is_timed.then_some(cx.now);
            self.tell(cx, Level::Notice, "+reboot", member);
        }
        if role != old.role {
            let is_expected = (member == Member::Master) == (role == Role::Master);
            let kind = if is_expected { "+role-change" } else { "-role-change" };
            let detail = format!("new reported role is {}", role.name());
            self.tell_more(cx, Level::Verbose, kind, member, detail);
        }
        match member {
            Member::Replica(index) => self.repair(cx, index),
            _ => self.discover_replicas(cx),
        }
        if self.failover.is_some() {
            self.decide(cx);
        }
    }

    /// Starts to watch the replicas that the master lists.
    pub fn discover_replicas(&mut self, cx: &mut Context) {
        for address in self.master.report.replicas.clone() {
            if !cx.accepts(&address.host) {
                debug!("Ignoring the replica {address}: resolve-hostnames is 'no'");
            } else if cx.settle(&address.host) && self.add_replica(cx, address) {
                self.tell(cx, Level::Notice, "+slave", Member::Replica(self.replicas.len() - 1));
                cx.is_unsaved = true;
            }
        }
    }

    /// Tells whether it is new.
    pub fn add_replica(&mut self, cx: &Context, address: Address) -> bool {
        let mut known = self.replicas.iter().chain(iter::once(&self.master));
        let is_new = self.replicas.len() < MAX_REPLICAS
            && !known.any(|server| cx.names.same(&server.node.address, &address));
        if is_new {
            self.replicas.push(Server::new(address, Role::Replica, cx.now));
        }
        is_new
    }

    /// Takes the server at `address` as the master, and all the others as its replicas.
    pub fn switch_master(&mut self, cx: &mut Context, from: &Address, address: Address) {
        let text = format!(" {} {}", cx.spaced(from), cx.spaced(&address));
        self.announce(cx, Level::Warning, "+switch-master", [&self.name, text.as_bytes()].concat());
        let fresh = Server::new(address.clone(), Role::Master, cx.now);
        let old = mem::replace(&mut self.master, fresh);
        for mut server in mem::take(&mut self.replicas).into_iter().chain([old]) {
            if cx.names.same(&server.node.address, &address) {
                server.recast(Role::Master, cx.now);
                mem::replace(&mut self.master, server).node.hang_up(cx);
            } else if self.replicas.len() < MAX_REPLICAS {
                server.recast(Role::Replica, cx.now);
                self.replicas.push(server);
            } else {
                server.node.hang_up(cx);
            }
        }
        self.forget_trouble(cx);
        for index in 0..self.replicas.len() {
            self.tell(cx, Level::Notice, "+slave", Member::Replica(index));
        }
    }

    /// Forgets all that was discovered.
    pub fn reset(&mut self, cx: &mut Context) {
        self.hang_up(cx, |_| true);
        self.master = Server::new(self.address().clone(), Role::Master, cx.now);
        (self.replicas, self.peers) = (Vec::new(), Vec::new());
        self.forget_trouble(cx);
        self.tell(cx, Level::Warning, "+reset-master", Member::Master);
    }

    fn forget_trouble(&mut self, cx: &mut Context) {
        (self.failover, self.agreed_down_since, self.is_refused) = (None, None, false);
        (self.next_election, cx.is_unsaved) = (cx.now, true);
        self.peers.iter_mut().for_each(Peer::forget_opinion);
    }

    pub fn hang_up(&mut self, cx: &mut Context, which: impl Fn(&Member) -> bool) {
        self.members().filter(which).for_each(|member| self.node_mut(member).0.hang_up(cx));
    }
}
