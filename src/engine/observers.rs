//! Shows commands to MONITOR, the slow log and the latency monitor, without their secrets.

use std::time::Duration;

use super::Engine;
use crate::client::{ClientId, Endpoints, State};
use crate::config;
use crate::latency::SlowCommand;
use crate::resp::{Argv, Words};
use crate::spec::{CommandId, Flags, Spec};
use crate::sys::clock;
use crate::text::words::quote;

impl Engine {
    /// Records a stall of the kind `event`, if it is long enough for LATENCY.
    pub(super) fn note_latency(&mut self, event: &'static str, duration: Duration) {
        let (millis, threshold) =
            (duration.as_millis() as u64, self.config.monitoring.latency_monitor_threshold);
        if threshold > 0 && millis >= threshold {
            self.stalls.add(event, clock::now() / 1000, millis);
        }
    }

    /// Counts a command that has ended, and shows it to whoever is looking.
    #[inline(always)]
    pub(super) fn observe(
        &mut self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        nanos: u64,
    ) {
        let spec = self.table[command].spec;
        self.stats.record_call(command, nanos, self.config.monitoring.latency_tracking);
        if self.may_be_slow(nanos) {
            self.note_slow(id, spec, words, nanos);
        }
        if self.is_tracking() {
            self.track_read(id, spec, words);
        }
        self.show_to_monitors(id, spec, words);
    }

    /// A command that waits is shown as it starts to, and not again when it ends.
    #[inline]
    pub(super) fn show_to_monitors(&mut self, id: ClientId, spec: &Spec, words: Words<'_>) {
        if !self.monitors.is_empty()
            && !spec.is(Flags::ADMIN | Flags::SKIP_MONITOR)
            && !self.clients[id].is(State::BLOCKED)
        {
            self.feed_monitors(id, spec, words);
        }
    }

    #[inline]
    fn may_be_slow(&self, nanos: u64) -> bool {
        // A threshold of -1 becomes one that is never reached.
        nanos
            >= (self.config.monitoring.slowlog_log_slower_than as u64)
                .saturating_mul(1000)
                .min(1_000_000)
    }

    #[cold]
    fn note_slow(&mut self, id: ClientId, spec: &Spec, words: Words<'_>, nanos: u64) {
        self.note_latency(
            if spec.is(Flags::FAST) { "fast-command" } else { "command" },
            Duration::from_nanos(nanos),
        );
        let (micros, config) = (nanos / 1000, &self.config.monitoring);
        if micros >= config.slowlog_log_slower_than as u64 && !spec.is(Flags::SKIP_SLOWLOG) {
            let profile = &self.clients[self.running.client.unwrap_or(id)].profile;
            let entry = SlowCommand {
                number: 0,
                unix_seconds: clock::now() / 1000,
                micros,
                words: redacted(spec, words),
                address: profile.endpoints.names().0,
                client_name: profile.name.clone(),
            };
            self.slow_log.add(entry, config.slowlog_max_len);
        }
    }

    #[cold]
    pub(super) fn feed_monitors(&mut self, id: ClientId, spec: &Spec, words: Words<'_>) {
        let client = &self.clients[id];
        let source = match &client.profile.endpoints {
            Endpoints::Tcp { peer, .. } => peer.to_string(),
            Endpoints::Unix { path } => format!("unix:{path}"),
            Endpoints::None if self.running.client.is_some_and(|caller| caller != id) => {
                "lua".into()
            }
            Endpoints::None => return,
        };
        let words: Vec<_> = redacted(spec, words).words().iter().map(quote).collect();
        let line = format!(
            "+{:.6} [{} {source}] {}\r\n",
            clock::since_epoch().as_secs_f64(),
            client.db,
            words.join(" ")
        )
        .into();
        for monitor in self.monitors.clone() {
            self.push(monitor, &line);
        }
    }
}

/// The words, with every password and user name replaced.
fn redacted(spec: &Spec, words: Words<'_>) -> Argv {
    let follows = |index: usize, distance: usize, keyword: &str| {
        index > distance && words[index - distance].eq_ignore_ascii_case(keyword.as_bytes())
    };
    let is_secret_of =
        |name: &[u8]| config::find(name).is_some_and(|directive| directive.traits.secret);
    let is_secret = |index: usize| match spec.name {
        "auth" => index > 0,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => index > 1,
        "hello" => follows(index, 1, "AUTH") || follows(index, 2, "AUTH"),
        "migrate" => {
            index > 6
                && (follows(index, 1, "AUTH")
                    || follows(index, 1, "AUTH2")
                    || follows(index, 2, "AUTH2"))
        }
        "config|set" => index > 2 && index % 2 == 1 && is_secret_of(&words[index - 1]),
        "sentinel|set" | "sentinel|config" => {
            follows(index, 1, "auth-pass") || follows(index, 1, "sentinel-pass")
        }
        _ => false,
    };
    words
        .iter()
        .enumerate()
        .map(|(index, word)| if is_secret(index) { b"(redacted)" } else { word })
        .collect()
}
