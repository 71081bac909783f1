//! What clients and peers may ask a Sentinel to change.

use bytes::Bytes;
use tracing::{info, warn};

use super::address::{Address, HostName};
use super::choice::Initiator;
use super::context::{Crashes, Level, Shared};
use super::election::Vote;
use super::hello::MAX_ID;
use super::options::{Fault, Options, usual_name};
use super::service::{InstanceId, Service};
use super::settings::Settings;
use super::{Epoch, ScriptCheck, SentinelState};
use crate::command_spec::{Args, CommandError};
use crate::resp::Reply;
use crate::sys::clock::Millis;
use crate::text::{glob, number};

const NO_SUCH_MASTER: CommandError = CommandError::Plain("No such master with that name");

const SCRIPTS_DENIED: CommandError = CommandError::Plain(
    "Reconfiguration of scripts path is denied for security reasons. Check the \
     deny-scripts-reconfig configuration directive in your Sentinel configuration",
);

pub enum Admission {
    Monitored,
    /// The host's name is being looked up: ask again when a lookup ends.
    Resolving,
}

/// An error such as "Invalid argument 'x' for SENTINEL SET 'quorum'".
fn invalid_argument(value: &[u8], subcommand: &str, option: &[u8]) -> CommandError {
    let middle = format!("' for SENTINEL {subcommand} '");
    CommandError::line(&[b"ERR Invalid argument '", value, middle.as_bytes(), option, b"'"])
}

fn unknown_option(subcommand: &str, option: &[u8]) -> CommandError {
    let before = format!("Unknown option or number of arguments for SENTINEL {subcommand} '");
    CommandError::quoting(&before, option, "'")
}

impl Service {
    pub fn monitor_event(&self, cx: &mut Shared) {
        let detail = format!("quorum {}", self.options.quorum);
        self.event_with_detail(cx, Level::Warning, "+monitor", InstanceId::Master, detail);
    }
}

impl SentinelState {
    pub(super) fn service(&self, name: &[u8]) -> Result<&Service, CommandError> {
        self.services.get(name).ok_or(NO_SUCH_MASTER)
    }

    /// Takes `name host port quorum`.
    pub fn monitor(&mut self, args: Args<'_>, is_retry: bool) -> Result<Admission, CommandError> {
        let words = args.rest();
        let cx = &mut self.cx;
        let quorum = number::parse_int(&words[3]).ok_or(CommandError::Plain("Invalid quorum"))?;
        let port = number::parse_int(&words[2]).ok_or(CommandError::Plain("Invalid port"))?;
        if quorum <= 0 {
            return Err(CommandError::Plain("Quorum must be 1 or greater."));
        }
        let unusable = CommandError::Plain("Invalid IP address or hostname specified");
        let host =
            HostName::parse(&words[1]).filter(|host| cx.accepts(host)).ok_or(unusable.clone())?;
        // A waiting client asks often, and must not turn a slow failure into another lookup.
        let max_age = if is_retry { Millis::MAX } else { 0 };
        if cx.resolve(&host, max_age).is_none() {
            let is_waiting = cx.names.is_pending(&host);
            return if is_waiting { Ok(Admission::Resolving) } else { Err(unusable) };
        }
        let port = port.try_into().map_err(|_| CommandError::Plain("Invalid port number."))?;
        let name = Bytes::copy_from_slice(&words[0]);
        if self.services.contains_key(&name) {
            return Err(CommandError::Plain("Duplicate master name."));
        }
        let options = Options::new(quorum, &cx.timing);
        let service = Service::new(name.clone(), Address { host, port }, options, cx.now);
        service.monitor_event(cx);
        self.services.insert(name, service);
        Ok(Admission::Monitored)
    }

    pub fn remove(&mut self, name: &[u8]) -> Result<(), CommandError> {
        let mut service = self.services.remove(name).ok_or(NO_SUCH_MASTER)?;
        service.event(&mut self.cx, Level::Warning, "-monitor", InstanceId::Master);
        service.hang_up(&mut self.cx, |_| true);
        self.warn_of_inherited_lines(name);
        Ok(())
    }

    /// Resets the masters whose names match, and counts them.
    pub fn reset(&mut self, pattern: &[u8]) -> usize {
        let matching =
            self.services.values_mut().filter(|service| glob::matches(pattern, &service.name));
        let mut count = 0;
        for service in matching {
            service.reset(&mut self.cx);
            count += 1;
        }
        count
    }

    pub fn force_failover(&mut self, name: &[u8]) -> Result<(), CommandError> {
        let service = self.services.get_mut(name).ok_or(NO_SUCH_MASTER)?;
        if service.failover.is_some() {
            return Err(CommandError::coded("INPROG", "Failover already in progress"));
        }
        if service.best_replica(&self.cx, Initiator::Operator).is_none() {
            return Err(CommandError::coded("NOGOODSLAVE", "No suitable replica to promote"));
        }
        info!("Executing user requested FAILOVER of '{}'", String::from_utf8_lossy(name));
        service.start_failover(&mut self.cx, Initiator::Operator);
        Ok(())
    }

