//! The command line of `larder check-aof`.

use std::ffi::OsString;
use std::io;
use std::process::ExitCode;

use crate::persist::aof::check::{self, Repair};

const USAGE: &str = "Usage: larder check-aof [--fix | --truncate-to-timestamp <unix time>] <file.manifest | file.aof>";

pub fn run(arguments: &[OsString]) -> Result<ExitCode, String> {
    let (path, repair) =
        match arguments {
            [path] if !path.as_encoded_bytes().starts_with(b"-") => (path, Repair::Nothing),
            [option, path] if option == "--fix" => (path, Repair::Fix),
            [option, time, path] if option == "--truncate-to-timestamp" => {
                let parsed = time.to_str().and_then(|time| time.parse().ok());
                (
                    path,
                    Repair::Rewind(parsed.ok_or(format!(
                        "Invalid timestamp {time:?}: expected Unix time in seconds"
                    ))?),
                )
            }
            _ => return Err(USAGE.into()),
        };
    let is_valid = check::run(path.as_ref(), repair, &mut io::stdin().lock(), &mut io::stdout());
    Ok(if is_valid { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
