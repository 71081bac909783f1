//! The rules of the source tree: its layers, the engine's doors, where `unsafe` may be, and how large a file may get.

use std::collections::BTreeSet;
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
    &["client", "keyspace"],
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

/// The engine's fields that all of it may use. Any other is used by one of its modules alone.
const ENGINE_CORE: &[&str] =
    &["config", "clients", "stats", "keyspace", "table", "running", "timers", "stopwatch", "rng"];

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

#[test]
fn each_subsystem_is_reached_through_one_module_of_the_engine() {
    let files = sources();
    let engine =
        || files.iter().filter_map(|(path, text)| Some((path.strip_prefix("engine/")?, text)));
    let (_, root) = engine().find(|(path, _)| *path == "mod.rs").unwrap();
    let declaration =
        root.split("pub struct Engine {").nth(1).unwrap().split("\n}").next().unwrap();
    let fields = declaration.lines().map(|line| first_word(line.trim().trim_start_matches("pub ")));
    for field in fields.filter(|field| !field.is_empty() && !ENGINE_CORE.contains(field)) {
        let uses = |text: &str| {
            let joined = text.split('.').map(str::trim_end).collect::<Vec<_>>().join(".");
            let after = |owner| joined.split(owner).skip(1).any(|rest| first_word(rest) == field);
            after("self.") || after("engine.")
        };
        let users: BTreeSet<_> =
            engine().filter(|(_, text)| uses(text)).map(|(path, _)| first_word(path)).collect();
        assert_eq!(users.len(), 1, "`{field}` is used by {users:?}");
    }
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
