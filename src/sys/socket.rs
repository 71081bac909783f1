//! Asks about a socket without reading from it.
#![allow(unsafe_code)]

use std::os::fd::RawFd;

/// Whether the peer has closed its end, or the connection has broken.
#[cfg(target_os = "linux")]
pub fn has_hung_up(socket: RawFd) -> bool {
    let mut watched = libc::pollfd { fd: socket, events: libc::POLLRDHUP, revents: 0 };
    // SAFETY: the call fills in one `pollfd`, and does nothing to the descriptor.
    unsafe { libc::poll(&mut watched, 1, 0) > 0 }
}

/// Whether the peer has closed its end, with nothing left to read before that.
#[cfg(not(target_os = "linux"))]
pub fn has_hung_up(socket: RawFd) -> bool {
    let mut byte = 0u8;
    // SAFETY: the call fills in at most one byte, which stays in the socket.
    unsafe {
        libc::recv(socket, (&raw mut byte).cast(), 1, libc::MSG_PEEK | libc::MSG_DONTWAIT) == 0
    }
}
