//! Users that outlive a restart, renamed commands, and what a stranger may send.

mod tls;

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::server::{LARDER, Server};

#[test]
fn the_acl_file_is_saved_and_loaded_whole_or_not_at_all() {
    let server = Server::new(LARDER, "--aclfile users.acl");
    fs::write(
        server.path("users.acl"),
        "\u{feff}# staff\r\nUSER ann on >one ~* +get (+set ~own:*)\r\n",
    )
    .unwrap();
    let mut server = server.started();
    let mut admin = server.client();
    admin.run("ACL SETUSER bob on >two &news +subscribe");
    admin.run("ACL SAVE");
    let before = admin.run("ACL LIST");
    server.restart();
    let (mut admin, mut ann) = (server.client(), server.client());
    assert_eq!(admin.run("ACL LIST"), before);
    ann.run("AUTH ann one");

    fs::write(server.path("users.acl"), "user bob on\nuser cat on sekret\n").unwrap();
    let refusal = admin.call("ACL LOAD").to_string();
    assert!(
        refusal.contains("users.acl:2: Syntax error") && !refusal.contains("sekret"),
        "{refusal}"
    );
    assert_eq!(admin.run("ACL LIST"), before);

    fs::write(server.path("users.acl"), "user bob on\n").unwrap();
    admin.run("ACL LOAD");
    assert!(ann.is_closed());
}

#[test]
fn an_acl_file_without_a_default_user_keeps_the_password() {
    let server = Server::new(LARDER, "--aclfile users.acl --requirepass word");
    fs::write(server.path("users.acl"), "user ann on nopass\n").unwrap();
    assert_eq!(server.started().client().call("GET k"), "-NOAUTH Authentication required.");
}

#[test]
fn the_log_tells_of_a_password_that_a_user_line_overrides() {
    for (rules, is_overridden) in [("nopass", true), (">other", true), (">word", false)] {
        let server = Server::new(LARDER, "--aclfile users.acl --requirepass word");
        fs::write(server.path("users.acl"), format!("user default on {rules} +@all\n")).unwrap();
        let server = server.started();
        server.wait_for_log("Ready to accept");
        assert_eq!(server.log().contains("requirepass has no effect"), is_overridden, "{rules}");
    }
}

#[test]
fn a_saved_acl_file_keeps_its_permissions() {
    let server = Server::new(LARDER, "--aclfile users.acl");
    let file = server.path("users.acl");
    fs::write(&file, "").unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
    let server = server.started();
    server.client().run("ACL SAVE");
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn users_survive_a_rewrite_of_the_config() {
    let mut server = Server::new(LARDER, "");
    server.add_config_file("redis.conf", "user ann on >one ~* +get\n");
    server.restart();
    let mut admin = server.client();
    admin.run(r#"ACL SETUSER "o'b\"x" on "~a\"b" (+set ~x)"#);
    admin.run("CONFIG REWRITE");
    let before = admin.run("ACL LIST");
    server.restart();
    assert_eq!(server.client().run("ACL LIST"), before);
}

#[test]
fn a_subscriber_that_loses_its_channel_is_closed() {
    let server = Server::start("--user ann on nopass &a &b +@all");
    let (mut admin, mut kept, mut closed) = (server.client(), server.client(), server.client());
    kept.pipeline(["AUTH ann x", "SUBSCRIBE a"]);
    closed.pipeline(["AUTH ann x", "SUBSCRIBE b"]);
    admin.run("ACL SETUSER ann resetchannels &a");
    assert!(closed.is_closed());
    assert_eq!(admin.run("PUBLISH a hello"), ":1");
}

#[test]
fn a_renamed_command_answers_only_to_its_new_name() {
    let flags = "--rename-command FLUSHALL '' --rename-command CONFIG setup --rename-command DEL drop --appendonly yes";
    let mut server = Server::start(flags);
    let mut client = server.client();
    for hidden in ["FLUSHALL", "CONFIG GET hz", "DEL k"] {
        assert!(client.call(hidden).to_string().starts_with("-ERR unknown command"));
    }
    assert_eq!(client.call("SETUP GET hz"), r#"["hz" "10"]"#);
    // The second of these is logged as DEL.
    client.pipeline(["MSET a 1 b 2 c 3", "DROP a", "GETDEL b"]);
    server.restart();
    assert_eq!(server.client().call("KEYS *"), r#"["c"]"#);
}

#[test]
fn a_stranger_may_send_only_small_requests() {
    let server = Server::start("--requirepass word");
    for (request, cause) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
        let mut client = server.client();
        client.send_raw(request.as_bytes());
        assert_eq!(
            client.read(),
            format!("-ERR Protocol error: unauthenticated {cause} length").as_str()
        );
        assert!(client.is_closed());
    }
    let replies = server.client().pipeline(["AUTH word", "MSET a 1 b 2 c 3 d 4 e 5 f 6"]);
    assert_eq!(replies[1], "+OK");
}

#[test]
fn a_saved_selector_may_hold_a_pattern_that_ends_in_a_parenthesis() {
    let mut server = Server::new(LARDER, "--aclfile users.acl");
    fs::write(server.path("users.acl"), "").unwrap();
    server = server.started();
    let mut client = server.client();
    client.run("ACL SETUSER ann on nopass '(~f(x) %R~g(x) &h(x) +get)' '(~plain +set)'");
    let users = client.run("ACL LIST").to_string();
    client.run("ACL SAVE");
    server.restart();
    assert_eq!(server.client().run("ACL LIST").to_string(), users);

    fs::write(server.path("users.acl"), "user ann (+get ~a) +set)\n").unwrap();
    assert!(server.client().call("ACL LOAD").is_error());
}

#[test]
fn valkeys_rules_load_unless_they_restrict_what_cannot_be_restricted() {
    let mut server = Server::new(LARDER, "--aclfile users.acl");
    let rules = "user app on nopass alldbs ~* +@all -commandlog +client|capa";
    fs::write(server.path("users.acl"), rules).unwrap();
    server.restart();
    let user = server.client().run("ACL GETUSER app");
    assert_eq!(user.text_of("commands"), "+@all -commandlog +client|capa");

    fs::write(server.path("users.acl"), "user app on nopass db=1 ~* +@all").unwrap();
    assert!(server.refusal().contains("users.acl:1"));
}
