//! Random commands: built from the syntax in `COMMAND DOCS`, and then sometimes damaged.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::vocabulary::{self, Vocabulary, anything, one_of};
use crate::support::client::Client;
use crate::support::reply::Reply;

pub type Words = Vec<Vec<u8>>;

/// These end the server or point it at another. PFSELFTEST has no input, and runs for seconds.
const LEFT_OUT: &str = "shutdown replicaof slaveof migrate failover cluster|meet pfselftest";

const HARMLESS_DEBUG: &str = "CHANGE-REPL-ID DICT-RESIZING DIGEST DIGEST-VALUE ERROR HELP LOG OBJECT \
    PROTOCOL QUICKLIST-PACKED-THRESHOLD";

/// Directives with these in their names open ports, lock the test out, stall it, or lift its bounds.
const FIXED_DIRECTIVES: &str =
    "port tls cluster maxclients -delay appendonly proto-max-bulk-len oom-score";

/// The directives that may change though their value is neither a number nor a switch.
const WORDED_DIRECTIVES: &str = "maxmemory-policy appendfsync notify-keyspace-events";
const SETTINGS: &str = "yes no yes no allkeys-lfu volatile-ttl allkeys-random always KEAmn 1mb 10%";

const SERVER_GROUPS: [&str; 4] = ["server", "connection", "cluster", "sentinel"];

pub struct Syntax {
    pub name: String,
    pub group: String,
    arguments: Vec<Reply>,
}

pub struct Generator {
    pub rng: SmallRng,
    pub vocabulary: Vocabulary,
    /// The directives that CONFIG SET may name, with their first values.
    pub directives: Vec<(String, String)>,
    table: Vec<Syntax>,
}

fn listed(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|listed| listed == name)
}

fn read_table(docs: &[Reply], table: &mut Vec<Syntax>) {
    for [name, doc] in docs.as_chunks().0 {
        read_table(doc.items_of("subcommands"), table);
        let (name, arguments) = (name.text(), doc.items_of("arguments").into());
        let is_container = doc.field("subcommands").is_some();
        if !listed(LEFT_OUT, &name) && (!is_container || name == "command") {
            table.push(Syntax { name, group: doc.text_of("group"), arguments });
        }
    }
}

fn read_directives(client: &mut Client) -> Vec<(String, String)> {
    let all = client.run("CONFIG GET *").sorted(2);
    let pairs = all.items().as_chunks().0.iter().map(|[name, value]| (name.text(), value.text()));
    pairs
        .filter(|(name, value)| {
            let is_plain = listed("yes no", value) || value.parse::<i64>().is_ok();
            (is_plain || listed(WORDED_DIRECTIVES, name))
                && !FIXED_DIRECTIVES.split(' ').any(|part| name.contains(part))
        })
        .collect()
}

/// One command's words as they are chosen.
struct Draft<'a> {
    rng: &'a mut SmallRng,
    vocabulary: &'a Vocabulary,
    syntax: &'a Syntax,
    /// How often each repeated argument comes, so that `numkeys` and the like can be right.
    repeats: usize,
    words: Words,
}

impl Draft<'_> {
    fn add(&mut self, argument: &Reply) {
        let has = |flag: &str| argument.items_of("flags").iter().any(|own| own.text() == flag);
        if has("optional") && self.rng.random_ratio(3, 5) {
            return;
        }
        let (name, kind) = (argument.text_of("name"), argument.text_of("type"));
        let children = argument.items_of("arguments");
        for turn in 0..if has("multiple") { self.repeats } else { 1 } {
            if turn == 0 || has("multiple_token") {
                self.words.extend(argument.field("token").map(|token| token.bytes().into()));
            }
            match &*kind {
                "pure-token" => {}
                "block" => children.iter().for_each(|child| self.add(child)),
                "oneof" => {
                    let child = children.choose(self.rng).expect("a choice");
                    self.add(child);
                }
                _ if listed("numkeys numfields numids", &name) => {
                    self.words.push(self.repeats.to_string().into());
                }
                _ => self.words.push(self.vocabulary.word(self.rng, self.syntax, &name, &kind)),
            }
        }
    }

    fn damage(&mut self) {
        let Self { rng, words, .. } = self;
        if words.is_empty() {
            return words.push(anything(rng));
        }
        let [here, there] = [(); 2].map(|()| rng.random_range(0..words.len()));
        match rng.random_range(0..9) {
            0 => drop(words.remove(here)),
            1 => words.truncate(here),
            2 => words.swap(here, there),
            3 => words.insert(here, words[there].clone()),
            4 => words.extend_from_within(here..),
            5 => words.insert(here, anything(rng)),
            _ => words[here] = anything(rng),
        }
    }
}

impl Generator {
    pub fn new(client: &mut Client, seed: u64) -> Self {
        let mut table = Vec::new();
        read_table(client.run("COMMAND DOCS").items(), &mut table);
        table.sort_by(|a, b| a.name.cmp(&b.name));
        let (rng, directives) = (SmallRng::seed_from_u64(seed), read_directives(client));
        Self { rng, vocabulary: Vocabulary::default(), directives, table }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.table.iter().map(|syntax| &*syntax.name)
    }

    /// The name of a command. Those that work on data come more often.
    pub fn any_name(&mut self) -> String {
        loop {
            let Syntax { name, group, .. } = self.table.choose(&mut self.rng).expect("commands");
            let is_rare = SERVER_GROUPS.contains(&&**group);
            if self.rng.random_ratio(1, if is_rare { 4 } else { 1 }) {
                return name.clone();
            }
        }
    }

    pub fn command(&mut self, name: &str) -> Words {
        let Self { rng, vocabulary, table, directives } = self;
        let syntax = table.iter().find(|syntax| syntax.name == name).expect("a known name");
        let mut head: Words = name.split('|').map(Vec::from).collect();
        let repeats = *[1, 1, 1, 2, 2, 3, 10].choose(rng).expect("a count");
        let mut draft = Draft { rng, vocabulary, syntax, repeats, words: Vec::new() };
        // What decides whether a command is harmless is in `head`, out of the reach of damage.
        match name {
            "config|set" => {
                head.push(directives.choose(rng).expect("directives").0.clone().into());
                let is_number = rng.random_bool(0.6);
                head.push(if is_number { vocabulary::integer(rng) } else { one_of(rng, SETTINGS) });
                return head;
            }
            "debug" => {
                head.push(one_of(draft.rng, HARMLESS_DEBUG));
                draft.words.push(anything(draft.rng));
            }
            "client|pause" => {
                head.push(one_of(draft.rng, "0 1 2 -1 x"));
                draft.words.push(one_of(draft.rng, "WRITE ALL"));
            }
            _ => syntax.arguments.iter().for_each(|argument| draft.add(argument)),
        }
        while draft.rng.random_ratio(1, 4) {
            draft.damage();
        }
        [head, draft.words].concat()
    }
}
