//! Streams that use what Redis 8.6 and 8.8 added to them.

use super::client::Client;

/// Fills `jobs` and `once`, and returns the ID that a producer was given.
pub fn extend(client: &mut Client) -> String {
    for line in [
        "XGROUP CREATE jobs g 0 MKSTREAM",
        "XADD jobs 1-1 f 1",
        "XADD jobs 1-2 f 2",
        "XADD jobs 1-3 f 3",
        "XREADGROUP GROUP g ann STREAMS jobs >",
        "XNACK jobs g FAIL IDS 1 1-3 RETRYCOUNT 7",
        "XNACK jobs g SILENT IDS 1 1-1",
        "XADD once 1-1 f 0",
        "XCFGSET once IDMP-DURATION 86400 IDMP-MAXSIZE 5",
    ] {
        client.run(line);
    }
    let id = client.run("XADD once IDMP p tag MAXLEN 1 * f 1");
    assert_eq!(client.run("XADD once IDMP p tag * f 1").text(), id.text());
    id.text()
}

#[track_caller]
pub fn assert_is_extended(client: &mut Client, id: &str) {
    assert_eq!(client.run("XADD once IDMP p tag * f 2").text(), id);
    assert_eq!(client.run("XLEN once"), ":1");
    assert_eq!(*client.run("XINFO STREAM once").field("idmp-maxsize").expect("a limit"), ":5");
    let reply = client.run("XREADGROUP GROUP g bob CLAIM 600000 STREAMS jobs >");
    let entries = reply.items()[0].items()[1].items().iter().map(|entry| entry.items());
    let claimed: Vec<_> = entries.map(|entry| format!("{} {}", entry[0], entry[3])).collect();
    assert_eq!(claimed, [r#""1-3" :7"#, r#""1-1" :0"#]);
}
