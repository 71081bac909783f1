//! Running as a service: detaching, descriptors, and telling a service manager.
#![allow(unsafe_code)]

use std::ffi::{CString, OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::OnceLock;
use std::time::Duration;
use std::{mem, ptr};

use tracing::warn;

/// The socket that systemd names in `NOTIFY_SOCKET`, if it supervises the server.
static SYSTEMD: OnceLock<OsString> = OnceLock::new();

fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Carries on in a child that has no terminal, while the caller's process exits. Only the calling
/// thread survives, so it must come before any other starts.
pub fn daemonize() -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    // SAFETY: the process has one thread, and these calls touch none of its memory.
    unsafe {
        if check(libc::fork())? != 0 {
            libc::_exit(0);
        }
        check(libc::setsid())?;
        (0..3).try_for_each(|standard| check(libc::dup2(null.as_raw_fd(), standard)).map(drop))
    }
}

/// Writes to standard output without Rust's lock, and gives up on an error.
pub fn write_unlocked(mut bytes: &[u8]) {
    while !bytes.is_empty() {
        // SAFETY: the pointer and the length are those of a slice.
        match unsafe { libc::write(libc::STDOUT_FILENO, bytes.as_ptr().cast(), bytes.len()) } {
            written @ 1.. => bytes = &bytes[written as usize..],
            -1 if io::Error::last_os_error().kind() == ErrorKind::Interrupted => {}
            _ => return,
        }
    }
}

/// Raises the limit on open files as near to `wanted` as is allowed, and returns the limit.
pub fn raise_file_limit(wanted: usize) -> io::Result<usize> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for writing.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    // The ceiling depends on privileges and on kernel settings, so it is found by bisection.
    let mut granted = limit.rlim_cur;
    let mut ceiling = wanted as libc::rlim_t;
    let mut attempt = ceiling;
    while granted < ceiling {
        let raised = libc::rlimit { rlim_cur: attempt, rlim_max: attempt.max(limit.rlim_max) };
        // SAFETY: `raised` is valid for reading.
        match unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) } {
            0 => granted = attempt,
            _ => ceiling = attempt - 1,
        }
        attempt = ceiling - (ceiling - granted) / 2;
    }
    Ok(usize::try_from(granted).unwrap_or(usize::MAX))
}

/// The id of the group with this name.
pub fn group_id(name: &str) -> io::Result<u32> {
    /// Room for the names of its members.
    const ROOM: usize = 1 << 20;
    let name = CString::new(name)?;
    let mut buffer = vec![0; ROOM];
    let mut found = ptr::null_mut();
    // SAFETY: a zeroed `group` is valid, and each pointer is valid for the call.
    unsafe {
        let mut group: libc::group = mem::zeroed();
        match libc::getgrnam_r(name.as_ptr(), &mut group, buffer.as_mut_ptr(), ROOM, &mut found) {
            0 if found.is_null() => Err(io::Error::other("no such group")),
            0 => Ok(group.gr_gid),
            code => Err(io::Error::from_raw_os_error(code)),
        }
    }
}

/// Makes [`notify_systemd`] write to `socket` from now on.
pub fn report_to_systemd(socket: OsString) {
    let _ = SYSTEMD.set(socket);
}

#[derive(Clone, Copy)]
pub enum State {
    Ready,
    Stopping,
}

/// Tells systemd, if it supervises the server.
pub fn notify_systemd(state: State) {
    let message = match state {
        State::Ready => "STATUS=Ready to accept connections\nREADY=1\n",
        State::Stopping => "STOPPING=1\n",
    };
    if let Some(socket) = SYSTEMD.get()
        && let Err(error) = send(socket, message)
    {
        warn!("Can't notify systemd: {error}");
    }
}

fn send(socket: &OsStr, state: &str) -> io::Result<()> {
    let address = match socket.as_encoded_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => {
            <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)?
        }
        _ => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    // A manager that has stopped reading must not hold up the last save.
    sender.set_write_timeout(Some(Duration::from_secs(1)))?;
    sender.send_to_addr(state.as_bytes(), &address).map(drop)
}

/// Stops the process, which is how Upstart learns that it is ready; Upstart then continues it.
pub fn notify_upstart() -> io::Result<()> {
    signal_hook::low_level::raise(libc::SIGSTOP)
}

/// The system's words for an error, without Rust's `(os error N)`.
pub fn describe(error: &io::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().to_owned()
}
