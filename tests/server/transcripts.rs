use crate::support::server::LARDER;
use crate::support::transcript::Transcript;

#[test]
fn larder_plays_every_transcript() {
    let differences: Vec<_> =
        Transcript::all().flat_map(|transcript| transcript.play(LARDER.as_ref()).0).collect();
    assert!(differences.is_empty(), "\n{}", differences.join("\n"));
}
