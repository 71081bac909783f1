use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Clone, Debug)]
enum Step {
    Add { gap: u64, fields: Pairs, times: usize },
    Delete(prop::sample::Index),
    KeepLast(usize),
    KeepFrom(prop::sample::Index),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let word = || prop_oneof![Just(b"f".to_vec()), Just(b"7".to_vec()), any::<Vec<u8>>()];
    let fields = prop::collection::vec((word(), word()), 1..3);
    let times = prop_oneof![9 => 1..4usize, 1 => Just(140)];
    let step = prop_oneof![
        4 => (0..300u64, fields, times).prop_map(|(gap, fields, times)| Step::Add { gap, fields, times }),
        4 => any::<prop::sample::Index>().prop_map(Step::Delete),
        1 => (0..200usize).prop_map(Step::KeepLast),
        1 => any::<prop::sample::Index>().prop_map(Step::KeepFrom),
    ];
    prop::collection::vec(step, 1..30)
}

fn add(stream: &mut Stream, id: Id, fields: &Pairs, limits: NodeLimits) {
    stream.push(id, fields.iter().map(|(name, value)| (&name[..], &value[..])), limits);
}

fn exact(threshold: Threshold, references: References) -> Trim {
    Trim { threshold, is_approximate: false, limit: usize::MAX, references }
}

fn listed<'a>(entries: impl Iterator<Item = Entry<'a>>) -> Vec<(Id, Pairs)> {
    let pairs = |entry: Entry<'_>| {
        entry.fields().map(|(name, value)| (name.text().to_vec(), value.text().to_vec())).collect()
    };
    entries.map(|entry| (entry.id, pairs(entry))).collect()
}

fn reloaded(stream: &Stream) -> Result<Stream, Corrupt> {
    let nodes =
        stream.nodes().map(|node| Node::from_untrusted(node.master(), node.as_bytes().into()));
    Stream::restore(nodes.collect::<Result<_, _>>()?, stream.len() as u64, stream.counters)
}

/// The entries 1-0 to `len`-0, three to a node.
fn numbered(len: u64) -> Stream {
    let mut stream = Stream::default();
    let fields = vec![(b"f".to_vec(), b"v".to_vec())];
    for ms in 1..=len {
        add(&mut stream, id(ms), &fields, NodeLimits { bytes: 0, entries: 3 });
    }
    stream
}

fn id(ms: u64) -> Id {
    Id { ms, seq: 0 }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn behaves_like_a_sorted_map(steps in steps(), entries in 0..6usize, probe: prop::sample::Index) {
        let mut stream = Stream::default();
        let mut model = BTreeMap::new();
        let mut used = vec![Id::MIN];
        for step in steps {
            match step {
                Step::Add { gap, fields, times } => for _ in 0..times {
                    let last = stream.last_id();
                    let new = if gap < 150 { last.next().unwrap() } else { id(last.ms + gap) };
                    add(&mut stream, new, &fields, NodeLimits { bytes: 0, entries });
                    model.insert(new, fields.clone());
                    used.push(new);
                },
                Step::Delete(index) => {
                    let victim = *index.get(&used);
                    prop_assert_eq!(stream.delete(victim), model.remove(&victim).is_some());
                }
                Step::KeepLast(len) => {
                    stream.trim(exact(Threshold::MaxLen(len), References::Keep), |_, _| {});
                    while model.len() > len {
                        model.pop_first();
                    }
                }
                Step::KeepFrom(index) => {
                    let lowest = *index.get(&used);
                    stream.trim(exact(Threshold::MinId(lowest), References::Keep), |_, _| {});
                    model = model.split_off(&lowest);
                }
            }
            prop_assert_eq!(stream.len(), model.len());
            prop_assert_eq!(stream.first_id(), model.keys().next().copied().unwrap_or_default());
        }
        let cut = *probe.get(&used);
        let copy = reloaded(&stream).unwrap();
        for ids in [Id::MIN..=Id::MAX, cut..=Id::MAX, Id::MIN..=cut, cut..=cut] {
            let mut wanted: Vec<_> = model.range(ids.clone()).map(|(&id, f)| (id, f.clone())).collect();
            prop_assert_eq!(&listed(stream.range(ids.clone())), &wanted);
            prop_assert_eq!(&listed(copy.range(ids.clone())), &wanted);
            wanted.reverse();
            prop_assert_eq!(listed(stream.range_backwards(ids)), wanted);
        }
    }
}

#[test]
fn a_damaged_node_is_refused_or_fully_usable() {
    let good = numbered(3).nodes().next().unwrap().as_bytes().to_vec();
    let mut refused = 0;
    for (index, byte) in (0..good.len()).flat_map(|index| (0..=255).map(move |byte| (index, byte)))
    {
        let mut bytes = good.clone();
        bytes[index] = byte;
        let Ok(node) = Node::from_untrusted(id(1), bytes) else {
            refused += 1;
            continue;
        };
        let counters = StreamCounters { last_id: Id::MAX, ..StreamCounters::default() };
        let mut stream = Stream::restore(vec![node], 3, counters).unwrap();
        let entries = listed(stream.range_backwards(Id::MIN..=Id::MAX));
        assert_eq!(entries.iter().filter(|(id, _)| stream.delete(*id)).count(), 3);
    }
    assert!(refused > good.len() * 128);
}

#[test]
fn restoring_refuses_parts_that_disagree() {
    let stream = numbered(6);
    let nodes = || stream.nodes().cloned().collect::<Vec<_>>();
    assert!(Stream::restore(nodes(), 5, stream.counters).is_err());
    assert!(Stream::restore(nodes(), 6, StreamCounters::default()).is_err());
    assert!(Stream::restore(nodes().into_iter().rev().collect(), 6, stream.counters).is_err());

    let group = |pending: &[u64], consumers: &[(&str, &[u64])]| {
        let consumers = consumers.iter().map(|(name, pending)| SavedConsumer {
            name: name.as_bytes().into(),
            seen_at: 0,
            active_at: None,
            pending: pending.iter().copied().map(id).collect(),
        });
        let pending = pending.iter().map(|&ms| (id(ms), 0, 1)).collect();
        Group::restore(id(2), None, pending, consumers.collect(), Vec::new())
            .map(|group| group.pending_len())
    };
    assert_eq!(group(&[1, 2], &[("a", &[2]), ("b", &[1])]), Ok(2));
    assert!(group(&[1, 1], &[("a", &[1])]).is_err());
    assert!(group(&[1, 2], &[("a", &[1])]).is_err());
    assert!(group(&[1], &[("a", &[1]), ("b", &[1])]).is_err());
    assert!(group(&[], &[("a", &[]), ("a", &[])]).is_err());
}

#[test]
fn trimming_spares_what_a_group_still_needs() {
    let mut stream = numbered(9);
    let mut group = Group::new(id(7), None);
    let (consumer, _) = group.enroll(b"c", 0);
    group.assign(id(2), Pending { consumer: Some(consumer), delivered_at: 0, deliveries: 1 });
    stream.add_group(b"g", group);
    let trimmed = stream.trim(exact(Threshold::MaxLen(0), References::Acknowledged), |_, _| {});
    assert_eq!(trimmed, Trimmed { removed: 6, left_gaps: true });
    let left: Vec<_> = stream.after(Id::MIN).map(|entry| entry.id.ms).collect();
    assert_eq!(left, [2, 8, 9]);

    let mut released = Vec::new();
    stream.trim(exact(Threshold::MaxLen(1), References::Delete), |_, id| released.push(id.ms));
    assert_eq!((released, stream.group(b"g").unwrap().pending_len()), (vec![2], 0));
}
