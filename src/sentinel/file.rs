//! The `sentinel` lines of the config file, in the form that Redis reads and writes.

use std::collections::BTreeMap;

use bytes::Bytes;
use tracing::warn;

use super::address::{Address, HostName, parse};
use super::options::{Fault, Options, usual_name};
use super::service::Service;
use super::settings::{Settings, Timing, yes_or_no};
use super::{Epoch, ScriptCheck, SentinelState};
use crate::config::{Line, Place};

const UNKNOWN: &str =
    "Unrecognized sentinel configuration statement, or wrong number of arguments.";

/// A line, from its second word on.
pub type Words = Vec<Vec<u8>>;

fn epoch(word: &[u8]) -> Result<Epoch, &'static str> {
    parse(word).filter(|&epoch| epoch >= 0).ok_or("An epoch must be a whole number.")
}

fn file_of(line: &Line) -> Option<&str> {
    if let Place::File(name, _) = &line.place { Some(name) } else { None }
}

impl SentinelState {
    /// Reads the lines in any order. Those of its own file, which the state is saved to,
    /// override those of included files and flags, which saving cannot update.
    pub fn load<'a>(
        &mut self,
        lines: impl Iterator<Item = &'a Line>,
        is_own_file: impl Fn(&str) -> bool,
        can_run: ScriptCheck,
    ) -> Result<(), String> {
        let is_own = |line: &Line| file_of(line).is_some_and(&is_own_file);
        let mut lines: Vec<_> = lines.filter(|line| !line.args.is_empty()).collect();
        // First the Sentinel's settings, then the masters, then what refers to a master.
        lines.sort_by_cached_key(|line| {
            let is_monitor = line.args[0].eq_ignore_ascii_case(b"monitor");
            (line.args.len() > 2, !is_monitor, is_own(line))
        });
        let mut monitored_in = BTreeMap::new();
        for line in lines {
            let args: Vec<_> = line.args[1..].iter().map(Vec::as_slice).collect();
            let keyword = usual_name(&line.args[0]);
            let outcome = match (&keyword[..], &args[..]) {
                (b"monitor", &[name, host, port, quorum]) => {
                    let is_repeated =
                        monitored_in.insert(name, file_of(line)) == Some(file_of(line));
                    if is_repeated {
                        Err("Duplicate master name.".into())
                    } else {
                        self.load_monitor(name, host, port, quorum)
                    }
                }
                (keyword, [value]) => self.load_setting(keyword, value),
                (keyword, [name, values @ ..]) if keyword != b"monitor" => {
                    self.load_detail(keyword, name, values, can_run)
                }
                _ => Err(UNKNOWN.into()),
            };
            outcome.map_err(|cause| line.error(cause))?;
            if !is_own(line)
                && let [_, subject @ .., _] = &line.args[..]
            {
                self.inherited.insert([&[keyword], subject].concat());
            }
        }
        for service in self.services.values() {
            service.monitor_event(&mut self.cx);
        }
        self.cx.is_unsaved = true;
        Ok(())
    }

    fn load_setting(&mut self, keyword: &[u8], value: &[u8]) -> Result<(), String> {
        let cx = &mut self.cx;
        let invalid = || format!("Invalid value for {}.", keyword.escape_ascii());
        match keyword {
            b"myid" if value.len() == 40 => cx.identity.id = value.into(),
            b"myid" => return Err("Malformed Sentinel id in myid option.".into()),
            b"current-epoch" => cx.epoch = cx.epoch.max(epoch(value)?),
            b"deny-scripts-reconfig" => {
                cx.settings.scripts_may_change = !yes_or_no(value).ok_or_else(invalid)?;
            }
            _ if cx.settings.pairs().iter().any(|(name, _)| name.as_bytes() == keyword) => {
                cx.settings.set(keyword, value).ok_or_else(invalid)?;
            }
            _ => return Err(UNKNOWN.into()),
        }
        Ok(())
    }

    fn load_address(&self, host: &[u8], port: &[u8]) -> Result<Address, &'static str> {
        let host = HostName::parse(host).ok_or("Invalid IP address or hostname.")?;
        if !self.cx.accepts(&host) {
            return Err("Can't resolve instance hostname: add 'sentinel resolve-hostnames yes'.");
        }
        Ok(Address { host, port: parse(port).ok_or("Invalid port number.")? })
    }

    fn load_monitor(
        &mut self,
        name: &[u8],
        host: &[u8],
        port: &[u8],
        quorum: &[u8],
    ) -> Result<(), String> {
        let quorum = parse(quorum).filter(|&quorum| quorum > 0);
        let options = Options::new(quorum.ok_or("Quorum must be 1 or greater.")?, &self.cx.timing);
        let name = Bytes::copy_from_slice(name);
        let address = self.load_address(host, port)?;
        self.services.insert(name.clone(), Service::new(name, address, options, self.cx.now));
        Ok(())
    }

    fn load_detail(
        &mut self,
        keyword: &[u8],
        name: &[u8],
        values: &[&[u8]],
        can_run: ScriptCheck,
    ) -> Result<(), String> {
        let address = match values {
            [host, port, ..] => self.load_address(host, port),
            _ => Err(UNKNOWN),
        };
        let service = self.services.get_mut(name).ok_or("No such master with specified name.")?;
        match (keyword, values) {
            (b"config-epoch", [value]) => service.config_epoch = epoch(value)?,
            (b"leader-epoch", [value]) => service.vote.epoch = epoch(value)?,
            (b"durable-floor", [value]) => service.floor = Some(parse(value).ok_or(UNKNOWN)?),
            (b"known-replica" | b"known-slave", [_, _]) => {
                _ = service.add_replica(&self.cx, address?)
            }
            (b"known-sentinel", [_, _, id]) => _ = service.add_peer(&self.cx, id, address?),
            // Old releases of Redis wrote no id. The peer's next hello adds it.
            (b"known-sentinel", [_, _]) => {}
            // Only the file may say so. All the replicas are then told when the failover times out.
            (b"parallel-syncs", [b"0"]) => service.options.parallel_syncs = 0,
            _ => match service.options.set(keyword, values, can_run) {
                Ok(taken) if taken == values.len() => {}
                Ok(_) | Err(Fault::Unknown) => return Err(UNKNOWN.into()),
                Err(Fault::Invalid(_, expected)) => {
                    return Err(format!("{} takes {expected}.", keyword.escape_ascii()));
                }
                Err(Fault::Script(cause)) => return Err(cause.into()),
            },
        }
        self.cx.epoch = self.cx.epoch.max(service.config_epoch).max(service.vote.epoch);
        Ok(())
    }

    /// The whole state, as the arguments of `sentinel` lines.
    pub fn lines(&self) -> Vec<Words> {
        let mut writer = Writer { sentinel: self, lines: Vec::new(), has_names: false };
        for service in self.services.values() {
            writer.service(service);
        }
        let Writer { mut lines, has_names, .. } = writer;
        let mut settings = self.cx.settings.clone();
        // A name that never resolved has no IP to stand for it, and must still load.
        settings.resolve_hostnames |= has_names;
        let mut pairs = self.worth_saving(None, settings.pairs(), Settings::default().pairs());
        if settings.scripts_may_change {
            pairs.push(("deny-scripts-reconfig", "no".into()));
        }
        pairs.push(("myid", self.cx.identity.id.clone()));
        pairs.push(("current-epoch", self.cx.epoch.to_string().into()));
        lines.extend(pairs.into_iter().map(|(name, value)| vec![name.into(), value]));
        lines
    }

    /// The remaining words of each line from an included file or a flag that starts with `keyword`
    /// and `name`.
    fn inherited(&self, keyword: &str, name: &[u8]) -> impl Iterator<Item = &[Vec<u8>]> {
        let start = [keyword.into(), name.to_vec()];
        self.inherited.iter().filter_map(move |line| line.strip_prefix(&start))
    }

    /// Warns if a removed master has lines in flags or included files. Saving cannot remove those,
    /// and no line can cancel them.
    pub(super) fn warn_of_inherited_lines(&self, removed: &[u8]) {
        let name = removed.escape_ascii();
        if self.inherited("monitor", removed).next().is_some() {
            warn!(
                "The master '{name}' will be monitored again after a restart, unless its lines \
                 are removed from the flags and the included files."
            );
        } else if self.inherited.iter().any(|line| line.get(1).is_some_and(|it| it == removed)) {
            warn!(
                "The next start will fail, unless the lines about the master '{name}' are removed \
                 from the flags and the included files."
            );
        }
    }

    /// The settings or options to write: those that differ from the default, or that a flag or an
    /// included file also sets.
    fn worth_saving<const N: usize>(
        &self,
        service: Option<&Service>,
        pairs: [Pair; N],
        defaults: [Pair; N],
    ) -> Vec<Pair> {
        let is_inherited = |keyword: &str| {
            let mut start: Words = vec![keyword.into()];
            if let Some(service) = service {
                start.push(service.name.to_vec());
            }
            self.inherited.contains(&start)
        };
        pairs.into_iter().filter(|pair| !defaults.contains(pair) || is_inherited(pair.0)).collect()
    }
}

