//! More connections than usual, and more than the system allows.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use larder::sys::service::raise_file_limit;

use crate::support::PATIENCE;
use crate::support::server::Server;

/// Descriptors left to the other tests in this process.
const SPARE: usize = 768;

fn exchange(crowd: &mut [UnixStream], request: &[u8], reply: &[u8]) {
    crowd.iter_mut().for_each(|stream| stream.write_all(request).unwrap());
    for stream in crowd {
        let mut received = vec![0; reply.len()];
        stream.read_exact(&mut received).unwrap();
        assert_eq!(received.escape_ascii().to_string(), reply.escape_ascii().to_string());
    }
}

/// Where the system allows this process fewer descriptors, the crowd is smaller, and says so.
#[test]
fn ten_thousand_clients_are_served_wait_and_leave() {
    let size = (raise_file_limit(10_000 + SPARE).unwrap() - SPARE).min(10_000);
    if size < 10_000 {
        writeln!(std::io::stderr(), "the limit on open files allows only {size} clients").unwrap();
    }
    let server = Server::start(&format!("--unixsocket larder.sock --maxclients {}", size + 1));
    let mut admin = server.client();
    admin.wait_for_info("connected_clients", "1");
    let before = admin.figure("used_memory");
    let connect = |_| {
        let stream = UnixStream::connect(server.path("larder.sock")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    };
    let mut crowd: Vec<_> = (0..size).map(connect).collect();
    exchange(&mut crowd, b"PING\r\n", b"+PONG\r\n");
    assert_eq!(server.client().read(), "-ERR max number of clients reached");
    let grown = admin.figure("used_memory").saturating_sub(before);
    assert!(grown < (1 << 20) + size * 2048);

    exchange(&mut crowd, b"PING\r\nBLPOP jobs 0\r\n", b"+PONG\r\n");
    admin.wait_for_info("blocked_clients", &size.to_string());
    admin.run(&format!("RPUSH jobs{}", " j".repeat(size)));
    exchange(&mut crowd, b"", b"*2\r\n$4\r\njobs\r\n$1\r\nj\r\n");

    drop(crowd);
    admin.wait_for_info("connected_clients", "1");
}

#[cfg(target_os = "linux")]
#[test]
fn without_descriptors_newcomers_wait_and_no_write_is_lost() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    use crate::support::aof;

    let mut server = Server::start(&format!("{} --maxclients 100", aof::ON));
    let limit_to = |current| {
        let limit = Rlimit { current: Some(current), maximum: Some(132) };
        prlimit(Pid::from_raw(server.pid() as i32), Resource::Nofile, limit).unwrap();
    };
    let mut admin = server.client();
    admin.run("SET before 1");
    limit_to(3);
    let mut newcomer = server.client();
    newcomer.send("INCR before");
    server.wait_for_log("Accepting client connection: Too many open files");

    admin.run("SET during 1");
    for command in ["SAVE", "BGSAVE", "BGREWRITEAOF"] {
        assert!(admin.call(command).is_error(), "{command} cannot have worked");
    }
    assert_eq!(admin.info("connected_clients"), "1");

    limit_to(132);
    assert_eq!(newcomer.read(), ":2");
    admin.run("SET after 1");
    server.restart();
    assert_eq!(server.client().call("MGET before during after"), r#"["2" "1" "1"]"#);
}
