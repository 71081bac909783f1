//! The command line, the process and its log.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Output, Stdio};

use crate::support::client::Client;
use crate::support::server::{LARDER, Server, signal};
use crate::support::{PATIENCE, assert_mentions, wait_until};

fn output(arguments: &[&str]) -> Output {
    Command::new(LARDER).args(arguments).output().unwrap()
}

/// A server that a shell starts by `script`, in which `"$@"` is its command line.
fn under_shell(script: &str, flags: &str) -> Server {
    let mut server = Server::new("sh", flags);
    server.arguments.splice(..0, ["-c", script, "sh", LARDER].map(String::from));
    server
}

fn read(server: &Server, name: &str) -> String {
    fs::read_to_string(server.path(name)).unwrap_or_default()
}

#[test]
fn prints_its_version_and_directives() {
    let [version, help] = ["--version", "--help"].map(|flag| output(&[flag]));
    assert!(version.status.success() && help.status.success());
    assert!(version.stdout.starts_with(b"Larder server v=7.4.0 larder="));
    assert!(String::from_utf8(help.stdout).unwrap().contains("--maxmemory-policy <value>"));
}

#[test]
fn under_another_servers_name_the_version_has_that_form() {
    let folder = tempfile::tempdir().unwrap();
    for (name, start) in [
        ("redis-server", "Redis server v=7.4.0 sha=00000000:0 malloc=larder bits=64 build=0 "),
        ("redis-sentinel", "Redis server v=7.4.0 sha="),
        ("valkey-server", "Valkey server v=7.4.0 sha="),
        ("redis-check-rdb", "redis-check-rdb 7.4.0\n"),
    ] {
        let link = folder.path().join(name);
        symlink(LARDER, &link).unwrap();
        let line = Command::new(link).arg("--version").output().unwrap().stdout;
        assert!(line.starts_with(start.as_bytes()), "{}", line.escape_ascii());
    }
}

#[cfg(target_os = "linux")]
fn title(pid: impl std::fmt::Display) -> String {
    let line = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap();
    line.replace('\0', " ").trim_end().into()
}

#[test]
#[cfg(target_os = "linux")]
fn the_title_follows_its_template_in_the_server_and_its_child() {
    let server = Server::start("--requirepass hunter2 --rdb-key-save-delay 60000000");
    let port = server.port();
    assert_eq!(title(server.pid()), format!("{LARDER} 127.0.0.1:{port}"));
    let mut client = server.client();
    client.run("AUTH hunter2");
    client.run("CONFIG SET proc-title-template '{title} on {port}'");
    assert_eq!(title(server.pid()), format!("{LARDER} on {port}"));
    assert_mentions(
        client.call("CONFIG SET proc-title-template {x}"),
        &["template format is invalid"],
    );

    client.run("SET k v");
    client.run("BGSAVE");
    let log = server.log();
    let (_, rest) = log.split_once("Background saving started by pid ").unwrap();
    let child = rest.lines().next().unwrap();
    wait_until("the child has its title", || title(child) == format!("redis-rdb-bgsave on {port}"));
    client.send("SHUTDOWN NOSAVE");
    assert!(client.is_closed());
}

#[test]
#[cfg(target_os = "linux")]
fn a_title_may_be_longer_than_the_command_line() {
    let padding = "x".repeat(600);
    let script = format!("TZ=AAA-5:30 PADDING={padding} exec \"$@\"");
    let server = under_shell(&script, "--log-timestamp-format iso8601").started();
    server.client().run(&format!("CONFIG SET proc-title-template {padding}"));
    assert_eq!(title(server.pid()), padding);
    server.client().run("DEBUG LOG later");
    assert_mentions(server.log(), &["+05:30 # DEBUG LOG: later"]);
}

