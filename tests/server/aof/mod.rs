//! The append-only file, seen from outside.

mod checker;
mod crashes;
mod faults;
mod loading;
mod logging;
mod replay;

use std::fs;
use std::path::Path;

use crate::support::aof::{ON, folder, manifest_path};
use crate::support::assert_mentions;
use crate::support::client::request;
use crate::support::server::{LARDER, Server};

/// Command lines and `#` annotations as the bytes of a file.
fn encode(lines: &[&str]) -> Vec<u8> {
    let bytes = |line: &&str| {
        if line.starts_with('#') { format!("{line}\r\n").into() } else { request(line) }
    };
    lines.iter().flat_map(bytes).collect()
}

/// A server that is yet to start, whose AOF is increments `1.aof`, `2.aof`... with these contents.
fn server_with(flags: &str, increments: &[&[u8]]) -> Server {
    let server = Server::new(LARDER, &format!("{ON} {flags}"));
    fs::create_dir(folder(&server)).unwrap();
    let mut manifest = String::new();
    for (bytes, number) in increments.iter().zip(1..) {
        fs::write(folder(&server).join(format!("{number}.aof")), bytes).unwrap();
        manifest += &format!("file {number}.aof seq {number} type i\n");
    }
    fs::write(manifest_path(&server), manifest).unwrap();
    server
}

#[track_caller]
fn read(path: impl AsRef<Path>) -> Vec<u8> {
    fs::read(path).unwrap()
}
