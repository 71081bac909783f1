//! The log: `tracing` events as Redis's lines, on standard output or in a file, and in syslog.
//!
//! `warn!`, `info!`, `debug!` and `trace!` are Redis's warning, notice, verbose and debug. Logging
//! takes no lock, so a forked child may log whatever the other threads were doing at the fork.

mod calendar;
mod record;
mod syslog;

use std::backtrace::Backtrace;
use std::cell::Cell;
use std::fmt::{self, Debug, Write as _};
use std::fs::File;
use std::io::{self, Write as _};
use std::panic::{self, PanicHookInfo};
use std::path::{Path, PathBuf};
use std::process;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayString;
use tracing::field::Field;
use tracing::span::{self, Attributes, Id};
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber};

use self::calendar::LocalTime;
use self::record::Record;
pub use self::record::{Format, Level, TimeFormat, escape};
pub use self::syslog::Syslog;
use super::service;

static THRESHOLD: AtomicU8 = AtomicU8::new(Level::Notice as u8);
static ROLE: AtomicU8 = AtomicU8::new(b'M');
static FORMAT: AtomicU8 = AtomicU8::new(Format::Legacy as u8);
static TIME_FORMAT: AtomicU8 = AtomicU8::new(TimeFormat::Legacy as u8);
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

pub fn set_format(format: Format, time_format: TimeFormat) {
    FORMAT.store(format as u8, Relaxed);
    TIME_FORMAT.store(time_format as u8, Relaxed);
}

pub fn shows_warnings_on_stdout() -> bool {
    THRESHOLD.load(Relaxed) <= Level::Warning as u8
        && DESTINATION.get().is_none_or(|destination| destination.file.is_none())
}

pub fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

fn write(level: Level, text: &str) {
    write_using(&mut String::new(), level, text);
}

/// Allocates nothing before the line is written, unless `line` does.
fn write_using(line: &mut (impl fmt::Write + AsRef<str>), level: Level, text: &str) {
    let record = Record {
        pid: process::id(),
        role: if calendar::is_forked_child() { b'C' } else { ROLE.load(Relaxed) },
        time: LocalTime::now(),
        level,
        text,
    };
    let format = Format::ALL[usize::from(FORMAT.load(Relaxed))];
    let time_format = TimeFormat::ALL[usize::from(TIME_FORMAT.load(Relaxed))];
    let _ = record.write(line, format, time_format);
    let line = line.as_ref().as_bytes();
    let destination = DESTINATION.get();
    // Opening the file for each line lets logrotate move it without a signal.
    match destination.and_then(|destination| destination.file.as_deref()) {
        Some(path) if open(path).and_then(|mut file| file.write_all(line)).is_ok() => {}
        _ => service::write_unlocked(line),
    }
    if let Some(syslog) = destination.and_then(|destination| destination.syslog.as_ref()) {
        syslog.send(&record);
    }
}

/// Logs a failed allocation. Most callers of the allocator abort next, and report the cause only on
/// standard error.
#[cold]
pub(super) fn report_failed_allocation(size: usize) {
    thread_local! {
        static IS_REPORTING: Cell<bool> = const { Cell::new(false) };
    }
    if DESTINATION.get().is_none() || IS_REPORTING.replace(true) {
        return;
    }
    let mut text = ArrayString::<64>::new();
    let _ = write!(text, "Out Of Memory allocating {size} bytes!");
    write_using(&mut ArrayString::<256>::new(), Level::Warning, &text);
    IS_REPORTING.set(false);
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
    for line in report.lines() {
        write(Level::Warning, line);
    }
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