#[test]
#[cfg(target_os = "linux")]
fn without_a_title_only_secrets_leave_the_command_line() {
    let server = Server::start("--set-proc-title no --masterauth hunter2 --hz 20");
    let line = title(server.pid());
    assert!(line.ends_with(" --set-proc-title no --masterauth *** --hz 20"), "{line}");
    assert_eq!(server.client().call("CONFIG GET masterauth"), r#"["masterauth" "hunter2"]"#);
}

#[test]
fn another_servers_pid_file_is_kept() {
    let first = Server::start("--pidfile pid");
    let shared = format!("--pidfile '{}'", first.path("pid").display());
    for failing in [format!("--port {}", first.port()), "--aclfile absent".into()] {
        Server::new(LARDER, &format!("{shared} {failing}")).refusal();
        assert_eq!(read(&first, "pid"), format!("{}\n", first.pid()));
    }
    let second = Server::start(&shared);
    first.signal("TERM");
    first.wait_for_log("ready to exit");
    assert_eq!(read(&first, "pid"), format!("{}\n", second.pid()));
}

#[test]
fn the_unix_socket_goes_to_its_group() {
    let id =
        |flag| String::from_utf8(Command::new("id").arg(flag).output().unwrap().stdout).unwrap();
    let mut server =
        Server::start(&format!("--unixsocket socket --unixsocketgroup {}", id("-gn").trim()));
    assert_eq!(fs::metadata(server.path("socket")).unwrap().gid().to_string(), id("-g").trim());
    server.add_flags("--unixsocketgroup larder-has-no-such-group");
    assert_mentions(server.refusal(), &["unixsocketgroup", "no such group"]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_failed_allocation_reaches_the_log_file() {
    let mut server =
        under_shell("ulimit -c 0; ulimit -v 400000; exec \"$@\"", "--logfile log").started();
    server.client().send("SETRANGE k 500000000 x");
    assert_eq!(server.wait_for_exit().signal(), Some(libc::SIGABRT));
    assert_mentions(read(&server, "log"), &[" # Out Of Memory allocating 5"]);
}

#[test]
fn the_overcommit_warning_follows_the_kernels_setting() {
    let setting = fs::read_to_string("/proc/sys/vm/overcommit_memory");
    let is_due = setting.is_ok_and(|mode| mode.trim() != "1");
    assert_eq!(Server::start("").log().contains("WARNING Memory overcommit"), is_due);
}

#[test]
fn flags_override_standard_input_which_overrides_the_file() {
    let mut server = under_shell("exec \"$@\" <input", "--timeout 300 -");
    server.arguments.insert(4, "my.conf".into());
    fs::write(server.path("my.conf"), "hz 11\nmaxmemory 1gb\ntimeout 100").unwrap();
    fs::write(server.path("input"), "maxmemory 2g\ntimeout 200").unwrap();
    server.restart();
    let values = server.client().call("CONFIG GET hz maxmemory timeout");
    assert_eq!(values, r#"["hz" "11" "maxmemory" "2000000000" "timeout" "300"]"#);
}

#[test]
fn the_environment_sets_defaults_that_the_file_overrides() {
    let mut server = Server::new(LARDER, "");
    let defaults = "LARDER_DEFAULTS=protected-mode no\nhz 11\ntimeout 100\nsave 500 5";
    server.launcher = vec!["env".into(), defaults.into()];
    server.arguments.retain(|argument| !["--save", ""].contains(&argument.as_str()));
    server.add_config_file("my.conf", "timeout 200\nsave 900 9");
    server.restart();
    let get = |server: &Server, name: &str| {
        server.client().call(&format!("CONFIG GET {name}")).items()[1].text()
    };
    let values = ["protected-mode", "hz", "timeout", "save"].map(|name| get(&server, name));
    assert_eq!(values, ["no", "11", "200", "900 9"]);

    // The built-in default now differs from the one in force, so it needs a line.
    server.client().run("CONFIG SET protected-mode yes");
    server.client().run("CONFIG REWRITE");
    assert!(!read(&server, "my.conf").contains("hz"));
    server.restart();
    assert_eq!(get(&server, "protected-mode"), "yes");
}

#[test]
fn a_mistake_in_the_defaults_names_the_variable() {
    for (text, message) in [
        ("hz 11\nhz fast", "LARDER_DEFAULTS, line 2"),
        ("user app on", "LARDER_DEFAULTS, line 1: 'user': this cannot be a default"),
    ] {
        let mut command = Command::new(LARDER);
        let output = command.args(["--port", "0"]).env("LARDER_DEFAULTS", text).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stderr).contains(message), "{output:?}");
    }
}

#[test]
fn the_sample_file_starts_a_server() {
    let mut server = Server::new(LARDER, "");
    server.arguments.insert(0, concat!(env!("CARGO_MANIFEST_DIR"), "/redis.conf").into());
    server.restart();
    assert!(!server.log().contains("no effect"));
}

#[test]
fn a_mistake_stops_the_start_and_is_explained() {
    for (text, message) in [
        ("\nappendonyl yes", "standard input, line 2: 'appendonyl': Bad directive"),
        ("dir absent", "line 1: 'dir \"absent\"': No such file or directory"),
        ("logfile absent/log", "Can't open the log file: No such file or directory"),
        ("sentinel monitor", "not in sentinel mode"),
        ("cluster-enabled yes\nreplicaof 127.0.0.1 0", "not allowed in cluster mode"),
        ("loglevel nothing", "Configured to not listen anywhere"),
    ] {
        let mut command = Command::new(LARDER);
        command.args(["--port", "0", "-"]).stdin(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        child.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
        let Output { status, stderr, .. } = child.wait_with_output().unwrap();
        let error = String::from_utf8(stderr).unwrap();
        assert!(status.code() == Some(1) && error.contains(message), "{error}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn databases_that_cannot_fit_in_memory_stop_the_start() {
    for count in ["2800000", "2147483647"] {
        let flags = format!("--databases {count}");
        let mut server = under_shell("ulimit -v 1000000 && exec \"$@\"", &flags);
        assert_mentions(server.refusal(), &["'databases", "so many databases take"]);
    }
}

#[test]
fn signals_stop_it_cleanly() {
    for name in ["TERM", "INT"] {
        let mut server = Server::start("--pidfile pid --unixsocket socket");
        assert_eq!(read(&server, "pid"), format!("{}\n", server.pid()));
        server.signal("HUP");
        assert_eq!(server.client().call("PING"), "+PONG");
        server.signal(name);
        assert!(server.wait_for_exit().success());
        assert!(server.log().contains(&format!("Received SIG{name}")));
        assert!(!server.path("pid").exists() && !server.path("socket").exists());
    }
}

#[test]
fn a_daemon_outlives_its_starter() {
    /// Stops the daemon even if the test fails.
    struct Daemon(String);
    impl Drop for Daemon {
        fn drop(&mut self) {
            signal(&self.0, "TERM");
        }
    }
    let mut server = Server::new(LARDER, "--daemonize yes --pidfile pid --logfile log");
    server.spawn();
    assert!(server.wait_for_exit().success());
    wait_until("the pid is written", || read(&server, "pid").ends_with('\n'));
    let daemon = Daemon(read(&server, "pid").trim().into());
    wait_until("it is ready", || read(&server, "log").contains("Ready to accept connections"));
    assert!(read(&server, "log").contains(&format!(" PID: {}\n", daemon.0)));
    assert_eq!(Client::connect(server.address()).unwrap().call("PING"), "+PONG");
    drop(daemon);
    wait_until("it exits", || read(&server, "log").contains("ready to exit"));
}

#[test]
fn systemd_is_told_of_readiness_and_of_stopping() {
    let script = "NOTIFY_SOCKET=$PWD/notify exec \"$@\"";
    let mut server = under_shell(script, "--supervised systemd --daemonize yes");
    let systemd = UnixDatagram::bind(server.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut message = [0; 128];
        let len = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).into_owned()
    };
    server.spawn();
    assert!(next().contains("READY=1"));
    assert_eq!(server.client().call("PING"), "+PONG");

    // The news comes before the last save, and is taken back if that fails.
    fs::create_dir(server.path("dump.rdb")).unwrap();
    assert_mentions(server.client().call("SHUTDOWN SAVE"), &["Errors trying to SHUTDOWN"]);
    assert_eq!(next(), "STOPPING=1\n");
    assert!(next().contains("READY=1"));
    server.signal("TERM");
    assert_eq!(next(), "STOPPING=1\n");
}

#[test]
fn the_limit_on_open_files_is_raised_for_maxclients() {
    let server = under_shell("ulimit -Sn 40; exec \"$@\"", "--maxclients 100").started();
    let mut clients: Vec<_> = (0..60).map(|_| server.client()).collect();
    assert!(clients.iter_mut().all(|client| client.call("PING") == "+PONG"));
    // No system grants this many.
    let refusal = clients[0].call("CONFIG SET maxclients 4294967295").to_string();
    assert!(refusal.contains("not able to handle the specified number of clients"), "{refusal}");
}

#[test]
fn log_lines_are_in_redis_form_and_local_time() {
    // Half an hour off, so that the minutes tell local time from UTC.
    let server =
        under_shell("TZ=AAA-5:30 exec \"$@\"", "--socket-mark-id 4 --socket-mark-id 2").started();
    let utc_minute = server.client().call("TIME").items()[0].int() / 60;
    let log = server.log();
    let line = log.lines().find(|line| line.ends_with(" * Server initialized")).unwrap();
    let fields: Vec<_> = line.split([' ', ':']).collect();
    assert_eq!(fields[..2], [&server.pid().to_string(), "M"]);
    let minute = fields[5].parse::<i64>().unwrap() * 60 + fields[6].parse::<i64>().unwrap();
    assert!((utc_minute + 330 - minute).rem_euclid(1440) < 10, "{line}");
    assert_eq!(log.matches("'socket-mark-id' has no effect").count(), 1);
}

#[test]
fn the_log_follows_rotation_level_and_format() {
    let server = Server::start("--logfile log");
    fs::rename(server.path("log"), server.path("log.1")).unwrap();
    let mut client = server.client();
    client.run("CONFIG SET loglevel nothing dynamic-hz no");
    assert!(!server.path("log").exists());
    client.run("CONFIG SET loglevel warning log-format json dynamic-hz yes");
    let line = read(&server, "log");
    assert!(line.starts_with(&format!(r#"{{"pid":{},"role":"master","#, server.pid())), "{line}");
    assert!(line.contains(r#""level":"warning","message":"The directive 'dynamic-hz'"#), "{line}");
    assert_eq!(server.log(), "");
}

#[test]
fn a_clients_text_cannot_start_a_log_line() {
    let server = Server::start("");
    server.client().run(r#"DEBUG LOG "a\r\nb\x1b""#);
    assert!(server.log().contains(" # DEBUG LOG: a\\r\\nb\\u{1b}\n"));
}

#[test]
fn a_panic_is_reported_and_aborts() {
    let mut server = under_shell("ulimit -c 0; exec \"$@\"", "--loglevel nothing").started();
    server.client().send("DEBUG PANIC");
    assert_eq!(server.wait_for_exit().signal(), Some(libc::SIGABRT));
    let phrases = ["BUG REPORT START", "DEBUG PANIC was called", "BUG REPORT END"];
    assert!(phrases.iter().all(|phrase| server.log().contains(phrase)));
}
