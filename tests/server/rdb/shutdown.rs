//! The last save.

use super::*;

#[test]
fn it_saves_if_told_to_or_if_save_points_are_set() {
    for (points, how, saves) in [
        ("''", "SHUTDOWN", false),
        ("''", "SHUTDOWN SAVE", true),
        ("1000 1", "SHUTDOWN NOW", true),
        ("1000 1", "SHUTDOWN NOSAVE", false),
        ("1000 1", "TERM", true),
        ("1000 1 --shutdown-on-sigint nosave", "INT", false),
    ] {
        let mut server = Server::start(&format!("--save {points}"));
        let mut client = server.client();
        client.run("SET k v");
        if how.starts_with("SHUTDOWN") {
            client.send(how)
        } else {
            server.signal(how)
        }
        assert!(client.is_closed() && server.wait_for_exit().success(), "{how}");
        assert_eq!(server.path("dump.rdb").exists(), saves, "{how}");
    }
}

#[test]
fn a_failed_save_keeps_the_server_running_unless_forced() {
    let mut server = Server::start("--save 1000 1");
    let mut client = server.client();
    fs::create_dir(server.path("dump.rdb")).unwrap();
    assert_mentions(
        client.call("SHUTDOWN"),
        &["-ERR Errors trying to SHUTDOWN. Check logs.", "dump.rdb", "os error"],
    );
    server.signal("TERM");
    server.wait_for_log("Errors trying to shut down the server");
    assert_eq!(client.call("SET k v"), "+OK");
    client.send("SHUTDOWN FORCE");
    assert!(server.wait_for_exit().success() && unfinished(&server).is_empty());
}

#[test]
fn a_child_is_ended_and_its_file_removed() {
    let mut server = Server::start("");
    let mut client = server.client();
    client.run("SET k v");
    start_stalled_save(&server, &mut client);
    client.send("SHUTDOWN NOSAVE");
    assert!(server.wait_for_exit().success() && unfinished(&server).is_empty());
}

#[test]
fn a_childs_file_is_removed_from_the_folder_that_it_started_in() {
    let mut server = Server::start("--enable-protected-configs local");
    let mut client = server.client();
    client.run("SET k v");
    start_stalled_save(&server, &mut client);
    fs::create_dir(server.path("other")).unwrap();
    client.run("CONFIG SET dir other");
    client.send("SHUTDOWN NOSAVE");
    assert!(server.wait_for_exit().success() && unfinished(&server).is_empty());
}

#[test]
fn a_second_interrupt_ends_the_last_save() {
    let mut server = Server::start("--save 1000 1 --rdb-key-save-delay 10000");
    server.client().run("DEBUG POPULATE 20000");
    server.signal("INT");
    wait_until("the save has begun", || !unfinished(&server).is_empty());
    server.signal("INT");
    server.wait_for_exit();
    assert!(unfinished(&server).is_empty() && !server.path("dump.rdb").exists());
}
