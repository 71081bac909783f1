//! What the process uses, and what it runs on.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;
use std::time::Duration;

/// The name of the system call that the reactor waits in.
pub const POLLER: &str = if cfg!(target_os = "linux") { "epoll" } else { "kqueue" };

fn usage(who: libc::c_int) -> libc::rusage {
    // SAFETY: `rusage` is plain numbers, which the call fills in.
    unsafe {
        let mut usage = std::mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage
    }
}

/// Whose processor time to ask for.
#[derive(Clone, Copy)]
pub enum Whose {
    Process,
    EndedChildren,
    /// Falls back to the whole process where the system has no figure for a thread.
    ThisThread,
}

/// Processor time in the kernel and outside it.
pub fn cpu_time(whose: Whose) -> [Duration; 2] {
    let usage = usage(match whose {
        Whose::EndedChildren => libc::RUSAGE_CHILDREN,
        #[cfg(target_os = "linux")]
        Whose::ThisThread => libc::RUSAGE_THREAD,
        _ => libc::RUSAGE_SELF,
    });
    [usage.ru_stime, usage.ru_utime]
        .map(|time| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000))
}

/// Resident bytes, or their peak where the system does not report the current figure. A forked child
/// must not ask.
pub fn resident_memory() -> usize {
    // Opening the file costs more than reading it.
    static STATUS: LazyLock<Option<File>> = LazyLock::new(|| File::open("/proc/self/statm").ok());
    let mut buffer = [0; 64];
    let len = STATUS.as_ref().and_then(|file| file.read_at(&mut buffer, 0).ok()).unwrap_or(0);
    let status = str::from_utf8(&buffer[..len]).unwrap_or_default();
    match status.split(' ').nth(1).and_then(|pages| pages.parse::<usize>().ok()) {
        Some(pages) => pages * page_size(),
        None => {
            usage(libc::RUSAGE_SELF).ru_maxrss as usize
                * if cfg!(target_os = "macos") { 1 } else { 1024 }
        }
    }
}

pub fn page_size() -> usize {
    // SAFETY: `sysconf` only reads a setting.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

pub fn physical_memory() -> usize {
    // SAFETY: `sysconf` only reads a setting.
    let pages = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) };
    (pages.max(0) as usize).saturating_mul(page_size())
}

/// The tighter of `ulimit -v` and `ulimit -d`, in bytes.
pub fn mappable_memory() -> usize {
    let limits = [libc::RLIMIT_AS, libc::RLIMIT_DATA].map(|resource| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: the call only fills in `limit`.
        unsafe { libc::getrlimit(resource, &mut limit) };
        limit.rlim_cur
    });
    limits[0].min(limits[1]).try_into().unwrap_or(usize::MAX)
}

/// Drops a file's synced pages from the kernel's page cache, where the system can.
pub fn drop_from_cache(file: &File) {
    #[cfg(target_os = "linux")]
    // SAFETY: the descriptor is open, and the advice changes no contents.
    unsafe {
        use std::os::fd::AsRawFd;
        libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = file;
}

/// The system's name, its release and the kind of machine.
pub fn system() -> [String; 3] {
    // SAFETY: `utsname` is plain bytes, and `uname` ends each of its fields with a NUL.
    unsafe {
        let mut name: libc::utsname = std::mem::zeroed();
        libc::uname(&mut name);
        [&name.sysname, &name.release, &name.machine]
            .map(|field| CStr::from_ptr(field.as_ptr()).to_string_lossy().into())
    }
}
