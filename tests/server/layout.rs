//! The rules of the source tree: its layers, the shape of the engine, where `unsafe` may be, and
//! how large a file may get.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// A module imports only from rows below its own.
const LAYERS: &[&[&str]] = &[
    &["lib", "main"],
    &["launch"],
    &["net"],
    &["engine"],
    &["commands"],
    &[
        "acl",
        "blocking",
        "cluster",
        "latency",
        "metrics",
        "persistence",
        "pubsub",
        "replication",
        "scripting",
        "sentinel",
        "tracking",
    ],
    &["client", "keyspace", "quorum"],
    &["value", "command_spec"],
    &["config"],
    &["collections", "resp"],
    &["text", "sys"],
];

/// Where `unsafe` may be allowed. Each wraps it in safe types.
const UNSAFE: &[&str] = &[
    "sys/",
    "collections/dict/bucket.rs",
    "collections/thin.rs",
    "collections/skiplist/",
    "value/entry.rs",
    "scripting/vm/",
    "net/tls/libcrypto.rs",
    "collections/compact.rs",
];

/// The folders and files of `engine` that run commands, or put several subsystems in order.
const ENGINE_PROPER: &[&str] = &[
    "mod",
    "commands",
    "connections",
    "cron",
    "dispatch",
    "door_tests",
    "event_loop",
    "reconfigure",
    "roles",
];

const MAX_ENGINE_METHODS: usize = 200;

const MAX_LINES: usize = 600;

/// Each source file's path under `src`, and its text.
fn sources() -> Vec<(String, String)> {
    fn walk(folder: &Path) -> Vec<PathBuf> {
        let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        entries.flat_map(|path| if path.is_dir() { walk(&path) } else { vec![path] }).collect()
    }
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = walk(&root)
        .into_iter()
        .filter(|path| path.extension().is_some_and(|extension| extension == "rs"));
    files
        .map(|path| {
            (
                path.strip_prefix(&root).unwrap().display().to_string(),
                fs::read_to_string(&path).unwrap(),
            )
        })
        .collect()
}

fn first_word(text: &str) -> &str {
    text.split(|letter: char| !letter.is_ascii_lowercase() && letter != '_').next().unwrap()
}

fn layer(module: &str) -> usize {
    LAYERS
        .iter()
        .position(|row| row.contains(&module))
        .unwrap_or_else(|| panic!("{module} has no layer"))
}

#[test]
fn modules_import_only_from_lower_layers() {
    let mut faults = Vec::new();
    for (path, text) in sources() {
        let own = first_word(&path);
        for rest in text.split("crate::").skip(1) {
            let group = rest.strip_prefix('{').and_then(|rest| rest.split('}').next());
            for used in group.map_or(vec![first_word(rest)], |group| {
                group.split(',').map(|name| first_word(name.trim())).collect()
            }) {
                if used != own && layer(used) <= layer(own) {
                    faults.push(format!("{path} uses {used}"));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

/// The files of `engine`, by their paths under it, without comments or tests.
fn engine_code() -> Vec<(String, String)> {
    let files = sources().into_iter().filter_map(|(path, text)| {
        let code = text.split("#[cfg(test)]\nmod tests").next().unwrap();
        let lines: Vec<_> = code.lines().filter(|line| !line.trim().starts_with("//")).collect();
        Some((path.strip_prefix("engine/")?.to_owned(), lines.join("\n")))
    });
    files.filter(|(path, _)| !path.ends_with("tests.rs")).collect()
}

/// The files of `core` and the subsystems, but for their commands.
fn subsystem_code() -> Vec<(String, String)> {
    let mut files = engine_code();
    files.retain(|(path, _)| {
        !ENGINE_PROPER.contains(&first_word(path)) && !path.contains("commands")
    });
    files
}

fn identifiers(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_')
}

/// A function that takes the engine counts as one of its methods.
#[test]
fn the_engine_has_few_methods() {
    let mut count = 0;
    for (_, text) in engine_code() {
        for block in text.split("\nimpl ").skip(1) {
            let (header, body) = block.split_once('{').unwrap();
            if header.trim_end().ends_with("Engine") {
                count += body.split("\n}").next().unwrap().matches(" fn ").count();
            }
        }
        let signatures =
            text.split("fn ").skip(1).map(|rest| rest.split(['{', ';']).next().unwrap());
        count += signatures
            .filter(|text| text.contains("&Engine") || text.contains("mut Engine"))
            .count();
    }
    assert!((50..=MAX_ENGINE_METHODS).contains(&count), "the engine has {count} methods");
}

#[test]
fn subsystems_cannot_reach_the_engine() {
    let mut files = subsystem_code();
    files.retain(|(_, text)| {
        identifiers(text).any(|word| ["Engine", "Call", "EventLoop"].contains(&word))
    });
    assert_eq!(files.into_iter().map(|(path, _)| path).collect::<Vec<_>>(), [""; 0]);
}

/// Without the engine, a subsystem can reach another only by importing it.
#[test]
fn subsystems_form_no_cycle() {
    let mut needs = BTreeMap::<String, BTreeSet<String>>::new();
    for (path, text) in subsystem_code() {
        let own = first_word(&path);
        let to_engine =
            "super::".repeat(path.matches('/').count() + usize::from(!path.ends_with("mod.rs")));
        let imports = text.split("crate::engine::").skip(1).chain(text.split(&to_engine).skip(1));
        let lists = imports.map(|rest| match rest.strip_prefix('{') {
            Some(list) => list.split('}').next().unwrap(),
            None => first_word(rest),
        });
        let used = lists.flat_map(identifiers).filter(|&module| module != own);
        needs.entry(own.into()).or_default().extend(used.map(String::from));
    }
    assert!(needs["aof"].contains("persistence"), "the imports are misread: {needs:#?}");
    // What needs nothing that is left goes. Only a cycle keeps anything from going.
    while let Some(leaf) =
        needs.iter().find(|(_, used)| used.iter().all(|it| !needs.contains_key(it)))
    {
        let leaf = leaf.0.clone();
        needs.remove(&leaf);
    }
    assert!(needs.is_empty(), "there is a cycle among {needs:#?}");
}

#[test]
fn rules_about_a_command_are_flags_and_not_its_name() {
    let comparisons =
        ["spec.name ==", "spec.name !=", "match spec.name {", "matches!(spec.name", ").name =="];
    let strays = sources().into_iter().filter(|(path, text)| {
        ["engine/", "acl/", "commands/"].iter().any(|folder| path.starts_with(folder))
            && comparisons.iter().any(|comparison| text.contains(comparison))
    });
    assert_eq!(strays.map(|(path, _)| path).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn unsafe_code_stays_in_its_few_files() {
    let strays = sources().into_iter().filter(|(path, text)| {
        text.contains("unsafe_code") && !UNSAFE.iter().any(|allowed| path.starts_with(allowed))
    });
    assert_eq!(strays.map(|(path, _)| path).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn only_sys_knows_the_operating_system() {
    let strays = sources()
        .into_iter()
        .filter(|(path, text)| text.contains("target_os") && !path.starts_with("sys/"));
    assert_eq!(strays.map(|(path, _)| path).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn files_stay_small() {
    let large = sources().into_iter().filter(|(_, text)| text.lines().count() > MAX_LINES);
    assert_eq!(large.map(|(path, _)| path).collect::<Vec<_>>(), [""; 0]);
}
