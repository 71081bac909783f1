//! Replication between real processes, and against masters and replicas that a test plays.

mod chaos;
mod durable;
mod empty_master;
mod faulty_master;
mod roles;
mod standing;
mod syncing;
mod waiting;

use crate::support::replication::{PROMPT, follow};
use crate::support::server::Server;

/// A master with one key, and a replica that has caught up.
#[track_caller]
fn pair(master_flags: &str, replica_flags: &str) -> (Server, Server) {
    let master = Server::start(&format!("{PROMPT} {master_flags}"));
    let replica = Server::start(&format!("{PROMPT} {replica_flags}"));
    master.client().run("SET first 1");
    follow(&replica, &master);
    (master, replica)
}

/// A reply, as transcripts show it.
#[track_caller]
fn ask(server: &Server, line: &str) -> String {
    server.client().call(line).to_string()
}

/// Makes a replica's role outlast its process.
fn remember_master(replica: &mut Server, master: &Server) {
    replica.add_flags(&format!("--replicaof 127.0.0.1 {}", master.port()));
}
