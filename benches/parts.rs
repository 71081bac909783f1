//! The structures, the parser and dispatch, each by itself: `cargo bench --bench parts`.

use divan::{Bencher, black_box};
use larder::client::{Endpoints, Role};
use larder::collections::dict::Dict;
use larder::collections::intset::Intset;
use larder::collections::listpack::Listpack;
use larder::collections::quicklist::{End, Limits, Quicklist};
use larder::collections::skiplist::ScoredSet;
use larder::collections::thin::ThinBytes;
use larder::config::Config;
use larder::engine::{Detached, Engine};
use larder::resp::{self, Argv, Batch, Progress};

const SIZES: [usize; 2] = [1000, 1_000_000];

fn main() {
    larder::sys::heap::claim();
    divan::main();
}

fn keys(count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|number| format!("key:{:012}", number * 7919 % count).into()).collect()
}

fn dict_of(keys: &[Vec<u8>]) -> Dict<ThinBytes> {
    let mut dict = Dict::default();
    keys.iter().for_each(|key| drop(dict.insert(ThinBytes::new(key))));
    dict
}

#[divan::bench(args = SIZES, sample_count = 10)]
fn dict_fill(bencher: Bencher, size: usize) {
    let keys = keys(size);
    bencher.counter(size).bench_local(|| dict_of(&keys));
}

#[divan::bench(args = SIZES)]
fn dict_get(bencher: Bencher, size: usize) {
    let keys = keys(size);
    let dict = dict_of(&keys);
    let mut keys = keys.iter().cycle();
    bencher.bench_local(|| dict.get(keys.next().unwrap()).is_some());
}

#[divan::bench(args = SIZES)]
fn skiplist_move(bencher: Bencher, size: usize) {
    let keys = keys(size);
    let mut set = ScoredSet::default();
    let mut moves =
        keys.iter().cycle().zip((0..).map(|step: u64| (step * 48_271 % 1_000_003) as f64));
    let mut step = || moves.next().map(|(member, score)| set.update(member, |_| Some(score)));
    (0..size).for_each(|_| black_box(step()).unwrap());
    bencher.bench_local(step);
}

#[divan::bench]
fn listpack_find(bencher: Bencher) {
    let keys = keys(128);
    let listpack: Listpack = keys.iter().map(Vec::as_slice).collect();
    bencher.bench_local(|| listpack.find(black_box(&keys[64]), 1));
}

#[divan::bench]
fn intset_contains(bencher: Bencher) {
    let mut intset = Intset::default();
    (0..512).for_each(|number| assert!(intset.insert(number * 3)));
    bencher.bench_local(|| intset.contains(black_box(700)));
}

#[divan::bench]
fn quicklist_push(bencher: Bencher) {
    let mut list = Quicklist::new(Limits { fill: -2, depth: 0 });
    bencher.bench_local(|| list.push(End::Front, black_box(&b"0123456789abcdef"[..])));
}

const KEY_LENGTHS: [usize; 3] = [8, 16, 64];

#[divan::bench(args = KEY_LENGTHS)]
fn hash_slot(bencher: Bencher, len: usize) {
    let key = vec![b'k'; len];
    bencher.bench_local(|| larder::hash_slot(black_box(&key)));
}

/// What [`hash_slot`] has to beat, for its own CRC to be worth keeping.
#[divan::bench(args = KEY_LENGTHS)]
fn hash_slot_by_crc16_crate(bencher: Bencher, len: usize) {
    let key = vec![b'k'; len];
    bencher.bench_local(|| {
        let key = black_box(&key);
        (memchr::memchr(b'{', key), crc16::State::<crc16::XMODEM>::calculate(key) % 16_384)
    });
}

/// A full batch of one command, on different keys.
fn pipeline(command: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for key in keys(Batch::CAPACITY) {
        Argv::from_iter(
            command.split(' ').map(|word| if word == "key" { &key } else { word.as_bytes() }),
        )
        .words()
        .encode(&mut bytes);
    }
    bytes
}

#[divan::bench]
fn parse(bencher: Bencher) {
    let input = pipeline("SET key 0123456789abcdef");
    let mut batch = Batch::default();
    let limits = resp::Limits { max_bulk_len: 512 << 20, authenticated: true };
    bencher
        .counter(Batch::CAPACITY)
        .bench_local(|| batch.parse(black_box(&input), limits, &mut Progress::default()));
}

/// From a request's bytes to its reply's, with every gate and counter but no socket.
#[divan::bench(args = ["PING", "GET key", "SET key 0123456789abcdef", "SET key 0123456789abcdef EX 100", "HSET key field value"])]
fn dispatch(bencher: Bencher, command: &str) {
    let input = pipeline(command);
    let mut engine = Engine::new(Config::default());
    let id = engine.connect(Role::Normal, Endpoints::None, -1);
    bencher.counter(Batch::CAPACITY).bench_local(|| {
        engine.receive(&mut Detached, id, &input);
        engine.core.clients[id].output.clear();
    });
}
