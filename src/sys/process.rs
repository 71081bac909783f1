//! Forked children: starting one, watching it, and ending it.
#![allow(unsafe_code)]

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::process::ExitStatusExt;
use std::panic::{self, AssertUnwindSafe};
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// A child that has not been reaped, so its id cannot have gone to another process.
pub struct Process {
    pid: libc::pid_t,
    status: Option<ExitStatus>,
}

/// Runs `work` in a copy of this process, which succeeds if `work` returns true. Returns the child
/// and the end of a pipe from it, which never blocks.
///
/// The child has one thread, so `work` must take no lock that another thread could hold. Of the
/// open descriptors it keeps only the standard streams and `kept`.
pub fn fork(
    kept: &[RawFd],
    work: impl FnOnce(PipeWriter) -> bool,
) -> io::Result<(Process, PipeReader)> {
    let (reader, writer) = io::pipe()?;
    // SAFETY: the descriptor is open, and only its flags change.
    if unsafe { libc::fcntl(reader.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK) } < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the allocator stays usable in the child, and the child never returns from here.
    match unsafe { libc::fork() } {
        ..0 => Err(io::Error::last_os_error()),
        0 => {
            // The child may have been scheduled on the parent's core, where clients are waiting.
            std::thread::yield_now();
            reset_signals();
            close_all_but([kept, &[writer.as_raw_fd()]].concat());
            let succeeded = panic::catch_unwind(AssertUnwindSafe(|| work(writer)));
            end_child(if matches!(succeeded, Ok(true)) {
                libc::EXIT_SUCCESS
            } else {
                libc::EXIT_FAILURE
            })
        }
        pid => Ok((Process { pid, status: None }, reader)),
    }
}

/// Ends a forked child at once, so that no destructor of the parent's state runs.
pub fn end_child(status: i32) -> ! {
    // SAFETY: the call has no precondition.
    unsafe { libc::_exit(status) }
}

impl Process {
    pub fn id(&self) -> u32 {
        self.pid as u32
    }

    /// How the child ended, if it has.
    pub fn try_wait(&mut self) -> Option<ExitStatus> {
        self.wait(libc::WNOHANG)
    }

    /// Ends the child and waits until it is gone.
    pub fn kill(&mut self) {
        if self.status.is_none() {
            // SAFETY: the id is that of our own child.
            unsafe { libc::kill(self.pid, libc::SIGKILL) };
            self.wait(0);
        }
    }

    fn wait(&mut self, options: libc::c_int) -> Option<ExitStatus> {
        const FAILURE: libc::c_int = 1 << 8;
        while self.status.is_none() {
            let mut status = 0;
            // SAFETY: `status` is valid for a write.
            match unsafe { libc::waitpid(self.pid, &mut status, options) } {
                0 => break,
                1.. => self.status = Some(ExitStatus::from_raw(status)),
                _ if io::Error::last_os_error().kind() == io::ErrorKind::Interrupted => {}
                _ => self.status = Some(ExitStatus::from_raw(FAILURE)),
            }
        }
        self.status
    }
}

/// Undoes two dispositions that would hide why a save failed. An inherited "ignore" of SIGCHLD
/// loses children's exit codes, and SIGXFSZ ends a process where a write should fail.
pub fn prepare_signals() {
    // SAFETY: neither disposition runs code of ours.
    unsafe {
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
    }
}

/// The parent's handlers would write to descriptors that the child is about to close.
fn reset_signals() {
    // SAFETY: none of these dispositions runs code of ours.
    unsafe {
        libc::signal(libc::SIGINT, libc::SIG_DFL);
        libc::signal(libc::SIGTERM, libc::SIG_DFL);
        libc::signal(libc::SIGHUP, libc::SIG_IGN);
    }
}

/// A child that held on to sockets would keep ports bound and closed connections alive.
fn close_all_but(mut kept: Vec<RawFd>) {
    kept.sort_unstable();
    let mut first = libc::STDERR_FILENO + 1;
    for descriptor in kept {
        close_range(first, descriptor - 1);
        first = first.max(descriptor + 1);
    }
    close_range(first, RawFd::MAX);
}

fn close_range(first: RawFd, last: RawFd) {
    /// Bounds the fallback where the limit on descriptors is huge or unknown.
    const MOST: libc::c_long = 1 << 20;
    if first > last {
        return;
    }
    #[cfg(target_os = "linux")]
    // SAFETY: the owners of these descriptors are never used or dropped in the child.
    if unsafe { libc::syscall(libc::SYS_close_range, first, last, 0) } == 0 {
        return;
    }
    // SAFETY: `sysconf` only reads a setting.
    let limit = unsafe { libc::sysconf(libc::_SC_OPEN_MAX) };
    let limit = if (0..MOST).contains(&limit) { limit } else { MOST };
    for descriptor in first..=last.min(limit as RawFd) {
        // SAFETY: as above.
        unsafe { libc::close(descriptor) };
    }
}

/// The bytes that this process has written and shares with no other: in a child, what
/// copy-on-write has cost. Zero where the system does not tell.
pub fn unshared_bytes() -> usize {
    let maps = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap_or_default();
    let kibibytes = maps.lines().find_map(|line| {
        line.strip_prefix("Private_Dirty:")?.split_whitespace().next()?.parse::<usize>().ok()
    });
    kibibytes.unwrap_or(0) << 10
}

/// Notices SIGINT for as long as it lives, for work that keeps the reactor from doing so.
pub struct Interruption {
    has_come: Arc<AtomicBool>,
    handler: signal_hook::SigId,
}

impl Interruption {
    pub fn watch() -> io::Result<Self> {
        let has_come = Arc::default();
        let handler = signal_hook::flag::register(libc::SIGINT, Arc::clone(&has_come))?;
        Ok(Self { has_come, handler })
    }

    pub fn has_come(&self) -> bool {
        self.has_come.load(Ordering::Relaxed)
    }
}

impl Drop for Interruption {
    fn drop(&mut self) {
        signal_hook::low_level::unregister(self.handler);
    }
}
