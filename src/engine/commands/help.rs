//! The `HELP` subcommand of any container, made from its subcommands' rows.

use crate::command_spec::{Args, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};
use crate::resp::Reply;

/// The row for a name such as `config|help`.
pub const fn help(group: CommandGroup, name: &'static str, since: &'static str) -> Command {
    server(
        Spec::new(group, name, 2).anytime().doc(since, "", "Lists the subcommands."),
        list_subcommands,
    )
}

pub fn list_subcommands(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let table = &call.engine.core.table;
    let container = table.find(None, &args.command()[0]);
    let title = container.map_or("", |id| table[id].spec.name).to_uppercase();
    let rows = table.children(container).map(|(_, row)| {
        (
            format!("{} {}", row.spec.name[title.len() + 1..].to_uppercase(), row.spec.usage()),
            row.spec.summary,
        )
    });
    reply(&mut call.engine.core.clients[call.id].reply(), &title, rows)
}

/// Lists each subcommand's usage, with its summary under it.
pub fn reply(
    out: &mut Reply<'_>,
    title: &str,
    rows: impl Iterator<Item = (String, &'static str)>,
) -> Outcome {
    let mut lines =
        vec![format!("{title} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")];
    lines.extend(
        rows.flat_map(|(usage, summary)| [usage.trim_end().to_owned(), format!("    {summary}")]),
    );
    out.array(lines.len());
    for line in &lines {
        out.status(line);
    }
    Ok(Flow::Done)
}
