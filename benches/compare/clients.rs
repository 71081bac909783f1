//! Work whose cost lies in the number of clients: subscribers, blocked workers and new connections.

use std::time::{Duration, Instant};

use crate::support::client::Client;
use crate::support::server::Server;
use crate::{Run, cpu_nanos};

/// The server's processor time for each call of `step`.
fn cost(server: &Server, mut step: impl FnMut(usize)) -> f64 {
    let before = cpu_nanos(server);
    let started = Instant::now();
    let mut steps = 0;
    while started.elapsed() < Duration::from_secs(2) {
        step(steps);
        steps += 1;
    }
    (cpu_nanos(server) - before) / steps as f64
}

fn crowd(server: &Server, count: usize, mut prepare: impl FnMut(&mut Client)) -> Vec<Client> {
    let mut clients: Vec<_> = (0..count).map(|_| server.client()).collect();
    for client in &mut clients {
        prepare(client);
    }
    clients
}

pub fn measure(run: &Run) {
    run.each("clients: fan-out to 1,000 subscribers", "ns a delivery", "", |server| {
        const BURST: usize = 8;
        let mut subscribers = crowd(server, 1000, |client| _ = client.run("SUBSCRIBE news"));
        let mut publisher = server.client();
        let publish = format!("PUBLISH news {}", "m".repeat(200));
        let each = cost(server, |_| {
            publisher.pipeline([&publish; BURST]);
            for subscriber in &mut subscribers {
                for _ in 0..BURST {
                    subscriber.read();
                }
            }
        });
        each / (BURST * subscribers.len()) as f64
    });
    run.each("clients: 1,000 blocked workers", "ns a job", "", |server| {
        const BURST: usize = 20;
        let mut producer = server.client();
        let mut waiting = 0;
        // Each is blocked before the next, so that jobs go to them in this order.
        let mut workers = crowd(server, 1000, |worker| {
            worker.send("BLPOP jobs 0");
            waiting += 1;
            while producer.figure("blocked_clients") < waiting {}
        });
        let each = cost(server, |step| {
            producer.pipeline(["RPUSH jobs job"; BURST]);
            for worker in &mut workers[step * BURST % 1000..][..BURST] {
                worker.read();
                worker.send("BLPOP jobs 0");
            }
        });
        each / BURST as f64
    });
    for (rate, polling) in [(1000, 30), (1000, 0), (10_000, 30), (10_000, 0)] {
        let name = format!("clients: {rate} requests a second, polling for {polling} µs");
        run.each(&name, "ns a request", "", |server| {
            let mut client = server.client();
            // Only Larder has it.
            client.call(&format!("CONFIG SET busy-poll-usec {polling}"));
            let started = Instant::now();
            cost(server, |step| {
                while started.elapsed() < Duration::from_secs(step as u64) / rate {}
                client.run("GET key");
            })
        });
    }
    run.each("clients: a connection for each request", "ns a request", "", |server| {
        cost(server, |_| _ = server.client().run("GET key"))
    });
}
