//! LZF, the compression of RDB strings and of a list's inner nodes.
//!
//! A stream is a series of tokens. A first byte below 32 is followed by that many literal bytes
//! plus one. Any other repeats earlier output: three bits of length (7 adds the next byte), then
//! thirteen bits of distance. The same input always compresses to the same bytes.

use std::mem;

use super::Corrupt;

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 8192;
const MIN_REPEAT: usize = 3;
const MAX_REPEAT: usize = 264;

/// The length field that is continued in a byte of its own.
const LONG: usize = 7;

/// An announced length above this is checked against the tokens before it is allocated.
const TRUSTED_LEN: usize = 64 << 10;

const MALFORMED: Corrupt = Corrupt("LZF data that does not expand to its stated length");

/// Bytes that are copied at once, whether or not all of them are needed.
const STRIDE: usize = 16;

/// The compressed form of `input`, if it takes at most `limit` bytes.
pub fn compress(input: &[u8], limit: usize) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    let len = compress_with(input, limit, &mut out)?.len();
    out.truncate(len);
    Some(out)
}

/// Like [`compress`], with the result in a `scratch` buffer that can be used again.
pub fn compress_with<'s>(input: &[u8], limit: usize, scratch: &'s mut Vec<u8>) -> Option<&'s [u8]> {
    let limit = limit.min(input.len() + input.len().div_ceil(MAX_LITERALS) + 1);
    if scratch.len() < limit + 2 * STRIDE {
        *scratch = vec![0; limit + 2 * STRIDE];
    }
    let out = Tokens { bytes: scratch, len: 0, limit };
    // Clearing a large table would cost more than compressing a short string.
    let len = match input.len() {
        0..=512 => encode::<256>(input, out),
        513..=2048 => encode::<1024>(input, out),
        _ => encode::<4096>(input, out),
    }?;
    Some(&scratch[..len])
}

fn encode<const SLOTS: usize>(input: &[u8], mut out: Tokens<'_>) -> Option<usize> {
    let mut seen = Seen([0; SLOTS]);
    let mut written = 0;
    while let Some(Repeat { at, distance, len }) = seen.next_repeat(input, written) {
        out.literals(&input[written..], at - written)?;
        out.repeat(distance, len);
        written = at + len;
    }
    out.literals(&input[written..], input.len() - written)?;
    Some(out.len)
}

struct Repeat {
    at: usize,
    distance: usize,
    len: usize,
}

/// Where each triple of bytes was last seen. Positions wrap, so a candidate is always compared.
struct Seen<const SLOTS: usize>([u16; SLOTS]);

impl<const SLOTS: usize> Seen<SLOTS> {
    /// The first repeat that it finds from `start` on. None begins in the last seven bytes.
    #[inline(always)]
    fn next_repeat(&mut self, input: &[u8], start: usize) -> Option<Repeat> {
        let last = input.len().checked_sub(8)?;
        let word = |at: usize| u64::from_le_bytes(input[at..at + 8].try_into().expect("8 bytes"));
        let mut at = start;
        // The step grows with the distance from the last repeat, to skip incompressible data quickly.
        let mut pace = 1 << 6;
        while at <= last {
            let hash = ((word(at) as u32) << 8).wrapping_mul(0x9E37_79B1) >> (32 - SLOTS.ilog2());
            let before = mem::replace(&mut self.0[hash as usize], at as u16);
            let distance = usize::from((at as u16).wrapping_sub(before));
            // The limit never applies, but spares a check of the bounds.
            let from = at.wrapping_sub(distance).min(last);
            let difference = word(at) ^ word(from);
            if difference << 40 == 0 && (1..=MAX_DISTANCE).contains(&distance) {
                let len = match difference {
                    0 => {
                        common_prefix(&input[from..], &input[at..input.len().min(at + MAX_REPEAT)])
                    }
                    _ => difference.trailing_zeros() as usize / 8,
                };
                return Some(Repeat { at, distance, len });
            }
            at += (pace >> 6).min(MAX_LITERALS);
            pace += pace >> 6;
        }
        None
    }
}

/// The output so far. `bytes` has room for two strides beyond `limit`.
struct Tokens<'a> {
    bytes: &'a mut [u8],
    len: usize,
    limit: usize,
}

impl Tokens<'_> {
    /// Writes the first `count` bytes of `rest`, or fails if that would pass the limit.
    #[inline(always)]
    fn literals(&mut self, rest: &[u8], count: usize) -> Option<()> {
        let end = self.len + count + count.div_ceil(MAX_LITERALS);
        let room = &mut self.bytes[self.len..];
        match rest.first_chunk::<STRIDE>() {
            _ if end > self.limit => return None,
            // A copy of fixed size needs no call; later tokens overwrite the excess.
            Some(chunk) if count <= STRIDE => {
                room[0] = (count as u8).wrapping_sub(1);
                room[1..=STRIDE].copy_from_slice(chunk);
            }
            _ => {
                let runs = rest[..count].chunks(MAX_LITERALS);
                for (run, room) in runs.zip(room.chunks_mut(1 + MAX_LITERALS)) {
                    room[0] = run.len() as u8 - 1;
                    room[1..=run.len()].copy_from_slice(run);
                }
            }
        }
        self.len = end;
        Some(())
    }

    #[inline(always)]
    fn repeat(&mut self, distance: usize, len: usize) {
        let [high, low] = (distance as u16 - 1).to_be_bytes();
        let (token, size) = match len + 1 - MIN_REPEAT {
            field @ ..LONG => ([(field as u8) << 5 | high, low, 0], 2),
            field => ([(LONG as u8) << 5 | high, (field - LONG) as u8, low], 3),
        };
        self.bytes[self.len..][..3].copy_from_slice(&token);
        self.len += size;
    }
}

