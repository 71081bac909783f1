//! `SENTINEL CONFIG`: the Sentinel's own settings, and the log level.

use super::Sentinel;
use crate::command_spec::{Args, CommandError};
use crate::commands::{Flow, Outcome};
use crate::config::sections::general::LogLevel;
use crate::config::syntax::Named;
use crate::engine::dispatch::call::Call;
use crate::engine::{Core, configure_log};
use crate::text::glob;

const USAGE: CommandError = CommandError::Plain(
    "Only SENTINEL CONFIG GET <param> [<param> <param> ...] / SET <param> <value> [<param> <value> ...] are supported.",
);

pub fn config(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    match args.keyword().as_deref() {
        Some(b"GET") => get(call, args),
        Some(b"SET") if args.len() >= 2 => {
            set(&mut call.engine.sentinel, &mut call.engine.core, args)?;
            super::commands::save(call)
        }
        _ => Err(USAGE),
    }
}

fn pairs(sentinel: &Sentinel, core: &Core) -> Vec<(&'static str, Vec<u8>)> {
    let level = ("loglevel", core.config.general.loglevel.name().into());
    sentinel.state.settings().pairs().into_iter().chain([level]).collect()
}

fn get(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut left = pairs(&call.engine.sentinel, &call.engine.core);
    let mut found = Vec::new();
    for pattern in args.rest().iter() {
        found.extend(
            left.extract_if(.., |(name, _)| glob::matches_ignoring_case(pattern, name.as_bytes())),
        );
    }
    let mut out = call.out();
    out.map(found.len());
    for (name, value) in &found {
        out.field(name).bulk(value);
    }
    Ok(Flow::Done)
}

fn log_level(name: &[u8]) -> Option<LogLevel> {
    let mut levels = LogLevel::NAMES.iter();
    levels.find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name)).map(|&(_, level)| level)
}

/// Sets all, or none.
fn set(sentinel: &mut Sentinel, core: &mut Core, mut args: Args<'_>) -> Result<(), CommandError> {
    let known = pairs(sentinel, core);
    let mut seen = Vec::new();
    let mut settings = sentinel.state.settings().clone();
    let mut level = core.config.general.loglevel;
    while let Some(option) = args.optional() {
        let name = option.to_ascii_lowercase();
        let refused = |before| CommandError::quoting(before, option, "' to SENTINEL CONFIG SET");
        if !known.iter().any(|(known, _)| known.as_bytes() == name) {
            return Err(refused("Invalid argument '"));
        } else if seen.contains(&name) {
            return Err(refused("Duplicate argument '"));
        }
        let missing = || CommandError::quoting("Missing argument '", option, "' value");
        let value = args.optional().ok_or_else(missing)?;
        let accepted = match &name[..] {
            b"loglevel" => log_level(value).map(|named| level = named),
            _ => settings.set(&name, value),
        };
        accepted.ok_or_else(|| {
            let middle = b"' to SENTINEL CONFIG SET '";
            CommandError::line(&[b"ERR Invalid value '", value, middle, option, b"'"])
        })?;
        seen.push(name);
    }
    sentinel.state_now(core).configure(settings);
    core.config.general.loglevel = level;
    configure_log(&core.config);
    Ok(())
}
