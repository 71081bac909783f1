//! Cluster mode between real processes. The simulator in `src/cluster` covers failures.

use std::fs;
use std::io::{Read, Write};

use crate::support::client::Client;
use crate::support::cluster::{self, FLAGS};
use crate::support::server::{LARDER, Port, Server};
use crate::support::{assert_mentions, http, wait_until};

fn connect_to_bus(node: &Server) -> Client {
    Client::connect(("127.0.0.1", node.port() + 10_000)).unwrap()
}

/// The header of a ping of `len` bytes, from the node whose name repeats `sender`.
fn header(len: u32, sender: u8) -> Vec<u8> {
    let mut header = [&b"RCmb"[..], &len.to_be_bytes(), &[0, 1], &[0; 2246]].concat();
    header[40..80].fill(sender);
    header
}

#[test]
fn requests_are_redirected_as_slots_move() {
    cluster::play_redirections(&cluster::start(&[LARDER; 3], 2));
}

#[test]
fn a_manual_failover_loses_no_write_and_outlasts_a_restart() {
    let mut nodes = cluster::start(&[LARDER; 2], 1);
    let mut writer = nodes[0].client();
    let acknowledged = std::thread::scope(|scope| {
        scope.spawn(|| cluster::fail_over(&nodes[1]));
        let replies = std::iter::repeat_with(|| writer.try_call("INCR n").unwrap());
        replies.take(1_000_000).take_while(|reply| !reply.is_error()).count()
    });
    assert!(writer.call("INCR n").to_string().starts_with("-MOVED"));
    assert_eq!(nodes[1].client().call("INCRBY n 0").int(), acknowledged as i64);

    let id = cluster::id(&nodes[0]);
    nodes[0].add_config_file("own.conf", "");
    nodes[0].restart();
    nodes[0].client().run("CONFIG REWRITE");
    nodes[0].restart();
    cluster::wait_for_agreement(&nodes);
    assert_eq!((cluster::id(&nodes[0]), cluster::is_master(&nodes[0])), (id, false));
    wait_until("it has the key", || nodes[0].client().call("DBSIZE") == ":1");
}

#[test]
fn a_master_that_returns_without_its_files_is_replaced_by_a_replica_with_the_data() {
    let mut nodes = cluster::start(&[LARDER; 4], 3);
    nodes[0].client().pipeline(["SET {b}key kept", "WAIT 1 0"]);
    nodes[0].kill();
    fs::remove_file(nodes[0].path("nodes.conf")).unwrap();
    nodes[0].restart();
    nodes[3].wait_for_log("another node has its master's address");
    for node in &nodes[1..] {
        node.client().run("CONFIG SET cluster-replica-validity-factor 0 cluster-node-timeout 2000");
    }
    wait_until("the replica serves the key", || {
        nodes[3].client().call("GET {b}key") == r#""kept""#
    });
}

#[test]
fn a_replica_that_missed_a_write_takes_over_only_by_force() {
    let nodes = cluster::start(&[LARDER; 2], 1);
    nodes[0].client().run("DEBUG REPLICATE UNKNOWN.ADD key 1");
    let mut client = nodes[1].client();
    client.wait_for_info("slave_missed_writes", "1");
    assert!(client.call("CLUSTER FAILOVER").to_string().contains("missed a write"));
    client.run("CLUSTER FAILOVER TAKEOVER");
    client.wait_for_info("role", "master");
}

#[test]
fn a_stranger_hears_no_gossip() {
    let nodes = cluster::start(&[LARDER; 2], 2);
    let mut link = connect_to_bus(&nodes[0]);
    link.send_raw(&header(2256, b'a'));
    let mut start = [0; 8];
    link.stream.read_exact(&mut start).unwrap();
    assert_eq!(start[4..], 2256u32.to_be_bytes(), "the pong is only a header");
}

#[test]
fn a_malformed_packet_closes_its_link_and_nothing_else() {
    let node = Server::start(FLAGS);
    let mut bystander = connect_to_bus(&node);
    for bytes in [b"PING\r\n".to_vec(), header(9, b'a'), header(u32::MAX, b'a'), header(2256, b'!')]
    {
        let mut link = connect_to_bus(&node);
        link.send_raw(&bytes);
        assert!(link.is_closed());
    }
    node.wait_for_log("malformed packet: invalid node or shard name");
    bystander.send_raw(&header(2256, b'a'));
    assert!(!bystander.is_closed(), "a ping gets its pong");
    assert_eq!(node.client().run("CLUSTER NODES").text().lines().count(), 1);
}

#[test]
fn only_a_member_may_send_a_long_packet_even_as_its_first() {
    const LEN: u32 = 8 << 20;
    let (node, port) = (Server::new(LARDER, FLAGS), Port::claim());
    let (me, member) = ("a".repeat(40), "b".repeat(40));
    let view = format!(
        "{me} :0@0 myself,master - 0 0 1 connected 0-16383\n\
         {member} 127.0.0.1:{} master - 0 0 2 connected\n",
        port.number
    );
    fs::write(node.path("nodes.conf"), view).unwrap();
    let node = node.started();
    let mut subscriber = node.client();
    subscriber.run("SUBSCRIBE c");
    let message = vec![b'm'; LEN as usize];
    let publication = |sender: u8| {
        let mut packet = header(2256 + 9 + LEN, sender);
        packet[13] = 4; // The type.
        [&packet[..], &1u32.to_be_bytes(), &LEN.to_be_bytes(), b"c", &message].concat()
    };

    let mut stranger = connect_to_bus(&node);
    // The node may close the link before all of it is written.
    let _ = stranger.stream.get_mut().write_all(&publication(b'c'));
    assert!(stranger.is_closed());
    node.wait_for_log("an unknown node's packet is longer than 262144 bytes");

    let mut member = connect_to_bus(&node);
    member.send_raw(&publication(b'b'));
    assert!(subscriber.read().items()[2].bytes() == message);
}

