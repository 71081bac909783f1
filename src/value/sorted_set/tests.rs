use super::*;
use crate::config::Config;

fn limits(entries: usize) -> Encoding {
    Encoding { zset_max_listpack_entries: entries, ..Config::default().encoding }
}

fn listpack(words: &str) -> Listpack {
    words.split(' ').map(str::as_bytes).collect()
}

fn listed(set: &SortedSet) -> Vec<(Vec<u8>, f64)> {
    set.iter().map(|(member, score)| (member.to_vec(), score)).collect()
}

#[test]
fn a_listpack_has_the_layout_of_redis() {
    let mut set = SortedSet::default();
    for (member, score) in [("b", 1.5), ("7", f64::INFINITY), ("a", 1.5), ("z", -0.0)] {
        set.update(member.as_bytes(), &limits(4), |_| Some(score));
    }
    assert_eq!(set.as_listpack(), Some(&listpack("z 0 a 1.5 b 1.5 7 inf")));
}

#[test]
fn a_foreign_listpack_is_checked() {
    for words in ["a 1 b", "a 2 b 1", "b 1 a 1", "a 1 a 1", "a 1 b 2 a 3", "a nan", "a x"] {
        assert!(SortedSet::from_listpack(listpack(words), &limits(8)).is_err(), "{words}");
    }
    for (entries, encoding) in [(2, "listpack"), (1, "skiplist")] {
        let set = SortedSet::from_listpack(listpack("b -inf a 2.5"), &limits(entries)).unwrap();
        assert_eq!(set.encoding(), encoding);
        assert_eq!(listed(&set), [(b"b".into(), f64::NEG_INFINITY), (b"a".into(), 2.5)]);
    }
}

#[test]
fn a_builder_sorts_and_checks_in_both_encodings() {
    for (entries, encoding) in [(3, "listpack"), (2, "skiplist")] {
        let build = |members: [(&[u8], f64); 3]| {
            let mut builder = Builder::default();
            members.into_iter().for_each(|(member, score)| builder.push(member, score));
            builder.finish(&limits(entries))
        };
        let set = build([(b"b", 0.0), (b"c", -1.0), (b"a", 0.0)]).unwrap();
        assert_eq!(set.encoding(), encoding);
        assert_eq!(listed(&set), [(b"c".into(), -1.0), (b"a".into(), 0.0), (b"b".into(), 0.0)]);
        assert!(build([(b"a", 1.0), (b"b", 2.0), (b"a", 3.0)]).is_err());
        assert!(build([(b"a", 1.0), (b"b", f64::NAN), (b"c", 3.0)]).is_err());
    }
}
