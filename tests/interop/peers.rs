//! The reference servers that `tests/interop/install` puts in place.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The folder that holds everything installed for this tier.
pub fn folder() -> PathBuf {
    env::var_os("LARDER_INTEROP").map_or_else(
        || Path::new(&env::var_os("HOME").expect("$HOME")).join(".cache/larder-interop"),
        PathBuf::from,
    )
}

/// The binary of `redis-7.0`, `redis-8.2`, `redis-8.10` or `valkey-9.1`.
pub fn peer(name: &str) -> PathBuf {
    let path = folder().join(name);
    assert!(path.exists(), "{} is missing: run tests/interop/install", path.display());
    path
}

/// A command that runs a program of `tests/interop/clients`, by its file name, for two minutes at
/// most.
pub fn client_program(name: &str) -> Command {
    let interpreter = match name.rsplit('.').next() {
        Some("py") => peer("python/bin/python"),
        Some("rb") => "ruby".into(),
        _ => "node".into(),
    };
    let mut command = Command::new("timeout");
    command
        .arg("120")
        .arg(interpreter)
        .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/interop/clients").join(name));
    command.env("PYTHONDONTWRITEBYTECODE", "1");
    command
}
