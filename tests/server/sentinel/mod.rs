//! Sentinel as a process. Its decisions under faults are tested in `src/sentinel/simulation`.

mod failover;
mod links;
mod state;

use crate::support::sentinel::{HURRY, as_sentinel};
use crate::support::server::{LARDER, Server};

fn sentinel(lines: &str) -> Server {
    let sentinel = as_sentinel(Server::new(LARDER, ""), lines).started();
    sentinel.client().run(HURRY);
    sentinel
}

/// A field of `SENTINEL MASTER main`.
fn master_field(sentinel: &Server, name: &str) -> String {
    sentinel.client().run("SENTINEL MASTER main").field(name).expect("the field").text()
}