#[test]
fn the_config_file_is_locked_and_never_overwritten_when_damaged() {
    let mut first = Server::start(FLAGS);
    first.client().run("CLUSTER ADDSLOTS 1");
    let path = first.path("nodes.conf");
    let mut second =
        Server::new(LARDER, &format!("{FLAGS} --cluster-config-file {}", path.display()));
    assert_mentions(second.refusal(), &["is already used by a different node"]);

    first.kill();
    let damaged = fs::read_to_string(&path).unwrap().replace("connected 1", "connected 99999");
    fs::write(&path, &damaged).unwrap();
    assert_mentions(first.refusal(), &["line 1: invalid slot \"99999\""]);
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

#[test]
fn a_node_that_cannot_save_its_view_stays_off_the_bus() {
    let nodes = cluster::start(&[LARDER; 2], 2);
    let obstacle = nodes[0].path("nodes.conf.tmp");
    wait_until("no save is under way", || fs::create_dir(&obstacle).is_ok());
    assert_eq!(nodes[0].client().call("CLUSTER BUMPEPOCH"), "+BUMPED 3");
    nodes[0].wait_for_log("off the cluster bus");
    let view = || nodes[1].client().run("CLUSTER NODES").text();
    wait_until("its links are closed", || view().contains("disconnected"));
    assert!(nodes[0].client().call("CLUSTER SAVECONFIG").is_error());
    assert!(!view().contains(" 3 "), "an epoch that is not on disk has been announced");
    fs::remove_dir(obstacle).unwrap();
    wait_until("it is heard again", || view().contains(" 3 connected"));
}

#[test]
fn keys_found_at_start_up_get_their_slots_accounted_for() {
    let mut node = Server::start("");
    node.client().pipeline(["SET {b} mine", "SET {a} theirs", "SAVE"]);
    let (me, other, port) = ("a".repeat(40), "b".repeat(40), Port::claim());
    let view = format!(
        "{me} :0@0 myself,master - 0 0 1 connected\n\
         {other} 127.0.0.1:{} master - 0 0 2 connected 15495\n",
        port.number
    );
    fs::write(node.path("nodes.conf"), view).unwrap();
    node.add_flags(&format!("--cluster-enabled yes --metrics-port {}", port.number));
    node.restart();
    let view = node.client().run("CLUSTER NODES").text();
    assert!(view.contains(&format!("connected 3300 [15495-<-{other}]\n")), "{view}");
    assert!(http::fetch(port.number, "GET /readyz").ends_with("cluster down\n"));
}

#[test]
fn a_replica_is_not_offered_while_a_full_sync_replaces_its_data() {
    let nodes = cluster::start(&[LARDER; 2], 1);
    let (mut master, mut replica) = (nodes[0].client(), nodes[1].client());
    master.pipeline((0..2000).map(|number| format!("SETRANGE {{k}}{number} 2000 x")));
    let id = cluster::id(&nodes[1]);
    let is_offered = |master: &mut Client| master.run("CLUSTER SLOTS").to_string().contains(&id);
    wait_until("the replica is offered", || is_offered(&mut master));
    replica.run("CONFIG SET key-load-delay 50000 replica-empty-master accept loading-process-events-interval-bytes 1024");
    master.pipeline(["DEBUG CHANGE-REPL-ID", "CLIENT KILL TYPE replica"]);
    wait_until("it is left out", || !is_offered(&mut master));
    assert_eq!(replica.info("loading"), "1");
}

#[test]
fn a_replica_that_a_failed_sync_has_emptied_claims_no_data() {
    let mut nodes = cluster::start(&[LARDER; 2], 1);
    let (mut master, mut replica) = (nodes[0].client(), nodes[1].client());
    master.run("CONFIG SET rdbcompression no");
    master.pipeline((0..2000).map(|number| format!("SETRANGE {{k}}{number} 2000 x")));
    wait_until("the keys are replicated", || replica.call("DBSIZE") == ":2000");
    replica.run("CONFIG SET key-load-delay 10000 replica-empty-master accept loading-process-events-interval-bytes 1024");
    master.pipeline(["DEBUG CHANGE-REPL-ID", "CLIENT KILL TYPE replica"]);
    replica.wait_for_info("loading", "1");
    nodes[0].kill();
    fs::write(nodes[1].path(&format!("temp-sync-{}.rdb", nodes[1].pid())), "").unwrap();
    nodes[1].wait_for_log("Failed trying to load the MASTER synchronization DB");
    assert_eq!(replica.call("DBSIZE"), ":0");
    let shards = replica.run("CLUSTER SHARDS").to_string();
    assert!(shards.contains(r#""replica" "replication-offset" :0 "#), "{shards}");
}
