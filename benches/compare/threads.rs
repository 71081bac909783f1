//! What `io-threads` does for GET and SET without a pipeline, on 200 connections.

use std::num::NonZero;
use std::thread;
use std::time::Instant;

use crate::load::{self, Connection, Load};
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
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let keys = run.scaled(1_000_000);
    // The load takes half of the cores. The last count shows too many threads.
    for count in
        [1, 2, 4, 8, 16].into_iter().filter(|&count| count <= 4.max(cores / 2) || count == 16)
    {
        let flags = format!("--io-threads {count}");
        let prefix = format!("threads {count},");
        if !run.wants_any(&prefix) {
            continue;
        }
        let servers: Vec<_> = run.binaries.iter().map(|binary| start(binary, &flags)).collect();
        for server in &servers {
            load::fill(server, SET, keys);
        }
        for (name, template) in [("GET", GET), ("SET", SET)] {
            let load = Load { template, keys, connections: CONNECTIONS, depth: 1 };
            report(run, &format!("{prefix} {name}"), &servers, |server| {
                Some(round(server, load, cores, || Connection::new(server)))
            });
        }
        run.row(&format!("{prefix} idle"), "µs a second", || {
            servers.iter().map(crate::memory::idle_cost).collect()
        });
        drop(servers);

        let servers: Vec<_> = run.binaries.iter().map(|it| start_with_tls(it, &flags)).collect();
        for tls in servers.iter().flatten() {
            load::fill(&tls.server, SET, keys);
        }
        let load = Load { template: GET, keys, connections: CONNECTIONS, depth: 1 };
        report(run, &format!("{prefix} GET over TLS"), &servers, |tls| {
            let tls = tls.as_ref()?;
            Some(round(&tls.server, load, cores, || Connection::encrypted(tls)))
        });
    }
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
        run.row(&format!("{name}, {what}"), unit, || {
            rounds.iter().map(|rounds| median(rounds.iter().map(figure).collect())).collect()
        });
    }
}

/// Applies the load from half of the `cores`.
fn round(server: &Server, load: Load<'_>, cores: usize, connect: impl Fn() -> Connection) -> Round {
    let senders = (cores / 2).clamp(1, CONNECTIONS);
    let share = |_| (0..CONNECTIONS / senders).map(|_| connect()).collect::<Vec<_>>();
    let shares: Vec<_> = (0..senders).map(share).collect();
    server.client().run("PING");
    let main_before = main_thread_nanos(server);
    let all_before = cpu_nanos(server);
    let started = Instant::now();
    let requests: u64 = thread::scope(|scope| {
        let send = |connections| scope.spawn(move || load.apply(connections, ROUND));
        let senders: Vec<_> = shares.into_iter().map(send).collect();
        senders.into_iter().map(|sender| sender.join().expect("the load runs")).sum()
    });
    Round {
        requests: requests as f64,
        seconds: started.elapsed().as_secs_f64(),
        main_nanos: main_thread_nanos(server) - main_before,
        all_nanos: cpu_nanos(server) - all_before,
    }
}
