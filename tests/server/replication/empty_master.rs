//! `replica-empty-master`: a master comes back without its data.

use std::fs;
use std::path::PathBuf;

use super::{ask, pair};
use crate::support::faults;
use crate::support::replication::{PROMPT, catch_up, follow, point_at};
use crate::support::server::{LARDER, Server};
use crate::support::wait_until;

fn rescued(replica: &Server) -> Vec<PathBuf> {
    let paths = replica.folder().read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_string_lossy().contains(".rescued-")).collect()
}

fn lose_data(master: &mut Server, replica: &Server, write: &str) {
    master.client().run(write);
    catch_up(replica, master);
    master.restart();
}

#[test]
fn rescue_keeps_the_latest_files_and_the_largest() {
    let (mut master, replica) = pair("", "--repl-diskless-load swapdb --rdbcompression no");
    for write in ["SETRANGE precious 100000 x", "SET a 1", "SET b 1", "SET c 1", "SET d 1"] {
        lose_data(&mut master, &replica, write);
        catch_up(&replica, &master);
        assert_eq!(ask(&replica, "DBSIZE"), ":0");
    }
    let mut files = rescued(&replica);
    files.sort();
    assert_eq!(files.len(), 4);
    assert!(replica.log().contains(files[0].file_name().unwrap().to_str().unwrap()));
    let restored = Server::new(LARDER, "");
    fs::copy(&files[0], restored.path("dump.rdb")).unwrap();
    assert_eq!(ask(&restored.started(), "EXISTS first precious"), ":2");
}

#[test]
fn data_that_cannot_be_rescued_is_not_given_up() {
    let (mut master, replica) = (Server::start(PROMPT), faults::start(""));
    follow(&replica, &master);
    fs::write(replica.path("no-memory"), "").unwrap();
    lose_data(&mut master, &replica, "SET k 1");
    let mut client = replica.client();
    wait_until("INFO names the cause", || {
        client.info("master_link_last_error").contains("could not be saved")
    });
    assert_eq!(client.run("DBSIZE").int(), 1);
    fs::remove_file(replica.path("no-memory")).unwrap();
    catch_up(&replica, &master);
    assert_eq!((client.run("DBSIZE").int(), rescued(&replica).len()), (0, 1));
}

#[test]
fn a_shutdown_in_the_middle_of_a_rescue_saves_the_data() {
    for is_signalled in [false, true] {
        let flags = "--rdb-key-save-delay 100000000 --shutdown-on-sigterm save";
        let (mut master, mut replica) = pair("", flags);
        lose_data(&mut master, &replica, "SET k 1");
        let mut client = replica.client();
        client.wait_for_info("async_loading", "1");
        client.run("CONFIG SET rdb-key-save-delay 0");
        if is_signalled {
            replica.signal("TERM");
        } else {
            client.send("SHUTDOWN SAVE");
        }
        assert!(replica.wait_for_exit().success());
        replica.restart();
        assert_eq!(ask(&replica, "EXISTS first k"), ":2");
    }
}

#[test]
fn refuse_serves_the_data_until_someone_decides() {
    for promotes in [false, true] {
        let (mut master, replica) = pair("", "--replica-empty-master refuse");
        lose_data(&mut master, &replica, "SET k 1");
        let mut client = replica.client();
        client.wait_for_info("master_sync_refused", "1");
        assert!(client.info("master_link_last_error").contains("replica-empty-master"));
        assert_eq!(client.run("DBSIZE").int(), 2);
        if promotes {
            client.run("REPLICAOF NO ONE");
            point_at(&master, replica.port());
            catch_up(&master, &replica);
        } else {
            follow(&replica, &master);
        }
        let size = if promotes { ":2" } else { ":0" };
        assert_eq!([ask(&master, "DBSIZE"), ask(&replica, "DBSIZE")], [size, size]);
    }
}

#[test]
fn accept_and_a_chosen_master_leave_no_file() {
    let (mut master, replica) = pair("", "--replica-empty-master accept");
    lose_data(&mut master, &replica, "SET k 1");
    catch_up(&replica, &master);
    assert_eq!(ask(&replica, "DBSIZE"), ":0");

    let other = Server::start("");
    other.client().run("SET own 1");
    follow(&other, &master);
    assert_eq!(rescued(&replica).len() + rescued(&other).len(), 0);
}

/// A restart from the append-only file leaves no offset to compare, so the keys are counted.
#[test]
fn a_sentinels_order_replaces_data_by_less_only_after_a_rescue() {
    for (flags, writes, files) in [
        ("", "MSET a 1", 1),
        ("--repl-diskless-load swapdb", "MSET a 1", 1),
        ("--replica-empty-master refuse", "MSET a 1", 1),
        ("--replica-empty-master accept", "MSET a 1", 0),
        ("", "MSET a 1 b 2 c 3", 0),
    ] {
        let (new, other) = pair("", "");
        new.client().pipeline(["DEL first", writes]);
        catch_up(&other, &new);
        let old = Server::start(flags);
        let order = format!("SLAVEOF 127.0.0.1 {}", new.port());
        old.client().pipeline(["MSET a 1 b 2", "MULTI", &order, "EXEC"]);
        catch_up(&old, &new);
        let rescued = rescued(&old);
        assert_eq!(rescued.len(), files, "{flags} {writes}");
        for file in rescued {
            let restored = Server::new(LARDER, "");
            fs::copy(file, restored.path("dump.rdb")).unwrap();
            assert_eq!(ask(&restored.started(), "EXISTS a b"), ":2");
        }
    }
}
