//! Whatever RESTORE accepts can be read and changed. The input is a payload without its checksum.
#![no_main]

use crc_fast::CrcAlgorithm;
use larder_fuzz::Server;

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let payload =
        [body, &crc_fast::checksum(CrcAlgorithm::Crc64Redis, body).to_le_bytes()].concat();
    Server::with(|server| drop(server.call(&[b"RESTORE", b"key", b"0", &payload])));
});
