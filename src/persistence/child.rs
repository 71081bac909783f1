//! The one forked child that may run at a time, and what it reports to its parent.
//!
//! The child writes lines to a pipe: `<keys done> <bytes copied>` now and then, and last, if it
//! fails, `!` and the cause.

use std::fs;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::RawFd;
use std::os::unix::process::ExitStatusExt;
use std::path::{self, PathBuf};
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use crate::sys::process::{self, Process};

const REPORT_GAP: Duration = Duration::from_millis(500);

/// Keys between two looks at the clock.
const KEYS_PER_LOOK: usize = 256;

/// A cause is cut to this many characters, so that writing it never waits for the parent.
const LONGEST_CAUSE: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Snapshot,
    AofRewrite,
    Replication,
    /// Puts a replica's data aside before a full sync.
    Rescue,
}

/// The descriptors that a child keeps, and the temporary file that it may leave behind.
#[derive(Default)]
pub struct Inheritance<'a> {
    /// Stay open in the child.
    pub descriptors: &'a [RawFd],
    /// Given the child's id, names the file to remove unless the child succeeds.
    pub temp_file: Option<&'a dyn Fn(u32) -> PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    Done,
    Failed(String),
    /// It was stopped on purpose, which says nothing about the disk.
    Cancelled,
}

impl Ending {
    /// Why the work is not done, unless it is.
    pub fn failure(&self) -> Option<String> {
        match self {
            Self::Done => None,
            Self::Failed(cause) => Some(cause.clone()),
            Self::Cancelled => Some("the child was stopped".into()),
        }
    }
}

#[derive(Debug)]
pub struct ChildReport {
    pub purpose: Purpose,
    pub pid: u32,
    pub ending: Ending,
    pub duration: Duration,
    /// The most memory that copy-on-write was seen to cost.
    pub cow_bytes: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub keys_done: usize,
    pub keys_total: usize,
    pub cow_bytes: usize,
    pub cow_peak: usize,
    /// When the child last reported.
    pub updated: Option<Instant>,
}

#[derive(Default)]
pub struct Children {
    pub current: Option<Child>,
    pub forks: u64,
    /// How long the latest fork stopped the server.
    pub last_pause: Duration,
}

pub struct Child {
    pub purpose: Purpose,
    pub started: Instant,
    /// How long the fork held up this process.
    pub pause: Duration,
    pub progress: Progress,
    process: Process,
    pipe: PipeReader,
    /// What has come through the pipe and is not a whole line of progress.
    unread: Vec<u8>,
    temp_file: Option<PathBuf>,
}

impl Child {
    /// Forks, and runs `work` on `keys_total` keys in the child.
    pub fn start(
        purpose: Purpose,
        inheritance: Inheritance<'_>,
        keys_total: usize,
        work: impl FnOnce(&mut Reporter) -> io::Result<()>,
    ) -> io::Result<Self> {
        let started = Instant::now();
        let (process, pipe) = process::fork(inheritance.descriptors, |pipe| {
            let mut reporter = Reporter { pipe, keys_done: 0, next_look: 0, next_report: started };
            let outcome = work(&mut reporter);
            reporter.finish(&outcome);
            outcome.is_ok()
        })?;
        let pause = started.elapsed();
        let temp_file = inheritance.temp_file.map(|name| name(process.id()));
        // The child stays in this folder, even if `dir` moves the parent.
        let temp_file = temp_file.map(|name| path::absolute(&name).unwrap_or(name));
        let progress = Progress { keys_total, ..Progress::default() };
        Ok(Self { purpose, started, pause, progress, process, pipe, unread: Vec::new(), temp_file })
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Takes in the child's progress, and reports once it has ended.
    pub fn poll(&mut self) -> Option<ChildReport> {
        let status = self.process.try_wait();
        self.read_pipe();
        status.map(|status| self.conclude(self.ending(status)))
    }

    pub fn kill(mut self) -> ChildReport {
        self.process.kill();
        self.conclude(Ending::Cancelled)
    }

    fn read_pipe(&mut self) {
        // The error is that nothing more has been written yet.
        let _ = self.pipe.read_to_end(&mut self.unread);
        while self.unread.first() != Some(&b'!')
            && let Some(end) = memchr::memchr(b'\n', &self.unread)
        {
            let line = String::from_utf8_lossy(&self.unread[..end]);
            let mut numbers = line.split(' ').map(|number| number.parse().unwrap_or(0));
            let progress = &mut self.progress;
            progress.keys_done = numbers.next().unwrap_or(0);
            progress.cow_bytes = numbers.next().unwrap_or(0);
            progress.cow_peak = progress.cow_peak.max(progress.cow_bytes);
            progress.updated = Some(Instant::now());
            self.unread.drain(..=end);
        }
    }

    fn ending(&self, status: ExitStatus) -> Ending {
        match (status.signal(), self.unread.strip_prefix(b"!")) {
            _ if status.success() => Ending::Done,
            // This is how operators cancel a child of Redis.
            (Some(libc::SIGUSR1), _) => Ending::Cancelled,
            (Some(signal), _) => {
                Ending::Failed(format!("the child was terminated by signal {signal}"))
            }
            (None, Some(cause)) => Ending::Failed(String::from_utf8_lossy(cause).into()),
            (None, None) => Ending::Failed(format!("the child ended with {status}")),
        }
    }

    /// Removes what an unfinished child has left, and sums its work up.
    fn conclude(&self, ending: Ending) -> ChildReport {
        if let Some(path) = self.temp_file.as_ref().filter(|_| ending != Ending::Done) {
            let _ = fs::remove_file(path);
        }
        let duration = self.started.elapsed();
        let cow_bytes = self.progress.cow_peak;
        ChildReport { purpose: self.purpose, pid: self.pid(), ending, duration, cow_bytes }
    }
}

/// The child's end of the pipe.
///
/// A child whose parent has gone ends at its next report, or it could replace a successor's newer
/// file with its own.
pub struct Reporter {
    pipe: PipeWriter,
    keys_done: usize,
    next_look: usize,
    next_report: Instant,
}

impl Reporter {
    /// Notes that so many keys are done, and now and then tells the parent.
    #[inline]
    pub fn progress(&mut self, keys_done: usize) {
        self.keys_done = keys_done;
        if keys_done >= self.next_look {
            self.next_look = keys_done + KEYS_PER_LOOK;
            if Instant::now() >= self.next_report {
                self.send_progress();
            }
        }
    }

    fn send_progress(&mut self) {
        let started = Instant::now();
        let line = format!("{} {}\n", self.keys_done, process::unshared_bytes());
        if self.pipe.write_all(line.as_bytes()).is_err() {
            process::end_child(libc::EXIT_FAILURE);
        }
        // Measuring walks the page tables; it gets at most a fiftieth of the time.
        self.next_report = started + REPORT_GAP.max(started.elapsed() * 50);
    }

    fn finish(mut self, outcome: &io::Result<()>) {
        self.send_progress();
        if let Err(error) = outcome {
            let cause: String = format!("!{error}").chars().take(LONGEST_CAUSE).collect();
            let _ = self.pipe.write_all(cause.as_bytes());
        }
    }
}
