//! The words that random commands are made of, by what an argument is called.

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::generator::Syntax;

/// The keys that suit each group of commands; most come from `dataset::fill`.
const KEYS: &[(&str, &str)] = &[
    ("string", "text empty small huge padded volatile long"),
    ("bitmap", "text empty small long sparse"),
    ("list", "list:small list:large missing"),
    ("set", "set:ints set:small set:large"),
    ("sorted-set", "zset:small zset:large places set:small"),
    ("hash", "hash:small hash:large hash:plain"),
    ("stream", "stream stream stream:empty"),
    ("geo", "places places zset:small zset:large"),
    ("hyperloglog", "sparse dense"),
];

const SMALL: &str = "0 0 1 1 2 3 5 10 19 20 100 -1 -1 -2 -20";
const EDGES: &str = "127 128 255 256 4095 32768 65536 2147483647 2147483648 -2147483648 4294967295 \
    4294967296 4611686018427387904 9223372036854775 9223372036854775806 9223372036854775807 \
    -9223372036854775807 -9223372036854775808 9223372036854775808 18446744073709551615 \
    4000000000 4000000000000 281474976710655 281474976710656 -0 +1 007 1.5";
const DOUBLES: &str = "0 1 2.5 -1.25 13.4 38.1 200 0.001 inf -inf nan -0 1e308 -1e308 5e-324 1e4000 \
    180 -180 85.05112878 -85.05112878 40075000";
const BOUNDS: &str = "-inf +inf 0 0 1 2 (1 5 (20 20 -1 -1";
const LEX_BOUNDS: &str = "- + [a (a [m5 (m9 [ (";
const IDS: &str = "0 0-0 1-1 2-1 3-1 4 5-* 20-1 21-0 - + > > $ * (1-1 (0-0 18446744073709551615 \
    18446744073709551615-18446744073709551615 (18446744073709551615-18446744073709551615 \
    18446744073709551615-* 1-18446744073709551615";
const MEMBERS: &str = "a b c f0 f1 f2 m1 m2 m3 long 1 -2 3 70000 element-number-3";
const PATTERNS: &str = r"* * *:* [a-m]* ?1 [^ \ # *->a hash:*->a nosort __key*";

/// The words for arguments whose names contain the first column.
const BY_NAME: &[(&str, &str)] = &[
    ("group", "readers readers readers other"),
    ("consumer", "busy idle new"),
    ("username", "limited guest"),
    ("password", "secret wrong"),
    (
        "rule",
        "on off nopass >secret ~* %R~set:* &a* +@all -@write +get -client|id (+set (~a) reset",
    ),
    ("channel", "a b __redis__:invalidate __keyevent@0__:del"),
    ("prefix", "list: hash: s set"),
    ("protover", "2 3"),
    ("numlocal", "0 1"),
    ("min-idle-time", "0 0 0 1 -1 9223372036854775807"),
    ("encoding", "i1 u1 i8 u8 i33 u63 i64 u64"),
    ("longitude", "13.4 15 0 180 -180"),
    ("latitude", "38.1 37 0 85.05112878 -85.05112878"),
    ("timeout", "0 0 1 0.001"),
    ("command", "get set eval sort xread zunionstore lmpop georadius client config|get"),
    ("section", "all everything memory keyspace commandstats"),
    ("category", "read dangerous"),
    ("event", "command expire-cycle"),
    ("library", "kept other"),
    ("type", "string list set zset hash stream"),
    ("subcommand", "GETREG DECODE ENCODING TODENSE"),
];

pub const SCRIPTS: &[&str] = &[
    "return {KEYS, ARGV, 1.5, true, false, {ok = ARGV[1]}, {err = ARGV[1]}}",
    "redis.setresp(3) return {{map = {a = ARGV}}, {set = {a = 1}}, {double = tonumber(ARGV[1])}}",
    "return {{big_number = ARGV[1]}, {verbatim_string = {format = KEYS[1], string = ARGV[1]}}}",
    "redis.call('append', KEYS[1], ARGV[1]) error(ARGV[1])",
    "#!lua flags=no-writes\nreturn redis.call('del', KEYS[1])",
    "return cmsgpack.unpack(cmsgpack.pack(cjson.decode(ARGV[1])))",
];

