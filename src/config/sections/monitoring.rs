//! What the server tells about itself and its keys.

use crate::config::directive::section;
use crate::config::syntax::{INT_MAX, Int, LONG_MAX, Size, Syntax, YesNo, words};
use crate::text::number;

section! {
    monitoring: Monitoring;

    /// Port for Prometheus metrics and health probes over HTTP, on the bind addresses; 0 is off.
    "metrics-port" => metrics_port: u16 = "0", Int(0, 65535);
    /// Microseconds from which a command enters the slow log; -1 turns it off.
    "slowlog-log-slower-than" => slowlog_log_slower_than: i64 = "10000", Int(-1, LONG_MAX), alias("commandlog-execution-slower-than");
    /// Entries kept in the slow log.
    "slowlog-max-len" => slowlog_max_len: usize = "128", Int(0, LONG_MAX), alias("commandlog-slow-execution-max-len");
    /// Arguments kept in an entry of the slow log or of COMMANDLOG.
    "slowlog-entry-max-argc" => slowlog_entry_max_argc: usize = "32", Int(2, INT_MAX);
    /// Bytes kept of each of them.
    "slowlog-entry-max-string-len" => slowlog_entry_max_string_len: usize = "128", Size(1, LONG_MAX);
    /// Bytes of a request from which COMMANDLOG keeps it; -1 keeps none.
    "commandlog-request-larger-than" => large_request_size: i64 = "1048576", Int(-1, LONG_MAX);
    /// Large requests that are kept.
    "commandlog-large-request-max-len" => large_requests_kept: usize = "128", Int(0, LONG_MAX);
    /// Bytes of a reply from which COMMANDLOG keeps its command; -1 keeps none.
    "commandlog-reply-larger-than" => large_reply_size: i64 = "1048576", Int(-1, LONG_MAX);
    /// Commands with large replies that are kept.
    "commandlog-large-reply-max-len" => large_replies_kept: usize = "128", Int(0, LONG_MAX);
    /// Milliseconds from which a stall is recorded for LATENCY; 0 turns it off.
    "latency-monitor-threshold" => latency_monitor_threshold: u64 = "0", Int(0, LONG_MAX);
    /// Keep a histogram of each command's duration.
    "latency-tracking" => latency_tracking: bool = "yes", YesNo;
    /// Percentiles of those histograms that INFO shows.
    "latency-tracking-info-percentiles" => latency_percentiles: Vec<f64> = "50 99 99.9", Percentiles, words();
    /// Changes to publish, as letters: K, E, S, T, I and V choose the channels, the others the events.
    "notify-keyspace-events" => notify_keyspace_events: Notify = "", Letters;
    /// Keys remembered for client-side caching; 0 is no limit.
    "tracking-table-max-keys" => tracking_table_max_keys: usize = "1000000", Int(0, LONG_MAX);
}

bitflags::bitflags! {
    /// Classes of keyspace events, and the kinds of channel.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Notify: u32 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const ARRAY = 1 << 10;
        const ALL = (1 << 11) - 1;
        const NEW = 1 << 11;
        const OVERWRITTEN = 1 << 12;
        const TYPE_CHANGED = 1 << 13;
        const KEYSPACE = 1 << 14;
        const KEYEVENT = 1 << 15;
        const MISS = 1 << 16;
        const SUBKEYSPACE = 1 << 17;
        const SUBKEYEVENT = 1 << 18;
        const SUBKEYSPACEITEM = 1 << 19;
        const SUBKEYSPACEEVENT = 1 << 20;
        /// The kinds of channel that name the fields of a hash.
        const FIELDS = 0b1111 << 17;
    }
}

struct Letters;

impl Letters {
    /// The letter of each bit of [`Notify`], lowest first.
    const BY_BIT: &[u8] = b"g$lshzxetdanocKEmSTIV";
}

impl Syntax<Notify> for Letters {
    fn set(&self, value: &mut Notify, text: &[u8]) -> Result<(), String> {
        let class = |letter: &u8| match letter {
            b'A' => Some(Notify::ALL),
            _ => Notify::from_bits(1 << Self::BY_BIT.iter().position(|known| known == letter)?),
        };
        let classes: Option<Notify> = text.iter().map(class).collect();
        *value = classes.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.")?;
        Ok(())
    }

    fn show(&self, value: &Notify) -> Vec<u8> {
        let mut letters = Vec::new();
        let mut rest = *value;
        if value.contains(Notify::ALL) {
            letters.push(b'A');
            rest -= Notify::ALL;
        }
        letters.extend(
            Self::BY_BIT
                .iter()
                .zip(0..)
                .filter(|(_, bit)| rest.bits() >> bit & 1 == 1)
                .map(|(letter, _)| letter),
        );
        letters
    }
}

struct Percentiles;

impl Syntax<Vec<f64>> for Percentiles {
    fn set(&self, value: &mut Vec<f64>, text: &[u8]) -> Result<(), String> {
        let parsed: Option<Vec<_>> = words(text).into_iter().map(number::parse_double).collect();
        let parsed = parsed.ok_or("Invalid latency-tracking-info-percentiles parameters")?;
        if !parsed.iter().all(|percentile| (0.0..=100.0).contains(percentile)) {
            return Err(
                "latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"
                    .into(),
            );
        }
        *value = parsed;
        Ok(())
    }

    fn show(&self, value: &Vec<f64>) -> Vec<u8> {
        value.iter().map(f64::to_string).collect::<Vec<_>>().join(" ").into()
    }
}
