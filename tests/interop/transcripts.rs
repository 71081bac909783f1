use crate::peers::peer;
use crate::support::transcript::Transcript;

/// With `RECORD=1`, a command that has no reply yet gets the peer's written under it.
#[test]
fn the_peers_play_every_transcript() {
    let mut differences = Vec::new();
    for transcript in Transcript::all() {
        let Some(name) = transcript.peer() else { continue };
        let (found, filled) = transcript.play(&peer(name));
        if std::env::var_os("RECORD").is_some() {
            std::fs::write(&transcript.path, filled).expect("the transcript is writable");
        }
        differences.extend(found.into_iter().filter(|difference| !is_being_recorded(difference)));
    }
    assert!(differences.is_empty(), "\n{}", differences.join("\n"));
}

fn is_being_recorded(difference: &str) -> bool {
    std::env::var_os("RECORD").is_some() && difference.contains("(nothing written)")
}
