//! Reading and changing the configuration at run time.

use tracing::warn;

use super::ON_ALL_NODES;
use super::help::help;
use crate::command_spec::{Args, CommandError, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::config::sections::memory::Amount;
use crate::config::{self, Defaults, Directive};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::engine::persistence::loading_error;
use crate::engine::reconfigure::Renewal;
use crate::resp::Words;
use crate::text::glob;

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Server, name, arity).admin().no_script().anytime()
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(Spec::new(CommandGroup::Server, "config", -2).doc("2.0.0", "", "Reads and changes the configuration.")),
    server(spec("config|get", -3).doc("2.0.0", "parameter...", "Returns the directives that match any of the patterns."), get),
    server(spec("config|set", -4).tips(ON_ALL_NODES).secrets(is_secret_value)
        .doc("2.0.0", "<parameter value>...", "Changes directives: all of them, or none."), set),
    server(spec("config|rewrite", 2).tips(ON_ALL_NODES)
        .doc("2.8.0", "", "Writes the running configuration to its file."), rewrite),
    server(spec("config|resetstat", 2).tips(ON_ALL_NODES).doc("2.0.0", "", "Zeroes the counters of INFO."), resetstat),
    help(CommandGroup::Server, "config|help", "5.0.0"),
];

fn get<'a>(call: &mut Call<'_>, args: Args<'a>) -> Outcome {
    let mut found: Vec<(&[u8], &Directive)> = Vec::new();
    let mut add = |name: &'a [u8], directive| {
        if !found.iter().any(|(known, _)| known.eq_ignore_ascii_case(name)) {
            found.push((name, directive));
        }
    };
    for pattern in args.rest().iter() {
        if !pattern.iter().any(|byte| b"[*?".contains(byte)) {
            if let Some(directive) = config::find(pattern) {
                add(pattern, directive);
            }
            continue;
        }
        for directive in config::directives().filter(|directive| !directive.traits.hidden) {
            let names = directive.names().map(str::as_bytes);
            for name in names.filter(|name| glob::matches_ignoring_case(pattern, name)) {
                add(name, directive);
            }
        }
    }
    call.client().reply().map(found.len());
    for (name, directive) in found {
        let value = shown_value(call, directive);
        call.client().reply().field(name).bulk(value);
    }
    Ok(Flow::Done)
}

/// Clients read `maxmemory` as a number, so a percentage is given in bytes. The configuration, and
/// so its file, keeps the percentage.
fn shown_value(call: &Call<'_>, directive: &Directive) -> Vec<u8> {
    let config = &call.engine.core.config;
    match (directive.name, config.memory.maxmemory) {
        ("maxmemory", Amount::Percent(_)) => call.engine.memory.limit().to_string().into(),
        _ => (directive.get)(config),
    }
}

fn is_secret_value(words: Words<'_>, index: usize) -> bool {
    let is_value = index > 2 && index % 2 == 1;
    is_value && config::find(&words[index - 1]).is_some_and(|directive| directive.traits.secret)
}

/// A directive, its name as the client wrote it, and its new value.
struct Change<'a> {
    directive: &'static Directive,
    name: &'a [u8],
    value: &'a [u8],
}

fn set(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let changes = changes(call, args)?;
    let mut new = call.engine.core.config.clone();
    for Change { directive, name, value } in &changes {
        (directive.set)(&mut new, value)
            .map_err(|cause| failed(&name.to_ascii_lowercase(), &cause))?;
    }
    let acts = |Change { directive, .. }: &&Change<'_>| {
        Renewal::of(directive).is_some()
            || (directive.get)(&call.engine.core.config) != (directive.get)(&new)
    };
    let changed: Vec<_> = changes.iter().filter(acts).collect();
    if let Some(first) = changed.first() {
        let renewals: Vec<_> =
            changed.iter().filter_map(|change| Renewal::of(change.directive)).collect();
        call.engine.reconfigure(call.reactor, new, &renewals).map_err(|cause| {
            // Steps do not say which directive they serve, but most causes name it.
            let blamed = changed.iter().find(|change| cause.contains(change.directive.name));
            failed(blamed.unwrap_or(first).directive.name.as_bytes(), &cause)
        })?;
    }
    for notice in changed.iter().filter_map(|change| change.directive.inert_notice()) {
        warn!("{notice}");
    }
    call.ok()
}

/// Checks the names, all of them before any value.
fn changes<'a>(call: &mut Call<'_>, mut args: Args<'a>) -> Result<Vec<Change<'a>>, CommandError> {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::Syntax);
    }
    let is_local = call.client().profile.endpoints.is_local();
    let is_trusted = call.engine.core.config.security.enable_protected_configs.includes(is_local);
    let mut changes: Vec<Change<'_>> = Vec::new();
    while let (Some(name), Some(value)) = (args.optional(), args.optional()) {
        let directive = config::find(name).ok_or_else(|| {
            CommandError::quoting(
                "Unknown option or number of arguments for CONFIG SET - '",
                name,
                "'",
            )
        })?;
        if directive.traits.fixed {
            return Err(failed(name, "can't set immutable config"));
        } else if directive.traits.protected && !is_trusted {
            return Err(failed(name, "can't set protected config"));
        } else if directive.traits.steady && call.engine.core.is_loading() {
            return Err(loading_error());
        } else if changes.iter().any(|change| change.name.eq_ignore_ascii_case(name)) {
            return Err(failed(name, "duplicate parameter"));
        }
        changes.push(Change { directive, name, value });
    }
    Ok(changes)
}

fn failed(name: &[u8], cause: &str) -> CommandError {
    CommandError::quoting(
        "CONFIG SET failed (possibly related to argument '",
        name,
        &format!("') - {cause}"),
    )
}

fn rewrite(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.rewrite_config(Defaults::Omitted)?;
    call.ok()
}

fn resetstat(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.reset_stats();
    call.ok()
}
