//! Messages to the local syslog daemon. The C library's `syslog` takes a lock and can block.

use std::io;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use super::record::{Record, escape};

/// Where Linux, macOS and the BSDs listen.
const SOCKETS: [&str; 3] = ["/dev/log", "/var/run/syslog", "/var/run/log"];

pub struct Syslog {
    pub ident: String,
    /// The facility's number in RFC 3164.
    pub facility: u8,
}

impl Syslog {
    /// Drops the message if the daemon is absent or behind.
    pub(super) fn send(&self, record: &Record<'_>) {
        let _ = SOCKETS.iter().any(|socket| self.send_to(socket.as_ref(), record).is_ok());
    }

    fn send_to(&self, path: &Path, record: &Record<'_>) -> io::Result<usize> {
        let priority = self.facility * 8 + [7, 6, 5, 4][record.level as usize];
        let time = record.time.for_syslog();
        let text = escape(record.text);
        let message = format!("<{priority}>{time} {}[{}]: {text}", self.ident, record.pid);
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to(message.as_bytes(), path)
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Level, LocalTime};
    use super::*;

    #[test]
    fn a_message_carries_its_priority_and_sender() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let daemon = UnixDatagram::bind(&path).unwrap();
        let record = Record {
            pid: 7,
            role: b'M',
            time: LocalTime { since_epoch: 0, minutes_east: 0 },
            level: Level::Warning,
            text: "a\nb",
        };
        Syslog { ident: "redis".into(), facility: 16 }.send_to(&path, &record).unwrap();
        let mut message = [0; 64];
        let len = daemon.recv(&mut message).unwrap();
        assert_eq!(&message[..len], b"<132>Jan  1 00:00:00 redis[7]: a\\nb");
    }
}
