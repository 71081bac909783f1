//! What `--help` and `--version` print.

use std::path::Path;

use clap::{Arg, Command};

use crate::config::{Directive, SECTIONS};
use crate::engine::REDIS_VERSION;

const USAGE: &str = "larder [redis.conf] [--directive value ...] [-]
       larder --version | --help";

const ABOUT: &str = "A Redis-compatible in-memory server.

Settings come from the file, then from standard input if - is given, then from the flags.
Every line of a file can be a flag: larder redis.conf --port 7777 --save 60 1000
Lines in the environment variable LARDER_DEFAULTS replace the built-in defaults.";

/// Scripts look for `v=`, and expect a version of Redis there. Under the name of another server's
/// program, the line has that program's words in their places.
pub fn version(program: &Path) -> String {
    const LARDER: &str = env!("CARGO_PKG_VERSION");
    let name = program.file_name().unwrap_or_default().to_string_lossy();
    let bits = usize::BITS;
    let product = match name.split_once('-') {
        Some(("redis" | "valkey", "check-rdb" | "check-aof")) => {
            return format!("{name} {REDIS_VERSION}\n");
        }
        Some(("redis", _)) => "Redis",
        Some(("valkey", _)) => "Valkey",
        _ => return format!("Larder server v={REDIS_VERSION} larder={LARDER} bits={bits}\n"),
    };
    // Zeroes stand for a commit and a build id that are not recorded.
    format!(
        "{product} server v={REDIS_VERSION} sha=00000000:0 malloc=larder bits={bits} build=0 larder={LARDER}\n"
    )
}

pub fn help() -> String {
    let flags = SECTIONS.iter().flat_map(|(title, directives)| {
        let shown = directives.iter().filter(|directive| !directive.traits.hidden);
        shown.map(|directive| flag(directive).help_heading(*title))
    });
    let command = Command::new("larder").about(ABOUT).override_usage(USAGE).disable_help_flag(true);
    command.next_line_help(true).args(flags).render_help().to_string()
}

fn flag(directive: &Directive) -> Arg {
    let help = match directive.traits.inert {
        Some(reason) => format!("No effect: {reason}."),
        None if directive.default.is_empty() => directive.help.into(),
        None => format!("{} [default: {}]", directive.help, directive.default),
    };
    Arg::new(directive.name).long(directive.name).value_name("value").help(help)
}
