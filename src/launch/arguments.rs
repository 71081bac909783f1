//! The command line, as redis-server reads it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{env, io, path};

use crate::config::{self, Loader, Place};
use crate::text::words;

const SENTINEL_PORT: u16 = 26379;

/// What the binary is run as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Server,
    Sentinel,
    CheckRdb,
    CheckAof,
}

const NAMED_ROLES: [(&str, Role); 3] =
    [("check-rdb", Role::CheckRdb), ("check-aof", Role::CheckAof), ("sentinel", Role::Sentinel)];

/// The role that the first argument, the program's name or `--sentinel` asks for, else the server's.
/// A first argument that names the role is removed.
pub fn take_role(program: &Path, arguments: &mut Vec<OsString>) -> Role {
    let is_first = |name: &str| arguments.first().is_some_and(|first| first == name);
    if let Some((_, role)) = NAMED_ROLES.into_iter().find(|(name, _)| is_first(name)) {
        arguments.remove(0);
        return role;
    }
    let program = program.file_name().unwrap_or_default().to_string_lossy();
    match NAMED_ROLES.into_iter().find(|(name, _)| program.ends_with(&format!("-{name}"))) {
        Some((_, role)) => role,
        None if arguments.iter().any(|argument| argument == "--sentinel") => Role::Sentinel,
        None => Role::Server,
    }
}

/// Reads the environment's defaults, then the file, then standard input, then the flags.
pub fn load(arguments: Vec<OsString>, is_sentinel: bool) -> Result<Loader, String> {
    let directory =
        env::current_dir().map_err(|error| format!("Can't find the working directory: {error}"))?;
    let mut loader = Loader::new(&directory);
    if is_sentinel {
        let config = &mut loader.config;
        config.source.is_sentinel = true;
        config.network.port = SENTINEL_PORT;
        config.security.protected_mode = false;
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

/// The command line with stars for the values that may be secret, if it has any.
pub fn without_secrets(program: &OsStr, arguments: &[OsString]) -> Option<Vec<u8>> {
    let arguments: Vec<_> = arguments.iter().map(|argument| argument.as_bytes().to_vec()).collect();
    let first_flag = arguments.iter().take_while(|argument| !argument.starts_with(b"--")).count();
    let (files, flags) = arguments.split_at(first_flag);
    let mut shown = vec![program.as_bytes().to_vec()];
    shown.extend_from_slice(files);
    let mut has_secret = false;
    // Flags that cannot be read stop the start.
    for line in lines(flags).ok()? {
        let Some((name, values)) = line.split_first() else { continue };
        shown.push([b"--", &name[..]].concat());
        if config::holds_secret(name) && !values.is_empty() {
            has_secret = true;
            shown.push("***".into());
        } else {
            shown.extend_from_slice(values);
        }
    }
    has_secret.then(|| shown.join(&b' '))
}

/// Groups flags into lines. A flag's first value may itself start with `--`, unless the flag can
/// stand alone; and a flag may share one argument with its values.
fn lines(arguments: &[Vec<u8>]) -> Result<Vec<Vec<Vec<u8>>>, String> {
    let is_bare = |line: &[Vec<u8>], name: &str| {
        line.len() == 1 && line[0].eq_ignore_ascii_case(name.as_bytes())
    };
    let needs_value =
        |line: &[Vec<u8>]| line.len() == 1 && !is_bare(line, "save") && !is_bare(line, "sentinel");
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
    for line in lines.iter_mut().filter(|line| is_bare(line, "save")) {
        line.push(Vec::new());
    }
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
    fn secrets_are_starred_however_they_are_given() {
        let censor = |arguments: &[&str]| {
            let arguments: Vec<_> = arguments.iter().map(OsString::from).collect();
            without_secrets("x".as_ref(), &arguments).map(|line| String::from_utf8(line).unwrap())
        };
        assert_eq!(censor(&["a.conf", "--sentinel", "--port", "1"]), None);
        let given =
            ["a.conf", "--RequirePass", "--s", "--primaryauth s", "--hz", "5", "--user", "a", ">s"];
        let shown = "x a.conf --RequirePass *** --primaryauth *** --hz 5 --user ***";
        assert_eq!(censor(&given).unwrap(), shown);
    }

    #[test]
    fn the_name_or_an_argument_picks_the_role() {
        for (program, given, role, left) in [
            ("/bin/redis-check-aof", &["file"][..], Role::CheckAof, 1),
            ("larder", &["check-rdb", "file"], Role::CheckRdb, 1),
            ("larder", &["file", "--sentinel"], Role::Sentinel, 2),
            ("/my-sentinel/redis-server", &["sentinel.conf"], Role::Server, 1),
        ] {
            let mut arguments = given.iter().map(OsString::from).collect();
            assert_eq!(
                (take_role(program.as_ref(), &mut arguments), arguments.len()),
                (role, left)
            );
        }
    }
}
