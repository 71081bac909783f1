//! From the command line to a running server, or to one of the other tools in the binary.

mod arguments;
mod check_aof;
mod check_rdb;
mod pid_file;
mod process;
mod usage;

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::process::ExitCode;

use tracing::warn;

use self::arguments::Role;
use self::process::Process;
use crate::config::{Config, Loader};
use crate::engine::Engine;
use crate::keyspace::Db;
use crate::net::Reactor;
use crate::sys::{heap, limits, log, resources, service, title};

pub fn run() -> ExitCode {
    log::install();
    let mut given = env::args_os();
    let program = given.next().unwrap_or_default();
    let mut arguments = given.collect();
    let role = arguments::take_role(program.as_ref(), &mut arguments);
    let outcome = match (role, arguments.first().and_then(|first| first.to_str())) {
        (_, Some("-v" | "--version")) => print(&usage::version(program.as_ref())),
        (Role::Server | Role::Sentinel, Some("-h" | "--help")) => print(&usage::help()),
        (Role::Server | Role::Sentinel, _) => server(&program, arguments, role == Role::Sentinel),
        (Role::CheckAof, _) => check_aof::run(&arguments),
        (Role::CheckRdb, _) => check_rdb::run(&arguments),
    };
    outcome.unwrap_or_else(|cause| {
        let _ = writeln!(io::stderr(), "{}", log::escape(&cause));
        ExitCode::FAILURE
    })
}

fn print(text: &str) -> Result<ExitCode, String> {
    service::write_unlocked(text.as_bytes());
    Ok(ExitCode::SUCCESS)
}

fn server(
    program: &OsStr,
    arguments: Vec<OsString>,
    is_sentinel: bool,
) -> Result<ExitCode, String> {
    if is_sentinel {
        log::set_role(b'X');
    }
    // This comes first, as reading standard input can take any time.
    let claimed = title::claim();
    let censored = arguments::without_secrets(program, &arguments);
    if let Some(line) = &censored {
        title::set(line);
    }
    let mut loader = arguments::load(arguments, is_sentinel)?;
    if let Err(error) = claimed
        && (censored.is_some() || loader.config.general.set_proc_title)
    {
        let cause = service::describe(&error);
        loader.notices.push(format!(
            "The command line stays visible in ps, with any password in it: {cause}"
        ));
    }
    reconcile(&mut loader)?;
    check_databases(&loader)?;
    let (process, config) = Process::set_up(loader)?;
    match serve(&process, config) {
        Ok(()) => {
            warn!("Larder is now ready to exit, bye bye...");
            Ok(ExitCode::SUCCESS)
        }
        Err(cause) => {
            warn!("{cause}");
            // Whoever started the server gets the cause once, wherever the log goes.
            if log::shows_warnings_on_stdout() { Ok(ExitCode::FAILURE) } else { Err(cause) }
        }
    }
}

/// Checks the directives that depend on each other.
fn reconcile(loader: &mut Loader) -> Result<(), String> {
    if loader.config.source.is_sentinel {
        let config = &loader.config;
        let roles = [
            ("cluster-enabled", config.cluster.enabled),
            ("replicaof", config.replication.replicaof.is_some()),
        ];
        if let Some((name, _)) = roles.iter().find(|(_, is_set)| *is_set) {
            return Err(loader.blame(name, "not allowed in sentinel mode"));
        }
    } else if let Some(line) = loader.config.source.lines("sentinel").next() {
        return Err(line.error("sentinel directive while not in sentinel mode"));
    }
    if loader.config.cluster.enabled && loader.config.replication.replicaof.is_some() {
        return Err(loader.blame("replicaof", "replicaof directive not allowed in cluster mode"));
    }
    let protection = loader.config.check_bus_protection();
    protection.map_err(|cause| loader.blame("cluster-bus-port-protected-mode", cause))
}

/// Every database is made at the start. A cluster has one, whatever the directive says.
fn check_databases(loader: &Loader) -> Result<(), String> {
    let needed = loader.config.general.databases.saturating_mul(Db::EMPTY_FOOTPRINT);
    // The program and its stacks take address space too.
    let room = limits::available_memory().min(resources::mappable_memory() / 8 * 7);
    // A system that does not tell its memory reports none.
    if loader.config.cluster.enabled || room == 0 || needed <= room {
        return Ok(());
    }
    let needed = needed >> 20;
    let room = room >> 20;
    let cause = format!("so many databases take {needed} MiB, and there is room for {room} MiB");
    Err(loader.blame("databases", &cause))
}

fn serve(process: &Process, config: Config) -> Result<(), String> {
    heap::start_warming();
    let mut reactor = Reactor::new(&config)?;
    process.hand_over_socket(&config)?;
    // Until the ports are ours, the file may be that of the server that has them.
    let pid_file = process.write_pid_file();
    let mut engine = Engine::new(config);
    if let Err(cause) = engine.start(&mut reactor) {
        if let Some(pid_file) = pid_file {
            pid_file.put_back();
        }
        return Err(cause);
    }
    if !engine.core.is_stopping() {
        process.announce_ready();
    }
    reactor.run(&mut engine);
    Ok(())
}
