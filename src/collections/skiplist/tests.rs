use std::collections::{BTreeSet, HashMap};

use proptest::prelude::{
    Just, ProptestConfig, Strategy, prop, prop_assert, prop_assert_eq, prop_oneof, proptest,
};
use rand::{Rng as _, SeedableRng};

use super::*;
use crate::collections::thin::ThinBytes;
use crate::collections::{Corrupt, Rng};

/// Checks every link against the blocks it passes over.
fn check_links(list: &Skiplist<ThinBytes>) {
    let mut starts = HashMap::new();
    for level in 0..list.height {
        let mut at = level as u32;
        let mut rank = 0;
        loop {
            let link = list.links[at as usize];
            assert_eq!(*starts.entry(link.node).or_insert(rank), rank);
            if level == 0 {
                assert_eq!(link.span, list.block(at).len());
                assert!((1..=BLOCK).contains(&link.span) || list.is_empty());
            }
            at = link.next;
            rank += link.span;
            if at == HEAD {
                break;
            }
            assert_eq!(link.score, list.block(at)[0].score);
        }
        assert_eq!(rank, list.len());
    }
    assert_eq!(starts.len() + list.spare.len(), list.nodes.len());
}

fn entry(score: u16, name: u16) -> Entry<ThinBytes> {
    Entry { score: score.into(), member: ThinBytes::new(&name.to_be_bytes()) }
}

fn plain(score: f64, member: &[u8]) -> (u16, u16) {
    (score as u16, u16::from_be_bytes(member.try_into().unwrap()))
}

#[derive(Clone, Debug)]
enum Step {
    Insert(Vec<u16>),
    Remove(Vec<u16>),
    RemoveRange(Range<usize>),
}

fn ranks() -> impl Strategy<Value = Range<usize>> {
    (prop_oneof![Just(0), 0..900usize], 0..600usize).prop_map(|(start, len)| start..start + len)
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let names = || {
        prop_oneof![
            prop::collection::vec(0..1500u16, 0..400),
            (0..1500u16).prop_map(|first| (first..first + 200).collect()),
            (0..1500u16).prop_map(|first| (first..first + 200).rev().collect()),
        ]
    };
    let step = prop_oneof![
        3 => names().prop_map(Step::Insert),
        2 => names().prop_map(Step::Remove),
        1 => ranks().prop_map(Step::RemoveRange),
    ];
    prop::collection::vec(step, 1..20)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn list_matches_a_model(steps in steps(), scores in prop_oneof![Just(1u16), Just(7), Just(2000)], ranks in ranks()) {
        let mut list = Skiplist::default();
        let mut model = BTreeSet::new();
        for step in steps {
            match step {
                Step::Insert(names) => for name in names {
                    if model.insert((name % scores, name)) {
                        list.insert(entry(name % scores, name));
                    }
                },
                Step::Remove(names) => for name in names {
                    let removed = list.remove((name % scores).into(), &name.to_be_bytes());
                    prop_assert_eq!(removed.is_some(), model.remove(&(name % scores, name)));
                },
                Step::RemoveRange(ranks) => {
                    let expected: Vec<_> = model.iter().copied().skip(ranks.start).take(ranks.len()).collect();
                    let mut removed = Vec::new();
                    list.remove_range(ranks, |entry| removed.push(plain(entry.score, &entry.member)));
                    prop_assert_eq!(&removed, &expected);
                    model.retain(|entry| expected.binary_search(entry).is_err());
                }
            }
            check_links(&list);
            let walk = |ranks| list.range(ranks).map(|entry| plain(entry.score, &entry.member));
            prop_assert!(walk(0..usize::MAX).eq(model.iter().copied()));
            prop_assert!(walk(ranks.clone()).rev().eq(model.iter().copied().skip(ranks.start).take(ranks.len()).rev()));
            for (rank, &(score, name)) in model.iter().enumerate().step_by(37) {
                prop_assert_eq!(list.rank(Cut::before(score.into(), &name.to_be_bytes())), rank);
                let cut = Cut { score: Some(score.into()), member: None, after: true };
                prop_assert_eq!(list.rank(cut), model.range(..(score + 1, 0)).count());
            }
        }
    }

    #[test]
    fn set_matches_a_model(steps in steps()) {
        let mut set = ScoredSet::default();
        let mut model = HashMap::new();
        for (round, step) in steps.into_iter().enumerate() {
            match step {
                Step::Insert(names) => for name in names {
                    let score = name * round as u16 % 50;
                    set.update(&name.to_be_bytes(), |old| {
                        assert_eq!(old, model.insert(name, score).map(f64::from));
                        Some(score.into())
                    });
                },
                Step::Remove(names) => for name in names {
                    prop_assert_eq!(set.remove(&name.to_be_bytes()), model.remove(&name).is_some());
                },
                Step::RemoveRange(ranks) => {
                    for (member, score) in set.range(ranks.clone()) {
                        model.remove(&plain(score, member).1);
                    }
                    set.remove_range(ranks);
                    set = set.clone();
                }
            }
            let ordered: BTreeSet<_> = model.iter().map(|(&name, &score)| (score, name)).collect();
            prop_assert_eq!(set.len(), ordered.len());
            prop_assert!(set.range(0..usize::MAX).map(|(member, score)| plain(score, member)).eq(ordered));
        }
    }
}

