//! Any bytes on the cluster bus are taken in or refused, and what they leave can be saved and
//! loaded again.
#![no_main]

use larder::cluster::packet::{self, Packet};
use larder::cluster::{Action, ClusterState, Settings, Situation, file};
use larder::collections::Rng;
use larder::config::Config;
use rand::SeedableRng;

fn start(saved: &str) -> ClusterState {
    let settings = Settings::new(&Config::default());
    ClusterState::new(saved, settings, 0, Rng::seed_from_u64(0)).expect("the file loads")
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [a, b, c] = ["a", "b", "c"].map(|digit| digit.repeat(40));
    let mut node = start(&format!(
        "{a} :1@2 myself,master - 0 0 1 connected 0-9\n\
         {b} ::1:3@4 master - 0 0 2 connected 10-19\n\
         {c} ::1:5@6 slave {a} 0 0 1 connected"
    ));
    let (mut rest, mut now, mut dialled) = (bytes, 0, None);
    while let Ok(Some(len)) = packet::frame_len(rest) {
        let frame = rest.split_off(..len).expect("a whole packet");
        if let Ok(packet) = Packet::decode(frame, false) {
            assert_eq!(Packet::decode(&packet.encode(false), false), Ok(packet));
        }
        now += 4000;
        node.observe(Situation { now, ..Situation::default() });
        // The header's last byte has no meaning, so it chooses the link.
        let accepted = node.link_accepted("::1".into(), "::1".into());
        let _ = node.receive(dialled.filter(|_| frame[2255] & 1 == 1).unwrap_or(accepted), frame);
        node.tick();
        for action in node.settle() {
            if let Action::Dial { link, .. } = action {
                dialled = Some(link);
            }
        }
    }
    start(&file::contents(node.view()));
});
