use proptest::prelude::*;

use super::{Element, Listpack};

/// Strings and integers on both sides of every change of encoding.
fn text() -> impl Strategy<Value = Vec<u8>> {
    let lengths = vec![0, 1, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379];
    prop_oneof![
        (prop::sample::select(lengths), any::<u8>()).prop_map(|(len, byte)| vec![byte; len]),
        (any::<i64>(), 0..64u32)
            .prop_map(|(n, shift): (i64, u32)| (n >> shift).to_string().into_bytes()),
    ]
}

fn texts<'a>(elements: impl Iterator<Item = Element<'a>>) -> Vec<Vec<u8>> {
    elements.map(|element| element.text().to_vec()).collect()
}

proptest! {
    #[test]
    fn behaves_like_a_vector(steps in prop::collection::vec((0..6u8, any::<usize>(), text()), 0..40)) {
        let mut listpack = Listpack::default();
        let mut model = Vec::<Vec<u8>>::new();
        for (action, pick, text) in steps {
            let index = pick % (model.len() + 1);
            let position = listpack.seek(index);
            match action {
                0 => {
                    listpack.remove(position, 2);
                    model.drain(index..model.len().min(index + 2));
                }
                1 if index < model.len() => {
                    listpack.replace(position, &text[..]);
                    model[index] = text.clone();
                }
                2 => {
                    let mut tail = listpack.split_off(position);
                    tail.append(&listpack);
                    listpack = tail;
                    model.rotate_left(index);
                }
                _ => {
                    listpack.insert(position, [text[..].into()]);
                    model.insert(index, text.clone());
                }
            }
            let found = model.iter().position(|held| *held == text);
            prop_assert_eq!(listpack.find(&text, 1), found.map(|index| listpack.seek(index)));
            prop_assert_eq!(listpack.len(), model.len());
        }
        prop_assert_eq!(&texts(listpack.iter()), &model);
        prop_assert!(texts(listpack.iter().rev()).iter().eq(model.iter().rev()));
        prop_assert_eq!(&model.iter().map(|text| &text[..]).collect::<Listpack>(), &listpack);
        prop_assert_eq!(Listpack::from_untrusted(listpack.as_bytes().to_vec()), Ok(listpack));
    }

    #[test]
    fn altered_bytes_are_refused_or_still_walkable(
        numbers in prop::collection::vec(any::<i16>(), 1..8), at: usize, byte: u8,
    ) {
        let listpack: Listpack = numbers.into_iter().map(i64::from).collect();
        let mut bytes = listpack.as_bytes().to_vec();
        bytes[at % listpack.as_bytes().len()] = byte;
        if let Ok(altered) = Listpack::from_untrusted(bytes) {
            prop_assert_eq!(altered.iter().count(), altered.len());
            prop_assert_eq!(altered.iter().rev().count(), altered.len());
        }
    }
}

#[test]
fn has_the_layout_of_redis() {
    let listpack: Listpack = [&b"ab"[..], b"5", b"-1"].into_iter().collect();
    assert_eq!(listpack.as_bytes(), b"\x10\0\0\0\x03\0\x82ab\x03\x05\x01\xdf\xff\x02\xff");
}

#[test]
fn counts_past_what_the_header_holds() {
    let mut listpack: Listpack = (0..70_000).collect();
    assert_eq!(listpack.len(), 70_000);
    listpack.remove(listpack.start(), 69_000);
    assert_eq!(
        (listpack.len(), listpack.get(listpack.start())),
        (1000, Some(Element::Int(69_000)))
    );
}

#[test]
fn a_name_repeats_whether_it_is_spelled_as_text_or_as_an_integer() {
    let listpack: Listpack =
        [Element::Int(7), Element::Bytes(b"7"), Element::Bytes(b"07")].into_iter().collect();
    assert!(listpack.has_repeats(1));
    assert!(!listpack.has_repeats(2));
}

proptest! {
    #[test]
    fn converting_gives_the_bytes_of_building_anew(lengths in prop::collection::vec(prop_oneof![0..20usize, 120..135usize, 16_370..16_390usize], 0..12), number: i64) {
        let words: Vec<_> = lengths.iter().map(|&len| match len {
            10..20 => (number >> (6 * (len - 10))).to_string().into_bytes(),
            _ => vec![b'x'; len],
        }).collect();
        let trailed: Listpack = words.iter().map(Vec::as_slice).collect();
        let forward: super::ForwardPack = words.iter().map(Vec::as_slice).collect();
        prop_assert_eq!(&trailed.converted(), &forward);
        prop_assert_eq!(&forward.converted(), &trailed);
    }
}
