use std::io::{BufReader, Read};

use super::format::{Version, layout, opcode};
use super::sink::{Sink, SinkOptions};
use super::*;
use crate::collections::listpack::Listpack;
use crate::keyspace::Keyspace;
use crate::value::View;
use crate::value::stream::Id;

const NOW: i64 = 1_000_000;

/// One piece of a handwritten snapshot.
#[derive(Clone, Copy)]
enum Part<'a> {
    Byte(u8),
    Raw(&'a [u8]),
    Number(u64),
    Millis(i64),
    Text(&'a str),
    Blob(&'a [u8]),
    Packed(&'a [&'a str]),
}

use Part::*;

fn file(version: u16, parts: &[Part<'_>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut sink = Sink::new(&mut bytes, SinkOptions { compresses: true, has_checksum: true });
    sink.bytes(Version(version).header().as_bytes());
    for part in parts {
        match *part {
            Byte(byte) => sink.byte(byte),
            Raw(bytes) => sink.bytes(bytes),
            Number(number) => sink.number(number),
            Millis(time) => sink.millis(time),
            Text(text) => sink.string(text.as_bytes()),
            Blob(bytes) => sink.string(bytes),
            Packed(texts) => sink
                .string(Listpack::from_iter(texts.iter().map(|text| text.as_bytes())).as_bytes()),
        }
    }
    sink.byte(opcode::END);
    sink.finish().unwrap();
    bytes
}

fn load(input: &mut dyn BufRead) -> Result<(Keyspace, Loaded), LoadError> {
    let config = Config::default();
    let mut space = Keyspace::new(&config, NOW);
    let mut loader = Loader::new(input, LoadOptions::default())?;
    while loader.step(Some(&mut space), &config)? {}
    Ok((space, loader.finish()))
}

fn refusal(version: u16, parts: &[Part<'_>]) -> String {
    load(&mut &file(version, parts)[..]).map(drop).unwrap_err().to_string()
}

/// The value of `k` in words.
fn shown(space: &Keyspace) -> String {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let mut words = Vec::new();
    match space.databases()[0].get(b"k").unwrap().view() {
        View::String(bytes) => words.push(text(bytes)),
        View::List(list) => list.for_each(|element| words.push(text(&element.text()))),
        View::Set(set) => words.extend(set.iter().map(|member| text(&member.text()))),
        View::SortedSet(set) => {
            words.extend(set.iter().map(|(member, score)| format!("{}={score}", text(&member))))
        }
        View::Hash(hash) => words.extend(hash.iter().map(|field| {
            let deadline = field.deadline.map(|at| format!("@{at}")).unwrap_or_default();
            format!("{}={}{deadline}", text(&field.name.text()), text(&field.value.text()))
        })),
        View::Stream(stream) => {
            words.extend(stream.range(Id::MIN..=Id::MAX).map(|entry| text(&entry.id.text())));
            for (name, group) in stream.groups() {
                words.push(format!("{}:{:?}", text(name), group.entries_read));
                words.extend(
                    group
                        .consumers()
                        .map(|one| format!("{}/{}", text(one.name()), one.pending().len())),
                );
            }
        }
    }
    words.join(" ")
}

/// "a", 1.
const ZIPLIST: &[u8] = b"\x10\0\0\0\x0D\0\0\0\x02\0\0\x01a\x03\xF2\xFF";
const ID: &[u8] = &[0, 0, 0, 0, 0, 0, 0, 5, 0, 0, 0, 0, 0, 0, 0, 0];

/// A stream with the entry 5-0, which is pending in the group `g`.
#[rustfmt::skip]
fn stream(layout: u8) -> Vec<Part<'static>> {
    let since = |first: u8, parts: &[Part<'static>]| if layout >= first { parts.to_vec() } else { Vec::new() };
    let is_released = layout == layout::STREAM_5;
    [
        vec![Byte(layout), Text("k"), Number(1), Blob(ID), Packed(&["1", "0", "1", "f", "0", "2", "0", "0", "v", "4"])],
        vec![Number(1), Number(5), Number(0)],
        since(layout::STREAM_2, &[Number(5), Number(0), Number(0), Number(0), Number(1)]),
        vec![Number(1), Text("g"), Number(5), Number(0)],
        since(layout::STREAM_2, &[Number(1)]),
        vec![Number(1), Raw(ID), Millis(7), Number(1), Number(1), Text("c"), Millis(8)],
        since(layout::STREAM_3, &[Millis(9)]),
        if is_released { vec![Number(0), Number(1), Raw(ID)] } else { vec![Number(1), Raw(ID)] },
        since(layout::STREAM_4, &[Number(100), Number(100), Number(1), Text("p"), Number(1), Text("i"), Number(5), Number(0), Number(1), Number(0)]),
    ].concat()
}

/// Every layout: a snapshot that has it under the key `k`, and what that means.
#[rustfmt::skip]
fn samples() -> Vec<(Vec<u8>, &'static str)> {
    let keyed = |version, layout, parts: &[Part<'_>]| file(version, &[&[Byte(layout), Text("k")], parts].concat());
    let templated = |layout, parts: &[Part<'_>]| {
        let template = [Byte(opcode::HASH_TEMPLATE), Number(3), Number(2), Text("a"), Text("b"), Byte(layout), Text("k")];
        file(15, &[&template, parts].concat())
    };
    vec![
        (keyed(6, layout::STRING, &[Text("-70000")]), "-70000"),
        (keyed(6, layout::STRING, &[Text("abababababababababababababab")]), "abababababababababababababab"),
        (keyed(6, layout::LIST, &[Number(2), Text("a"), Text("1")]), "a 1"),
        (keyed(6, layout::LIST_ZIPLIST, &[Blob(ZIPLIST)]), "a 1"),
        (keyed(7, layout::LIST_OF_ZIPLISTS, &[Number(2), Blob(ZIPLIST), Blob(ZIPLIST)]), "a 1 a 1"),
        (keyed(10, layout::LIST_OF_LISTPACKS, &[Number(3), Number(2), Packed(&["a"]), Number(2), Packed(&[]), Number(1), Text("b")]), "a b"),
        (keyed(6, layout::SET, &[Number(2), Text("2"), Text("1")]), "1 2"),
        (keyed(6, layout::SET_INTSET, &[Blob(b"\x02\0\0\0\x02\0\0\0\x01\0\x02\0")]), "1 2"),
        (keyed(11, layout::SET_LISTPACK, &[Packed(&["a", "b"])]), "a b"),
        (keyed(6, layout::SORTED_SET_TEXT, &[Number(2), Text("a"), Byte(254), Text("b"), Raw(b"\x031.5")]), "b=1.5 a=inf"),
        (keyed(8, layout::SORTED_SET, &[Number(1), Text("a"), Raw(&2.5f64.to_le_bytes())]), "a=2.5"),
        (keyed(6, layout::SORTED_SET_ZIPLIST, &[Blob(ZIPLIST)]), "a=1"),
        (keyed(10, layout::SORTED_SET_LISTPACK, &[Packed(&["a", "1", "b", "2.5"])]), "a=1 b=2.5"),
        (keyed(6, layout::HASH, &[Number(1), Text("a"), Text("1")]), "a=1"),
        (keyed(5, layout::HASH_ZIPMAP, &[Blob(b"\x01\x01a\x01\x001\xFF")]), "a=1"),
        (keyed(6, layout::HASH_ZIPLIST, &[Blob(ZIPLIST)]), "a=1"),
        (keyed(10, layout::HASH_LISTPACK, &[Packed(&["a", "1"])]), "a=1"),
        (keyed(12, layout::HASH_TTL_PRERELEASE, &[Number(1), Number(50), Text("a"), Text("1")]), "a=1@50"),
        (keyed(12, layout::HASH_LISTPACK_TTL_PRERELEASE, &[Packed(&["a", "1", "50"])]), "a=1@50"),
        (keyed(12, layout::HASH_TTL, &[Millis(50), Number(2), Number(3), Text("a"), Text("1"), Number(0), Text("b"), Text("2")]), "a=1@52 b=2"),
        (keyed(12, layout::HASH_LISTPACK_TTL, &[Millis(50), Packed(&["a", "1", "50", "b", "2", "0"])]), "a=1@50 b=2"),
        (keyed(80, layout::VALKEY_HASH_TTL, &[Number(2), Text("a"), Text("1"), Millis(50), Text("b"), Text("2"), Millis(-1)]), "a=1@50 b=2"),
        (keyed(15, layout::TEMPLATE_LISTPACK, &[Number(0), Packed(&["a", "b"]), Packed(&["9", "1", "2"])]), "a=1 b=2"),
        (keyed(15, layout::TEMPLATE_STRINGS, &[Number(1), Number(2), Text("a"), Text("b"), Text("1"), Text("2")]), "a=1 b=2"),
        (templated(layout::TEMPLATE_LISTPACK_REFERENCE, &[Packed(&["3", "1", "2"])]), "a=1 b=2"),
        (templated(layout::TEMPLATE_STRINGS_REFERENCE, &[Number(3), Text("1"), Text("2")]), "a=1 b=2"),
        (file(9, &stream(layout::STREAM_1)), "5-0 g:Some(1) c/1"),
        (file(10, &stream(layout::STREAM_2)), "5-0 g:Some(1) c/1"),
        (file(11, &stream(layout::STREAM_3)), "5-0 g:Some(1) c/1"),
        (file(13, &stream(layout::STREAM_4)), "5-0 g:Some(1) c/1"),
        (file(14, &stream(layout::STREAM_5)), "5-0 g:Some(1) c/0"),
    ]
}

fn written(keyspace: &Keyspace) -> Vec<u8> {
    let mut bytes = Vec::new();
    let snapshot = Snapshot { keyspace, config: &Config::default(), aux: &[], libraries: &[] };
    snapshot.write(&mut bytes, |_| Ok(())).unwrap();
    bytes
}

#[test]
fn every_layout_loads_and_survives_a_save() {
    for (bytes, expected) in samples() {
        let (space, _) =
            load(&mut &bytes[..]).unwrap_or_else(|error| panic!("{expected}: {error}"));
        assert_eq!(shown(&space), expected);
        assert_eq!(shown(&load(&mut &written(&space)[..]).unwrap().0), expected);
    }
}

#[test]
fn every_cut_is_reported_as_one() {
    for (bytes, _) in samples() {
        for len in 0..bytes.len() {
            assert!(matches!(
                *check(&mut &bytes[..len]).unwrap_err().fault,
                super::error::Fault::Truncated
            ));
        }
    }
}

/// With the checksum, any change is refused. Without, whatever loads can be saved and loaded again.
#[test]
fn no_altered_byte_does_harm() {
    for (bytes, _) in samples() {
        for at in format::HEADER_LEN..bytes.len() - 8 {
            for flip in [0x01, 0x02, 0x40, 0x80, 0x81, 0xFF] {
                let mut altered = bytes.clone();
                altered[at] ^= flip;
                // An early end followed by zeros reads as a snapshot without a checksum.
                assert!(!check(&mut &altered[..]).is_ok_and(|loaded| loaded.is_verified));
                altered[bytes.len() - 8..].fill(0);
                if let Ok((space, _)) = load(&mut &altered[..]) {
                    check(&mut &written(&space)[..]).unwrap();
                }
            }
        }
    }
}

#[test]
fn announced_lengths_are_not_believed() {
    const HUGE: u64 = 1 << 60;
    for layout in 0..=layout::TEMPLATE_STRINGS_REFERENCE {
        refusal(15, &[Byte(layout), Text("k"), Number(HUGE), Number(HUGE)]);
    }
    refusal(
        11,
        &[Byte(layout::STRING), Text("k"), Byte(0xC3), Number(2), Number(HUGE), Raw(b"\0a")],
    );
    let (space, _) =
        load(&mut &file(11, &[Byte(opcode::RESIZE_DB), Number(HUGE), Number(HUGE)])[..]).unwrap();
    assert!(space.databases()[0].overhead().0 <= 16 << 20);
}

#[test]
fn what_cannot_be_loaded_is_named() {
    const REJSON: u64 = 0x45E2_5238_DF91_2C03;
    let key = [Byte(layout::STRING), Text("k"), Text("v")];
    for (version, parts, words) in [
        (9, &[Byte(layout::MODULE), Text("doc"), Number(REJSON)][..], ["ReJSON-RL", "key 'doc'"]),
        (
            9,
            &[Byte(opcode::MODULE_AUX), Number(REJSON), Raw(&[2, 1, 2, 1, 0])],
            ["ReJSON-RL", "apart from keys"],
        ),
        (
            9,
            &[Byte(opcode::MODULE_AUX), Number(REJSON), Raw(&[2, 2, 2, 0, 5]), Text("a"), Byte(0)],
            ["ReJSON-RL", "apart from keys"],
        ),
        (
            9,
            &[Byte(opcode::MODULE_AUX), Number(REJSON), Raw(&[2, 0].repeat(100))],
            ["ReJSON-RL", "apart from keys"],
        ),
        (9, &[Byte(opcode::MODULE_AUX), Number(REJSON), Byte(5)], ["a module's record", "offset"]),
        (14, &[Byte(layout::ARRAY), Text("a")], ["an array", "key 'a'"]),
        (12, &[Byte(77), Text("a\n")], ["unknown RDB type 77", "key 'a\\n'"]),
        (12, &[Byte(107), Number(5000)], ["unknown RDB type 107", "offset"]),
        (80, &[Byte(layout::HASH_TTL), Text("h")], ["unknown RDB type 24", "key 'h'"]),
        (11, &[Byte(opcode::SELECT_DB), Number(16)], ["database 16", "`databases`"]),
        (11, &[key, key].concat(), ["twice", "key 'k'"]),
        (16, &[], ["Can't handle", "version 16"]),
    ] {
        let refusal = refusal(version, parts);
        assert!(words.iter().all(|word| refusal.contains(word)), "{refusal}");
    }
}

#[test]
fn the_records_of_modules_that_hold_nothing_are_skipped() {
    let record = |values| [Byte(opcode::MODULE_AUX), Number(u64::MAX), Raw(values)];
    let key = [Byte(layout::STRING), Text("k"), Text("v")];
    let parts = [record(&[2, 1, 0]), record(&[2, 1, 2, 0, 0]), key, record(&[2, 2, 1, 0, 5, 0, 0])];
    let (_, loaded) = load(&mut &file(12, &parts.concat())[..]).unwrap();
    assert_eq!((loaded.keys, loaded.is_verified), (1, true));
}

#[test]
fn the_input_is_left_just_behind_the_snapshot() {
    let value: String = (0..60_000).map(|number| format!("{:x}", number * 7919)).collect();
    let snapshot = file(11, &[Byte(layout::STRING), Text("k"), Text(&value)]);
    let stream = [&snapshot[..], b"*1\r\n"].concat();
    for capacity in [1, 7, 4096, 1 << 20] {
        let mut input = BufReader::with_capacity(capacity, &stream[..]);
        let mut rest = String::new();
        let (space, loaded) = load(&mut input).unwrap();
        input.read_to_string(&mut rest).unwrap();
        assert_eq!((loaded.bytes, &*rest), (snapshot.len() as u64, "*1\r\n"));
        assert!(loaded.is_verified && shown(&space) == value);
    }
}

#[test]
fn keys_that_are_left_out_are_counted() {
    #[rustfmt::skip]
    let (space, loaded) = load(&mut &file(11, &[
        Byte(opcode::EXPIRE_MILLIS), Millis(NOW - 1), Byte(layout::STRING), Text("old"), Text("v"),
        Byte(layout::SET), Text("empty"), Number(0),
        Byte(opcode::EXPIRE_SECONDS), Raw(&2000i32.to_le_bytes()), Byte(layout::STRING), Text("k"), Text("v"),
    ])[..]).unwrap();
    assert_eq!((loaded.keys, loaded.expired, loaded.empty), (1, 1, 1));
    assert_eq!(space.databases()[0].get(b"k").unwrap().deadline(), Some(2_000_000));
    assert_eq!(space.next_expiry(), 2_000_001);
}

#[test]
fn a_stream_that_was_miscounted_gets_its_true_length() {
    let mut parts = stream(layout::STREAM_1);
    parts[5] = Number(3);
    let (space, loaded) = load(&mut &file(9, &parts)[..]).unwrap();
    let View::Stream(stream) = space.databases()[0].get(b"k").unwrap().view() else {
        panic!("not a stream")
    };
    assert_eq!((stream.len(), stream.entries_added(), loaded.warnings().count()), (1, 3, 1));
}

#[test]
fn a_stream_keeps_its_producers_and_released_entries() {
    let (space, _) = load(&mut &file(14, &stream(layout::STREAM_5))[..]).unwrap();
    let View::Stream(stream) = space.databases()[0].get(b"k").unwrap().view() else {
        panic!("not a stream")
    };
    let released: Vec<_> = stream.group(b"g").unwrap().released().collect();
    assert_eq!(released, [stream.last_id()]);
    assert_eq!(stream.producers().unwrap().find(b"p", b"i", 0), Some(stream.last_id()));
}
