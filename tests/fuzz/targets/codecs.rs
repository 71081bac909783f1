//! The libraries that scripts use to read untrusted text. The first byte chooses one, and the
//! first line of the rest is its format or pattern. What is decoded can be encoded and decoded.
#![no_main]

use larder_fuzz::Server;

/// Each returns 1 if its input is handled or refused, and fails if a round trip does.
const SCRIPTS: &[&str] = &[
    "local ok, value = pcall(cjson.decode, ARGV[2])
     cjson.encode_invalid_numbers(true)
     if ok then cjson.decode(cjson.encode(value)) end
     return 1",
    "local ok, _, value = pcall(cmsgpack.unpack_one, ARGV[2])
     if ok then pcall(cjson.encode, value) pcall(cmsgpack.unpack, cmsgpack.pack(value)) end
     return 1",
    "local values = {pcall(struct.unpack, ARGV[1], ARGV[2])}
     pcall(struct.size, ARGV[1])
     pcall(struct.pack, ARGV[1], unpack(values, 2, math.min(#values, 1000)))
     return 1",
    // Backtracking is exponential, so both are kept short.
    "local pattern, subject = ARGV[1]:sub(1, 14), ARGV[2]:sub(1, 16)
     local ok, result = pcall(string.gsub, subject, pattern, '%0')
     assert(not ok or result == subject)
     pcall(string.find, subject, pattern, -5)
     return 1",
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, rest)) = input.split_first() else { return };
    let script = SCRIPTS[usize::from(choice) % SCRIPTS.len()].as_bytes();
    let (format, data) = match rest.iter().position(|&byte| byte == b'\n') {
        Some(end) => (&rest[..end], &rest[end + 1..]),
        None => (&b""[..], rest),
    };
    Server::with(|server| {
        assert_eq!(server.call(&[b"EVAL", script, b"0", format, data]), b":1\r\n")
    });
});
