//! INFO: the server's state as lines of `name:value`, in sections.

pub mod memory;
mod sections;

use crate::command_spec::{Args, Categories, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::core::InfoText;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};

#[rustfmt::skip]
pub const INFO: Spec = Spec::new(CommandGroup::Server, "info", -1).anytime().category(Categories::DANGEROUS)
    .tips("nondeterministic_output request_policy:all_shards response_policy:special")
    .doc("1.0.0", "[section ...]", "Reports the server's state and counters.");

pub const COMMANDS: &[Command] = &[server(INFO, info)];

/// All that a Sentinel shows.
const SENTINEL_SECTIONS: [&str; 5] = ["Server", "Clients", "Stats", "CPU", "Sentinel"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shown {
    ByDefault,
    WithAll,
    ByName,
}

type Section = (&'static str, Shown, fn(&Engine, &mut InfoText));

const SECTIONS: &[Section] = &[
    ("Server", Shown::ByDefault, sections::server),
    ("Clients", Shown::ByDefault, sections::clients),
    ("Memory", Shown::ByDefault, memory::report),
    ("Persistence", Shown::ByDefault, sections::persistence),
    ("Threads", Shown::ByDefault, sections::threads),
    ("Stats", Shown::ByDefault, sections::stats),
    ("Replication", Shown::ByDefault, sections::replication),
    ("CPU", Shown::ByDefault, sections::cpu),
    ("Modules", Shown::ByDefault, |_, _| {}),
    ("Commandstats", Shown::WithAll, sections::commands),
    ("Errorstats", Shown::ByDefault, sections::errors),
    ("Latencystats", Shown::WithAll, sections::latencies),
    ("Cluster", Shown::ByDefault, sections::cluster),
    ("Keyspace", Shown::ByDefault, sections::keyspace),
    ("Sentinel", Shown::ByDefault, |engine, info| engine.sentinel.report(info)),
    ("Debug", Shown::ByName, |engine, info| engine.core.report_turn_extremes(info)),
];

impl Engine {
    /// The text of INFO for these arguments.
    pub(crate) fn info(&self, wanted: &[&[u8]]) -> InfoText {
        let asks =
            |name: &str| wanted.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
        let all = asks("all") || asks("everything");
        let default = wanted.is_empty() || asks("default");
        let exists = |(title, ..): &&Section| {
            if self.core.is_sentinel() {
                SENTINEL_SECTIONS.contains(title)
            } else {
                *title != "Sentinel"
            }
        };
        let chosen = SECTIONS.iter().filter(exists).filter(|(title, shown, _)| {
            (all && *shown != Shown::ByName)
                || (default && *shown == Shown::ByDefault)
                || asks(title)
        });
        let mut info = InfoText::default();
        for (title, _, fill) in chosen {
            info.begin_section(title);
            fill(self, &mut info);
        }
        info
    }
}

fn info(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let info = call.engine.info(&args.rest().iter().collect::<Vec<_>>());
    call.out().verbatim(b"txt", info.text());
    Ok(Flow::Done)
}
