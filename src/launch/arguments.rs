//! The command line, as redis-server reads it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{env, io, path};

use crate::config::{Loader, Place};
use crate::text::words;

/// The tools that the binary can be besides a server.
const ROLES: [&str; 3] = ["check-rdb", "check-aof", "sentinel"];

const SENTINEL_PORT: u16 = 26379;

/// The role that the program's name, its first argument or `--sentinel` asks for, else `server`.
/// A first argument that names the role is removed.
pub fn take_role(program: &Path, arguments: &mut Vec<OsString>) -> &'static str {
    if let Some(role) =
        ROLES.iter().find(|role| arguments.first().is_some_and(|first| first == **role))
    {
        arguments.remove(0);
        return role;
    }
    let name = program.file_name().unwrap_or_default().to_string_lossy();
    let is_sentinel = arguments.iter().any(|argument| argument == "--sentinel");
    let role = ROLES.into_iter().find(|role| name.ends_with(&format!("-{role}")));
    role.unwrap_or(if is_sentinel { "sentinel" } else { "server" })
}

/// Reads the environment's defaults, then the file, then standard input, then the flags.
pub fn load(arguments: Vec<OsString>, is_sentinel: bool) -> Result<Loader, String> {
    let directory =
        env::current_dir().map_err(|error| format!("Can't find the working directory: {error}"))?;
    let mut loader = Loader::new(&directory);
    if is_sentinel {
        let config = &mut loader.config;
        config.source.is_sentinel = true;
        (config.network.port, config.security.protected_mode) = (SENTINEL_PORT, false);
    }
    loader.set_defaults(&env::var_os(Loader::DEFAULTS_VARIABLE).unwrap_or_default().into_vec())?;
    let mut arguments: Vec<_> = arguments.into_iter().map(OsStringExt::into_vec).collect();
    if arguments.first().is_some_and(|first| !first.starts_with(b"-")) {
        let file = PathBuf::from(OsString::from_vec(arguments.remove(0)));
        loader.include(&file, &Place::CommandLine)?;
        loader.config.source.file = path::absolute(file).ok();
    }
    let is_first = arguments.first().is_some_and(|first| first == b"-");
    let is_last = arguments.pop_if(|last| last == b"-").is_some();
    if is_first || is_last {
        let text = loader
            .read(io::stdin())
            .map_err(|error| format!("Can't read standard input: {error}"))?;
        loader.parse("standard input", &text)?;
    }
    for line in lines(arguments.get(usize::from(is_first)..).unwrap_or_default())? {
        loader.apply(line, Place::CommandLine)?;
    }
    Ok(loader)
}

/// Groups flags into lines. A flag's first value may itself start with `--`, unless the flag can
/// stand alone; and a flag may share one argument with its values.
fn lines(arguments: &[Vec<u8>]) -> Result<Vec<Vec<Vec<u8>>>, String> {
    let needs_value = |line: &Vec<Vec<u8>>| matches!(&line[..], [name] if !name.eq_ignore_ascii_case(b"save") && !name.eq_ignore_ascii_case(b"sentinel"));
    let mut lines: Vec<Vec<Vec<u8>>> = Vec::new();
    for argument in arguments {
        match (argument.strip_prefix(b"--"), lines.last_mut()) {
            (None, Some(line)) => line.push(argument.clone()),
            (Some(_), Some(line)) if needs_value(line) => line.push(argument.clone()),
            (Some(flag), _) => {
                lines.push(words::split(flag).map_err(|cause| Place::CommandLine.error(cause))?)
            }
            (None, None) => lines.push(vec![argument.clone()]),
        }
    }
    // Scripts that expand an empty list of save points produce a bare `--save`.
    let bare_saves =
        lines.iter_mut().filter(|line| line.len() == 1 && line[0].eq_ignore_ascii_case(b"save"));
    bare_saves.for_each(|line| line.push(Vec::new()));
    Ok(lines)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_become_lines() {
        let arguments = ["--save", "--logfile", "--odd", "--hz '5'", "--bind", "a", "-b", "--save"];
        let lines = lines(&arguments.map(Vec::from)).unwrap();
        let lines: Vec<_> =
            lines.iter().map(|line| String::from_utf8(line.join(&b',')).unwrap()).collect();
        assert_eq!(lines, ["save,", "logfile,--odd", "hz,5", "bind,a,-b", "save,"]);
    }

    #[test]
    fn the_name_or_an_argument_picks_the_role() {
        for (program, given, role, left) in [
            ("/bin/redis-check-aof", &["file"][..], "check-aof", 1),
            ("larder", &["check-rdb", "file"], "check-rdb", 1),
            ("larder", &["file", "--sentinel"], "sentinel", 2),
            ("/my-sentinel/redis-server", &["sentinel.conf"], "server", 1),
        ] {
            let mut arguments = given.iter().map(OsString::from).collect();
            assert_eq!(
                (take_role(program.as_ref(), &mut arguments), arguments.len()),
                (role, left)
            );
        }
    }
}
