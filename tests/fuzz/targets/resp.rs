//! Requests, and the fault that ends them, are the same however the bytes arrive.
#![no_main]

use larder::resp::{Argv, Batch, Limits, Progress, ProtocolError};
use larder_fuzz::LIMITS;

fn requests(stream: &[u8], step: usize, limits: Limits) -> (Vec<Argv>, Option<ProtocolError>) {
    let (mut batch, mut progress) = (Batch::default(), Progress::default());
    let (mut input, mut found) = (Vec::new(), Vec::new());
    for piece in stream.chunks(step) {
        input.extend(piece);
        loop {
            if let Err(error) = batch.parse(&input, limits, &mut progress) {
                return (found, Some(error));
            }
            found.extend(batch.iter(&input).map(|(words, _)| Argv::from(words)));
            let Some((_, end)) = batch.iter(&input).last() else { break };
            input.drain(..end);
        }
    }
    (found, None)
}

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    let (step, limits) =
        (1 + stream.len() % 13, Limits { authenticated: stream.len() % 4 > 0, ..LIMITS });
    assert_eq!(requests(stream, step, limits), requests(stream, usize::MAX, limits));
});
