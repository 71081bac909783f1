//! Features in random combination. `CROSSING_SEEDS` makes the run longer, and `CROSSING_FIRST` is
//! the first seed.

use super::setting;
use crate::support::crossing::{Connect, Crossing};
use crate::support::server::{LARDER, Server};
use crate::support::wait_until;

const STEPS: usize = 500;

/// What may stay: the backlog, the interpreter's garbage, and buffers that are kept for reuse.
const KEPT_BYTES: usize = 1 << 20;

fn cross(servers: impl Fn() -> [Server; 2], connect: Connect<'_>) {
    let first = setting("CROSSING_FIRST").unwrap_or(0);
    for seed in first..first + setting("CROSSING_SEEDS").unwrap_or(2) {
        println!("seed {seed}");
        let mut crossing = Crossing::new(servers(), connect, seed);
        let at_start = crossing.master.client().figure("used_memory");
        crossing.play(STEPS);
        crossing.send_clients_away();
        crossing.master.client().run("FLUSHALL");
        for server in [&crossing.master, &crossing.replica] {
            let mut client = server.client();
            client.wait_for_info("tracking_total_keys", "0");
            wait_until("the memory comes back", || {
                client.figure("used_memory") < at_start + KEPT_BYTES
            });
        }
    }
}

#[test]
fn features_hold_in_combination_and_memory_comes_back() {
    cross(|| [(); 2].map(|()| Server::new(LARDER, "")), &Server::client);
}
