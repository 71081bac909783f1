//! Changes of configuration that reach beyond a reply.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::support::assert_mentions;
use crate::support::client::Client;
use crate::support::server::{LARDER, Server};

#[test]
fn a_change_takes_effect_whole_or_not_at_all() {
    let (server, mut rival) =
        (Server::start("--enable-protected-configs local"), Server::start(""));
    fs::create_dir(server.path("other")).unwrap();
    let mut client = server.client();
    let before = client.call("CONFIG GET *");
    let change = format!("CONFIG SET hz 50 dir other port {}", rival.port());

    let refusal = "-ERR CONFIG SET failed (possibly related to argument 'port') - Unable to listen on this port";
    assert_eq!(client.call(&change), refusal);
    assert_eq!(server.client().call("CONFIG GET *"), before);

    rival.kill();
    client.run(&change);
    let dir = Client::connect(rival.address()).unwrap().call("CONFIG GET dir");
    assert_eq!(server.path("other").canonicalize().unwrap(), dir.items()[1].text());
}

#[test]
fn hidden_directives_show_only_by_name() {
    let server = Server::start("");
    assert_eq!(server.client().call("CONFIG GET watchdog*"), "[]");
    assert_eq!(server.client().call("CONFIG GET watchdog-period"), r#"["watchdog-period" "0"]"#);
}

#[test]
fn a_rewritten_file_restores_the_configuration() {
    let mut server = Server::new(LARDER, "--maxmemory 1gb");
    fs::write(server.path("real.conf"), "# Mine\nhz 20\n").unwrap();
    fs::set_permissions(server.path("real.conf"), Permissions::from_mode(0o640)).unwrap();
    symlink("real.conf", server.path("link.conf")).unwrap();
    server.arguments.insert(0, "link.conf".into());
    server.restart();
    let mut client = server.client();
    client.run(r#"CONFIG SET hz 30 masterauth "a\"\nport 1\x00" client-output-buffer-limit "normal 1mb 0 0""#);
    client.run("CONFIG REWRITE");
    let before = client.call("CONFIG GET *");

    server.arguments.truncate(1);
    server.restart();
    assert_eq!(server.client().call("CONFIG GET *"), before);
    assert!(fs::read_to_string(server.path("real.conf")).unwrap().starts_with("# Mine\nhz 30\n"));
    assert_eq!(fs::metadata(server.path("link.conf")).unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn a_rewrite_needs_no_folder_sync_but_reports_one_that_fails() {
    let mut server = crate::support::faults::start("");
    server.add_config_file("own.conf", "");
    server.restart();
    let mut client = server.client();
    fs::write(server.path("no-folder-sync"), "").unwrap();
    assert_eq!(client.pipeline(["CONFIG SET hz 30", "CONFIG REWRITE"]), ["+OK", "+OK"]);
    assert!(fs::read_to_string(server.path("own.conf")).unwrap().contains("\nhz 30\n"));
    fs::rename(server.path("no-folder-sync"), server.path("bad-folder-sync")).unwrap();
    assert_eq!(client.call("CONFIG REWRITE"), "-ERR Rewriting config file: Input/output error");
}

#[test]
fn a_percentage_of_memory_is_shown_in_bytes_and_rewritten_as_it_is() {
    let mut server = Server::new(LARDER, "--maxmemory 75% --maxmemory-clients 5%");
    server.add_config_file("own.conf", "");
    server.restart();
    let mut client = server.client();
    let bytes = client.figure("maxmemory");
    assert!(bytes > 0);
    assert_eq!(
        client.call("CONFIG GET maxmemory maxmemory-clients").to_string(),
        format!(r#"["maxmemory" "{bytes}" "maxmemory-clients" "5%"]"#)
    );
    client.run("CONFIG REWRITE");
    let lines = format!("\nmaxmemory {bytes}\n#@larder maxmemory 75%\n");
    assert!(fs::read_to_string(server.path("own.conf")).unwrap().contains(&lines));
    client.run("CONFIG SET maxmemory 50%");
    assert_mentions(server.log(), &["maxmemory is 75% of the ", "maxmemory is 50% of the "]);
}

#[test]
fn a_protected_bus_needs_tls() {
    let cause = "cluster-bus-port-protected-mode needs tls-cluster";
    let mut server = Server::start("--cluster-enabled yes");
    assert_mentions(
        server.client().call("CONFIG SET cluster-bus-port-protected-mode yes"),
        &[cause],
    );
    server.add_flags("--cluster-bus-port-protected-mode yes");
    assert_mentions(server.refusal(), &[cause]);
}

#[test]
#[cfg(target_os = "linux")]
fn huge_pages_can_be_turned_off_and_on() {
    let is_enabled = |server: &Server| {
        let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
        status.contains("THP_enabled:\t1")
    };
    let by_default = is_enabled(&Server::start(""));
    let server = Server::start("--huge-pages no");
    assert!(!is_enabled(&server));
    server.client().run("CONFIG SET huge-pages yes");
    assert_eq!(is_enabled(&server), by_default);
    server.client().run("CONFIG SET huge-pages no");
    assert!(!is_enabled(&server));
}

#[test]
fn resetstat_zeroes_the_counters() {
    let server = Server::start("");
    let mut client = server.client();
    client.run("GET absent");
    assert_eq!(client.info("keyspace_misses"), "1");
    client.run("CONFIG RESETSTAT");
    assert_eq!(
        (client.info("keyspace_misses"), client.info("cmdstat_get")),
        ("0".into(), "".into())
    );
}