#[test]
fn moving_entries_keeps_every_link_true() {
    let mut scores: Vec<u16> = (0..1000).collect();
    let mut list = Skiplist::from_sorted(scores.iter().map(|&name| entry(name, name)));
    let mut rng = Rng::seed_from_u64(1);
    for round in 0..20_000 {
        // The scores drift, which empties nodes at one end and splits them at the other.
        let name = rng.random_range(0..1000u16);
        let score = round / 8 + rng.random_range(0..300);
        let old = mem::replace(&mut scores[usize::from(name)], score);
        if old != score {
            assert!(list.replace(old.into(), &name.to_be_bytes(), entry(score, name)).is_some());
        }
        if round % 50 == 0 {
            check_links(&list);
        }
    }
    let expected: BTreeSet<_> = scores.into_iter().zip(0..).collect();
    assert!(list.range(0..1000).map(|entry| plain(entry.score, &entry.member)).eq(expected));
}

#[test]
fn a_walk_from_both_ends_meets_in_the_middle() {
    let list = Skiplist::from_sorted((0..200).map(|name| entry(name, name)));
    let mut walk = list.range(10..171);
    let mut expected = 10..171u16;
    for _ in 0..100 {
        assert_eq!(walk.next().map(|entry| entry.score as u16), expected.next());
        assert_eq!(walk.next_back().map(|entry| entry.score as u16), expected.next_back());
    }
}

#[test]
fn blocks_stay_nearly_full_in_any_order_of_arrival() {
    let orders: [fn(u16) -> u16; 3] = [|n| n, |n| !n, |n| n.wrapping_mul(40_503)];
    for order in orders {
        let mut list = Skiplist::default();
        for name in 0..10_000 {
            list.insert(entry(order(name), name));
        }
        let room: usize = list.nodes.iter().map(|node| node.block.capacity()).sum();
        assert!(room < 11_500 && list.nodes.len() < 300, "{room} in {}", list.nodes.len());
    }
}

#[test]
fn a_list_that_shrinks_gives_its_nodes_back() {
    let mut list = Skiplist::from_sorted((0..20_000).map(|name| entry(name, name)));
    list.remove_range(50..19_950, drop);
    check_links(&list);
    assert!(list.nodes.len() < 100);
    assert!(list.range(0..100).map(|entry| entry.score as u16).eq((0..50).chain(19_950..20_000)));
}

#[test]
fn a_loader_refuses_repeats_and_nan() {
    for (member, score, error) in
        [(b"a", 2.0, Corrupt::REPEATED_MEMBER), (b"b", f64::NAN, Corrupt::BAD_SCORE)]
    {
        let mut loader = Loader::default();
        loader.push(b"a", 1.0);
        loader.push(member, score);
        assert_eq!(loader.finish().err(), Some(error));
    }
}
