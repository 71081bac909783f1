//! The `HELP` subcommand of any container, made from its subcommands' rows.

use crate::commands::{Flow, Outcome};
use crate::engine::call::Call;
use crate::engine::table::{Command, server};
use crate::spec::{Args, Group, Spec};

/// The row for a name such as `config|help`.
pub const fn help(group: Group, name: &'static str, since: &'static str) -> Command {
    server(
        Spec::new(group, name, 2).anytime().doc(since, "", "Lists the subcommands."),
        list_subcommands,
    )
}

fn list_subcommands(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let table = &call.engine.table;
    let container = table.find(None, &args.command()[0]);
    let title = container.map_or("", |id| table[id].spec.name).to_uppercase();
    let mut lines =
        vec![format!("{title} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")];
    for (_, row) in table.children(container) {
        let name = row.spec.name[title.len() + 1..].to_uppercase();
        lines.push(format!("{name} {}", row.spec.usage()).trim_end().to_owned());
        lines.push(format!("    {}", row.spec.summary));
    }
    let mut out = call.out();
    out.array(lines.len());
    lines.iter().for_each(|line| out.status(line));
    Ok(Flow::Done)
}
