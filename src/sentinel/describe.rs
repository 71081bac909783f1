//! The replies that show what a Sentinel knows.

use std::collections::BTreeSet;

use super::SentinelState;
use super::context::Shared;
use super::failover::{Progress, Stage};
use super::node::Purpose;
use super::server::Server;
use super::service::{InstanceId, Service};
use crate::command_spec::CommandError;
use crate::resp::{Reply, Words};

/// The fields of one instance, in Redis's order. Every value is a string.
#[derive(Default)]
struct Fields(Vec<(&'static str, Vec<u8>)>);

impl Fields {
    fn add(&mut self, name: &'static str, value: impl ToString) {
        self.text(name, value.to_string().as_bytes());
    }

    fn text(&mut self, name: &'static str, value: &[u8]) {
        self.0.push((name, value.into()));
    }

    fn optional(&mut self, name: &'static str, value: Option<impl ToString>) {
        if let Some(value) = value {
            self.add(name, value);
        }
    }
}

impl Service {
    fn flags(&self, cx: &Shared, instance: InstanceId) -> String {
        let node = self.node(instance);
        let server = self.server(instance);
        let failover = self.failover.filter(|_| instance == InstanceId::Master);
        let progress = server.map(|server| server.progress).filter(|_| self.failover.is_some());
        let (role, _) = self.identify(cx, instance);
        let sees_master_down =
            matches!(instance, InstanceId::Peer(index) if self.peers[index].sees_master_down(cx));
        let flags = [
            (node.is_down(), "s_down"),
            (instance == InstanceId::Master && self.agreed_down_since.is_some(), "o_down"),
            (true, role),
            (!node.is_connected(), "disconnected"),
            (sees_master_down, "master_down"),
            (failover.is_some(), "failover_in_progress"),
            (
                self.stage().and_then(Stage::chosen).map(InstanceId::Replica) == Some(instance),
                "promoted",
            ),
            (matches!(progress, Some(Progress::Told(_))), "reconf_sent"),
            (progress == Some(Progress::Syncing), "reconf_inprog"),
            (progress == Some(Progress::Done), "reconf_done"),
            (failover.is_some_and(|failover| failover.is_forced), "force_failover"),
            (server.is_some_and(|server| server.is_script_killed), "script_kill_sent"),
            (server.is_some_and(|server| server.rebooted_at.is_some()), "master_reboot"),
        ];
        let set = flags.iter().filter(|(is_set, _)| *is_set).map(|&(_, flag)| flag);
        set.collect::<Vec<_>>().join(",")
    }

    fn describe(&self, cx: &Shared, instance: InstanceId, out: &mut Reply<'_>) {
        let node = self.node(instance);
        let server = self.server(instance);
        let is_master = instance == InstanceId::Master;
        let (_, name) = self.identify(cx, instance);
        let mut fields = Fields::default();
        fields.text("name", &name);
        fields.add("ip", cx.announced(&node.address));
        fields.add("port", node.address.port);
        fields.text("runid", server.map_or(&name, |server| &server.info.run_id));
        fields.add("flags", self.flags(cx, instance));
        let awaited = node.link(Purpose::Commands).map_or(0, |link| link.awaited.len());
        fields.add("link-pending-commands", awaited);
        fields.add("link-refcount", 1);
        fields.optional("failover-state", self.stage().filter(|_| is_master).map(Stage::name));
        fields.add("last-ping-sent", node.silence(cx));
        fields.add("last-ok-ping-reply", cx.age(node.answered_at));
        fields.add("last-ping-reply", cx.age(node.replied_at));
        fields.optional("s-down-time", node.down_since.map(|since| cx.age(since)));
        let agreed_since = self.agreed_down_since.filter(|_| is_master);
        fields.optional("o-down-time", agreed_since.map(|since| cx.age(since)));
        fields.add("down-after-milliseconds", self.options.down_after);
        if let Some(server) = server {
            fields.add("info-refresh", server.informed_at.map_or(0, |at| cx.age(at)));
            fields.add("role-reported", server.info.role.name());
            fields.add("role-reported-time", cx.age(server.role_since));
        }
        match instance {
            InstanceId::Master => self.describe_master(&mut fields),
            InstanceId::Replica(index) => describe_replica(&self.replicas[index], &mut fields),
            InstanceId::Peer(index) => {
                let peer = &self.peers[index];
                fields.add("last-hello-message", cx.age(peer.hello_at));
                fields.text("voted-leader", peer.vote.leader.as_deref().unwrap_or(b"?"));
                fields.add("voted-leader-epoch", peer.vote.epoch);
            }
        }
        out.map(fields.0.len());
        for (name, value) in &fields.0 {
            out.field(name).bulk(value);
        }
    }

    fn describe_master(&self, fields: &mut Fields) {
        let options = &self.options;
        fields.add("config-epoch", self.config_epoch);
        fields.add("num-slaves", self.replicas.len());
        fields.add("num-other-sentinels", self.peers.len());
        fields.add("quorum", options.quorum);
        fields.add("failover-timeout", options.failover_timeout);
        fields.add("parallel-syncs", options.parallel_syncs);
        let is_script =
            |(name, path): &(&str, Vec<u8>)| name.ends_with("-script") && !path.is_empty();
        fields.0.extend(options.pairs().into_iter().filter(is_script));
    }

    fn describe_all(&self, cx: &Shared, out: &mut Reply<'_>, which: impl Fn(&InstanceId) -> bool) {
        out.array(self.instances().filter(&which).count());
        for instance in self.instances().filter(which) {
            self.describe(cx, instance, out);
        }
    }
}

fn describe_replica(Server { info, .. }: &Server, fields: &mut Fields) {
    let master = info.master.as_ref();
    fields.add("master-link-down-time", info.unlinked_for);
    fields.add("master-link-status", if info.is_linked { "ok" } else { "err" });
    fields.add("master-host", master.map_or("?".into(), |master| master.host.to_string()));
    fields.add("master-port", master.map_or(0, |master| master.port));
    fields.add("slave-priority", info.priority);
    fields.add("slave-repl-offset", info.offset);
    fields.add("replica-announced", u8::from(info.is_announced));
}

impl SentinelState {
    pub fn names(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.services.keys().map(|name| &name[..])
    }

    pub fn show_masters(&self, out: &mut Reply<'_>) {
        out.array(self.services.len());
        for service in self.services.values() {
            service.describe(&self.cx, InstanceId::Master, out);
        }
    }

    pub fn show_master(&self, name: &[u8], out: &mut Reply<'_>) -> Result<(), CommandError> {
        self.service(name).map(|service| service.describe(&self.cx, InstanceId::Master, out))
    }

    pub fn show_replicas(&self, name: &[u8], out: &mut Reply<'_>) -> Result<(), CommandError> {
        let service = self.service(name)?;
        service.describe_all(&self.cx, out, |instance| {
            matches!(*instance, InstanceId::Replica(index) if service.replicas[index].info.is_announced)
        });
        Ok(())
    }

    pub fn show_peers(&self, name: &[u8], out: &mut Reply<'_>) -> Result<(), CommandError> {
        self.service(name)?
            .describe_all(&self.cx, out, |instance| matches!(instance, InstanceId::Peer(_)));
        Ok(())
    }

    pub fn show_address(&self, name: &[u8], out: &mut Reply<'_>) {
        match self.services.get(name).map(Service::address) {
            Some(at) => out.bulks([self.cx.announced(at).to_string(), at.port.to_string()]),
            None => out.null_array(),
        }
    }

    /// Whether the Sentinels that are up could fail the master over.
    pub fn show_quorum(&self, name: &[u8], out: &mut Reply<'_>) -> Result<(), CommandError> {
        let service = self.service(name)?;
        let usable = 1 + service.peers.iter().filter(|peer| !peer.node.is_down()).count();
        let needs = [
            (service.options.quorum as usize, "specified quorum for this master"),
            (service.majority(), "majority and authorize a failover"),
        ];
        let faults: Vec<_> = needs
            .iter()
            .filter(|(needed, _)| usable < *needed)
            .map(|(_, goal)| format!("Not enough available Sentinels to reach the {goal}"))
            .collect();
        if !faults.is_empty() {
            let text = format!("{usable} usable Sentinels. {}", faults.join(". "));
            return Err(CommandError::coded("NOQUORUM", text));
        }
        out.status(format!(
            "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
        ));
        Ok(())
    }

    pub fn show_cached_info(&self, names: Words<'_>, out: &mut Reply<'_>) {
        let names: BTreeSet<_> = names.iter().collect();
        let services: Vec<_> =
            names.into_iter().filter_map(|name| self.services.get(name)).collect();
        out.array(2 * services.len());
        for service in services {
            out.field(&service.name).array(1 + service.replicas.len());
            for server in [&service.master].into_iter().chain(&service.replicas) {
                out.array(2);
                out.int(server.informed_at.map_or(0, |at| self.cx.age(at)));
                out.bulk_or_null(server.info_text.as_ref());
            }
        }
    }

    pub fn show_scripts(&self, out: &mut Reply<'_>) {
        self.cx.scripts.describe(out, self.cx.now);
    }

    pub fn show_timing(&self, out: &mut Reply<'_>) {
        let mut timing = self.cx.timing;
        let periods = timing.periods();
        out.map(periods.len());
        for (name, period) in &periods {
            out.field(name).bulk(period.to_string());
        }
    }

    /// The fields of INFO's section.
    pub fn report(&self, mut field: impl FnMut(&str, &dyn std::fmt::Display)) {
        let cx = &self.cx;
        field("sentinel_masters", &self.services.len());
        field("sentinel_tilt", &u8::from(cx.tilt_since.is_some()));
        field("sentinel_tilt_since_seconds", &cx.tilt_since.map_or(-1, |at| cx.age(at) / 1000));
        field("sentinel_total_tilt", &cx.tilts);
        field("sentinel_running_scripts", &cx.scripts.running());
        field("sentinel_scripts_queue_length", &cx.scripts.len());
        let crashes =
            u8::from(cx.crashes.after_election) + 2 * u8::from(cx.crashes.after_promotion);
        field("sentinel_simulate_failure_flags", &crashes);
        for (index, service) in self.services.values().enumerate() {
            let name = String::from_utf8_lossy(&service.name);
            let node = &service.master.node;
            let status = match service.agreed_down_since {
                Some(_) => "odown",
                None if node.is_down() => "sdown",
                None => "ok",
            };
            let host = cx.announced(&node.address);
            let port = node.address.port;
            let replicas = service.replicas.len();
            let all = service.peers.len() + 1;
            let value = format!(
                "name={name},status={status},address={host}:{port},slaves={replicas},sentinels={all}"
            );
            field(&format!("master{index}"), &value);
        }
    }
}
