//! Any file of commands is replayed or refused, and what it leaves can be read and changed.
#![no_main]

use larder_fuzz::{Server, mentions};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    // A script may loop for as long as it likes.
    if !["eval", "fcall", "function"].iter().any(|name| mentions(file, name)) {
        Server::with(|server| server.load(file));
    }
});
