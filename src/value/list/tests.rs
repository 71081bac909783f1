use super::*;
use crate::config::Config;

fn texts(list: &List) -> String {
    let mut texts = Vec::new();
    list.for_each(|element| texts.extend_from_slice(&element.text()));
    String::from_utf8(texts).unwrap()
}

#[test]
fn grows_at_the_limit_and_shrinks_at_half_of_it() {
    let encoding = Encoding { list_max_listpack_size: 4, ..Config::default().encoding };
    let mut list = List::default();
    list.push_all(End::Back, b"a1b2".chunks(1), &encoding);
    assert_eq!(list.encoding(), "listpack");
    list.push(End::Front, b"z", &encoding);
    assert_eq!((list.encoding(), list.node_count(), &*texts(&list)), ("quicklist", 2, "za1b2"));
    list.trim(1..4, &encoding);
    assert_eq!((list.encoding(), &*texts(&list)), ("quicklist", "a1b"));
    assert_eq!(list.remove(End::Back, b"1", 9, &encoding), 1);
    assert_eq!((list.encoding(), &*texts(&list)), ("listpack", "ab"));
}

#[test]
fn a_loaded_node_stays_a_listpack_only_within_the_limit() {
    for (len, expected) in [(4, "listpack"), (5, "quicklist")] {
        let mut nodes = Quicklist::new(Limits { fill: 4, depth: 0 });
        nodes.append_listpack(Listpack::default());
        nodes.append_listpack((0..len).collect());
        let list = List::from_nodes(nodes);
        assert_eq!((list.encoding(), list.nodes().count()), (expected, 1));
    }
}
