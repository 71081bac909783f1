//! What a server propagates for hashes and keys must rebuild the same data on the other kind.

use std::fs;

use larder::collections::Rng;
use rand::SeedableRng;

use crate::peers::peer;
use crate::support::aof;
use crate::support::client::Client;
use crate::support::grammar::Grammar;
use crate::support::reply::Reply;
use crate::support::server::{LARDER, Server};

const GRAMMAR: &str = "
<key> = k1 k2 k3 k4 k5 k6 k7 k8
<field> = a b c d e f
<when> = 100000 200000 300000 0
3* HSET <key> ( <field> 1 ) ...
HDEL <key> <field>
( HINCRBY | HINCRBYFLOAT ) <key> <field> 3
3* HEXPIRE <key> <when> [ NX | XX | GT | LT ] FIELDS 2 <field> <field>
( HPERSIST | HGETDEL ) <key> FIELDS 2 <field> <field>
HGETEX <key> ( EX <when> | PERSIST ) FIELDS 2 <field> <field>
3* HSETEX <key> [ FNX | FXX ] [ EX 100000 | KEEPTTL ] FIELDS 2 <field> 5 <field> 6
EXPIRE <key> 100000 [ NX | GT ]
( RENAME | COPY ) <key> <key>
MSETEX 2 s1 1 s2 2 [ NX | XX ] [ EX 100000 | KEEPTTL ]
DELIFEQ ( s1 | s2 ) 1
INCRBYFLOAT ( s1 | s2 ) 0.1
";

#[test]
fn the_log_of_one_server_rebuilds_its_data_on_the_other() {
    let grammar = Grammar::parse(GRAMMAR);
    for (seed, name) in (0..).zip(["redis-8.2", "valkey-9.1"]) {
        for (writer, reader) in [(LARDER.into(), peer(name)), (peer(name), LARDER.into())] {
            let source = Server::new(&writer, "--appendonly yes --appendfsync always").started();
            let (mut client, mut rng) = (source.client(), Rng::seed_from_u64(seed));
            for _ in 0..400 {
                client.call_words(&grammar.draw(&mut rng).words);
            }
            let copy = Server::new(reader, "--appendonly yes");
            fs::copy(aof::increment(&source), copy.path("appendonly.aof")).unwrap();
            let (copy, expected) = (copy.started(), contents(&mut client));
            assert!(expected.len() > 10, "little was written");
            assert_eq!(contents(&mut copy.client()), expected, "written by {}", writer.display());
        }
    }
}

fn contents(client: &mut Client) -> Vec<String> {
    let mut lines = Vec::new();
    for key in client.run("KEYS *").sorted(1).items().iter().map(Reply::text) {
        let reads = [
            format!("PEXPIRETIME {key}"),
            format!("GET {key}"),
            format!("HMGET {key} a b c d e f"),
            format!("HPEXPIRETIME {key} FIELDS 6 a b c d e f"),
        ];
        lines.extend(reads.map(|read| format!("{read}: {}", client.call(&read))));
    }
    lines
}
