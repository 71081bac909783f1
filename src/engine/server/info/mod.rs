//! INFO: the server's state as lines of `name:value`, in sections.

mod sections;

use std::fmt::{Display, Write};

use crate::command_spec::{Args, Categories, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::call::Call;
use crate::engine::table::{Command, server};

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
    ("Memory", Shown::ByDefault, Engine::report_memory),
    ("Persistence", Shown::ByDefault, sections::persistence),
    ("Stats", Shown::ByDefault, sections::stats),
    ("Replication", Shown::ByDefault, Engine::report_replication),
    ("CPU", Shown::ByDefault, sections::cpu),
    ("Modules", Shown::ByDefault, |_, _| {}),
    ("Commandstats", Shown::WithAll, sections::commands),
    ("Errorstats", Shown::ByDefault, sections::errors),
    ("Latencystats", Shown::WithAll, sections::latencies),
    ("Cluster", Shown::ByDefault, sections::cluster),
    ("Keyspace", Shown::ByDefault, sections::keyspace),
    ("Sentinel", Shown::ByDefault, Engine::report_sentinel),
    ("Debug", Shown::ByName, Engine::report_turn_extremes),
];

#[derive(Default)]
pub struct InfoText(String);

impl InfoText {
    pub fn text(&self) -> &str {
        &self.0
    }

    /// Adds a line. A line break in the value becomes a space.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let line = format!("{name}:{value}").replace(['\r', '\n'], " ");
        let _ = write!(self.0, "{line}\r\n");
    }

    /// Adds 1 or 0.
    pub fn flag(&mut self, name: &str, value: bool) {
        self.field(name, u8::from(value));
    }

    /// Adds a number of bytes, and the same for people under `name_human`.
    pub fn bytes(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(5) as usize;
        let human = match power {
            0 => format!("{bytes}B"),
            _ => format!(
                "{:.2}{}",
                bytes as f64 / (1u64 << (10 * power)) as f64,
                &"BKMGTP"[power..=power]
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }
}

impl Engine {
    /// The text of INFO for these arguments.
    pub(in crate::engine) fn info(&self, wanted: &[&[u8]]) -> String {
        let asks =
            |name: &str| wanted.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
        let (all, default) =
            (asks("all") || asks("everything"), wanted.is_empty() || asks("default"));
        let exists = |(title, ..): &&Section| match self.is_sentinel() {
            true => SENTINEL_SECTIONS.contains(title),
            false => *title != "Sentinel",
        };
        let chosen = SECTIONS.iter().filter(exists).filter(|(title, shown, _)| {
            (all && *shown != Shown::ByName)
                || (default && *shown == Shown::ByDefault)
                || asks(title)
        });
        let texts = chosen.map(|(title, _, fill)| {
            let mut report = InfoText(format!("# {title}\r\n"));
            fill(self, &mut report);
            report.0
        });
        texts.collect::<Vec<_>>().join("\r\n")
    }
}

fn info(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let text = call.engine.info(&args.rest().iter().collect::<Vec<_>>());
    call.out().verbatim(b"txt", text);
    Ok(Flow::Done)
}
