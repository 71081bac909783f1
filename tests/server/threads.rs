//! I/O threads and pinning. Every other test also runs with threads, through `LARDER_FLAGS`.

use std::io::Read;
use std::thread;

use crate::support::client::{Client, request};
use crate::support::server::Server;
use crate::support::{assert_mentions, wait_until};

fn own_line(client: &mut Client, field: &str) -> usize {
    let line = client.run("CLIENT INFO").text();
    let value =
        line.split([' ', '\n']).find_map(|pair| pair.strip_prefix(field)?.strip_prefix('='));
    value.unwrap().parse().unwrap()
}

/// Five clients, once the connection that waited for the start has gone.
fn spread(server: &Server) -> Vec<Client> {
    let mut first = server.client();
    first.wait_for_info("connected_clients", "1");
    let mut clients = vec![first];
    clients.extend((1..5).map(|_| server.client()));
    clients
}

#[test]
fn clients_are_spread_over_the_threads_and_info_shows_their_load() {
    let server = Server::start("--io-threads 6");
    let mut clients = spread(&server);
    let mut threads: Vec<_> = clients.iter_mut().map(|it| own_line(it, "io-thread")).collect();
    threads.sort_unstable();
    assert_eq!(threads, [1, 2, 3, 4, 5]);

    let client = &mut clients[0];
    let own = own_line(client, "io-thread");
    client.run("CONFIG RESETSTAT");
    client.run("PING");
    assert_eq!(client.info(&format!("io_thread_{own}")), "clients=1,reads=2,writes=2");
    assert_eq!(client.info("io_thread_0"), "clients=0,reads=0,writes=0");
    assert_eq!(client.info("io_threads_active"), "1");
}

#[test]
fn each_connection_keeps_its_order_among_many() {
    let server = Server::start("--io-threads 4");
    thread::scope(|scope| {
        for number in 0..12 {
            let mut client = server.client();
            scope.spawn(move || {
                let mut total = 0;
                for round in 0..60 {
                    // Some requests span many reads, and some share one.
                    let part = "x".repeat(if round % 20 == number { 300_000 } else { 1 });
                    let lines = vec![format!("APPEND key{number} {part}"); 1 + round % 4];
                    for reply in client.pipeline(lines) {
                        total += part.len() as i64;
                        assert_eq!(reply.int(), total);
                    }
                }
                assert_eq!(client.run(&format!("GET key{number}")).text().len() as i64, total);
            });
        }
    });
}

#[test]
fn requests_that_arrive_together_are_prefetched_together() {
    let server = Server::start("--io-threads 2");
    let mut clients = spread(&server);
    for client in &mut clients {
        client.run("PING");
    }
    wait_until("a batch forms", || {
        server.signal("STOP");
        for client in &mut clients {
            client.send("INCR n");
        }
        server.signal("CONT");
        let mut counts: Vec<_> = clients.iter_mut().map(|client| client.read().int() % 5).collect();
        counts.sort_unstable();
        assert_eq!(counts, [0, 1, 2, 3, 4]);
        clients[0].figure("io_threaded_total_prefetch_entries") >= 2
    });
}

#[test]
fn output_that_an_io_thread_holds_counts_against_the_limits() {
    for (flags, counter) in [
        (
            "--client-output-buffer-limit 'pubsub 4mb 0 0'",
            "client_output_buffer_limit_disconnections",
        ),
        ("--maxmemory-clients 4mb", "evicted_clients"),
    ] {
        let server = Server::start(&format!("--io-threads 3 {flags}"));
        let mut subscriber = server.client();
        subscriber.run("SUBSCRIBE news");
        let mut publisher = server.client();
        // Each message is handed over before the next is published.
        let publish = format!("PUBLISH news {}", "m".repeat(100_000));
        let delivered = (0..300).take_while(|_| publisher.run(&publish) == ":1").count();
        assert!((40..300).contains(&delivered), "{delivered} with {flags}");
        assert_eq!(publisher.figure(counter), 1, "{flags}");
    }
}

#[test]
fn a_waiter_that_has_left_takes_nothing_from_a_client_of_another_thread() {
    let server = Server::start("--io-threads 3");
    let mut producer = server.client();
    for round in 1..=50 {
        let mut worker = server.client();
        worker.send("BLPOP jobs other 0");
        producer.wait_for_info("blocked_clients", "1");
        drop(worker);
        producer.run("RPUSH jobs job");
        assert_eq!(producer.run("RENAME jobs done"), "+OK", "round {round}");
        producer.wait_for_info("connected_clients", "1");
    }
}

#[test]
fn the_replies_before_a_shutdown_arrive() {
    let mut server = Server::start("--io-threads 4");
    let mut client = server.client();
    client.send_raw(&[request("INCR n"), request("INCR n"), request("SHUTDOWN")].concat());
    let mut replies = String::new();
    client.stream.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, ":1\r\n:2\r\n");
    assert!(server.wait_for_exit().success());
}

#[cfg(target_os = "linux")]
#[test]
fn each_kind_of_work_runs_on_its_processors() {
    use std::fs;

    fn allowed(task: impl AsRef<std::path::Path>) -> String {
        let status = fs::read_to_string(task.as_ref().join("status")).unwrap_or_default();
        let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
        list.unwrap_or_default().trim().into()
    }

    let all = allowed("/proc/thread-self");
    let first = all.split([',', '-']).next().unwrap();
    let last = all.rsplit([',', '-']).next().unwrap();
    let server = Server::start(&format!(
        "--io-threads 2 --server-cpulist {first} --bgsave-cpulist {last} --aof-rewrite-cpulist 3-1 \
         --rdb-key-save-delay 20000000"
    ));
    assert_mentions(server.log(), &["'aof-rewrite-cpulist' has no effect: it is not a list"]);
    let mut client = server.client();
    client.pipeline(["SET k v", "FLUSHALL ASYNC", "SET k v", "BGSAVE"]);
    let tasks = format!("/proc/{}/task", server.pid());
    let thread_named = |name: &str| {
        let mut tasks = fs::read_dir(&tasks).unwrap().map(|task| task.unwrap().path());
        tasks.find(|task| fs::read_to_string(task.join("comm")).is_ok_and(|it| it.trim() == name))
    };
    assert_eq!(allowed(format!("/proc/{}", server.pid())), first);
    assert_eq!(allowed(thread_named("io_thd_1").unwrap()), first);
    wait_until("the background is free", || {
        thread_named("lazy-free").map(allowed) == Some(all.clone())
    });
    let log = server.log();
    let child = log.split("saving started by pid ").nth(1).unwrap().split_whitespace().next();
    wait_until("the child is pinned", || allowed(format!("/proc/{}", child.unwrap())) == last);
    client.run("FLUSHALL");
}
