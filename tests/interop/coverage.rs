//! Every data command is compared with a peer by some grammar, unless it cannot be.

use std::collections::BTreeSet;
use std::fs;

use crate::support::grammar::Grammar;
use crate::support::server::Server;
use crate::support::transcript::files;

/// The groups of `COMMAND DOCS` that work on data.
#[rustfmt::skip]
const DATA_GROUPS: &[&str] = &[
    "bitmap", "generic", "geo", "hash", "hyperloglog", "list", "set", "sorted-set", "stream",
    "string", "transactions",
];

/// Commands that no grammar makes, and why.
const LEFT_OUT: &[(&str, &str)] = &[
    ("migrate", "it needs a second server"),
    ("pfselftest", "it takes no input, and runs for long"),
    ("wait", "it needs replicas"),
    ("waitaof", "its reply depends on the disk's speed"),
];

#[test]
fn every_data_command_is_in_a_grammar_or_has_a_reason() {
    let mut drawn = BTreeSet::new();
    for path in files("differential") {
        let grammar = Grammar::parse(&fs::read_to_string(path).expect("UTF-8"));
        drawn.extend(grammar.commands().map(|name| String::from_utf8_lossy(name).to_lowercase()));
    }
    let server = Server::start("");
    let docs = server.client().run("COMMAND DOCS");
    let missing: BTreeSet<_> = (docs.items().as_chunks().0.iter())
        .filter(|[_, doc]| DATA_GROUPS.contains(&&*doc.field("group").expect("a group").text()))
        .map(|[name, _]| name.text())
        .filter(|name| !drawn.contains(name))
        .collect();
    assert_eq!(missing, LEFT_OUT.iter().map(|&(name, _)| name.to_owned()).collect());
}
