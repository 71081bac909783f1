//! What the members of a service are asked and when, and where their replies go.

use std::mem;
use std::net::IpAddr;

use super::context::{Level, LinkId, Shared};
use super::hello::Hello;
use super::info::Role;
use super::node::{Purpose, Question};
use super::service::{InstanceId, Service};
use crate::resp::Answer;
use crate::sys::clock::Millis;

/// The time between INFOs while something is changing.
const URGENT_INFO_PERIOD: Millis = 1000;

impl Service {
    /// Keeps up the links, and sends the questions and hellos that are due.
    pub fn probe(&mut self, cx: &mut Shared) {
        self.members().for_each(|member| self.probe_member(cx, member));
    }

    fn probe_member(&mut self, cx: &mut Shared, member: InstanceId) {
        let (name, period) = (self.name.clone(), self.info_period(cx, member));
        let (node, options) = self.node_mut(member);
        node.cron(cx, &name, options);
        if let Some((server, options)) = self.server_mut(member)
            && cx.age(server.info_asked_at) >= period
        {
            server.ask_for_info(cx, options);
        }
        if cx.age(self.node(member).greeted_at) >= cx.timing.publish_period {
            self.greet(cx, member);
        }
    }

    fn info_period(&self, cx: &Shared, member: InstanceId) -> Millis {
        let is_urgent = match member {
            InstanceId::Replica(index) => {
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
    pub fn decide(&mut self, cx: &mut Shared) {
        if cx.tilt_since.is_none() {
            self.judge(cx);
            self.advance_failover(cx);
            self.poll_peers(cx);
        }
    }

    fn find(&self, link: &LinkId) -> Option<(InstanceId, Purpose)> {
        self.members().find_map(|member| Some((member, self.node(member).purpose_of(link)?)))
    }

    pub fn link_connected(&mut self, cx: &mut Shared, link: &LinkId, local: IpAddr) {
        let Some((member, purpose)) = self.find(link) else { return };
        let (node, options) = self.node_mut(member);
        node.connected(cx, purpose, local, options);
        if let Some((server, _)) = self.server_mut(member).filter(|_| purpose == Purpose::Commands)
        {
            server.info_asked_at = None;
        }
        self.probe_member(cx, member);
    }

    pub fn link_closed(&mut self, cx: &mut Shared, link: &LinkId, cause: &str) {
        let Some((member, purpose)) = self.find(link) else { return };
        self.node_mut(member).0.closed(cx, purpose);
        let kind = match purpose {
            Purpose::Commands => "-cmd-link-reconnection",
            Purpose::Hellos => "-pubsub-link-reconnection",
        };
        self.tell_more(cx, Level::Debug, kind, member, format!("#{cause}"));
    }

    /// Handles a reply. A hello is handed back, as it may concern any service.
    pub fn receive<'a>(
        &mut self,
        cx: &mut Shared,
        link: &LinkId,
        answer: Answer<'a>,
    ) -> Option<&'a [u8]> {
        let (member, purpose) = self.find(link)?;
        let node = self.node_mut(member).0;
        match (node.heard(cx, purpose), answer, member) {
            (None, answer, _) => return Hello::payload_of(&answer),
            (Some(Question::Ping), answer, _) => self.ping_answered(cx, member, &answer),
            (Some(question), Answer::Error(error), _) => {
                node.complain(question.command(), error);
                // Such a link would stay deaf for good.
                if question == Question::Order("SUBSCRIBE") {
                    node.close(cx, purpose);
                }
            }
            (Some(Question::Info), Answer::Bulk(text), _) => self.informed(cx, member, text),
            (Some(Question::Opinion(epoch)), answer, InstanceId::Peer(index)) => {
                self.peers[index].answered(cx, epoch, &answer);
                self.decide(cx);
            }
            _ => {}
        }
        None
    }

    fn informed(&mut self, cx: &mut Shared, member: InstanceId, text: &[u8]) {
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
            let is_timed = member == InstanceId::Master && options.reboot_down_after > 0;
            server.rebooted_at = is_timed.then_some(cx.now);
            self.tell(cx, Level::Notice, "+reboot", member);
        }
        if role != old.role {
            let is_expected = (member == InstanceId::Master) == (role == Role::Master);
            let kind = if is_expected { "+role-change" } else { "-role-change" };
            let detail = format!("new reported role is {}", role.name());
            self.tell_more(cx, Level::Verbose, kind, member, detail);
        }
        match member {
            InstanceId::Replica(index) => self.repair(cx, index),
            _ => self.discover_replicas(cx),
        }
        if self.failover.is_some() {
            self.decide(cx);
        }
    }
}
