//! The directives and values in which the configuration files of Larder, Redis and Valkey differ.

use crate::config::sections::foreign;
use crate::config::sections::memory::Amount;
use crate::config::{Config, Directive, syntax};
use crate::sys::limits;

/// Starts a line that Larder reads, and that Redis and Valkey take for a comment.
const MARK: &[u8] = b"#@larder ";

/// The directives that only Larder has.
const OWN: &[&str] = &[
    "busy-poll-usec",
    "durable-replicas",
    "durable-timeout",
    "huge-pages",
    "lua-memory-limit",
    "metrics-port",
    "rdb-format",
    "replica-empty-master",
];

/// With those of [`foreign`], the directives that some release from Redis 7.0 on refuses.
const NOT_EVERYWHERE: &[&str] = &[
    "aof-rewrite-cpulist",
    "bgsave-cpulist",
    "bio-cpulist",
    "client-default-resp",
    "cluster-announce-human-nodename",
    "cluster-bus-port-protected-mode",
    "cluster-compatibility-sample-ratio",
    "cluster-ping-interval",
    "cluster-slot-stats-enabled",
    "commandlog-large-reply-max-len",
    "commandlog-large-request-max-len",
    "commandlog-reply-larger-than",
    "commandlog-request-larger-than",
    "hide-user-data-from-log",
    "locale-collate",
    "log-format",
    "log-timestamp-format",
    "lua-enable-deprecated-api",
    "max-new-connections-per-cycle",
    "max-new-tls-connections-per-cycle",
    "prefetch-batch-max-size",
    "repl-rdb-channel",
    "replica-full-sync-buffer-limit",
    "req-res-logfile",
    "server-cpulist",
    "set-max-listpack-entries",
    "set-max-listpack-value",
    "slowlog-entry-max-argc",
    "slowlog-entry-max-string-len",
    "stream-idmp-duration",
    "stream-idmp-maxsize",
    "unixsocketgroup",
    "vset-force-single-threaded-execution",
];

/// Which servers can start from a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readers {
    All,
    Some,
    OnlyLarder,
}

pub fn readers(directive: &Directive, value: &[u8]) -> Readers {
    let is_foreign = |name| foreign::DIRECTIVES.iter().any(|known| known.name == name);
    match directive.name {
        name if OWN.contains(&name) => Readers::OnlyLarder,
        name if NOT_EVERYWHERE.contains(&name) || is_foreign(name) => Readers::Some,
        "maxmemory" if value.ends_with(b"%") => Readers::OnlyLarder,
        // Redis refuses it unless it was built with its own allocator.
        "activedefrag" if value.eq_ignore_ascii_case(b"yes") => Readers::Some,
        "maxmemory-policy" if value.to_ascii_lowercase().ends_with(b"lrm") => Readers::Some,
        "notify-keyspace-events" if value.iter().any(|it| b"aocSTIV".contains(it)) => Readers::Some,
        "loglevel" if value.eq_ignore_ascii_case(b"nothing") => Readers::Some,
        "syslog-facility" if value.eq_ignore_ascii_case(b"daemon") => Readers::Some,
        "io-threads" if syntax::parse_size(value) > Some(128) => Readers::Some,
        _ => Readers::All,
    }
}

/// The line to write for Redis and Valkey in place of a value that only Larder reads, where their
/// default is not good enough.
pub fn stand_in(directive: &Directive, config: &Config) -> Option<Vec<u8>> {
    match (directive.name, config.memory.maxmemory) {
        ("maxmemory", Amount::Percent(percent)) => {
            Some((limits::available_memory() / 100 * usize::from(percent)).to_string().into())
        }
        _ => None,
    }
}

/// Whether only Larder reads a `sentinel` line with these arguments.
pub fn is_own_sentinel_line(args: &[Vec<u8>]) -> bool {
    args.first().is_some_and(|keyword| keyword == b"durable-floor")
}

pub fn mark(line: &[u8]) -> Vec<u8> {
    [MARK, line.trim_ascii_start()].concat()
}

/// The part of a line that Larder parses: what follows [`MARK`] on a marked line, and nothing of a
/// comment.
pub fn content(line: &[u8]) -> &[u8] {
    let line = line.trim_ascii();
    let line = line.strip_prefix(MARK).unwrap_or(line).trim_ascii_start();
    if line.starts_with(b"#") { &[] } else { line }
}

pub fn is_marked(line: &[u8]) -> bool {
    line.trim_ascii_start().starts_with(MARK)
}

/// For a value that only Valkey or Redis 8 has, the nearest one that Larder has.
pub fn nearest(directive: &Directive, value: &[u8]) -> Option<Vec<u8>> {
    let lower = value.to_ascii_lowercase();
    match (directive.name, &lower[..]) {
        // Like those modes, `disabled` needs no memory for two data sets.
        ("repl-diskless-load", b"flush-before-load" | b"flushdb") => Some("disabled".into()),
        ("shutdown-on-sigint" | "shutdown-on-sigterm", _) => {
            let mut words = syntax::words(&lower);
            let count = words.len();
            words.retain(|word| !matches!(*word, b"safe" | b"failover"));
            let rest = if words.is_empty() { "default".into() } else { words.join(&b' ') };
            (words.len() < count).then_some(rest)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_listed_name_is_a_directive() {
        for name in OWN.iter().chain(NOT_EVERYWHERE) {
            assert_eq!(crate::config::find(name.as_bytes()).map(|it| it.name), Some(*name));
        }
    }
}
