//! Running as a service: detaching, descriptors, and telling a service manager.
#![allow(unsafe_code)]

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::net::{SocketAddr, UnixDatagram};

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
    let (mut granted, mut ceiling) = (limit.rlim_cur, wanted as libc::rlim_t);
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

/// Sends `state` to the socket that systemd names in `NOTIFY_SOCKET`.
pub fn notify_systemd(socket: &OsStr, state: &str) -> io::Result<()> {
    let address = match socket.as_encoded_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => {
            <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)?
        }
        _ => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address).map(drop)
}

/// Stops the process, which is how Upstart learns that it is ready; Upstart then continues it.
pub fn notify_upstart() -> io::Result<()> {
    signal_hook::low_level::raise(libc::SIGSTOP)
}

/// The system's words for an error, without Rust's `(os error N)`.
pub fn describe(error: &io::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().to_owned()
}
