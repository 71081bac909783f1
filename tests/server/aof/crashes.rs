//! `kill -9`, of the server and of its child.

use std::io::{self, Write};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use larder::collections::Rng;
use rand::{Rng as _, SeedableRng};

use super::{assert_mentions, encode};
use crate::support::aof::{ON, manifest, names, rewrite, wait_for_rewrite};
use crate::support::client::Client;
use crate::support::reply::Reply;
use crate::support::server::{Server, signal};
use crate::support::wait_until;

const WRITERS: usize = 3;
const KILLS: usize = 12;

/// Runs transactions that add one to a counter and to a list, until the server is gone.
fn write(mut client: Client, writer: usize, acknowledged: &AtomicI64) -> io::Result<()> {
    let (count, push) =
        (format!("INCR count{writer}"), format!("RPUSH list{writer} {}", "x".repeat(200)));
    let transaction = encode(&["MULTI", &count, &push, "EXEC"]);
    for _ in 0..1_000_000 {
        client.stream.get_mut().write_all(&transaction)?;
        let replies =
            (0..4).map(|_| Reply::read(&mut client.stream)).collect::<io::Result<Vec<_>>>()?;
        acknowledged.store(replies[3].items()[0].int(), Relaxed);
    }
    Ok(())
}

#[test]
fn a_kill_at_any_moment_loses_no_acknowledged_write_and_splits_no_transaction() {
    let mut server =
        Server::start("--appendonly yes --appendfsync always --hz 500 --rdb-key-save-delay 300");
    let (mut rng, acknowledged) = (Rng::from_os_rng(), [const { AtomicI64::new(0) }; WRITERS]);
    for _ in 0..KILLS {
        let mut rewriter = server.client();
        rewriter.run(&format!(
            "CONFIG SET aof-use-rdb-preamble {}",
            if rng.random() { "yes" } else { "no" }
        ));
        let before = acknowledged[0].load(Relaxed);
        thread::scope(|scope| {
            for (writer, acknowledged) in acknowledged.iter().enumerate() {
                let client = server.client();
                scope.spawn(move || write(client, writer, acknowledged));
            }
            scope.spawn(|| {
                (0..1_000_000).try_for_each(|_| rewriter.try_call("BGREWRITEAOF").map(drop))
            });
            wait_until("writes flow", || acknowledged[0].load(Relaxed) > before + 1);
            thread::sleep(Duration::from_micros(rng.random_range(0..60_000)));
            server.kill();
        });
        server.restart();
        let mut client = server.client();
        for (writer, acknowledged) in acknowledged.iter().enumerate() {
            let count = client.run(&format!("INCRBY count{writer} 0")).int();
            assert_eq!(client.run(&format!("LLEN list{writer}")).int(), count);
            // One more may have been written and not yet answered.
            assert!((0..=1).contains(&(count - acknowledged.swap(count, Relaxed))));
        }
    }
}

#[test]
fn a_killed_child_leaves_the_old_files_in_force() {
    let mut server = Server::start(ON);
    let mut client = server.client();
    client.pipeline(["CONFIG SET rdb-key-save-delay 60000000", "INCR a", "BGREWRITEAOF", "INCR a"]);
    let log = server.log();
    let pid =
        log.split("rewriting started by pid ").nth(1).and_then(|rest| rest.lines().next()).unwrap();
    assert!(signal(pid, "KILL"));
    assert_eq!(wait_for_rewrite(&mut client), "err");
    assert_mentions(client.info("aof_last_bgrewrite_error"), &["signal 9"]);
    assert_mentions(manifest(&server), &["1.base", "1.incr", "2.incr"]);
    assert_eq!(names(&server).len(), 4);

    server.restart();
    let mut client = server.client();
    assert_eq!(client.call("GET a").int(), 2);
    rewrite(&mut client);
    assert_eq!(names(&server).len(), 3);
}
