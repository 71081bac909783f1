//! Whatever loads from a snapshot can be read and changed.
#![no_main]

use larder_fuzz::{Server, mentions};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    // Commands may follow a snapshot; they are the `aof` target's, and scripts may loop.
    if !file.starts_with(b"*") && !mentions(file, "eval") {
        Server::with(|server| server.load(file));
    }
});
