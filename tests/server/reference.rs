//! The reference pages end in tables made from the server's own. `REWRITE_DOCS=1` renews them.

use std::collections::BTreeMap;
use std::path::Path;
use std::{env, fs};

use larder::config::{Directive, SECTIONS};

use crate::support::reply::Reply;
use crate::support::server::Server;

const MARKER: &str =
    "<!-- The rest is generated: REWRITE_DOCS=1 cargo test --test server reference -->\n";

fn check(page: &str, tables: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(page);
    let text = fs::read_to_string(&path).unwrap();
    let (prose, written) = text.split_once(MARKER).expect("the marker");
    if env::var_os("REWRITE_DOCS").is_some() {
        fs::write(path, [prose, MARKER, tables].concat()).unwrap();
    } else {
        assert!(written == tables, "docs/{page} is out of date: run this test with REWRITE_DOCS=1");
    }
}

fn row(cells: &[&str]) -> String {
    format!(
        "| {} |\n",
        cells.iter().map(|cell| cell.replace('|', "\\|")).collect::<Vec<_>>().join(" | ")
    )
}

fn directive_row(directive: &Directive) -> String {
    let traits = directive.traits;
    let notes = [
        Some(directive.help.replace('*', "\\*")),
        traits.alias.map(|alias| format!("Also `{alias}`.")),
        traits.fixed.then(|| "Start-up only.".into()),
        traits.protected.then(|| "Protected.".into()),
        traits.hidden.then(|| "Hidden.".into()),
        traits.inert.map(|reason| format!("**No effect**: {reason}.")),
    ];
    let default = if directive.default.is_empty() { "\"\"" } else { directive.default };
    let notes: Vec<_> = notes.into_iter().flatten().collect();
    row(&[&format!("`{}`", directive.name), &format!("`{default}`"), &notes.join(" ")])
}

#[test]
fn the_directives_page_is_current() {
    let mut tables = String::new();
    for (title, directives) in SECTIONS {
        tables += &format!("\n## {title}\n\n| Directive | Default | Meaning |\n|---|---|---|\n");
        tables.extend(directives.iter().map(directive_row));
    }
    check("configuration.md", &tables);
}

/// An argument of `COMMAND DOCS` as people write it. `is_alone` is for one that fills a bracket.
fn usage(argument: &Reply, is_alone: bool) -> String {
    let has = |flag: &str| argument.items_of("flags").iter().any(|known| known.text() == flag);
    let (kind, token) = (argument.text_of("type"), argument.text_of("token"));
    let is_choice = kind == "oneof";
    let children: Vec<_> =
        argument.items_of("arguments").iter().map(|child| usage(child, is_choice)).collect();
    let repeats_value = has("multiple") && !has("multiple_token");
    let is_delimited = (is_alone || has("optional")) && token.is_empty();
    let mut body = match kind.as_str() {
        "pure-token" => String::new(),
        "oneof" | "block" => children.join(if is_choice { " | " } else { " " }),
        _ => argument.text_of("name"),
    };
    if !children.is_empty() && (repeats_value || (is_choice && !is_delimited)) {
        body = format!("<{body}>");
    }
    let body = format!("{token} {body}").trim().to_owned() + if repeats_value { "..." } else { "" };
    match (has("optional"), has("multiple_token")) {
        (true, true) => format!("[{body}]..."),
        (true, false) => format!("[{body}]"),
        (false, true) => format!("<{body}>..."),
        (false, false) => body,
    }
}

fn add_commands(docs: &[Reply], groups: &mut BTreeMap<String, String>) {
    for [name, doc] in docs.as_chunks().0 {
        let mut words = vec![name.text().to_uppercase().replace('|', " ")];
        words.extend(doc.items_of("arguments").iter().map(|argument| usage(argument, false)));
        *groups.entry(doc.text_of("group")).or_default() +=
            &row(&[&format!("`{}`", words.join(" ")), &doc.text_of("summary")]);
        add_commands(doc.items_of("subcommands"), groups);
    }
}

#[test]
fn the_commands_page_is_current() {
    let mut groups = BTreeMap::new();
    add_commands(Server::start("").client().call("COMMAND DOCS").items(), &mut groups);
    let table =
        |(group, rows)| format!("\n## {group}\n\n| Command | What it does |\n|---|---|\n{rows}");
    check("commands.md", &groups.into_iter().map(table).collect::<String>());
}
