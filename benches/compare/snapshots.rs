//! What a snapshot costs: the fork's pause, the memory that it copies, and saving and loading.

use std::thread::sleep;
use std::time::Duration;

use crate::load::{self, Load};
use crate::speed::SET;
use crate::support::server::Server;
use crate::{Run, cpu_nanos};

fn number(server: &Server, field: &str) -> f64 {
    server.client().info(field).parse().expect("a number")
}

pub fn is_saving(server: &Server) -> bool {
    number(server, "rdb_bgsave_in_progress") > 0.0
}

/// Fills the server, then saves it `saves` times while its keys are overwritten.
fn save_under_writes(server: &Server, keys: u64, saves: usize) {
    let writes = Load { template: SET, keys, connections: 4, depth: 16 };
    load::fill(server, SET, keys);
    for _ in 0..saves {
        sleep(Duration::from_secs(2));
        server.client().run("BGSAVE");
        while is_saving(server) {
            writes.apply(writes.connect(server), Duration::from_millis(100));
        }
    }
}

pub fn measure(run: &Run) {
    let keys = run.scaled(5_000_000);
    for (name, saves) in [("first", 1), ("third", 3)] {
        run.each(&format!("fork pause, {name} save under writes"), "ms", "", |server| {
            save_under_writes(server, keys, saves);
            number(server, "latest_fork_usec") / 1000.0
        });
    }
    run.each("fork: copied on write", "MiB", "", |server| {
        save_under_writes(server, keys, 1);
        number(server, "rdb_last_cow_size") / f64::from(1 << 20)
    });
    run.each("snapshot save", "ms", "", |server| {
        load::fill(server, SET, keys);
        cpu_millis(server, "SAVE")
    });
    run.each("snapshot load", "ms", "--enable-debug-command yes", |server| {
        load::fill(server, SET, keys);
        server.client().pipeline(["SAVE", "FLUSHDB SYNC"]);
        cpu_millis(server, "DEBUG RELOAD NOSAVE")
    });
}

fn cpu_millis(server: &Server, command: &str) -> f64 {
    let before = cpu_nanos(server);
    assert_eq!(server.client().run(command), "+OK");
    (cpu_nanos(server) - before) / 1e6
}
