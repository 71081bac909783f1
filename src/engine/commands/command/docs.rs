//! `COMMAND DOCS`, from which redis-cli draws its hints and help.

use super::syntax::{self, Argument, Kind};
use super::write_statuses;
use crate::command_spec::CommandId;
use crate::engine::dispatch::table::Table;
use crate::resp::Reply;

pub fn write(out: &mut Reply<'_>, table: &Table, commands: &[CommandId]) {
    out.map(commands.len());
    for &id in commands {
        let spec = table[id].spec;
        let arguments = syntax::parse(spec.syntax).unwrap_or_default();
        let children: Vec<_> = table.children(Some(id)).map(|(child, _)| child).collect();
        out.field(spec.name)
            .map(3 + usize::from(!arguments.is_empty()) + usize::from(!children.is_empty()));
        out.field("summary").bulk(spec.summary);
        out.field("since").bulk(spec.since);
        out.field("group").bulk(spec.group.name());
        if !arguments.is_empty() {
            let last = spec.key_specs().len().saturating_sub(1);
            write_arguments(out, &arguments, &mut (0..).map(|index| last.min(index)));
        }
        if !children.is_empty() {
            write(out.field("subcommands"), table, &children);
        }
    }
}

/// `key_specs` gives the index of the key spec for each key in turn.
fn write_arguments(
    out: &mut Reply<'_>,
    arguments: &[Argument],
    key_specs: &mut dyn Iterator<Item = usize>,
) {
    out.field("arguments").array(arguments.len());
    for argument in arguments {
        let flags = [
            argument.is_optional.then_some("optional"),
            argument.is_repeated.then_some("multiple"),
            argument.repeats_token.then_some("multiple_token"),
        ];
        let flags: Vec<_> = flags.into_iter().flatten().collect();
        let is_key = argument.kind == Kind::Value("key");
        out.map(
            3 + usize::from(is_key)
                + usize::from(argument.token.is_some())
                + usize::from(!flags.is_empty()),
        );
        out.field("name").bulk(&argument.name);
        out.field("type").bulk(argument.kind.name());
        if argument.children.is_empty() {
            out.field("display_text").bulk(&argument.name);
        }
        if is_key {
            out.field("key_spec_index").count(key_specs.next().unwrap_or(0));
        }
        if let Some(token) = argument.token {
            out.field("token").bulk(token);
        }
        if !flags.is_empty() {
            write_statuses(out.field("flags"), &flags);
        }
        if !argument.children.is_empty() {
            write_arguments(out, &argument.children, key_specs);
        }
    }
}
