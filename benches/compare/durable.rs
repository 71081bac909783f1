//! What it costs to answer a write only once a replica has it: SET on 50 connections.

use std::time::{Duration, Instant};

use crate::load::Load;
use crate::speed::{SET, medians};
use crate::support::replication::{PROMPT, follow};
use crate::support::server::Server;
use crate::{Run, start};

pub fn measure(run: &Run) {
    if !run.wants_any("durable") {
        return;
    }
    let pair = |binary| {
        let [master, replica] = [(); 2].map(|()| start(binary, PROMPT));
        follow(&replica, &master);
        (master, replica)
    };
    let pairs: Vec<_> = run.binaries.iter().map(|binary| pair(binary)).collect();
    let with_wait = format!("{SET} ; WAIT 1 0");
    for depth in [1, 16] {
        let ways = [
            ("asynchronous", SET, 0),
            ("with WAIT", &*with_wait, 0),
            ("durable-replicas 1", SET, 1),
        ];
        // All ways take turns, so that they can be compared on a machine whose speed varies.
        let trials: Vec<_> =
            ways.iter().flat_map(|way| pairs.iter().map(move |pair| (way, pair))).collect();
        let figures = medians(&trials, 5, |&(&(_, template, replicas), (master, _))| {
            let load = Load { template, keys: run.scaled(100_000), connections: 50, depth };
            if ask_for(master, replicas) { throughput(master, load) } else { f64::NAN }
        });
        for ((name, ..), figures) in ways.iter().zip(figures.chunks(pairs.len())) {
            let name = format!("durable: SET, pipeline {depth}, {name}");
            run.row(&name, "thousands a second", || figures.to_vec());
        }
    }
}

/// Tells whether the server has that setting.
fn ask_for(master: &Server, replicas: usize) -> bool {
    let mut client = master.client();
    let is_known = !client.call(&format!("CONFIG SET durable-replicas {replicas}")).is_error();
    if is_known && replicas > 0 {
        client.wait_for_info("durable_state", "ready");
    }
    is_known || replicas == 0
}

fn throughput(master: &Server, load: Load<'_>) -> f64 {
    let connections = load.connect(master);
    let started = Instant::now();
    let requests = load.apply(connections, Duration::from_millis(500));
    requests as f64 / started.elapsed().as_secs_f64() / 1000.0
}
