use std::collections::HashSet;
use std::fs;
use std::path::Path;

use proptest::prelude::*;
use tempfile::TempDir;

use super::{Defaults, Loader, OwnedLines, rewrite};
use crate::config::{self, Config, Place};

/// A folder whose `main.conf` holds `text`.
fn folder(text: impl AsRef<[u8]>) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("main.conf"), text).unwrap();
    folder
}

fn load(folder: &TempDir) -> Result<Config, String> {
    let mut loader = Loader::new(folder.path());
    loader.include(Path::new("main.conf"), &Place::CommandLine).map(|()| loader.config)
}

fn get(config: &Config, name: &str) -> String {
    String::from_utf8((config::find(name.as_bytes()).unwrap().get)(config)).unwrap()
}

fn set(config: &mut Config, name: &str, value: impl AsRef<[u8]>) {
    (config::find(name.as_bytes()).unwrap().set)(config, value.as_ref()).unwrap();
}

fn rewritten(folder: &TempDir, config: &Config, owned: &[OwnedLines]) -> String {
    rewritten_with(folder, config, owned, Defaults::Omitted)
}

/// Rewrites `main.conf`, checks that it loads as `config`, and returns it without its `dir`.
fn rewritten_with(
    folder: &TempDir,
    config: &Config,
    owned: &[OwnedLines],
    defaults: Defaults,
) -> String {
    let path = folder.path().join("main.conf");
    rewrite(&path, config, owned, defaults).unwrap();
    let loaded = load(folder).unwrap();
    for directive in config::directives() {
        assert_eq!((directive.get)(&loaded), (directive.get)(config), "{}", directive.name);
    }
    fs::read_to_string(path)
        .unwrap()
        .split_inclusive('\n')
        .filter(|line| !line.starts_with("dir "))
        .collect()
}

#[test]
fn no_name_is_declared_twice() {
    let mut seen = HashSet::new();
    for name in config::directives().flat_map(config::Directive::names) {
        assert!(seen.insert(name), "{name}");
    }
}

#[test]
fn reads_files_as_editors_save_them() {
    let text = "# é\n\tMAXMEMORY\t1GB \nrequirepass 'é b'\nSlaveOf host 1";
    let marked = format!("\u{feff}{text}");
    let forms: [Vec<u8>; 8] = [
        text.into(),
        marked.clone().into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
    ];
    for form in forms {
        let config = load(&folder(form)).unwrap();
        let values = ["maxmemory", "requirepass", "replicaof"].map(|name| get(&config, name));
        assert_eq!(values, ["1073741824", "é b", "host 1"]);
    }
}

#[test]
fn a_legacy_code_page_is_kept_as_bytes_with_a_notice() {
    let mut loader = Loader::new(Path::new("/"));
    loader.parse("old.conf", b"# caf\xe9\nhz 5").unwrap();
    assert!(loader.notices.is_empty());
    loader.parse("old.conf", b"requirepass caf\xe9").unwrap();
    assert_eq!(loader.config.security.requirepass, b"caf\xe9");
    assert!(loader.notices[0].starts_with("old.conf has a value that is not UTF-8"));
}

#[test]
fn save_lines_add_up() {
    for (text, points) in [
        ("save 1 2\nsave 3 4", "1 2 3 4"),
        ("save 1 2\nsave ''\nsave \"5 6\"", "5 6"),
        ("save ''", ""),
    ] {
        assert_eq!(get(&load(&folder(text)).unwrap(), "save"), points);
    }
}