pub const LIBRARY: &str = "#!lua name=other\nredis.register_function{\
    function_name = 'first', callback = function(keys) return keys[1] end, flags = {'no-writes'}}";

/// What only the running server can tell.
#[derive(Default)]
pub struct Vocabulary {
    pub payloads: Vec<Vec<u8>>,
    pub libraries: Vec<u8>,
    pub client_ids: Vec<i64>,
}

pub fn one_of(rng: &mut SmallRng, words: &str) -> Vec<u8> {
    (*words.split_whitespace().collect::<Vec<_>>().choose(rng).expect("words")).into()
}

pub fn all_keys() -> impl Iterator<Item = &'static str> {
    KEYS.iter().flat_map(|(_, keys)| keys.split(' '))
}

fn key(rng: &mut SmallRng, group: &str) -> Vec<u8> {
    let fitting = KEYS.iter().find(|(name, _)| *name == group).filter(|_| rng.random_ratio(5, 6));
    let (_, keys) = fitting.or_else(|| KEYS.choose(rng)).expect("keys");
    let keys = if rng.random_ratio(1, 10) { "missing new" } else { keys };
    one_of(rng, keys)
}

pub fn integer(rng: &mut SmallRng) -> Vec<u8> {
    let words = if rng.random_ratio(3, 4) { SMALL } else { EDGES };
    one_of(rng, words)
}

/// A word of any kind.
pub fn anything(rng: &mut SmallRng) -> Vec<u8> {
    match rng.random_range(0..12) {
        0 => Vec::new(),
        1 => b"\0\xff\r\n+OK\r\n".into(),
        2 => vec![b'x'; *[44, 45, 64, 65, 255, 256, 4096, 9000].choose(rng).expect("a length")],
        3 => key(rng, ""),
        4..=6 => one_of(rng, EDGES),
        _ => {
            let words = [SMALL, DOUBLES, BOUNDS, LEX_BOUNDS, IDS, MEMBERS, PATTERNS].choose(rng);
            one_of(rng, words.expect("words"))
        }
    }
}

impl Vocabulary {
    /// A likely word for the argument `name`, of the type `kind`, of `command`.
    pub fn word(&self, rng: &mut SmallRng, command: &Syntax, name: &str, kind: &str) -> Vec<u8> {
        let group = &*command.group;
        let by_name = BY_NAME.iter().find(|(part, _)| name.contains(part));
        let words = match (name, kind) {
            (_, "key") => return key(rng, group),
            ("script", _) => return (*SCRIPTS.choose(rng).expect("a script")).into(),
            ("sha1", _) => return digest(SCRIPTS.choose(rng).expect("a script")),
            ("function-code", _) => return LIBRARY.into(),
            ("serialized-value", _) if group == "scripting" => return self.libraries.clone(),
            ("serialized-value", _) => return self.payloads.choose(rng).expect("a dump").clone(),
            ("client-id", _) => {
                return self.client_ids.choose(rng).unwrap_or(&0).to_string().into();
            }
            ("function", _) => "answer first",
            ("bit", _) => "0 1",
            ("value", _) if command.name == "setbit" => "0 1",
            ("min" | "max", _) if command.name.contains("lex") => LEX_BOUNDS,
            (_, "pattern") => PATTERNS,
            _ if let Some((_, words)) = by_name => words,
            (_, "integer" | "unix-time") => return integer(rng),
            ("min" | "max" | "start" | "stop", _) if group == "sorted-set" => BOUNDS,
            (_, "double") => DOUBLES,
            ("offset" | "threshold", _) => return integer(rng),
            ("field" | "value", _) => MEMBERS,
            _ if group == "stream" => IDS,
            _ if rng.random_ratio(1, 5) => return anything(rng),
            _ => MEMBERS,
        };
        one_of(rng, words)
    }
}

fn digest(script: &str) -> Vec<u8> {
    use sha1::Digest;
    sha1::Sha1::digest(script).iter().flat_map(|byte| format!("{byte:02x}").into_bytes()).collect()
}
