//! `larder check-rdb FILE`: reads a snapshot as the server would, and says what is wrong with it.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use crate::persistence::loading;
use crate::persistence::rdb::{self, Loaded};
use crate::sys::service;
use crate::value::Kind;

pub fn run(arguments: &[OsString]) -> Result<ExitCode, String> {
    let path = match arguments {
        [path] if path != "-h" && path != "--help" => Path::new(path),
        _ => return Err("Usage: larder check-rdb <rdb-file-name>".into()),
    };
    let (mut input, _) = loading::open(path).map_err(|error| error.to_string())?;
    say(&format!("[offset 0] Checking RDB file {}", path.display()));
    match rdb::check(&mut input) {
        Ok(loaded) => {
            describe(&loaded);
            Ok(ExitCode::SUCCESS)
        }
        Err(error) => {
            say("--- RDB ERROR DETECTED ---");
            say(&format!("[offset {}] {}", error.offset, error.fault));
            if let Some(key) = error.key {
                say(&format!("[additional info] Reading key '{}'", key.escape_ascii()));
            }
            Ok(ExitCode::FAILURE)
        }
    }
}

fn describe(loaded: &Loaded) {
    say(&format!("[info] RDB version {}", loaded.version));
    for (name, value) in &loaded.aux_fields {
        say(&format!("[info] AUX FIELD {} = '{}'", name.escape_ascii(), value.escape_ascii()));
    }
    for warning in loaded.warnings() {
        say(&format!("[warning] {warning}"));
    }
    let checksum = if loaded.is_verified {
        "Checksum OK"
    } else {
        "RDB file was saved with checksum disabled: no check performed."
    };
    say(&format!("[offset {}] {checksum}", loaded.bytes));
    say(&format!("[offset {}] \\o/ RDB looks OK! \\o/", loaded.bytes));
    say(&format!("[info] {} keys read", loaded.keys + loaded.expired + loaded.empty));
    say(&format!("[info] {} expires", loaded.volatile));
    for (kind, keys) in Kind::ALL.into_iter().zip(loaded.kinds).filter(|&(_, keys)| keys > 0) {
        say(&format!("[info] {keys} of type {}", kind.name()));
    }
    say(&format!("[info] {} function libraries", loaded.libraries.len()));
}

fn say(line: &str) {
    service::write_unlocked(format!("{line}\n").as_bytes());
}
