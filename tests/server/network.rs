//! Sockets, pipelines, and clients that misbehave.

mod failing;

use std::fs;
use std::io::{BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use socket2::SockRef;

use crate::support::client::{Client, encode, request};
use crate::support::reply::Reply;
use crate::support::server::{Port, Server};
use crate::support::wait_until;

#[test]
fn serves_a_unix_socket_and_removes_it() {
    let mut server = Server::start("--unixsocket larder.sock --unixsocketperm 710");
    assert_eq!(server.path("larder.sock").metadata().unwrap().mode() & 0o777, 0o710);
    let mut socket = BufReader::new(UnixStream::connect(server.path("larder.sock")).unwrap());
    socket.get_mut().write_all(b"ECHO 'in line'\r\nSHUTDOWN\r\n").unwrap();
    assert_eq!(Reply::read(&mut socket).unwrap(), r#""in line""#);
    assert!(server.wait_for_exit().success());
    assert!(!server.path("larder.sock").exists());
}

#[test]
fn moves_to_another_port_or_stays() {
    let (server, other, port) = (Server::start(""), Server::start(""), Port::claim());
    let mut client = server.client();
    assert!(client.call(&format!("CONFIG SET port {}", other.port())).is_error());
    assert_eq!(server.client().call("PING"), "+PONG");
    client.run(&format!("CONFIG SET port {}", port.number));
    assert_eq!(Client::connect(("127.0.0.1", port.number)).unwrap().call("PING"), "+PONG");
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    let server = Server::start("");
    let (mut slow, mut other) = (server.client(), server.client());
    for byte in request("SET key value") {
        assert_eq!(other.call("EXISTS key"), ":0");
        slow.send_raw(&[byte]);
    }
    assert_eq!(slow.read(), "+OK");
}

#[test]
fn a_long_pipeline_is_answered_in_order_even_after_the_client_stops_sending() {
    let server = Server::start("");
    let mut client = server.client();
    let value = vec![b'v'; 3 << 20];
    client.call_words(&[&b"SET"[..], b"large", &value]);
    client.send_raw(&[request("GET large").repeat(5), request("INCR n").repeat(30_000)].concat());
    client.stream.get_ref().shutdown(Shutdown::Write).unwrap();
    (0..5).for_each(|_| assert!(client.read().bytes() == value));
    (1..=30_000).for_each(|count| assert_eq!(client.read().int(), count));
    assert!(client.is_closed());
}

#[test]
fn bad_protocol_closes_only_its_own_connection() {
    let server = Server::start("");
    let (mut bad, mut good) = (server.client(), server.client());
    bad.send_raw(b"PING\r\n*1\r\n:1\r\nPING\r\n");
    assert_eq!(bad.read(), "+PONG");
    assert_eq!(bad.read(), "-ERR Protocol error: expected '$', got ':'");
    assert!(bad.is_closed());
    assert_eq!(good.call("PING"), "+PONG");
}

#[test]
fn an_announced_length_costs_no_memory() {
    let server = Server::start("");
    let (mut boaster, mut admin) = (server.client(), server.client());
    let before = admin.figure("used_memory");
    boaster.send_raw(b"*2000000000\r\n$500000000\r\nabc");
    wait_until("the bytes have arrived", || admin.run("CLIENT LIST").text().contains("qbuf=3 "));
    assert!(admin.figure("used_memory") < before + (1 << 20));
}

#[test]
fn replies_before_a_blocking_command_leave_at_once_and_later_requests_wait() {
    let server = Server::start("");
    let (mut waiter, mut other) = (server.client(), server.client());
    waiter.send_raw(&["PING", "BLPOP l 0", "LLEN l"].map(request).concat());
    assert_eq!(waiter.read(), "+PONG");
    other.run("RPUSH l a b");
    assert_eq!([waiter.read(), waiter.read()], [r#"["l" "a"]"#, ":1"]);
}

#[test]
fn a_waiter_that_leaves_takes_nothing() {
    let server = Server::start("");
    let (mut waiter, mut other) = (server.client(), server.client());
    waiter.send("BLPOP l 0");
    other.wait_for_info("blocked_clients", "1");
    drop(waiter);
    assert_eq!(other.pipeline(["RPUSH l a", "LLEN l"])[1], ":1");
}

#[test]
fn one_message_to_many_subscribers_is_held_once() {
    let server = Server::start("");
    let mut subscribers: Vec<_> = (0..50).map(|_| server.client()).collect();
    subscribers.iter_mut().for_each(|subscriber| drop(subscriber.run("SUBSCRIBE news")));
    let mut publisher = server.client();
    let (before, message) = (publisher.figure("used_memory"), vec![b'm'; 16 << 20]);
    assert_eq!(publisher.call_words(&[&b"PUBLISH"[..], b"news", &message]), ":50");
    assert!(publisher.figure("used_memory") < before + 3 * message.len());
    assert!(subscribers[49].read().items()[2].bytes() == message);
}

#[test]
fn a_client_that_never_reads_is_closed_at_its_limit() {
    let server = Server::start("--client-output-buffer-limit normal 8mb 0 0");
    let (mut deaf, mut admin) = (server.client(), server.client());
    admin.run("SETRANGE large 1000000 x");
    deaf.send_raw(&request("GET large").repeat(100));
    admin.wait_for_info("client_output_buffer_limit_disconnections", "1");
    admin.wait_for_info("connected_clients", "1");
}

#[test]
fn one_reply_stops_growing_at_the_limit_and_none_of_it_is_sent() {
    let server = Server::start("--client-output-buffer-limit normal 1mb 0 0");
    let mut admin = server.client();
    admin.run("SETRANGE large 500000 x");
    admin.pipeline((0..1000).map(|_| "XADD s * field 0123456789abcdef"));
    admin.run(&format!("CLIENT SETNAME {}", "n".repeat(50_000)));
    let id = admin.run("CLIENT ID").int();
    let lift = "CONFIG SET client-output-buffer-limit 'normal 0 0 0'";
    for requests in [
        format!("MGET{}\r\n", " large".repeat(200)),
        format!("COMMAND DOCS{}\r\n", " client".repeat(3000)),
        format!("CLIENT LIST ID{}\r\n", format!(" {id}").repeat(1000)),
        format!("XREAD STREAMS{}{}\r\n", " s".repeat(300), " 0".repeat(300)),
        format!("MULTI\r\n{}INCR done\r\n{lift}\r\nEXEC\r\n", "GET large\r\n".repeat(200)),
    ] {
        let mut greedy = server.client();
        greedy.send_raw(requests.as_bytes());
        while !greedy.is_closed() {
            assert!(matches!(&*greedy.read().text(), "OK" | "QUEUED"));
        }
        let log = server.log();
        let held = log.rsplit("tot-mem=").next().unwrap().split(' ').next().unwrap();
        assert!(held.parse::<usize>().unwrap() < 5 << 20, "{held} bytes for {}", &requests[..5]);
    }
    assert_eq!(admin.run("GET done"), r#""1""#);
}

#[test]
fn input_and_transactions_are_held_to_the_query_buffer_limit() {
    let server = Server::start("--client-query-buffer-limit 1mb");
    let mut admin = server.client();
    let queued = encode(&[&b"SET"[..], b"k", &[b'v'; 100_000]]).repeat(20);
    for input in
        [encode(&[&b"ECHO"[..], &vec![b'v'; 2 << 20]]), [request("MULTI"), queued].concat()]
    {
        let mut greedy = server.client();
        // The server may close the connection before all of it is written.
        let _ = greedy.stream.get_mut().write_all(&input);
        admin.wait_for_info("client_query_buffer_limit_disconnections", "1");
        admin.run("CONFIG RESETSTAT");
    }
}

#[test]
fn clients_beyond_the_limit_are_told_so() {
    let server = Server::start("");
    let mut admin = server.client();
    admin.run("CONFIG SET maxclients 1");
    assert_eq!(server.client().read(), "-ERR max number of clients reached");
}

#[test]
fn idle_clients_are_closed_but_not_waiters() {
    let server = Server::start("");
    let (mut waiter, mut idler) = (server.client(), server.client());
    waiter.send("BLPOP l 0");
    idler.wait_for_info("blocked_clients", "1");
    idler.run("CONFIG SET timeout 1");
    assert!(idler.is_closed());
    // On a loaded machine, even a new client may be idle for too long.
    wait_until("a push gets through", || server.client().try_call("RPUSH l a").is_ok());
    assert_eq!(waiter.read(), r#"["l" "a"]"#);
}

#[test]
fn a_client_that_is_receiving_is_not_idle() {
    let server = Server::start("");
    let mut writer = server.client();
    let mut cache = server.client();
    cache.run("HELLO 3");
    cache.run("CLIENT TRACKING ON BCAST");
    let list = format!("CLIENT LIST ID {}", cache.run("CLIENT ID").int());
    wait_until("the cache is idle", || !writer.run(&list).text().contains(" idle=0 "));
    wait_until("a push counts as activity", || {
        writer.run("SET k v");
        writer.run(&list).text().contains(" idle=0 ")
    });
}

#[test]
fn a_slow_reader_of_a_long_reply_is_not_idle() {
    let server = Server::start("--timeout 1000");
    let mut watcher = server.client();
    watcher.run("SETRANGE k 39999999 x");
    let mut reader = server.client();
    SockRef::from(reader.stream.get_ref()).set_recv_buffer_size(64 << 10).unwrap();
    let list = format!("CLIENT LIST ID {}", reader.run("CLIENT ID").int());
    let mut age_and_idle = || {
        let line = watcher.run(&list).text();
        let field = |name| line.split(' ').find_map(|field| field.strip_prefix(name)).unwrap();
        ["age=", "idle="].map(|name| field(name).parse::<i64>().unwrap())
    };
    reader.send("GET k");
    wait_until("a reader that has stopped is idle", || age_and_idle()[1] >= 3);
    // Too little for the kernel to announce room.
    reader.stream.read_exact(&mut vec![0; 400 << 10]).unwrap();
    wait_until("it has been active since", || {
        let [age, idle] = age_and_idle();
        age - idle >= 2
    });
}

/// Sends requests, and resets the connection.
fn send_and_reset(mut client: Client, requests: &[u8]) {
    client.send_raw(requests);
    SockRef::from(client.stream.get_ref()).set_linger(Some(Duration::ZERO)).unwrap();
}

#[test]
fn commands_run_though_their_connection_was_reset_before_it_was_accepted() {
    let server = Server::start("");
    server.signal("STOP");
    send_and_reset(server.client(), &request("SET k v"));
    server.signal("CONT");
    let mut other = server.client();
    wait_until("the command has run", || other.call("EXISTS k").int() == 1);
}

#[test]
fn commands_run_though_earlier_replies_cannot_be_sent() {
    let server = Server::start("--unixsocket socket");
    server.signal("STOP");
    // More than one read takes, and less than the socket holds.
    let requests = request("INCR n").repeat(4000);
    UnixStream::connect(server.path("socket")).unwrap().write_all(&requests).unwrap();
    server.signal("CONT");
    let mut other = server.client();
    wait_until("all have run", || other.call("INCRBY n 0").int() == 4000);
    other.wait_for_info("connected_clients", "1");
}

#[test]
fn setting_the_same_addresses_keeps_the_listeners() {
    let server = Server::start("--unixsocket socket");
    server.client().run("CONFIG SET bind 127.0.0.1");
    assert_eq!(server.client().call("PING"), "+PONG");
    assert!(server.path("socket").exists());
}

#[test]
fn setting_the_same_directory_enters_the_one_that_has_replaced_it() {
    let server = Server::start("--enable-protected-configs yes");
    let data = server.folder().canonicalize().unwrap().join("data");
    let enter = format!("CONFIG SET dir '{}'", data.display());
    let mut client = server.client();
    fs::create_dir(&data).unwrap();
    client.run(&enter);
    fs::remove_dir(&data).unwrap();
    fs::create_dir(&data).unwrap();
    client.run(&enter);
    client.run("SAVE");
    assert!(data.join("dump.rdb").exists());
}

#[test]
fn due_keys_leave_without_being_touched() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(
        (0..5000).map(|n| format!("SET k{n} v PX {}", if n % 5 == 0 { 20 } else { 9_000_000 })),
    );
    wait_until("the due keys are gone", || client.run("DBSIZE") == ":4000");
    assert_eq!(client.info("expired_keys"), "1000");
}

#[test]
fn a_random_field_is_never_due_and_costs_a_bounded_removal() {
    let server = Server::start("");
    let mut client = server.client();
    client.run("DEBUG SET-ACTIVE-EXPIRE 0");
    client.run("HSET h kept v");
    let fields: String = (0..20_000).map(|n| format!(" f{n} v")).collect();
    client.run(&format!("HSETEX h PX 1 FIELDS 20000{fields}"));
    wait_until("the fields are due", || client.run("HKEYS h").items().len() == 1);
    assert_eq!(client.run("HRANDFIELD h"), r#""kept""#);
    assert_eq!(client.run("HRANDFIELD h 5 WITHVALUES"), r#"["kept" "v"]"#);
    assert_eq!(client.run("HRANDFIELD h -2"), r#"["kept" "kept"]"#);
    client.run("HDEL h kept");
    assert_eq!(client.pipeline(["HRANDFIELD h", "HRANDFIELD h -2"]), ["$-1", "[]"]);
    assert!((15_000..20_000).contains(&client.run("HLEN h").int()));
}
