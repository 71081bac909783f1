//! What is known about a master or a replica, and the commands that it can be sent.

use super::address::Address;
use super::context::Shared;
use super::failover::Progress;
use super::info::{InstanceInfo, Role};
use super::node::{Node, Question};
use super::options::Options;
use crate::quorum::{Id, Message, Term};
use crate::sys::clock::Millis;

pub struct Server {
    pub node: Node,
    pub info: InstanceInfo,
    /// The text of its last INFO.
    pub info_text: Option<Vec<u8>>,
    pub informed_at: Option<Millis>,
    pub info_asked_at: Option<Millis>,
    pub role_since: Millis,
    /// Since when it has been up and has named the same master, or none.
    pub steady_since: Millis,
    /// Since when a restarted master has been loading.
    pub rebooted_at: Option<Millis>,
    /// It was seen as the master, or in sync with it.
    pub has_had_the_data: bool,
    pub is_script_killed: bool,
    pub progress: Progress,
    /// The latest term for which it was called as a witness.
    pub fenced_for: Term,
}

impl Server {
    pub fn new(address: Address, role: Role, now: Millis) -> Self {
        Self {
            node: Node::server(address, now),
            info: InstanceInfo::new(role),
            info_text: None,
            informed_at: None,
            info_asked_at: None,
            role_since: now,
            steady_since: now,
            rebooted_at: None,
            has_had_the_data: false,
            is_script_killed: false,
            progress: Progress::Untold,
            fenced_for: Term::default(),
        }
    }

    pub fn follows(&self, cx: &Shared, master: &Address) -> bool {
        self.info.master.as_ref().is_some_and(|named| cx.names.same(named, master))
    }

    /// Whether the two are one server, perhaps known under two addresses.
    pub fn is_alias_of(&self, cx: &Shared, other: &Self) -> bool {
        cx.names.same(&self.node.address, &other.node.address)
            || (!self.info.run_id.is_empty() && self.info.run_id == other.info.run_id)
    }

    pub fn ask_for_info(&mut self, cx: &mut Shared, options: &Options) {
        if self.node.can_be_asked() {
            self.info_asked_at = Some(cx.now);
            self.node.ask(cx, options, Question::Info, &[]);
        }
    }

    /// Makes it a replica of `to`, or a master. Tells whether the commands could be sent.
    pub fn send_replicaof(
        &mut self,
        cx: &mut Shared,
        options: &Options,
        to: Option<&Address>,
    ) -> bool {
        let (host, port) = match to {
            Some(master) => (cx.announced(master).to_string(), master.port.to_string()),
            None => ("NO".into(), "ONE".into()),
        };
        self.change_role(cx, options, "SLAVEOF", &[host.as_bytes(), port.as_bytes()])
    }

    /// Makes it a master; if it is an `heir` by the rules of `durable-replicas`, only in that term.
    pub fn promote(
        &mut self,
        cx: &mut Shared,
        options: &Options,
        heir: Option<(Id, Term)>,
    ) -> bool {
        let Some((heir, term)) = heir else { return self.send_replicaof(cx, options, None) };
        let order = Message::Succeed { heir, term }.to_string();
        self.change_role(cx, options, "REPLCONF", &[b"DURABLE", order.as_bytes()])
    }

    /// It also rewrites its config, and drops its clients so that they ask a Sentinel again.
    fn change_role(
        &mut self,
        cx: &mut Shared,
        options: &Options,
        command: &'static str,
        args: &[&[u8]],
    ) -> bool {
        if !self.node.can_be_asked() {
            return false;
        }
        let commands: [(_, &[&[u8]]); _] = [
            ("MULTI", &[]),
            (command, args),
            ("CONFIG", &[b"REWRITE"]),
            ("CLIENT", &[b"KILL", b"TYPE", b"normal"]),
            ("CLIENT", &[b"KILL", b"TYPE", b"pubsub"]),
            ("EXEC", &[]),
        ];
        for (command, args) in commands {
            self.node.ask(cx, options, Question::Command(command), args);
        }
        self.steady_since = cx.now;
        self.ask_for_info(cx, options);
        true
    }

    /// Resets what is known about it for its `role` after a switch of master. Its links stay open.
    pub fn recast(&mut self, role: Role, now: Millis) {
        let node = &mut self.node;
        node.down_since = None;
        node.hello_sent_at = None;
        if role == Role::Master {
            node.silent_since = node.silent_since.map(|_| now);
            node.answered_at = now;
            self.info.replicas.clear();
        }
        self.info.role = role;
        self.info.is_refusing = false;
        self.info.durable.is_lost = false;
        self.role_since = now;
        self.steady_since = now;
        self.progress = Progress::Untold;
        self.info_asked_at = None;
        self.rebooted_at = None;
        self.is_script_killed = false;
    }
}