type Pair = (&'static str, Vec<u8>);

struct Writer<'a> {
    sentinel: &'a SentinelState,
    lines: Vec<Words>,
    has_names: bool,
}

impl Writer<'_> {
    fn service(&mut self, service: &Service) {
        let options = &service.options;
        let master = service.address();
        let mut lines =
            vec![("monitor", self.address(master, [options.quorum.to_string().into()]))];
        let defaults = Options::new(1, &Timing::default());
        let mut pairs =
            self.sentinel.worth_saving(Some(service), options.pairs(), defaults.pairs());
        pairs.push(("config-epoch", service.config_epoch.to_string().into()));
        pairs.push(("leader-epoch", service.vote.epoch.to_string().into()));
        pairs.extend(service.floor.map(|floor| ("durable-floor", floor.to_string().into())));
        lines.extend(pairs.into_iter().map(|(name, value)| (name, vec![value])));
        // Renaming a command to itself undoes what a flag or an included file says.
        let mut renamed = options.renamed.clone();
        for usual in self.sentinel.inherited("rename-command", &service.name).flatten() {
            let usual = usual.to_ascii_uppercase();
            renamed.entry(usual.clone()).or_insert(usual);
        }
        lines.extend(renamed.into_iter().map(|(usual, new)| ("rename-command", vec![usual, new])));
        // Redis refuses a file that has one replica twice, which a name and its IP would be.
        let mut written = vec![master];
        for server in service.replicas.iter().chain([&service.master]) {
            let address = &server.node.address;
            if !written.iter().any(|known| self.sentinel.cx.names.same(known, address)) {
                written.push(address);
                lines.push(("known-replica", self.address(address, [])));
            }
        }
        for peer in &service.peers {
            lines.push(("known-sentinel", self.address(&peer.node.address, [peer.id.clone()])));
        }
        self.lines.extend(lines.into_iter().map(|(keyword, values)| {
            [keyword.into(), service.name.to_vec()].into_iter().chain(values).collect()
        }));
    }

    /// The host, the port and `rest`. A name is kept for as long as names are resolved.
    fn address<const N: usize>(&mut self, address: &Address, rest: [Vec<u8>; N]) -> Words {
        let cx = &self.sentinel.cx;
        let ip = cx.names.ip(&address.host).filter(|_| !cx.settings.resolve_hostnames);
        let host = ip.map_or(address.host.clone(), HostName::Ip);
        self.has_names |= matches!(host, HostName::Name(_));
        [host.to_string().into(), address.port.to_string().into()].into_iter().chain(rest).collect()
    }
}
