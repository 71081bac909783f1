//! What the server tells about itself, where that differs from Redis's bytes.

use std::time::SystemTime;

use crate::support::server::Server;

#[test]
fn the_count_the_list_and_the_docs_agree() {
    let server = Server::start("");
    let mut client = server.client();
    let count = client.call("COMMAND COUNT").int() as usize;
    let names = client.call("COMMAND LIST");
    assert_eq!(names.items().iter().filter(|name| !name.bytes().contains(&b'|')).count(), count);
    assert_eq!(client.call("COMMAND").items().len(), count);
    assert_eq!(client.call("COMMAND DOCS").items().len(), 2 * count);
    assert_eq!(
        client.call("COMMAND DOCS absent GET").field("get").unwrap().field("arguments").unwrap(),
        &r#"[["name" "key" "type" "key" "display_text" "key" "key_spec_index" :0]]"#
    );
}

#[test]
fn time_is_the_system_clock() {
    let server = Server::start("");
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros() as i64;
    let (before, time, after) = (now(), server.client().call("TIME"), now());
    assert!(
        (before..=after).contains(&(time.items()[0].int() * 1_000_000 + time.items()[1].int()))
    );
}

#[test]
fn lolwut_names_the_version_and_modules_are_refused() {
    let server = Server::start("");
    let mut client = server.client();
    assert!(client.call("LOLWUT").text().ends_with("Redis ver. 7.4.0\n"));
    assert_eq!(client.call("MODULE LIST"), "[]");
    assert_eq!(client.call("MODULE LOAD a.so"), "-ERR Larder does not support Redis modules");
}
