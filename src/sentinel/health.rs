//! Judges who is down: subjectively, by this Sentinel's own view, and objectively, by a quorum's.

use tracing::warn;

use super::context::{Level, Shared};
use super::info::Role;
use super::node::Question;
use super::server::Server;
use super::service::{InstanceId, Service};
use crate::resp::Answer;
use crate::sys::clock::Millis;

/// Sentinels that see the master fail together wait up to this long, so that one asks first.
const CANDIDACY_SPREAD: Millis = 100;

/// The least time after its start in which a master is given up for being empty.
const MIN_REFUSAL_WINDOW: Millis = 60_000;

impl Service {
    pub fn ping_answered(&mut self, cx: &mut Shared, instance: InstanceId, answer: &Answer<'_>) {
        let (Answer::Status(text) | Answer::Error(text)) = *answer else { return };
        let node = self.node_mut(instance).0;
        node.replied_at = cx.now;
        if [&b"PONG"[..], b"LOADING", b"MASTERDOWN"].iter().any(|good| text.starts_with(good)) {
            node.answered_at = cx.now;
            node.silent_since = None;
        } else {
            node.complain("PING", text);
        }
        let Some((server, options)) = self.server_mut(instance) else { return };
        if text.starts_with(b"PONG") {
            server.rebooted_at = None;
        } else if text.starts_with(b"BUSY") && server.node.is_down() && !server.is_script_killed {
            server.is_script_killed = true;
            server.node.ask(cx, options, Question::Command("SCRIPT"), &[b"KILL"]);
        }
    }

    pub fn judge(&mut self, cx: &mut Shared) {
        self.judge_refusal(cx);
        for instance in self.instances() {
            let is_down = self.node(instance).silence(cx) > self.options.down_after
                || (instance == InstanceId::Master && self.is_master_unfit(cx));
            if is_down == self.node(instance).is_down() {
                continue;
            }
            self.node_mut(instance).0.down_since = is_down.then_some(cx.now);
            if let Some((server, _)) = self.server_mut(instance) {
                server.steady_since = cx.now;
                server.is_script_killed = false;
            }
            self.event(cx, Level::Warning, if is_down { "+sdown" } else { "-sdown" }, instance);
        }
        self.count_opinions(cx);
    }

    /// Whether the master counts as down although it answers PING.
    fn is_master_unfit(&self, cx: &Shared) -> bool {
        let master = &self.master;
        let options = &self.options;
        let patience = options.down_after.saturating_add(cx.timing.info_period.saturating_mul(2));
        self.is_refused
            || master.info.durable.is_lost
            || (master.info.role == Role::Replica && cx.age(master.role_since) > patience)
            || master.rebooted_at.is_some_and(|at| cx.age(at) > options.reboot_down_after)
    }

    /// A refusal counts only if it is seen soon after the master's start. Later, the master's own
    /// writes may be worth more than the replica's old data, and that is for a person to weigh.
    fn judge_refusal(&mut self, cx: &Shared) {
        let was_refused = self.is_refused;
        let is_recent = |replica: &Server| {
            let age = self.master.info.uptime.saturating_add(cx.age(self.master.informed_at));
            age.max(replica.info.unlinked_for) <= self.refusal_window()
        };
        self.is_refused = self
            .replicas
            .iter()
            .any(|replica| self.is_refused_by(cx, replica) && (was_refused || is_recent(replica)));
        if self.is_refused && !was_refused {
            let name = String::from_utf8_lossy(&self.name);
            warn!("The master of {name} has come back without the data that a replica keeps");
        }
    }

    fn refusal_window(&self) -> Millis {
        self.options.down_after.saturating_mul(10).max(MIN_REFUSAL_WINDOW)
    }

    /// Whether `replica` refuses to sync with the emptied master, and may take its place.
    pub fn is_refused_by(&self, cx: &Shared, replica: &Server) -> bool {
        replica.info.is_refusing
            && replica.info.priority != 0
            && !replica.node.is_down()
            && (replica.info.role == Role::Master || replica.follows(cx, &self.master.node.address))
    }

    fn count_opinions(&mut self, cx: &mut Shared) {
        let count = 1 + self.peers.iter().filter(|peer| peer.sees_master_down(cx)).count();
        let is_agreed = self.master.node.is_down() && count as i64 >= self.options.quorum;
        if is_agreed && self.agreed_down_since.is_none() {
            self.agreed_down_since = Some(cx.now);
            self.next_election = self.next_election.max(cx.after(0, CANDIDACY_SPREAD));
            let detail = format!("#quorum {count}/{}", self.options.quorum);
            self.event_with_detail(cx, Level::Warning, "+odown", InstanceId::Master, detail);
        } else if !is_agreed && self.agreed_down_since.take().is_some() {
            self.event(cx, Level::Warning, "-odown", InstanceId::Master);
        }
    }
}
