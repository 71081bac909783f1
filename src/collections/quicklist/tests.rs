use std::ops::ControlFlow;

use proptest::prelude::*;

use super::{End, Limits, Listpack, Quicklist};

/// Few distinct values, so that removals find some: numbers, text, and huge elements.
fn text() -> impl Strategy<Value = Vec<u8>> {
    let lengths = vec![0, 1, 70, 70, 1500, 4090, 9000];
    prop_oneof![
        (prop::sample::select(lengths), b'a'..b'c').prop_map(|(len, byte)| vec![byte; len]),
        (-1..2i64).prop_map(|n| (n * 70_000).to_string().into_bytes()),
    ]
}

fn texts(list: &Quicklist, from: End, skip: usize) -> Vec<Vec<u8>> {
    let mut texts = Vec::new();
    let _ = list.walk(from, skip, |element| {
        texts.push(element.text().to_vec());
        ControlFlow::<()>::Continue(())
    });
    texts
}

fn check_nodes(list: &Quicklist) {
    let limits = list.limits;
    let count = list.nodes.len();
    assert_eq!(list.nodes.iter().map(|node| node.len()).sum::<usize>(), list.len());
    for (at, node) in list.nodes.iter().enumerate() {
        let block = node.block();
        let is_inner = limits.depth > 0 && at.min(count - 1 - at) >= limits.depth;
        assert!(is_inner || block.expanded_len.is_none(), "an outer node is compressed");
        assert!(
            !is_inner || block.expanded_len.is_some() || block.bytes.len() < 1500,
            "an inner node is not"
        );
        assert!(node.len() > 0);
        if !block.is_plain {
            let listpack = Listpack::from_untrusted(block.expanded().into_owned()).unwrap();
            assert_eq!(listpack.len(), node.len());
            assert!(node.len() == 1 || limits.allow(listpack.as_bytes().len(), node.len()));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn behaves_like_a_vector(
        fill in prop::sample::select(vec![-2, -1, 0, 2, 5]),
        depth in 0..3usize,
        steps in prop::collection::vec((0..14u8, any::<bool>(), any::<usize>(), text()), 0..70),
    ) {
        let mut list = Quicklist::new(Limits { fill, depth });
        let mut model = Vec::<Vec<u8>>::new();
        for (action, is_back, pick, text) in steps {
            // The model is turned around, so that every step works on its front.
            let end = if is_back { End::Back } else { End::Front };
            let turn = |model: &mut Vec<_>| if is_back { model.reverse() };
            turn(&mut model);
            let near = pick % model.len().max(1);
            let count = (pick % 5).min(model.len());
            let index = if is_back { model.len().saturating_sub(near + 1) } else { near };
            match action {
                0 => {
                    let mut popped = Vec::new();
                    list.pop(end, pick % 5, |element| popped.push(element.text().to_vec()));
                    prop_assert!(popped.into_iter().eq(model.drain(..count)));
                }
                1 => {
                    list.discard(end, pick % 5);
                    model.drain(..count);
                }
                2 => {
                    let mut removed = 0;
                    model.retain(|held| *held != text || removed == count || { removed += 1; false });
                    prop_assert_eq!(list.remove(end, &text, count), removed);
                }
                3 => prop_assert!(texts(&list, end, near) == model[near..]),
                4 | 5 if !model.is_empty() => {
                    list.replace(index, &text);
                    model[near] = text;
                }
                6..9 if !model.is_empty() => {
                    list.insert(index, end, &text);
                    model.insert(near, text);
                }
                _ => {
                    list.push(end, &text);
                    model.insert(0, text);
                }
            }
            turn(&mut model);
            check_nodes(&list);
        }
        prop_assert!(texts(&list, End::Front, 0) == model);
    }
}

#[test]
fn short_elements_cost_little_more_than_their_encoding() {
    for end in [End::Front, End::Back] {
        let mut list = Quicklist::new(Limits { fill: -2, depth: 0 });
        for _ in 0..50_000 {
            list.push(end, b"fourteen bytes");
        }
        assert!(
            (16 * list.len()..16 * list.len() * 102 / 100).contains(&list.footprint(usize::MAX))
        );
        assert_eq!(list.footprint(5), list.footprint(usize::MAX));
    }
}
