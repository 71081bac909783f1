//! Debian's redis-cli and redis-benchmark, in the clear and over TLS.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use crate::support::server::{LARDER, Port, Server};

/// Runs a shell command in `folder`.
pub fn shell(folder: &Path, line: &str) -> Output {
    Command::new("timeout")
        .args(["120", "bash", "-c", line])
        .current_dir(folder)
        .output()
        .expect("bash runs")
}

/// What a shell command prints. It must succeed, and print no error.
#[track_caller]
pub fn quietly(folder: &Path, line: &str) -> String {
    let output = shell(folder, line);
    assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// Makes `ca.crt`, and `NAME.crt` with `NAME.key` for each name.
pub fn make_certificates(folder: &Path, names: &[&str]) {
    const NEW_KEY: &str =
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    quietly(folder, &format!("{NEW_KEY} -subj /CN=ca -keyout ca.key -out ca.crt 2>/dev/null"));
    for name in names {
        let signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE";
        quietly(
            folder,
            &format!(
                "{NEW_KEY} {signed} -subj /CN={name} -keyout {name}.key -out {name}.crt 2>/dev/null"
            ),
        );
    }
}

#[test]
fn a_default_benchmark_runs_without_a_complaint() {
    let server = Server::start("");
    let report =
        quietly(server.folder(), &format!("redis-benchmark -p {} -n 2000 --csv", server.port()));
    assert_eq!(report.lines().count(), 21, "{report}");
}

#[test]
fn the_modes_of_redis_cli_work() {
    let server = Server::start("--bind 127.0.0.1 ::1");
    let cli = |arguments: &str| {
        quietly(server.folder(), &format!("redis-cli -p {} {arguments}", server.port()))
    };
    assert!(
        cli("--pipe <<<$'SET a 1\\r\\nRPUSH queue x y z\\r'").contains("errors: 0, replies: 2")
    );
    assert_eq!(cli("-h ::1 -3 GET a"), "1\n");
    assert_eq!(cli("--scan --pattern 'q*'"), "queue\n");
    assert!(cli("--bigkeys").contains(r#"Biggest   list found '"queue"' has 3 items"#));
    assert_eq!(cli("--latency --raw -i 1").split_whitespace().count(), 4);
    let stat = shell(
        server.folder(),
        &format!("timeout 2 stdbuf -oL redis-cli -p {} --stat -i 0.1", server.port()),
    );
    assert!(
        String::from_utf8_lossy(&stat.stdout).lines().any(|line| line.starts_with("2 ")),
        "{stat:?}"
    );
}

#[test]
fn tls_checks_clients_carries_large_values_and_renews_certificates() {
    let port = Port::claim();
    let flags = "--tls-cert-file live.crt --tls-key-file live.key --tls-key-file-pass word --tls-ca-cert-file ca.crt";
    let server = Server::new(LARDER, &format!("--tls-port {} {flags}", port.number));
    make_certificates(server.folder(), &["first", "second", "client"]);
    let folder = server.folder().to_owned();
    let install = |name| {
        quietly(
            &folder,
            &format!(
                "cp {name}.crt live.crt; openssl pkcs8 -topk8 -in {name}.key -out live.key -passout pass:word"
            ),
        )
    };
    install("first");
    let server = server.started();
    let stranger = format!("redis-cli -p {} --tls --cacert ca.crt", port.number);
    let cli = format!("{stranger} --cert client.crt --key client.key");
    assert!(!shell(&folder, &format!("{stranger} PING")).status.success());

    fs::write(server.path("value"), vec![b'v'; 20 << 20]).unwrap();
    assert_eq!(
        quietly(&folder, &format!("{cli} -x SET k <value; {cli} GET k | wc -c")),
        "OK\n20971521\n"
    );
    quietly(
        &folder,
        &format!(
            "{} -n 5000 -P 16 -t set,lrange_100 -q",
            cli.replace("redis-cli", "redis-benchmark")
        ),
    );

    let subject = format!(
        "openssl s_client -connect 127.0.0.1:{} -tls1_2 -cert client.crt -key client.key </dev/null 2>&1 | grep ^subject",
        port.number
    );
    assert!(quietly(&folder, &subject).contains("first"));
    assert!(
        server
            .client()
            .call("CONFIG SET tls-cert-file missing.crt")
            .to_string()
            .contains("missing.crt")
    );
    install("second");
    server.client().run("CONFIG SET tls-cert-file live.crt tls-auth-clients no");
    assert!(quietly(&folder, &subject).contains("second"));
    assert_eq!(quietly(&folder, &format!("{stranger} PING")), "PONG\n");
}
