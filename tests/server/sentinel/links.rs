//! What a Sentinel needs to reach servers and peers, and what it makes of bad ones.

use std::io::{Read, Write};
use std::net::TcpListener;

use super::{master_field, sentinel};
use crate::support::sentinel::file_of;
use crate::support::server::{Port, Server};
use crate::support::{accept, wait_until};

#[test]
fn users_and_passwords_work_on_both_kinds_of_link() {
    let master = Server::start("");
    let mut admin = master.client();
    admin.run("ACL SETUSER watcher on '>data secret' &__sentinel__:hello +multi +slaveof +ping +exec +subscribe +config|rewrite +role +publish +info +client|setname +client|kill +script|kill");
    admin.run("ACL SETUSER default off");
    let lines = format!(
        "sentinel monitor main 127.0.0.1 {} 2\nsentinel auth-user main watcher\n\
         sentinel auth-pass main wrong-secret\nuser peer on >peer-secret +@all &*\n",
        master.port()
    );
    let sentinels = [sentinel(&lines), sentinel(&lines)];
    sentinels[0].wait_for_log("refused AUTH: WRONGPASS");
    for sentinel in &sentinels {
        sentinel.client().run("SENTINEL SET main auth-pass 'data secret'");
    }
    wait_until("the peer is found", || master_field(&sentinels[0], "num-other-sentinels") == "1");
    sentinels[0].client().run("SENTINEL CONFIG SET sentinel-user peer sentinel-pass peer-secret");
    wait_until("it logs in to its peer", || {
        sentinels[1].client().run("CLIENT LIST").text().contains("user=peer")
    });
    assert!(!sentinels[0].log().contains("secret"));
}

#[test]
fn renamed_commands_are_used() {
    let master = Server::start("--rename-command info facts");
    let sentinel = sentinel(&format!("sentinel monitor main 127.0.0.1 {} 1\n", master.port()));
    sentinel.wait_for_log("refused INFO");
    sentinel.client().run("SENTINEL SET main rename-command info facts");
    wait_until("INFO is read", || master_field(&sentinel, "runid").len() == 40);
}

#[test]
fn a_host_name_is_resolved_announced_and_kept() {
    let (master, sentinel) = (Server::start(""), sentinel(""));
    let mut client = sentinel.client();
    let monitor = format!("SENTINEL MONITOR main localhost {} 1", master.port());
    assert_eq!(client.call(&monitor), "-ERR Invalid IP address or hostname specified");
    client.run("SENTINEL CONFIG SET resolve-hostnames yes");
    assert_eq!(client.pipeline([&monitor[..], "PING"]), ["+OK", "+PONG"]);
    wait_until("INFO is read", || master_field(&sentinel, "runid").len() == 40);
    assert_eq!(master_field(&sentinel, "ip"), "127.0.0.1");
    assert!(file_of(&sentinel).contains("sentinel monitor main localhost "));
    client.run("SENTINEL CONFIG SET announce-hostnames yes");
    assert_eq!(master_field(&sentinel, "ip"), "localhost");
    client.run("SENTINEL CONFIG SET resolve-hostnames no");
    assert!(file_of(&sentinel).contains("sentinel monitor main 127.0.0.1 "));
}

#[test]
fn a_server_that_talks_nonsense_loses_its_link() {
    let port = Port::claim();
    let listener = TcpListener::bind(("127.0.0.1", port.number)).unwrap();
    let sentinel = sentinel(&format!("sentinel monitor main 127.0.0.1 {} 1\n", port.number));
    for nonsense in ["HTTP/1.1 400\r\n", "$99999999999\r\n", &"*1\r\n".repeat(1000)] {
        let mut link = accept(&listener);
        let _ = link.write_all(nonsense.as_bytes());
        let _ = link.read_to_end(&mut Vec::new());
    }
    sentinel.wait_for_log("the reply is not RESP2");
    sentinel.wait_for_log("the reply is too large");
    assert_eq!(sentinel.client().call("PING"), "+PONG");
}

#[test]
fn hellos_add_move_and_replace_peers() {
    let ports = [(); 3].map(|()| Port::claim());
    let [master, first, second] = ports.each_ref().map(|port| port.number);
    let sentinel = sentinel(&format!("sentinel monitor main 127.0.0.1 {master} 2\n"));
    let mut client = sentinel.client();
    let own_id = client.run("SENTINEL MYID").text();
    let mut peers_after = |sender: String| {
        let hello = format!("127.0.0.1,{sender},main,127.0.0.1,{master},0");
        assert_eq!(client.call(&format!("PUBLISH __sentinel__:hello {hello}")), ":1");
        let peers = client.run("SENTINEL SENTINELS main");
        let fields =
            peers.items().iter().flat_map(|it| ["name", "port"].map(|name| it.field(name)));
        fields.map(|field| field.unwrap().text()).collect::<Vec<_>>().join(" ")
    };
    for ignored in ["70000,a,0", "1,,0", "1,a,x", "1,a", &format!("{first},{own_id},0")] {
        assert_eq!(peers_after(ignored.into()), "");
    }
    assert_eq!(peers_after(format!("{first},a,0")), format!("a {first}"));
    assert_eq!(peers_after(format!("{second},a,0")), format!("a {second}"));
    assert_eq!(peers_after(format!("{second},b,{}", i64::MAX)), format!("b {second}"));
}
