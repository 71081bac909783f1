use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::config::Config;

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<Millis>)>;

fn encoding(entries: usize) -> Encoding {
    Encoding {
        hash_max_listpack_entries: entries,
        hash_max_listpack_value: 200,
        ..Config::default().encoding
    }
}

fn contents(hash: &Hash) -> Model {
    let row = |field: Field<'_>| {
        (field.name.text().to_vec(), (field.value.text().to_vec(), field.deadline))
    };
    hash.iter().map(row).collect()
}

fn word() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        8 => (0..60u8).prop_map(|number| number.to_string().into_bytes()),
        8 => "[a-e]{0,2}".prop_map(String::into_bytes),
        1 => (125..130usize).prop_map(|len| vec![b'x'; len]),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn behaves_like_a_map(
        entries in prop::sample::select(vec![0, 8, 512]),
        steps in prop::collection::vec((0..12u8, word(), word(), prop::option::of(1..100i64)), 0..200),
    ) {
        let mut hash = Hash::default();
        let mut model = Model::new();
        let encoding = encoding(entries);
        for (action, name, value, deadline) in steps {
            match action {
                0 => {
                    let horizon = deadline.unwrap_or(0) / 2;
                    let mut removed = Argv::default();
                    while hash.next_due() < horizon {
                        hash.remove_some_due(horizon, &mut removed);
                    }
                    let due = model.extract_if(.., |_, (_, due)| due.is_some_and(|due| due < horizon));
                    prop_assert_eq!(due.count(), removed.words().len());
                }
                1..3 => prop_assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                3..5 => {
                    hash.set_deadline(&name, deadline);
                    model.entry(name).and_modify(|row| row.1 = deadline);
                }
                _ => {
                    let is_new = hash.insert(&name, &value, deadline, &encoding);
                    prop_assert_eq!(is_new, model.insert(name, (value, deadline)).is_none());
                }
            }
            let earliest = model.values().filter_map(|row| row.1).min();
            prop_assert!(hash.next_due() <= earliest.unwrap_or(NEVER));
            prop_assert_eq!((hash.len(), hash.has_deadlines()), (model.len(), earliest.is_some()));
        }
        prop_assert!(model.iter().all(|(name, row)| hash.get(name).unwrap().deadline == row.1));
        prop_assert_eq!(contents(&hash.clone()), model);
    }
}

#[test]
fn many_fields_expire_in_small_steps() {
    let mut hash = Hash::default();
    let encoding = encoding(512);
    for number in 0..20_000u32 {
        hash.insert(&number.to_le_bytes(), b"v", (number % 100 > 0).then_some(5), &encoding);
    }
    while hash.has_deadlines() {
        let mut removed = Argv::default();
        hash.remove_some_due(6, &mut removed);
        assert!(removed.words().len() < 1000);
    }
    assert_eq!(hash.len(), 200);
}

fn loaded(elements: &[&str], layout: Layout) -> Result<Hash, Corrupt> {
    Hash::from_listpack(elements.iter().map(|text| text.as_bytes()).collect(), layout, &encoding(2))
}

#[test]
fn a_listpack_from_outside_is_checked() {
    assert!(loaded(&["a", "1", "b"], Layout::Pairs).is_err());
    assert!(loaded(&["a", "1", "a", "2"], Layout::Pairs).is_err());
    assert!(loaded(&["a", "1", "soon"], Layout::Triples).is_err());
    assert!(loaded(&["a", "1", "-1"], Layout::Triples).is_err());
    let twins = [Element::Int(7), Element::Int(0), Element::Bytes(b"7"), Element::Int(0)];
    assert!(Hash::from_listpack(twins.into_iter().collect(), Layout::Pairs, &encoding(2)).is_err());

    let unordered = loaded(&["a", "1", "0", "b", "2", "9"], Layout::Triples).unwrap();
    assert_eq!((unordered.encoding(), unordered.next_due()), ("listpackex", 9));
    let large = loaded(&["a", "1", "b", "2", "c", "3"], Layout::Pairs).unwrap();
    assert_eq!((large.encoding(), large.len()), ("hashtable", 3));
}

#[test]
fn a_small_hash_saves_as_the_listpack_that_it_came_from() {
    let long = "x".repeat(5000);
    let texts = ["a", "7", "-300", "5000000000", &long[..64], &long, "", &long[..127]];
    let listpack: Listpack = texts.iter().map(|text| text.as_bytes()).collect();
    let hash = Hash::from_listpack(listpack.clone(), Layout::Pairs, &encoding(4)).unwrap();
    assert!(hash.footprint(0) <= listpack.footprint());
    assert_eq!(hash.listpack(), Some((listpack, Layout::Pairs)));
}
