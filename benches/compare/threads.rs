//! What `io-threads` does for GET and SET without a pipeline, on 200 connections.
//!
//! The servers get half of the cores, and the load the other half. So throughput shows how threads
//! scale only on a machine with more than twice as many cores as threads.

use std::thread;
use std::time::Instant;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::load::{self, Connection, Load};
use crate::memory::idle_cost;
use crate::speed::{GET, ROUND, SET, median, start_with_tls};
use crate::support::server::Server;
use crate::{Run, cpu_nanos, main_thread_nanos, start};

const CONNECTIONS: usize = 200;

/// The requests that were answered, in how many seconds, and for how much processor time.
struct Round {
    requests: f64,
    seconds: f64,
    main_nanos: f64,
    all_nanos: f64,
}

type Figure = (&'static str, &'static str, fn(&Round) -> f64);

const FIGURES: [Figure; 3] = [
    ("main thread", "ns a command", |round| round.main_nanos / round.requests),
    ("all threads", "ns a command", |round| round.all_nanos / round.requests),
    ("throughput", "thousands a second", |round| round.requests / round.seconds / 1000.0),
];

pub fn measure(run: &Run) {
    let allowed = sched_getaffinity(None).expect("Linux");
    let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
    let (for_load, for_servers) = cores.split_at(cores.len() / 2);
    // The servers inherit it.
    pin(for_servers);
    for count in [1, 2, 4, 8, 16] {
        if run.wants_any(&format!("threads {count},")) {
            measure_with(run, count, for_load);
        }
    }
    pin(&cores);
}

fn pin(cores: &[usize]) {
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    sched_setaffinity(None, &set).expect("the cores are allowed");
}

fn measure_with(run: &Run, count: usize, load_cores: &[usize]) {
    let flags = format!("--io-threads {count}");
    let keys = run.scaled(1_000_000);
    let load = |template| Load { template, keys, connections: CONNECTIONS, depth: 1 };
    let servers: Vec<_> = run.binaries.iter().map(|binary| start(binary, &flags)).collect();
    for server in &servers {
        load::fill(server, SET, keys);
    }
    for (name, template) in [("GET", GET), ("SET", SET)] {
        report(run, &format!("threads {count}, {name},"), &servers, |server| {
            Some(round(server, load(template), load_cores, || Connection::new(server)))
        });
    }
    run.row(&format!("threads {count}, idle"), "µs a second", || {
        servers.iter().map(idle_cost).collect()
    });
    drop(servers);

    let name = format!("threads {count}, GET over TLS,");
    let binaries = run.binaries.iter().filter(|_| run.wants_any(&name));
    let servers: Vec<_> = binaries.map(|binary| start_with_tls(binary, &flags)).collect();
    for tls in servers.iter().flatten() {
        load::fill(&tls.server, SET, keys);
    }
    report(run, &name, &servers, |tls| {
        let tls = tls.as_ref()?;
        Some(round(&tls.server, load(GET), load_cores, || Connection::encrypted(tls)))
    });
}

/// Prints the median of each figure, from the same five rounds.
fn report<S>(run: &Run, name: &str, servers: &[S], measure: impl Fn(&S) -> Option<Round>) {
    if !run.wants_any(name) {
        return;
    }
    let mut rounds: Vec<Vec<Round>> = servers.iter().map(|_| Vec::new()).collect();
    for _ in 0..5 {
        for (server, rounds) in servers.iter().zip(&mut rounds) {
            rounds.extend(measure(server));
        }
    }
    for (what, unit, figure) in FIGURES {
        run.row(&format!("{name} {what}"), unit, || {
            rounds.iter().map(|rounds| median(rounds.iter().map(figure).collect())).collect()
        });
    }
}

/// Applies the load from a thread on each of the `cores`.
fn round(
    server: &Server,
    load: Load<'_>,
    cores: &[usize],
    connect: impl Fn() -> Connection,
) -> Round {
    let share = |_| (0..CONNECTIONS.div_ceil(cores.len())).map(|_| connect()).collect::<Vec<_>>();
    let shares: Vec<_> = cores.iter().map(share).collect();
    server.client().run("PING");
    let main_before = main_thread_nanos(server);
    let all_before = cpu_nanos(server);
    let started = Instant::now();
    let requests: u64 = thread::scope(|scope| {
        let send = |(connections, &core)| {
            scope.spawn(move || {
                pin(&[core]);
                load.apply(connections, ROUND)
            })
        };
        let senders: Vec<_> = shares.into_iter().zip(cores).map(send).collect();
        senders.into_iter().map(|sender| sender.join().expect("the load runs")).sum()
    });
    Round {
        requests: requests as f64,
        seconds: started.elapsed().as_secs_f64(),
        main_nanos: main_thread_nanos(server) - main_before,
        all_nanos: cpu_nanos(server) - all_before,
    }
}
