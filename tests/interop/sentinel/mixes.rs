//! Deployments of both products, and a file that passes between them.

use std::path::PathBuf;

use super::{larder, redis};
use crate::peers::peer;
use crate::support::sentinel::{Deployment, HURRY, as_sentinel, file_of};
use crate::support::server::{Port, Server};
use crate::support::wait_until;
use crate::tools::make_certificates;

fn deploy(servers: &[PathBuf], sentinels: &[PathBuf]) -> Deployment {
    let new = |binaries: &[PathBuf]| binaries.iter().map(|it| Server::new(it, "")).collect();
    Deployment::start(new(servers), new(sentinels), &[HURRY])
}

#[test]
fn larder_sentinels_over_redis_and_valkey_servers() {
    deploy(&[redis(), redis(), redis()], &[larder(), larder(), larder()]).survive_a_crash();
    for name in ["redis-7.0", "valkey-9.1"] {
        deploy(&[peer(name), peer(name)], &[larder()]).survive_a_crash();
    }
}

#[test]
fn redis_sentinels_over_larder_servers() {
    deploy(&[larder(), larder(), larder()], &[redis(), redis(), redis()]).survive_a_crash();
}

#[test]
fn neither_mix_promotes_a_replica_that_never_had_the_data() {
    deploy(&[larder(), larder()], &[redis()]).wait_out_a_blank_replica();
    for name in ["redis-7.0", "redis-8.2", "valkey-9.1"] {
        deploy(&[peer(name), peer(name)], &[larder()]).wait_out_a_blank_replica();
    }
}

#[test]
fn valkeys_file_passes_to_larder_and_back() {
    let valkey = peer("valkey-9.1");
    let mut all = deploy(&[larder(), larder()], &[valkey.clone(), valkey.clone()]);
    all.tell_sentinels(
        "SENTINEL SET main primary-reboot-down-after-period 90000 rename-command A B",
    );
    let sentinel = &mut all.sentinels[0];
    for (binary, name) in [(larder(), "master"), (valkey, "primary")] {
        sentinel.binary = binary;
        sentinel.restart();
        let mut client = sentinel.client();
        client.run("SENTINEL FLUSHCONFIG");
        assert!(client.info("master0").ends_with("slaves=1,sentinels=2"));
        assert!(file_of(sentinel).contains(&format!("{name}-reboot-down-after-period main 90000")));
    }
}

/// Only the first may start an election, and it needs the vote of the other product.
#[test]
fn one_quorum_of_both_elects_either() {
    for sentinels in [[larder(), redis(), redis()], [redis(), larder(), larder()]] {
        let mut all = deploy(&[larder(), redis(), larder()], &sentinels);
        all.sentinels[1..].iter().for_each(|it| _ = it.client().run("SENTINEL SET main quorum 9"));
        all.survive_a_crash();
        assert!(all.sentinels[0].log().contains("+elected-leader"));
        assert!(all.sentinels[1].log().contains("+config-update-from"));
    }
}

#[test]
fn a_failover_tells_the_same_story_as_in_redis() {
    let [ours, theirs] = [larder(), redis()].map(|binary| {
        let mut all = deploy(&[redis(), redis(), redis()], &[binary]);
        let mut listener = all.sentinels[0].client();
        all.servers[2].client().run("CONFIG SET replica-priority 0");
        wait_until("the priority is known", || {
            listener.run("SENTINEL REPLICAS main").to_string().contains(r#""slave-priority" "0""#)
        });
        let id = listener.run("SENTINEL MYID").text();
        listener.run("PSUBSCRIBE *");
        all.servers[0].kill();
        all.tell_sentinels("SENTINEL SET main down-after-milliseconds 2000");
        let mut story = String::new();
        while !story.contains("+switch-master") {
            let event = listener.read();
            story += &format!("{} {}\n", event.items()[2].text(), event.items()[3].text());
        }
        let ports = all.servers.iter().map(|server| server.port().to_string());
        ports
            .zip(["A", "B", "C"])
            .fold(story.replace(&id, "ID"), |it, (port, name)| it.replace(&port, name))
    });
    assert_eq!(ours, theirs);
}

#[test]
fn each_product_takes_over_the_others_file() {
    let mut all = deploy(&[redis(), redis()], &[larder(), redis(), larder()]);
    all.survive_a_crash();
    all.tell_sentinels("SENTINEL SET main parallel-syncs 4 master-reboot-down-after-period 90000 rename-command SCRIPT OTHER");
    all.tell_sentinels(
        "SENTINEL CONFIG SET resolve-hostnames yes announce-hostnames yes announce-ip 127.0.0.1",
    );
    let state = |sentinel: &Server| {
        sentinel.client().run("SENTINEL FLUSHCONFIG");
        let file = file_of(sentinel).replace('"', "");
        let mut lines: Vec<_> = file.lines().filter(|it| it.starts_with("sentinel ")).collect();
        lines.sort_unstable();
        lines.join("\n")
    };
    for (index, other) in [(0, redis()), (1, larder())] {
        let sentinel = &mut all.sentinels[index];
        let before = state(sentinel);
        sentinel.binary = other;
        sentinel.restart();
        assert_eq!(state(sentinel), before);
    }
    assert_eq!(all.settle(), 1);
}

#[test]
fn both_kinds_of_link_can_use_tls() {
    let folder = tempfile::tempdir().unwrap();
    make_certificates(folder.path(), &["node"]);
    let (ports, path) = ([(); 3].map(|()| Port::claim()), folder.path().display());
    let new = |port: &Port| {
        let flags = format!(
            "--tls-port {} --tls-replication yes --tls-cert-file {path}/node.crt \
             --tls-key-file {path}/node.key --tls-ca-cert-file {path}/ca.crt",
            port.number
        );
        Server::new(larder(), &flags)
    };
    let mut master = new(&ports[0]).started();
    let lines = format!("sentinel monitor main 127.0.0.1 {} 2\n", ports[0].number);
    let sentinels = [1, 2].map(|index| as_sentinel(new(&ports[index]), &lines).started());
    sentinels.iter().for_each(|sentinel| _ = sentinel.client().run(HURRY));
    sentinels[0].wait_for_log(&format!("127.0.0.1 {} @ main", ports[2].number));
    master.kill();
    for sentinel in &sentinels {
        sentinel.client().run("SENTINEL SET main down-after-milliseconds 500");
    }
    sentinels[0].wait_for_log("#quorum 2/2");
}
