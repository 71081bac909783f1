use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use rand::SeedableRng;

use super::{Dict, DictStats, Keyed, Rng, hold_resizing};
use crate::collections::thin::ThinBytes;

const MAX_LOAD: usize = ThinBytes::MAX_LOAD;

/// Keys of many lengths, to reach every branch of the comparison.
fn key(number: u16) -> Vec<u8> {
    format!("{number:0width$}", width = usize::from(number % 40)).into_bytes()
}

fn filled(count: u16) -> Dict<ThinBytes> {
    let mut dict = Dict::default();
    for number in 0..count {
        dict.insert(ThinBytes::new(&key(number)));
    }
    dict
}

/// Runs of insertions or removals, long enough to cross several resizes.
fn runs() -> impl Strategy<Value = Vec<(bool, u16, u16)>> {
    prop::collection::vec((any::<bool>(), 0..600u16, 0..900u16), 1..16)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn behaves_like_a_set(runs in runs(), held: bool) {
        hold_resizing(held);
        let mut dict = Dict::default();
        let mut model = BTreeSet::new();
        for (insert, first, count) in runs {
            for key in (first..first + count).map(key) {
                prop_assert_eq!(dict.get(&key).is_some(), model.contains(&key));
                if insert {
                    prop_assert_eq!(dict.insert(ThinBytes::new(&key)).is_none(), model.insert(key));
                } else {
                    prop_assert_eq!(dict.remove(&key).map(|item| item.to_vec()), model.take(&key));
                }
            }
            let mut items: Vec<_> = dict.clone().iter().map(|item| item.to_vec()).collect();
            items.sort();
            prop_assert!(items.iter().eq(&model));
            prop_assert_eq!(dict.len(), model.len());
        }
    }

    #[test]
    fn a_scan_misses_nothing_across_resizes(runs in runs(), stable in 1..60u16) {
        let mut dict = filled(stable);
        let mut seen = BTreeSet::new();
        let mut runs = runs.into_iter();
        let mut cursor = 0;
        loop {
            if let Some((insert, first, count)) = runs.next() {
                for key in (first..first + count).map(|number| key(stable + number)) {
                    if insert { dict.insert(ThinBytes::new(&key)) } else { dict.remove(&key) };
                }
            }
            cursor = dict.scan(cursor, |item| seen.extend([item.to_vec()]));
            if cursor == 0 {
                break;
            }
        }
        prop_assert!((0..stable).all(|number| seen.contains(&key(number))));
    }
}

#[test]
fn shrinks_when_sparse() {
    let mut dict = filled(10_000);
    for number in 10..10_000 {
        dict.remove(&key(number));
    }
    while dict.rehash(100) {}
    assert!(dict.buckets() <= 8, "{} buckets", dict.buckets());
}

#[test]
fn holds_its_size_until_overfull() {
    let mut dict = filled(MAX_LOAD as u16);
    hold_resizing(true);
    for number in MAX_LOAD as u16..=4 * MAX_LOAD as u16 {
        assert_eq!(dict.buckets(), 1);
        dict.insert(ThinBytes::new(&key(number)));
    }
    assert_eq!(dict.buckets(), 8);
}

#[test]
fn random_picks_are_even_in_the_middle_of_a_resize() {
    let dict = filled(130);
    assert!(dict.rehash.is_some());
    let mut rng = Rng::seed_from_u64(1);
    let mut picks = BTreeMap::new();
    for _ in 0..130_000 {
        *picks.entry(dict.random(&mut rng).unwrap().to_vec()).or_insert(0) += 1;
    }
    assert_eq!(picks.len(), 130);
    assert!(picks.values().all(|count| (780..1220).contains(count)), "{picks:?}");
}

#[test]
fn a_bulk_removal_starts_one_shrink_at_its_end() {
    let mut dict = filled(800);
    let keys: Vec<_> = (20..900).map(key).collect();
    assert_eq!(dict.remove_each(keys.iter().map(Vec::as_slice)), 780);
    let dict_stats = DictStats::of([&dict]);
    assert_eq!(dict_stats.main.iter().map(|(length, count)| length * count).sum::<usize>(), 20);
    assert_eq!(dict_stats.target, [(0, 16)].into());
    assert!((0..20).all(|number| dict.get(&key(number)).is_some()));
}

#[test]
fn keeps_its_items_while_an_old_table_is_released() {
    let mut dict = Dict::with_capacity(2 * super::RELEASED * MAX_LOAD);
    for number in 0..2000 {
        dict.insert(ThinBytes::new(&key(number)));
    }
    while dict.rehash(super::RELEASED / 3) {
        assert_eq!(dict.iter().count(), 2000);
        assert!((0..2000).all(|number| dict.get(&key(number)).is_some()));
    }
    assert!(dict.buckets() < super::RELEASED);
}

#[test]
fn a_resize_waits_for_memory_only_while_the_old_table_serves() {
    let buckets = 1 << 18;
    let capacity = MAX_LOAD << 18;
    let waits = |items| super::can_wait::<ThinBytes>(items, buckets);
    assert!(waits(capacity) && waits(capacity / super::SPARSE - 1));
    assert!(!waits(3 * capacity) && !waits(capacity / 20) && !waits(0));
}

#[test]
fn keys_that_differ_in_one_byte_are_not_the_same() {
    for len in 0..40 {
        let key = vec![b'k'; len];
        assert!(super::same_bytes(&key, &key));
        for index in 0..len {
            let mut other = key.clone();
            other[index] ^= 1;
            assert!(!super::same_bytes(&key, &other), "byte {index} of {len}");
        }
    }
}
