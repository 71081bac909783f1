//! The longest turn of the server's loop during heavy work, as `INFO debug` reports it; and what a
//! fork costs.

use std::thread::sleep;
use std::time::{Duration, Instant};

use larder::sys::clock;

use crate::Run;
use crate::load::{self, Load};
use crate::speed::SET;
use crate::support::server::Server;
use crate::support::wait_until;

fn longest_turn(server: &Server, work: impl FnOnce()) -> f64 {
    let mut client = server.client();
    client.run("CONFIG RESETSTAT");
    work();
    let info = client.run("INFO debug").text();
    let micros = info
        .lines()
        .find_map(|line| line.strip_prefix("eventloop_duration_max:")?.parse::<f64>().ok());
    micros.map_or(f64::NAN, |micros| micros / 1000.0)
}

fn number(server: &Server, field: &str) -> f64 {
    server.client().info(field).parse().expect("a number")
}

/// Writes over the keys for as long as a background save runs.
fn write_while_saving(server: &Server, keys: u64) {
    let writes = Load { template: SET, keys, connections: 4, depth: 16 };
    while number(server, "rdb_bgsave_in_progress") > 0.0 {
        writes.apply(server, Duration::from_millis(100), || {});
    }
}

/// Fills the server, and saves it under writes so many times.
fn after_saves(server: &Server, keys: u64, saves: usize) {
    load::fill(server, SET, keys);
    for _ in 0..saves {
        sleep(Duration::from_secs(2));
        server.client().run("BGSAVE");
        write_while_saving(server, keys);
    }
}

pub fn measure(run: &Run) {
    let (million, saved) = (run.scaled(1_000_000), run.scaled(5_000_000));
    run.each("stall growing to 20M keys", "ms", "", |server| {
        longest_turn(server, || load::fill(server, SET, 20 * million))
    });
    run.each("stall expiring 1M keys at once", "ms", "", |server| {
        let due = clock::now() + 5000;
        load::fill(server, &format!("{SET} PXAT {due}"), million);
        let mut client = server.client();
        longest_turn(server, || wait_until("they are gone", || client.run("DBSIZE") == ":0"))
    });
    run.each(
        "stall evicting",
        "ms",
        "--maxmemory 100mb --maxmemory-policy allkeys-lru",
        |server| longest_turn(server, || load::fill(server, SET, 4 * million)),
    );
    run.each("stall on UNLINK of 5M members", "ms", "", |server| {
        load::fill(server, "SADD s m:#", saved);
        longest_turn(server, || {
            server.client().run("UNLINK s");
            sleep(Duration::from_secs(3));
        })
    });
    run.each("stall writing during BGSAVE", "ms", "", |server| {
        after_saves(server, saved, 0);
        server.client().run("BGSAVE");
        longest_turn(server, || write_while_saving(server, saved))
    });
    for (name, saves) in [("first", 1), ("third", 3)] {
        run.each(&format!("fork pause, {name} save under writes"), "ms", "", |server| {
            after_saves(server, saved, saves);
            number(server, "latest_fork_usec") / 1000.0
        });
    }
    run.each("fork: copied on write", "MiB", "", |server| {
        after_saves(server, saved, 1);
        number(server, "rdb_last_cow_size") / f64::from(1 << 20)
    });
    run.each("expiry lag of 1,000 among 1M, up to 10 s", "ms", "", |server| {
        load::fill(server, &format!("{SET} EX 86400"), million);
        let (mut client, due) = (server.client(), Instant::now() + Duration::from_secs(1));
        let others = client.run("DBSIZE");
        load::fill(server, &format!("SET due:# v PXAT {}", clock::now() + 1000), 1000);
        sleep(due - Instant::now());
        wait_until("they are gone", || {
            client.run("DBSIZE") == others || due.elapsed().as_secs() >= 10
        });
        due.elapsed().as_secs_f64() * 1000.0
    });
}