#[inline]
fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let mut len = 0;
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        match u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b) {
            0 => len += 8,
            difference => return len + difference.trailing_zeros() as usize / 8,
        }
    }
    len + a[len..].iter().zip(&b[len..]).take_while(|(a, b)| a == b).count()
}

enum Token<'a> {
    Literals(&'a [u8]),
    Repeat { distance: usize, len: usize },
}

impl<'a> Token<'a> {
    /// Takes the first token off `input`; nothing if it is cut short.
    #[inline(always)]
    fn read(input: &mut &'a [u8]) -> Option<Self> {
        let first = usize::from(*input.split_off_first()?);
        let field = match first >> 5 {
            0 => return input.split_off(..=first).map(Self::Literals),
            LONG => LONG + usize::from(*input.split_off_first()?),
            field => field,
        };
        let distance = ((first & 0x1F) << 8 | usize::from(*input.split_off_first()?)) + 1;
        Some(Self::Repeat { distance, len: field + MIN_REPEAT - 1 })
    }
}

/// Expands `input`, which may be anything, to exactly `len` bytes.
pub fn decompress(input: &[u8], len: usize) -> Result<Vec<u8>, Corrupt> {
    if len > TRUSTED_LEN.min(input.len().saturating_mul(MAX_REPEAT)) && measure(input) != Some(len)
    {
        return Err(MALFORMED);
    }
    let mut out = vec![0; len];
    expand(input, &mut out).filter(|&filled| filled == len).ok_or(MALFORMED)?;
    Ok(out)
}

/// The length that `input` expands to.
fn measure(mut input: &[u8]) -> Option<usize> {
    let mut total = 0;
    while !input.is_empty() {
        total += match Token::read(&mut input)? {
            Token::Literals(literals) => literals.len(),
            Token::Repeat { distance, len } => (distance <= total).then_some(len)?,
        };
    }
    Some(total)
}

/// Decompresses `input` into `out`, and returns the number of bytes written.
fn expand(mut input: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut at = 0;
    while !input.is_empty() {
        match Token::read(&mut input)? {
            Token::Literals(literals) => {
                out.get_mut(at..at + literals.len())?.copy_from_slice(literals);
                at += literals.len();
            }
            Token::Repeat { distance, len } => {
                let from = at.checked_sub(distance)?;
                let end = at + len;
                if len <= STRIDE.min(distance) && at + STRIDE <= out.len() {
                    // A copy of fixed size needs no call; later tokens overwrite the excess.
                    out.copy_within(from..from + STRIDE, at);
                    at = end;
                }
                let out = out.get_mut(..end)?;
                // A repeat may overlap itself; each round doubles what can be copied.
                while at < end {
                    let step = (at - from).min(end - at);
                    out.copy_within(from..from + step, at);
                    at += step;
                }
            }
        }
    }
    Some(at)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Runs of repeated phrases, which give near, far, long and overlapping repeats.
    fn text() -> impl Strategy<Value = Vec<u8>> {
        prop::collection::vec((prop::collection::vec(any::<u8>(), 0..70), 1..60usize), 0..12)
            .prop_map(|runs| {
                runs.iter().flat_map(|(phrase, times)| phrase.repeat(*times)).collect()
            })
    }

    proptest! {
        #[test]
        fn expands_to_what_was_compressed(text in text()) {
            let packed = compress(&text, usize::MAX).unwrap();
            prop_assert_eq!(measure(&packed), Some(text.len()));
            prop_assert_eq!(decompress(&packed, text.len() + 1), Err(MALFORMED));
            prop_assert_eq!(&compress(&text, packed.len()).unwrap(), &packed);
            prop_assert!(text.is_empty() || compress(&text, packed.len() - 1).is_none());
            prop_assert_eq!(decompress(&packed, text.len()), Ok(text));
        }

        #[test]
        fn any_input_expands_only_to_its_true_length(input: Vec<u8>, len in 0..300usize) {
            prop_assert_eq!(decompress(&input, len).is_ok(), measure(&input) == Some(len));
        }
    }

    #[test]
    fn reads_each_kind_of_token() {
        assert_eq!(decompress(b"\x01ab\x20\x01\xe0\x01\x00", 15).unwrap(), b"ababaaaaaaaaaaa");
    }

    #[test]
    fn compresses_past_the_wrap_of_its_positions() {
        let text: Vec<u8> = (0..30_000).flat_map(|n| format!("item:{n:08}").into_bytes()).collect();
        let packed = compress(&text, text.len() / 2).unwrap();
        assert_eq!(decompress(&packed, text.len()), Ok(text));
    }

    #[test]
    fn refuses_a_length_that_the_input_cannot_produce() {
        assert_eq!(decompress(b"\x00a\xe0\xff\x00", usize::MAX), Err(MALFORMED));
    }
}
