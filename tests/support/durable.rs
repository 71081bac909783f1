//! Servers with `durable-replicas`.

use std::io::ErrorKind;

use super::client::Client;
use super::server::Server;
use super::wait_until;

/// Waits until the first server confirms writes, under a roster of just these, which all have.
#[track_caller]
pub fn wait_for_roster(servers: &[&Server]) {
    // A Sentinel may drop the connection at any moment.
    let info = |server: &&Server| server.client().try_call("INFO replication").map(|it| it.text());
    let roster = |info: &str| -> Option<Vec<String>> {
        let testimony = info.lines().find_map(|line| line.strip_prefix("durable_testimony:"))?;
        let fields: Vec<_> = testimony.split(' ').map(String::from).collect();
        let [id, _, _, offset, _, _, _, quorum] = &fields[..] else { return None };
        let is_whole = quorum.matches('+').count() == servers.len() && quorum.contains(id);
        (is_whole && offset != "-").then(|| fields[4..].to_vec())
    };
    wait_until("all have the same roster", || {
        let Ok(infos) = servers.iter().map(info).collect::<Result<Vec<_>, _>>() else {
            return false;
        };
        let first = roster(&infos[0]).filter(|_| infos[0].contains("durable_state:ready"));
        first.is_some() && infos.iter().all(|info| roster(info) == first)
    });
}

/// Whether nothing has arrived that has yet to be read.
pub fn is_silent(client: &mut Client) -> bool {
    let socket = client.stream.get_ref();
    socket.set_nonblocking(true).expect("a socket");
    let has_nothing =
        socket.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    socket.set_nonblocking(false).expect("a socket");
    has_nothing && client.stream.buffer().is_empty()
}