    /// Answers a peer's `host port epoch candidate`. A candidate other than `*` asks for the vote.
    pub fn give_opinion(
        &mut self,
        mut args: Args<'_>,
        out: &mut Reply<'_>,
    ) -> Result<(), CommandError> {
        let host = args.bytes()?;
        let port = args.int()?;
        let epoch = args.int()?;
        let candidate = args.bytes()?;
        if candidate.len() > MAX_ID {
            return Err(CommandError::other(format!("A run ID is at most {MAX_ID} bytes long")));
        }
        let (is_down, vote) = self.opinion(host, port, epoch, candidate).unwrap_or_default();
        out.array(3);
        out.flag(is_down);
        out.bulk(vote.leader.as_deref().unwrap_or(b"*"));
        out.int(vote.epoch);
        Ok(())
    }

    /// Whether the master at that address is down, and the vote; nothing if it is not monitored.
    fn opinion(
        &mut self,
        host: &[u8],
        port: i64,
        epoch: Epoch,
        candidate: &[u8],
    ) -> Option<(bool, Vote)> {
        let cx = &mut self.cx;
        let address = Address { host: HostName::parse(host)?, port: port.try_into().ok()? };
        let may_match = |service: &Service| service.master.node.address.port == address.port;
        if cx.accepts(&address.host) && self.services.values().any(may_match) {
            // A name that is new may match when the peer asks again.
            cx.can_compare(&address.host);
        }
        let mut services = self.services.values_mut();
        let service =
            services.find(|service| cx.names.same(&service.master.node.address, &address))?;
        let is_down = cx.tilt_since.is_none() && service.master.node.is_down();
        if candidate == b"*" {
            return Some((is_down, Vote::default()));
        }
        service.request_vote(cx, candidate, epoch);
        Some((is_down, service.vote.clone()))
    }

    /// Takes `name option value ...`. As in Redis, the options before a wrong one stay set.
    pub fn set_options(
        &mut self,
        mut args: Args<'_>,
        can_run: ScriptCheck,
    ) -> Result<(), CommandError> {
        let cx = &mut self.cx;
        let service = self.services.get_mut(args.bytes()?).ok_or(NO_SUCH_MASTER)?;
        while let Some(option) = args.optional() {
            let name = usual_name(option);
            let values: Vec<_> = args.rest().iter().take(2).collect();
            let is_script = matches!(&name[..], b"notification-script" | b"client-reconfig-script");
            if is_script && !values.is_empty() && !cx.settings.scripts_may_change {
                return Err(SCRIPTS_DENIED);
            }
            let taken =
                service.options.set(&name, &values, can_run).map_err(|fault| match fault {
                    Fault::Unknown => unknown_option("SET", option),
                    Fault::Invalid(value, _) => invalid_argument(value, "SET", option),
                    Fault::Script(cause) => CommandError::Plain(cause),
                })?;
            args.take(taken)?;
            if name.starts_with(b"auth-") {
                service.hang_up(cx, |instance| !matches!(instance, InstanceId::Peer(_)));
            }
            let shown = if name == b"auth-pass" { &[&b"******"[..]] } else { &values[..taken] };
            let detail = [&[option], shown].concat().join(&b' ');
            service.event_with_detail(cx, Level::Warning, "+set", InstanceId::Master, detail);
            cx.is_unsaved = true;
        }
        Ok(())
    }

    pub fn settings(&self) -> &Settings {
        &self.cx.settings
    }

    /// A new login takes effect at once, on new links to the peers.
    pub fn configure(&mut self, new: Settings) {
        let old = std::mem::replace(&mut self.cx.settings, new);
        if (&old.user, &old.password) != (&self.cx.settings.user, &self.cx.settings.password) {
            for service in self.services.values_mut() {
                service.hang_up(&mut self.cx, |instance| matches!(instance, InstanceId::Peer(_)));
            }
        }
    }

    /// Takes `period milliseconds ...`.
    pub fn set_timing(&mut self, mut args: Args<'_>) -> Result<(), CommandError> {
        while let Some(option) = args.optional() {
            let mut periods = self.cx.timing.periods().into_iter();
            let known = periods.find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(option));
            let ((_, period), value) =
                known.zip(args.optional()).ok_or_else(|| unknown_option("DEBUG", option))?;
            let millis = number::parse_int(value).filter(|&millis| millis > 0);
            *period = millis.ok_or_else(|| invalid_argument(value, "DEBUG", option))?;
        }
        Ok(())
    }

    pub fn plan_crashes(
        &mut self,
        mut args: Args<'_>,
        out: &mut Reply<'_>,
    ) -> Result<(), CommandError> {
        let crashes = &mut self.cx.crashes;
        *crashes = Crashes::default();
        while let Some(keyword) = args.keyword() {
            let (flag, when) = match &*keyword {
                b"CRASH-AFTER-ELECTION" => (&mut crashes.after_election, "it is elected leader"),
                b"CRASH-AFTER-PROMOTION" => (&mut crashes.after_promotion, "it promotes a replica"),
                b"HELP" => {
                    out.bulks(["crash-after-election", "crash-after-promotion"]);
                    return Ok(());
                }
                _ => return Err(CommandError::Plain("Unknown failure simulation specified")),
            };
            *flag = true;
            warn!("Failure simulation: this Sentinel will crash when {when}");
        }
        out.ok();
        Ok(())
    }
}
