//! Listeners, connections and their limits.

use crate::config::directive::section;
use crate::config::syntax::{INT_MAX, Int, LONG_MAX, Size, Syntax, Text, YesNo, parse_size, words};
use crate::text::number;

section! {
    network: Network;

    /// Addresses to listen on. A leading - makes one optional; * and ::* mean all.
    "bind" => bind: Vec<String> = "* -::*", Addresses, words();
    /// Local address for connections to other servers.
    "bind-source-addr" => bind_source_addr: String = "", Text;
    /// TCP port; 0 turns TCP off.
    "port" => port: u16 = "6379", Int(0, 65535);
    /// Path of a Unix socket to listen on.
    "unixsocket" => unixsocket: String = "", Text, fixed();
    /// Permissions of the Unix socket, in octal; 0 leaves them to the umask.
    "unixsocketperm" => unixsocketperm: u32 = "0", Octal, fixed();
    /// Group that owns the Unix socket; by default, the server's.
    "unixsocketgroup" => unixsocketgroup: String = "", Text, fixed(), hidden();
    /// Length of the kernel's queue of connections to accept.
    "tcp-backlog" => tcp_backlog: i32 = "511", Int(0, INT_MAX), fixed();
    /// Seconds of silence before the kernel probes a peer; 0 never probes.
    "tcp-keepalive" => tcp_keepalive: u32 = "300", Int(0, INT_MAX);
    /// Microseconds to poll for the next short request before going to sleep; 0 never polls.
    "busy-poll-usec" => busy_poll_usec: u32 = "30", Int(0, 1000);
    /// Seconds after which an idle client is closed; 0 never closes it.
    "timeout" => timeout: u32 = "0", Int(0, INT_MAX);
    /// Most clients connected at once.
    "maxclients" => maxclients: usize = "10000", Int(1, u32::MAX as i128);
    /// Connections accepted from one listener before other work gets a turn.
    "max-new-connections-per-cycle" => max_new_connections_per_cycle: usize = "10", Int(1, 1000);
    /// Largest argument or string value.
    "proto-max-bulk-len" => proto_max_bulk_len: usize = "512mb", Size(1 << 20, LONG_MAX);
    /// Most input that one client may have waiting.
    "client-query-buffer-limit" => client_query_buffer_limit: usize = "1gb", Size(1 << 20, LONG_MAX);
    /// Per class (normal, replica, pubsub): unsent bytes that close a client at once, and bytes
    /// that close it after so many seconds. 0 is no limit.
    "client-output-buffer-limit" => client_output_buffer_limit: OutputLimits =
        "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", PerClass, words();
    /// Firewall mark for listening sockets.
    "socket-mark-id" => socket_mark_id: u32 = "0", Int(0, u32::MAX as i128), fixed(), inert("sockets are not marked");
    /// Threads that serve clients: the main thread, and so many less one for network I/O and TLS.
    "io-threads" => io_threads: usize = "1", Int(1, 256), fixed();
    /// Use the I/O threads for reading too.
    "io-threads-do-reads" => io_threads_do_reads: bool = "no", YesNo, fixed(), inert("I/O threads always read");
}

struct Addresses;

impl Syntax<Vec<String>> for Addresses {
    fn set(&self, value: &mut Vec<String>, text: &[u8]) -> Result<(), String> {
        match words(text).len() {
            ..=16 => Text.set(value, text),
            _ => Err("Too many bind addresses specified.".into()),
        }
    }

    fn show(&self, value: &Vec<String>) -> Vec<u8> {
        Text.show(value)
    }
}

struct Octal;

impl Syntax<u32> for Octal {
    fn set(&self, value: &mut u32, text: &[u8]) -> Result<(), String> {
        let mode = str::from_utf8(text).ok().and_then(|text| u32::from_str_radix(text, 8).ok());
        *value = mode
            .filter(|&mode| mode <= 0o777)
            .ok_or("argument must be an octal number up to 777")?;
        Ok(())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_seconds: i64,
}

impl OutputLimit {
    /// Whether `len` bytes reach the hard limit, or the soft one for too long. `since` keeps the
    /// time, in milliseconds, from which they have reached the soft one.
    #[inline]
    pub fn is_exceeded_by(self, len: usize, since: &mut Option<i64>, now: i64) -> bool {
        let reaches = |limit: usize| limit > 0 && len >= limit;
        *since = reaches(self.soft).then(|| since.unwrap_or(now));
        reaches(self.hard) || since.is_some_and(|since| (now - since) / 1000 > self.soft_seconds)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

/// Sets the classes that the text names, and keeps the others.
struct PerClass;

impl Syntax<OutputLimits> for PerClass {
    fn set(&self, value: &mut OutputLimits, text: &[u8]) -> Result<(), String> {
        let words = words(text);
        let mut limits = *value;
        let (classes, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in classes {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into()
                    );
                }
            };
            let (Some(hard), Some(soft), Some(soft_seconds @ 0..)) =
                (parse_size(hard), parse_size(soft), number::parse_int(seconds))
            else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration."
                        .into(),
                );
            };
            *limit = OutputLimit { hard: hard as usize, soft: soft as usize, soft_seconds };
        }
        *value = limits;
        Ok(())
    }

    fn show(&self, value: &OutputLimits) -> Vec<u8> {
        [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)]
            .map(|(class, limit)| {
                format!("{class} {} {} {}", limit.hard, limit.soft, limit.soft_seconds)
            })
            .join(" ")
            .into()
    }
}
