//! Measures Larder beside any other servers that start like `redis-server`, on loopback.
//!
//!     cargo bench --bench compare -- [--only PREFIX] [--scale FACTOR] [--larder BINARY] [BINARY...]
//!
//! It prints a Markdown table with a column for each server, Larder's first. It reads the servers'
//! processor time and memory from `/proc`, so it needs Linux, and two idle cores.

#[path = "../../tests/support/mod.rs"]
mod support;

mod clients;
mod durable;
mod load;
mod memory;
mod snapshots;
mod speed;
mod stalls;
mod sweep;
mod threads;

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

use support::server::{LARDER, Server};

pub struct Run {
    pub binaries: Vec<PathBuf>,
    only: Vec<String>,
    scale: f64,
}

impl Run {
    pub fn scaled(&self, count: u64) -> u64 {
        (count as f64 * self.scale) as u64
    }

    pub fn wants(&self, name: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|prefix| name.starts_with(prefix))
    }

    /// Whether some row whose name starts with `prefix` may be wanted.
    pub fn wants_any(&self, prefix: &str) -> bool {
        self.wants(prefix) || self.only.iter().any(|name| name.starts_with(prefix))
    }

    /// Prints a row with one figure for each server, if the row is wanted.
    pub fn row<F: Display>(&self, name: &str, unit: &str, measure: impl FnOnce() -> Vec<F>) {
        if self.wants(name) {
            // A server that lacks the feature has no figure.
            let cell = |figure| format!("{figure:.1}").replace("NaN", "-");
            let figures: Vec<_> = measure().into_iter().map(cell).collect();
            println!("| {name} | {unit} | {} |", figures.join(" | "));
        }
    }

    /// A row in which each server is started with `flags` and measured by itself.
    pub fn each<F: Display>(
        &self,
        name: &str,
        unit: &str,
        flags: &str,
        measure: impl Fn(&Server) -> F,
    ) {
        self.row(name, unit, || {
            self.binaries.iter().map(|binary| measure(&start(binary, flags))).collect()
        });
    }
}

pub fn start(binary: &Path, flags: &str) -> Server {
    Server::new(binary, flags).started()
}

/// Processor time of all the server's threads, in and outside the kernel.
pub fn cpu_nanos(server: &Server) -> f64 {
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).expect("Linux").flatten();
    threads.filter_map(|thread| thread_nanos(&thread.path())).sum()
}

pub fn main_thread_nanos(server: &Server) -> f64 {
    thread_nanos(format!("/proc/{0}/task/{0}", server.pid()).as_ref()).expect("Linux")
}

fn thread_nanos(task: &Path) -> Option<f64> {
    fs::read_to_string(task.join("schedstat")).ok()?.split(' ').next()?.parse().ok()
}

pub fn resident_bytes(server: &Server) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).expect("Linux");
    let kibibytes = status.lines().find_map(|line| {
        line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok()
    });
    kibibytes.expect("a resident size") * 1024.0
}

fn main() {
    let mut run = Run { binaries: vec![LARDER.into()], only: Vec::new(), scale: 1.0 };
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--bench" => {}
            "--larder" => {
                run.binaries[0] = arguments.next().expect("--larder takes a binary").into()
            }
            "--only" => {
                run.only.push(arguments.next().expect("--only takes the start of a row's name"))
            }
            "--scale" => {
                run.scale = arguments
                    .next()
                    .and_then(|factor| factor.parse().ok())
                    .expect("--scale takes a number")
            }
            _ => run.binaries.push(argument.into()),
        }
    }
    let names: Vec<_> =
        run.binaries.iter().filter_map(|binary| binary.file_name()?.to_str()).collect();
    println!("| Row | Unit | {} |\n|---|---|{}", names.join(" | "), "---:|".repeat(names.len()));
    speed::measure(&run);
    clients::measure(&run);
    threads::measure(&run);
    durable::measure(&run);
    memory::measure(&run);
    snapshots::measure(&run);
    stalls::measure(&run);
    sweep::measure(&run);
}
