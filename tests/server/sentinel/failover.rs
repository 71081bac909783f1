//! Failovers among Larder's own servers and Sentinels, and the scripts that hear of them.

use std::fs;
use std::process::Command;

use super::sentinel;
use crate::support::sentinel::{Deployment, HURRY, file_of};
use crate::support::server::{LARDER, Port, Server};
use crate::support::wait_until;

fn larders(count: usize, flags: &str) -> Vec<Server> {
    (0..count).map(|_| Server::new(LARDER, flags)).collect()
}

/// Puts a shell script in the Sentinel's folder. Another process writes it, as a descriptor that
/// this one had open could leak into a fork and keep the file from being run.
fn install(sentinel: &Server, name: &str, body: &str) {
    fs::write(sentinel.path("text"), format!("#!/bin/sh\n{body}\n")).unwrap();
    let mut command = Command::new("install");
    assert!(
        command.args(["text", name]).current_dir(sentinel.folder()).status().unwrap().success()
    );
}

#[test]
fn a_dead_master_is_replaced_and_returns_as_a_replica() {
    let mut all = Deployment::start(larders(3, ""), larders(3, ""), &[HURRY]);
    let mut listener = all.sentinels[0].client();
    listener.run("SUBSCRIBE +switch-master");
    all.survive_a_crash();
    let old = format!("main 127.0.0.1 {} 127.0.0.1 ", all.servers[0].port());
    assert!(listener.read().items()[2].text().starts_with(&old));
    let master = all.settle();
    all.sentinels[0].restart();
    assert_eq!(all.master(), Some(master));
    assert_eq!(file_of(&all.sentinels[0]).matches("sentinel known-").count(), 4);
}

#[test]
fn a_replica_is_promoted_from_its_snapshot_but_not_without_data() {
    Deployment::start(larders(2, ""), larders(1, ""), &[HURRY]).wait_out_a_blank_replica();
}

#[test]
fn a_master_that_restarts_empty_is_replaced_long_before_down_after() {
    let setup = [HURRY, "SENTINEL SET main down-after-milliseconds 3600000 failover-timeout 5000"];
    let servers = larders(3, "--replica-empty-master refuse --repl-diskless-sync-delay 0");
    let mut all = Deployment::start(servers, larders(3, ""), &setup);
    all.store("before");
    all.servers[0].restart();
    all.wait_for_master_other_than(0);
    all.settle();
    all.expect_everywhere("before");
}

#[test]
fn a_forced_failover_demotes_the_master_and_runs_the_reconfig_script() {
    let setup = [HURRY, "SENTINEL DEBUG publish-period 600000 info-period 10000"];
    let flags = "--sentinel deny-scripts-reconfig no";
    let all = Deployment::start(larders(2, ""), larders(1, flags), &setup);
    let sentinel = &all.sentinels[0];
    install(sentinel, "reconfig", r#"echo "$@" >told"#);
    sentinel.client().run("SENTINEL SET main client-reconfig-script reconfig");
    wait_until("a failover starts", || sentinel.client().call("SENTINEL FAILOVER main") == "+OK");
    all.wait_for_master_other_than(0);
    assert_eq!(all.settle(), 1);
    let [old, new] = [0, 1].map(|index| all.servers[index].port());
    let expected = format!("main leader start 127.0.0.1 {old} 127.0.0.1 {new}\n");
    wait_until("the script has run", || {
        fs::read_to_string(sentinel.path("told")).is_ok_and(|told| told == expected)
    });
}

#[test]
fn scripts_get_text_as_arguments_and_are_killed_when_overdue() {
    let (sentinel, port) = (sentinel("sentinel deny-scripts-reconfig no\n"), Port::claim());
    let (mut client, name) = (sentinel.client(), "a b;$(touch injected)");
    install(&sentinel, "notify", r#"printf '%s|' "$@" >told; exec sleep 60"#);
    client.run(&format!("SENTINEL MONITOR '{name}' 127.0.0.1 {} 2", port.number));
    client.run("SENTINEL DEBUG script-retry-delay 600000");
    client.run(&format!("SENTINEL SET '{name}' notification-script notify"));
    let expected =
        format!("+set|master {name} 127.0.0.1 {} notification-script notify|", port.number);
    wait_until("the script has run", || {
        fs::read_to_string(sentinel.path("told")).is_ok_and(|told| told == expected)
    });
    assert!(!sentinel.path("injected").exists());
    client.run("SENTINEL DEBUG script-max-runtime 1");
    wait_until("the script waits for another try", || {
        let jobs = client.run("SENTINEL PENDING-SCRIPTS");
        jobs.items()[0].field("flags").is_some_and(|flags| flags.text() == "scheduled")
    });
    assert!(sentinel.log().contains("-script-timeout notify"));
}

#[test]
fn a_simulated_crash_ends_the_process_with_its_vote_saved() {
    let mut all = Deployment::start(larders(2, ""), larders(1, ""), &[HURRY]);
    let mut client = all.sentinels[0].client();
    client.run("SENTINEL SIMULATE-FAILURE crash-after-election");
    wait_until("a failover starts", || {
        !client.try_call("SENTINEL FAILOVER main").is_ok_and(|reply| reply.is_error())
    });
    assert_eq!(all.sentinels[0].wait_for_exit().code(), Some(99));
    assert!(file_of(&all.sentinels[0]).contains("sentinel leader-epoch main 1\n"));
}
