//! Prometheus's own tools, and the modes of redis-cli that look at memory.

use std::collections::BTreeSet;
use std::fs;

use crate::peers::peer;
use crate::support::http::fetch;
use crate::support::server::{Port, Server};
use crate::support::wait_until;
use crate::tools::{quietly, shell};

fn body(response: &str) -> &str {
    response.split_once("\r\n\r\n").map_or("", |(_, body)| body)
}

fn names(metrics: &str) -> BTreeSet<&str> {
    metrics
        .lines()
        .filter(|line| line.starts_with("redis_"))
        .filter_map(|line| line.split(['{', ' ']).next())
        .collect()
}

#[test]
fn the_metrics_pass_promtool_and_have_the_names_of_the_exporter() {
    let port = Port::claim();
    let server = Server::start(&format!("--metrics-port {} --appendonly yes", port.number));
    server.client().pipeline(["SET k v EX 1000", "INCR k"]);
    let ours = fetch(port.number, "GET /metrics");
    fs::write(server.path("metrics"), body(&ours)).unwrap();
    let checked = shell(
        server.folder(),
        &format!("{} check metrics <metrics", peer("usr/bin/promtool").display()),
    );
    assert!(checked.status.success(), "{checked:?}");

    let mut exporter = Server::new(peer("usr/bin/prometheus-redis-exporter"), "");
    exporter.arguments = vec![
        format!("-redis.addr=127.0.0.1:{}", server.port()),
        format!("-web.listen-address=127.0.0.1:{}", exporter.port()),
    ];
    exporter.spawn();
    wait_until("the exporter has scraped", || {
        fetch(exporter.port(), "GET /metrics").contains("\nredis_up 1\n")
    });
    let theirs = fetch(exporter.port(), "GET /metrics");
    assert!(
        theirs.contains("\nredis_db_keys{db=\"db0\"} 1\n")
            && !exporter.log().contains("level=error"),
        "{}",
        exporter.log()
    );
    assert_eq!(names(&ours).difference(&names(&theirs)).collect::<Vec<_>>(), [&""; 0]);
}

#[test]
fn redis_cli_finds_large_and_hot_keys() {
    let server = Server::start("--maxmemory-policy allkeys-lfu --lfu-log-factor 0");
    let mut client = server.client();
    client.pipeline(["SETRANGE large 99999 x", "SET hot v"]);
    client.pipeline(["GET hot"; 50]);
    let cli =
        |mode: &str| quietly(server.folder(), &format!("redis-cli -p {} {mode}", server.port()));
    assert!(cli("--memkeys").contains(r#"Biggest string found '"large"' has 100"#));
    assert!(
        cli("--hotkeys")
            .split("summary")
            .nth(1)
            .unwrap()
            .lines()
            .any(|line| line.contains("counter: 5") && line.contains("hot"))
    );
}
