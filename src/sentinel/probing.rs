//! What the instances of a service are asked and when, and where their replies go.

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
        for instance in self.instances() {
            self.probe_instance(cx, instance);
        }
    }

    fn probe_instance(&mut self, cx: &mut Shared, instance: InstanceId) {
        let name = self.name.clone();
        let period = self.info_period(cx, instance);
        let (node, options) = self.node_mut(instance);
        node.cron(cx, &name, options);
        if let Some((server, options)) = self.server_mut(instance)
            && cx.age(server.info_asked_at) >= period
        {
            server.ask_for_info(cx, options);
        }
        if cx.age(self.node(instance).hello_sent_at) >= cx.timing.publish_period {
            self.send_hello(cx, instance);
        }
    }

    fn info_period(&self, cx: &Shared, instance: InstanceId) -> Millis {
        let is_urgent = match instance {
            InstanceId::Replica(index) => {
                let replica = &self.replicas[index];
                self.failover.is_some()
                    || self.master.node.is_down()
                    || self.master.info.uptime < cx.timing.info_period
                    || !replica.info.is_linked
                    || !replica.follows(cx, &self.master.node.address)
            }
            // A durable master may need consent at any time.
            _ => {
                self.master.info.role != Role::Master
                    || self.master.informed_at.is_none()
                    || self.master.info.durable.replicas > 0
            }
        };
        cx.timing.info_period.min(if is_urgent { URGENT_INFO_PERIOD } else { Millis::MAX })
    }

    /// Judges who is down and advances any failover, except in TILT mode.
    pub fn decide(&mut self, cx: &mut Shared) {
        if cx.tilt_since.is_none() {
            self.judge(cx);
            self.advance_failover(cx);
            self.poll_peers(cx);
        }
    }

    fn find(&self, link: &LinkId) -> Option<(InstanceId, Purpose)> {
        self.instances()
            .find_map(|instance| Some((instance, self.node(instance).purpose_of(link)?)))
    }

    pub fn link_connected(&mut self, cx: &mut Shared, link: &LinkId, local: IpAddr) {
        let Some((instance, purpose)) = self.find(link) else { return };
        let (node, options) = self.node_mut(instance);
        node.connected(cx, purpose, local, options);
        if let Some((server, _)) =
            self.server_mut(instance).filter(|_| purpose == Purpose::Commands)
        {
            server.info_asked_at = None;
        }
        self.probe_instance(cx, instance);
    }

    pub fn link_closed(&mut self, cx: &mut Shared, link: &LinkId, cause: &str) {
        let Some((instance, purpose)) = self.find(link) else { return };
        self.node_mut(instance).0.closed(cx, purpose);
        let kind = match purpose {
            Purpose::Commands => "-cmd-link-reconnection",
            Purpose::Hellos => "-pubsub-link-reconnection",
        };
        self.event_with_detail(cx, Level::Debug, kind, instance, format!("#{cause}"));
    }

    /// Handles a reply. A hello is handed back, as it may concern any service.
    pub fn receive<'a>(
        &mut self,
        cx: &mut Shared,
        link: &LinkId,
        answer: Answer<'a>,
    ) -> Option<&'a [u8]> {
        let (instance, purpose) = self.find(link)?;
        let node = self.node_mut(instance).0;
        match (node.heard(cx, purpose), answer, instance) {
            (None, answer, _) => return Hello::payload_of(&answer),
            (Some(Question::Ping), answer, _) => self.ping_answered(cx, instance, &answer),
            (Some(question), Answer::Error(error), _) => {
                node.complain(question.command(), error);
                // A link that failed to subscribe would never receive a hello, so it is replaced.
                if question == Question::Command("SUBSCRIBE") {
                    node.close(cx, purpose);
                }
            }
            (Some(Question::Info), Answer::Bulk(text), _) => self.informed(cx, instance, text),
            (Some(Question::Opinion(epoch)), answer, InstanceId::Peer(index)) => {
                self.peers[index].answered(cx, epoch, &answer);
                self.decide(cx);
            }
            _ => {}
        }
        None
    }

    fn informed(&mut self, cx: &mut Shared, instance: InstanceId, text: &[u8]) {
        let Some((server, options)) = self.server_mut(instance) else { return };
        let Some(info) = server.info.updated(text) else { return };
        let old = mem::replace(&mut server.info, info);
        let new = &server.info;
        let role = server.info.role;
        server.info_text = Some(text.into());
        server.informed_at = Some(cx.now);
        if (role, &new.master) != (old.role, &old.master) {
            server.steady_since = cx.now;
        }
        if role != old.role {
            server.role_since = cx.now;
        }
        if !old.run_id.is_empty() && old.run_id != new.run_id {
            let is_timed = instance == InstanceId::Master && options.reboot_down_after > 0;
            server.rebooted_at = is_timed.then_some(cx.now);
            self.event(cx, Level::Notice, "+reboot", instance);
        }
        if role != old.role {
            let is_expected = (instance == InstanceId::Master) == (role == Role::Master);
            let kind = if is_expected { "+role-change" } else { "-role-change" };
            let detail = format!("new reported role is {}", role.name());
            self.event_with_detail(cx, Level::Verbose, kind, instance, detail);
        }
        self.trace_lineage(cx, instance);
        match instance {
            InstanceId::Replica(index) => self.repair(cx, index),
            _ => {
                self.discover_replicas(cx);
                self.attend_to_master(cx);
            }
        }
        if self.failover.is_some() {
            self.decide(cx);
        }
    }
}
