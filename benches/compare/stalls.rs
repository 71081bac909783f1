//! The longest that one client waits for its replies during heavy work, and how late keys expire.
//!
//! Each pipeline ends with `INFO cpu`, so a wait is known both by the clock and by the processor
//! time that the server's main thread took during it. Only the second leaves out other processes.

use std::fmt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use larder::collections::Rng;
use larder::sys::clock;
use rand::{Rng as _, SeedableRng};

use crate::load::{self, Connection, Pipeline};
use crate::speed::SET;
use crate::support::client::encode;
use crate::support::server::Server;
use crate::support::wait_until;
use crate::{Run, snapshots};

/// Commands in a pipeline: few enough to take a small part of a millisecond.
const DEPTH: usize = 32;

/// The longest waits, in milliseconds.
#[derive(Default)]
struct Longest {
    cpu: f64,
    clock: f64,
}

impl fmt::Display for Longest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1} ({:.1})", self.cpu, self.clock)
    }
}

struct Watcher {
    connection: Connection,
    buffer: Vec<u8>,
    cpu_so_far: Option<f64>,
    longest: Longest,
}

impl Watcher {
    fn new(server: &Server) -> Self {
        let connection = Connection::sleeping(server);
        let buffer = vec![0; 1 << 16];
        let mut watcher =
            Self { connection, buffer, cpu_so_far: None, longest: Longest::default() };
        watcher.exchange(&[], 0);
        watcher
    }

    /// Sends `bytes`, which hold `commands` commands, and times the wait for their replies.
    fn exchange(&mut self, bytes: &[u8], commands: usize) {
        let request = [bytes, &encode(&["INFO", "cpu"])].concat();
        let sent = Instant::now();
        self.connection.send(&request, commands + 1);
        while !self.connection.receive(&mut self.buffer) {}
        let clock = sent.elapsed().as_secs_f64() * 1000.0;
        let info = String::from_utf8_lossy(&self.connection.last);
        let seconds = info.lines().filter_map(|line| line.split_once("_main_thread:"));
        let cpu =
            1000.0 * seconds.map(|(_, time)| time.parse::<f64>().expect("seconds")).sum::<f64>();
        assert!(cpu > 0.0, "INFO does not give the main thread's processor time");
        if let Some(before) = self.cpu_so_far.replace(cpu) {
            // Processor time spent between two exchanges delayed no client, so cap it at the wait.
            self.longest.cpu = self.longest.cpu.max((cpu - before).min(clock));
            self.longest.clock = self.longest.clock.max(clock);
        }
    }

    /// Sends the command once for each number below `count`.
    fn filling(mut self, template: &str, count: u64) -> Longest {
        let mut pipeline = Pipeline::new(template, DEPTH);
        for first in (0..count).step_by(DEPTH) {
            self.exchange(pipeline.fill(|command| first + command as u64), DEPTH);
        }
        self.longest
    }

    /// Sends the command with random numbers below `keys`, for as long as `goes_on` says so.
    fn repeating(
        mut self,
        template: &str,
        keys: u64,
        mut goes_on: impl FnMut() -> bool,
    ) -> Longest {
        let mut pipeline = Pipeline::new(template, DEPTH);
        let mut rng = Rng::from_os_rng();
        while goes_on() {
            let start = Instant::now();
            while start.elapsed() < Duration::from_secs(1) {
                self.exchange(pipeline.fill(|_| rng.random_range(0..keys)), DEPTH);
            }
        }
        self.longest
    }
}

pub fn measure(run: &Run) {
    const UNIT: &str = "ms of processor (of clock)";
    const IDLE: &str = "GET missing:#";
    let million = run.scaled(1_000_000);
    run.each("stall with nothing to do, in 15 s", UNIT, "", |server| {
        let end = Instant::now() + Duration::from_secs(15);
        Watcher::new(server).repeating(IDLE, 1, || Instant::now() < end)
    });
    for (name, template) in [("", SET.into()), (" with a TTL", format!("{SET} EX 3600"))] {
        run.each(&format!("stall growing to 20M keys{name}"), UNIT, "", |server| {
            Watcher::new(server).filling(&template, 20 * million)
        });
    }
    run.each("stall expiring 1M keys at once", UNIT, "", |server| {
        load::fill(server, &format!("{SET} PXAT {}", clock::now() + 5000), million);
        Watcher::new(server).repeating(IDLE, 1, || server.client().run("DBSIZE") != ":0")
    });
    run.each(
        "stall evicting",
        UNIT,
        "--maxmemory 100mb --maxmemory-policy allkeys-lru",
        |server| Watcher::new(server).filling(SET, 4 * million),
    );
    run.each("stall on UNLINK of 5M members", UNIT, "", |server| {
        load::fill(server, "SADD s m:#", 5 * million);
        let mut watcher = Watcher::new(server);
        let end = Instant::now() + Duration::from_secs(4);
        watcher.exchange(&encode(&["UNLINK", "s"]), 1);
        watcher.repeating(IDLE, 1, || Instant::now() < end)
    });
    run.each("stall writing during BGSAVE", UNIT, "", |server| {
        load::fill(server, SET, 5 * million);
        sleep(Duration::from_secs(2));
        server.client().run("BGSAVE");
        Watcher::new(server).repeating(SET, 5 * million, || snapshots::is_saving(server))
    });
    run.each("expiry lag of 1,000 among 1M, up to 10 s", "ms", "", |server| {
        load::fill(server, &format!("{SET} EX 86400"), million);
        let mut client = server.client();
        let due = Instant::now() + Duration::from_secs(1);
        let others = client.run("DBSIZE");
        load::fill(server, &format!("SET due:# v PXAT {}", clock::now() + 1000), 1000);
        sleep(due - Instant::now());
        wait_until("they are gone", || {
            client.run("DBSIZE") == others || due.elapsed().as_secs() >= 10
        });
        due.elapsed().as_secs_f64() * 1000.0
    });
}
