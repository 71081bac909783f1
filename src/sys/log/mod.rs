//! The log: `tracing` events as Redis's lines, on standard output or in a file, and in syslog.
//!
//! `warn!`, `info!`, `debug!` and `trace!` are Redis's warning, notice, verbose and debug. Logging
//! takes no lock, so a forked child may log whatever the other threads were doing at the fork.

mod calendar;
mod record;
mod syslog;

use std::backtrace::Backtrace;
use std::fmt::{Debug, Write as _};
use std::fs::File;
use std::io::{self, Write as _};
use std::panic::{self, PanicHookInfo};
use std::path::{Path, PathBuf};
use std::process;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};

use tracing::field::Field;
use tracing::span::{self, Attributes, Id};
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber};

use self::calendar::LocalTime;
use self::record::Record;
pub use self::record::{Level, escape};
pub use self::syslog::Syslog;
use super::service;

static THRESHOLD: AtomicU8 = AtomicU8::new(Level::Notice as u8);
static ROLE: AtomicU8 = AtomicU8::new(b'M');
static IS_JSON: AtomicBool = AtomicBool::new(false);
static DESTINATION: OnceLock<Destination> = OnceLock::new();

pub struct Destination {
    /// Standard output if there is none.
    pub file: Option<PathBuf>,
    pub syslog: Option<Syslog>,
}

/// Starts logging to standard output, and makes a panic log a report and abort.
pub fn install() {
    calendar::adopt_process();
    let _ = tracing::subscriber::set_global_default(Logger);
    panic::set_hook(Box::new(report_panic));
}

/// Chooses where the log goes from now on. It is called once, by the process that will serve.
pub fn direct(destination: Destination) {
    calendar::adopt_process();
    let _ = DESTINATION.set(destination);
}

/// Sets the least important level that is logged; without one, nothing is.
pub fn set_level(level: Option<Level>) {
    THRESHOLD.store(level.map_or(u8::MAX, |level| level as u8), Relaxed);
}

/// Sets the letter after the process id: `M` master, `S` replica or `X` Sentinel. A forked child
/// always logs as `C`.
pub fn set_role(letter: u8) {
    ROLE.store(letter, Relaxed);
}

pub fn set_json(is_json: bool) {
    IS_JSON.store(is_json, Relaxed);
}

pub fn shows_warnings_on_stdout() -> bool {
    THRESHOLD.load(Relaxed) <= Level::Warning as u8
        && DESTINATION.get().is_none_or(|destination| destination.file.is_none())
}

pub fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

fn write(level: Level, text: &str) {
    let record = Record {
        pid: process::id(),
        role: if calendar::is_forked_child() { b'C' } else { ROLE.load(Relaxed) },
        time: LocalTime::now(),
        level,
        text,
    };
    let line = if IS_JSON.load(Relaxed) { record.json() } else { record.plain() };
    let destination = DESTINATION.get();
    // Opening the file for each line lets logrotate move it without a signal.
    match destination.and_then(|destination| destination.file.as_deref()) {
        Some(path) if open(path).and_then(|mut file| file.write_all(line.as_bytes())).is_ok() => {}
        _ => service::write_unlocked(line.as_bytes()),
    }
    if let Some(syslog) = destination.and_then(|destination| destination.syslog.as_ref()) {
        syslog.send(&record);
    }
}

/// Aborts rather than unwinds: carrying on could persist or replicate half a write.
fn report_panic(panic: &PanicHookInfo<'_>) {
    let mut report = format!(
        "=== LARDER BUG REPORT START ===\nLarder {} crashed; please report this.\n{panic}\n",
        env!("CARGO_PKG_VERSION")
    );
    // Walking the stack takes the loader's lock.
    if !calendar::is_forked_child() {
        let _ = write!(report, "{}", Backtrace::force_capture());
    }
    report.lines().for_each(|line| write(Level::Warning, line));
    write(Level::Warning, "=== LARDER BUG REPORT END ===");
    process::abort();
}

struct Logger;

fn level_of(metadata: &Metadata<'_>) -> Level {
    match *metadata.level() {
        tracing::Level::TRACE => Level::Debug,
        tracing::Level::DEBUG => Level::Verbose,
        tracing::Level::INFO => Level::Notice,
        _ => Level::Warning,
    }
}

impl Subscriber for Logger {
    /// The level can change, so no answer of `enabled` may be cached.
    fn register_callsite(&self, _: &'static Metadata<'static>) -> Interest {
        Interest::sometimes()
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        level_of(metadata) as u8 >= THRESHOLD.load(Relaxed)
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(text, "{value:?}"),
                name => write!(text, " {name}={value:?}"),
            };
        });
        write(level_of(event.metadata()), &text);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
