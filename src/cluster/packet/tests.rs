use proptest::prelude::*;
use rand::SeedableRng;

use super::*;
use crate::cluster::{Action, ClusterState, Settings, Situation, file};
use crate::collections::Rng;
use crate::config::Config;

const WITHOUT_TLS: bool = false;

fn name(digit: char) -> Name {
    Name::parse(digit.to_string().repeat(Name::LEN)).unwrap()
}

/// One packet of each kind, from node `b`.
fn samples() -> Vec<Packet<'static>> {
    let address = Address::new("127.0.0.1".into(), [7001, 7101, 17001], WITHOUT_TLS);
    let header = Header {
        sender: name('b'),
        master: None,
        address: address.clone(),
        flags: Flags::MASTER,
        signals: Signals::EXTENSIONS,
        is_down: false,
        current_epoch: 3,
        config_epoch: 2,
        offset: 77,
        slots: (5..20).collect(),
    };
    let rumor = |digit, flags| Rumor {
        name: name(digit),
        address: address.clone(),
        flags,
        pinged_at: 1,
        answered_at: 2,
    };
    let heartbeat = |kind| Body::Heartbeat {
        kind,
        gossip: vec![rumor('c', Flags::SUSPECTED), rumor('d', Flags::REPLICA)],
        extensions: vec![
            Extension::Hostname("b.test".into()),
            Extension::Label("second-é".into()),
            Extension::Forgotten { name: name('c'), seconds: 60 },
            Extension::Shard(name('5')),
        ],
    };
    let bodies = [kind::PING, kind::PONG, kind::MEET].map(heartbeat).into_iter().chain([
        Body::Fail(name('c')),
        Body::Publish { is_sharded: true, channel: b"news", message: b"hello" },
        Body::VoteRequest,
        Body::Vote,
        Body::Update { owner: name('c'), config_epoch: 9, slots: (0..10).collect() },
        Body::PauseRequest,
        Body::Other(99),
    ]);
    let headers = [Header { master: Some(name('a')), ..header.clone() }, header];
    bodies
        .flat_map(|body| headers.clone().map(|header| Packet { header, body: body.clone() }))
        .collect()
}

#[test]
fn packets_read_back_as_written() {
    for (packet, is_tls) in
        samples().into_iter().flat_map(|packet| [(packet.clone(), false), (packet, true)])
    {
        let bytes = packet.encode(is_tls);
        assert_eq!(frame_len(&bytes), Ok(Some(bytes.len())));
        assert!([0, 3, 9, bytes.len() - 1].iter().all(|&len| frame_len(&bytes[..len]) == Ok(None)));
        assert_eq!(Packet::decode(&bytes, is_tls), Ok(packet));
    }
}

#[test]
fn the_longest_publication_fills_the_length_field() {
    let body = Body::Publish { is_sharded: false, channel: b"news", message: b"" };
    let empty = Packet { body, ..samples().remove(0) }.encode(WITHOUT_TLS);
    let longest = u32::MAX as usize - empty.len();
    assert!(can_carry(4, longest));
    assert!(!can_carry(4, longest + 1) && !can_carry(5, longest));
}

#[test]
fn each_fault_is_named() {
    let first_extension = HEADER_LEN + 2 * RUMOR_LEN;
    for (at, patch, fault) in [
        (0, &b"PING"[..], Malformed::Signature),
        (4, &[0, 0, 0, 9], Malformed::Length(9)),
        (4, &[1, 0, 0, 0], Malformed::Length(1 << 24)),
        (8, &[0, 2], Malformed::Version(2)),
        (40, b"A", Malformed::Name),
        (2214, &[0, 3], Malformed::Trailing),
        (2214, &[0, 5], Malformed::Truncated),
        (first_extension, &[0, 0, 0, 0], Malformed::Extension(0)),
        (first_extension, &[0, 0, 0, 12], Malformed::Extension(12)),
    ] {
        let mut bytes = samples()[0].encode(WITHOUT_TLS);
        bytes[at..at + patch.len()].copy_from_slice(patch);
        assert_eq!(Packet::decode(&bytes, WITHOUT_TLS), Err(fault));
    }
}

/// Most changes fall outside the bitmap of slots, and many make one known name of another.
fn change() -> impl Strategy<Value = (usize, Vec<u8>)> {
    let names = (prop::sample::select(&[40, 2128, 2256, 2264, 2360][..]), b'a'..=b'd');
    let place = prop_oneof![0..90usize, 2120..2700usize];
    prop_oneof![
        names.prop_map(|(at, digit)| (at, vec![digit; Name::LEN])),
        (
            place,
            prop::collection::vec(prop_oneof![any::<u8>(), Just(0), Just(0xFF), Just(b' ')], 1..9)
        ),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(200))]

    #[test]
    fn damaged_packets_leave_a_view_that_loads_again(
        steps in prop::collection::vec((0..20usize, prop::collection::vec(change(), 0..3), any::<bool>()), 1..12),
    ) {
        let saved = format!(
            "{} :1@2 myself,master - 0 0 1 connected 0-9\n{} ::1:3@4 master - 0 0 2 connected 10-19\n{} ::1:5@6 slave {0} 0 0 1 connected",
            name('a'), name('b'), name('c'),
        );
        let samples = samples();
        let settings = Settings::new(&Config::default());
        let mut node = ClusterState::new(&saved, settings, 0, Rng::seed_from_u64(0)).unwrap();
        let mut dialled = None;
        for ((sample, changes, is_answer), now) in steps.into_iter().zip((0..).step_by(4000)) {
            let mut bytes = samples[sample].encode(WITHOUT_TLS);
            for (at, patch) in changes {
                for (byte, new) in bytes.iter_mut().skip(at).zip(patch) { *byte = new; }
            }
            node.observe(Situation { now, ..Situation::default() });
            let accepted = node.link_accepted("::1".into(), "::1".into());
            if let Ok(Some(len)) = frame_len(&bytes) {
                let _ = node.receive(dialled.filter(|_| is_answer).unwrap_or(accepted), &bytes[..len]);
            }
            node.tick();
            for action in node.settle() {
                if let Action::Dial { link, .. } = action {
                    dialled = Some(link);
                }
            }
        }
        prop_assert_eq!(file::parse(&file::contents(node.view()), WITHOUT_TLS, 0).err(), None);
    }
}