#[test]
fn a_mistake_gives_its_place_and_cause_but_no_secret() {
    for (line, cause) in [
        ("maxmemroy 1gb", "did you mean 'maxmemory'?"),
        ("requirpass hunter2", "did you mean 'requirepass'?"),
        ("requirepass=hunter2", "only spaces may follow the name"),
        ("requirepass\u{a0}hunter2", "no-break space"),
        ("hunter2", "Bad directive"),
        ("requirepass a hunter2", "'requirepass': wrong number of arguments"),
        ("port 1 requirepass hunter2", "wrong number of arguments"),
        ("requirepass “hunter2”", "curly quotes"),
        ("requirepass \"hunter2”", "curly quotes"),
        ("requirepass \"hunter2", "Unbalanced quotes"),
        ("bind ::1 # hunter2", "a comment needs a line of its own"),
        ("port 65536", "'port \"65536\"': argument must be between 0 and 65535"),
        ("loadmodule a.so hunter2", "cannot load Redis modules"),
        ("port 1 primaryauth hunter2", "wrong number of arguments"),
        ("tls-auth-clients-user CN", "would act as the default user"),
        ("tls-expected-peer-name a", "cannot check the name"),
        ("preload-file rdb:/a.rdb", "loads only the files in dir"),
        ("#@larder hz fast", "couldn't be parsed"),
        ("include absent.conf", "absent.conf': No such file or directory"),
        ("include main.conf", "includes itself"),
    ] {
        let error = load(&folder(format!("# first\r\n{line}\n"))).unwrap_err();
        assert!(error.contains("main.conf, line 2: ") && error.contains(cause), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn includes_follow_dir_and_wildcards_in_order() {
    let folder = folder("port 1\ndir parts\ninclude *.conf\ninclude none/*.conf\nuser a on");
    fs::create_dir(folder.path().join("parts")).unwrap();
    for (name, text) in [("b.conf", "port 3"), ("a.conf", "port 2\nhz 20"), (".c.conf", "junk")] {
        fs::write(folder.path().join("parts").join(name), text).unwrap();
    }
    let config = load(&folder).unwrap();
    assert_eq!((config.network.port, config.general.hz), (3, 20));
    assert!(matches!(config.source.lines("user").next().unwrap().place, Place::File(_, 5)));
}

#[test]
fn a_rewrite_touches_only_what_changed() {
    let folder = folder(
        "# Size\nmaxmemory 1gb\nslave-priority 1\nuser a\nslaveof host 1\nslave-priority 2\nuser b\n",
    );
    let mut config = load(&folder).unwrap();
    for (name, value) in [("replica-priority", "3"), ("replicaof", "no one"), ("save", "")] {
        set(&mut config, name, value);
    }
    let owned = [OwnedLines { name: "user", lines: vec![vec!["c".into(), "~a b".into()]] }];
    let expected = "# Size\nmaxmemory 1gb\nreplica-priority 3\nuser c \"~a b\"\n# Generated by CONFIG REWRITE\nsave \"\"\n";
    assert_eq!(rewritten(&folder, &config, &owned), expected);
    assert_eq!(rewritten(&folder, &config, &owned), expected);
    assert!(rewritten_with(&folder, &config, &[], Defaults::Written).contains("\ndatabases 16\n"));
}

#[test]
fn a_rewrite_overrides_includes_without_copying_them() {
    let folder = folder("hz 20\ninclude more.conf\n");
    fs::write(folder.path().join("more.conf"), "hz 30\nsave 1 2\nrequirepass secret").unwrap();
    let mut config = load(&folder).unwrap();
    set(&mut config, "hz", "10");
    set(&mut config, "save", "3 4");
    let expected = "include more.conf\n# Generated by CONFIG REWRITE\nhz 10\nsave \"\"\nsave 3 4\n";
    assert_eq!(rewritten(&folder, &config, &[]), expected);
}

#[test]
fn valkeys_names_and_values_are_understood() {
    let mut loader = Loader::new(Path::new("/"));
    let text = "primaryauth p\nprimaryuser u\ncommandlog-slow-execution-max-len 7\n\
        repl-diskless-load flush-before-load\nshutdown-on-sigterm failover now\n\
        shutdown-on-sigint safe\nmaxmemory-policy volatile-lrm\nnotify-keyspace-events KEgo\n\
        cluster-slot-stats-enabled cpu net\nimport-mode yes";
    loader.parse("other.conf", text.as_bytes()).unwrap();
    for (name, value) in [
        ("masterauth", "p"),
        ("masteruser", "u"),
        ("slowlog-max-len", "7"),
        ("repl-diskless-load", "disabled"),
        ("shutdown-on-sigterm", "now"),
        ("shutdown-on-sigint", "default"),
        ("maxmemory-policy", "volatile-lrm"),
        ("notify-keyspace-events", "goKE"),
    ] {
        assert_eq!(get(&loader.config, name), value);
    }
    let notice = "Larder has no 'shutdown-on-sigterm failover now', and takes it as 'shutdown-on-sigterm now'";
    assert_eq!((loader.notices.len(), loader.notices[1].as_str()), (5, notice));
}

#[test]
fn a_rewrite_hides_what_other_servers_would_refuse() {
    let folder =
        folder("# Old\n  rdb-format redis-7.2\nlog-format logfmt\nprimaryauth a\nloglevel debug\n");
    let mut config = load(&folder).unwrap();
    for (name, value) in [
        ("log-format", "json"),
        ("masterauth", "b"),
        ("loglevel", "nothing"),
        ("metrics-port", "9"),
        ("import-mode", "yes"),
    ] {
        set(&mut config, name, value);
    }
    let expected = "# Old\n#@larder rdb-format redis-7.2\nlog-format json\nmasterauth b\n\
        #@larder loglevel nothing\n# Generated by CONFIG REWRITE\n#@larder metrics-port 9\n\
        #@larder import-mode yes\n";
    assert_eq!(rewritten(&folder, &config, &[]), expected);
    assert_eq!(rewritten(&folder, &config, &[]), expected);
    set(&mut config, "metrics-port", "8");
    assert_eq!(rewritten(&folder, &config, &[]), expected.replace('9', "8"));
}

#[test]
fn a_percentage_of_memory_is_rewritten_after_its_bytes() {
    let folder = folder("maxmemory 50%\n");
    let mut config = load(&folder).unwrap();
    for percent in [50, 50, 25] {
        set(&mut config, "maxmemory", format!("{percent}%"));
        let bytes = crate::sys::limits::available_memory() / 100 * percent;
        let expected = format!(
            "maxmemory {bytes}\n#@larder maxmemory {percent}%\n# Generated by CONFIG REWRITE\n"
        );
        assert_eq!(rewritten(&folder, &config, &[]), expected);
    }
    set(&mut config, "maxmemory", "7");
    assert_eq!(rewritten(&folder, &config, &[]), "maxmemory 7\n# Generated by CONFIG REWRITE\n");
}

#[test]
fn a_rewrite_leaves_a_broken_file_alone() {
    let folder = folder("");
    let config = load(&folder).unwrap();
    let path = folder.path().join("main.conf");
    fs::write(&path, "prot 1").unwrap();
    assert!(rewrite(&path, &config, &[], Defaults::Omitted).unwrap_err().contains("line 1"));
    assert_eq!(fs::read_to_string(path).unwrap(), "prot 1");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn any_value_is_rewritten_so_that_it_reads_back(password: Vec<u8>, address in "[#a\"' \n“]{0,6}") {
        let folder = folder("");
        let mut config = load(&folder).unwrap();
        set(&mut config, "requirepass", password);
        set(&mut config, "bind-source-addr", &address);
        set(&mut config, "bind", format!("a{}", address.replace('#', "")));
        rewritten(&folder, &config, &[]);
    }

    #[test]
    fn any_bytes_load_or_give_their_place(bytes: Vec<u8>) {
        prop_assert!(load(&folder(bytes)).err().is_none_or(|error| error.contains("main.conf")));
    }
}
