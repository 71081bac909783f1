use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;
use crate::config::Config;

fn tiny() -> Encoding {
    Encoding {
        set_max_intset_entries: 6,
        set_max_listpack_entries: 4,
        set_max_listpack_value: 3,
        ..Config::default().encoding
    }
}

proptest! {
    #[test]
    fn behaves_like_a_set(steps in prop::collection::vec((0..3u8, "-?[0-9]|[0-3]|[ab]|long|1000"), 0..40)) {
        let mut set = Set::default();
        let mut model = BTreeSet::new();
        let encoding = tiny();
        for (action, member) in steps {
            let member = member.into_bytes();
            prop_assert_eq!(set.contains(&member), model.contains(&member));
            match action {
                0 => prop_assert_eq!(set.remove(&member), model.remove(&member)),
                _ => prop_assert_eq!(set.insert(&member, &encoding), model.insert(member)),
            }
            prop_assert_eq!(set.len(), model.len());
        }
        prop_assert_eq!(set.iter().map(|member| member.text().to_vec()).collect::<BTreeSet<_>>(), model);
    }
}

#[test]
fn switches_encoding_at_the_thresholds() {
    for (members, expected) in [
        ("1 2 3 4 5 6", "intset"),
        ("1 2 3 4 5 6 7", "hashtable"),
        ("1 2 3 a", "listpack"),
        ("1 2 3 4 a", "hashtable"),
        ("1000 a", "hashtable"),
        ("a long", "hashtable"),
    ] {
        let mut set = Set::default();
        assert!(members.split(' ').all(|member| set.insert(member.as_bytes(), &tiny())));
        assert_eq!(set.encoding(), expected, "{members}");
    }
}

#[test]
fn loading_checks_for_repeats_and_applies_the_thresholds() {
    let repeated = [Element::Int(1), Element::Bytes(b"1")].into_iter().collect();
    assert!(Set::from_listpack(repeated, &tiny()).is_err());
    assert_eq!(Set::from_listpack((0..5).collect(), &tiny()).unwrap().encoding(), "hashtable");
    assert_eq!(
        Set::from_intset(Intset::from_numbers((0..7).collect()), &tiny()).encoding(),
        "hashtable"
    );
}
