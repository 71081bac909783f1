//! The command line of `larder check-aof`.

use std::ffi::{OsStr, OsString};
use std::io;
use std::process::ExitCode;

use crate::persistence::aof::check::{self, Repair};

const USAGE: &str = "Usage: larder check-aof [--fix | --truncate-to-timestamp <unix time>] <file.manifest | file.aof>";

pub fn run(arguments: &[OsString]) -> Result<ExitCode, String> {
    let (path, repair) = match arguments {
        [path] if !path.as_encoded_bytes().starts_with(b"-") => (path, Repair::Nothing),
        [option, path] if option == "--fix" => (path, Repair::Fix),
        [option, time, path] if option == "--truncate-to-timestamp" => {
            (path, Repair::Rewind(parse_time(time)?))
        }
        _ => return Err(USAGE.into()),
    };
    let is_valid = check::run(path.as_ref(), repair, &mut io::stdin().lock(), &mut io::stdout());
    Ok(if is_valid { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn parse_time(text: &OsStr) -> Result<i64, String> {
    let time = text.to_str().and_then(|text| text.parse().ok());
    time.ok_or_else(|| format!("Invalid timestamp {text:?}: expected Unix time in seconds"))
}
