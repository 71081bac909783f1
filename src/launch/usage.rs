//! What `--help` and `--version` print.

use clap::{Arg, Command};

use crate::config::{Directive, SECTIONS};
use crate::engine::REDIS_VERSION;

const USAGE: &str = "larder [redis.conf] [--directive value ...] [-]
       larder --version | --help";

const ABOUT: &str = "A Redis-compatible in-memory server.

Settings come from the file, then from standard input if - is given, then from the flags.
Every line of a file can be a flag: larder redis.conf --port 7777 --save 60 1000
Lines in the environment variable LARDER_DEFAULTS replace the built-in defaults.";

/// Scripts look for `v=`, and expect a version of Redis there.
pub fn version() -> String {
    format!(
        "Larder server v={REDIS_VERSION} larder={} bits={}\n",
        env!("CARGO_PKG_VERSION"),
        usize::BITS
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
