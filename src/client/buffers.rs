//! A connection's bytes that are waiting: to be run, and to be sent.

use std::collections::VecDeque;
use std::mem;

use bytes::{Buf, Bytes};

use crate::config::sections::network::OutputLimit;
use crate::resp::{Progress, Protocol, Reply};
use crate::sys::clock::Millis;

/// Copying a message this small costs no more than sharing it.
const WORTH_SHARING: usize = 128;

/// Input never gets room for more than so many times the bytes that have come.
const MOST_AHEAD: usize = 16;

/// A buffer that grew past this size is freed as soon as it is empty.
const KEPT_BYTES: usize = 256 << 10;

/// Input that could not run when it arrived. A client that keeps up has none, and no buffer.
#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    consumed: usize,
    pub progress: Progress,
}

impl Input {
    #[inline]
    pub fn pending(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) {
        if self.consumed > self.pending().len() {
            self.bytes.drain(..mem::take(&mut self.consumed));
        }
        let grows = bytes.len() > self.capacity() - self.bytes.len();
        if grows {
            // Gentler than doubling, since the room counts against `maxmemory-clients`.
            self.bytes.reserve_exact((self.bytes.len() / 8).max(bytes.len()));
        }
        self.bytes.extend_from_slice(bytes);
        if grows {
            self.make_room_for_word();
        }
    }

    /// A word that makes up most of the input gets all its room once a fair part of it has come.
    fn make_room_for_word(&mut self) {
        let len = self.pending().len();
        if let Some(word) = self.progress.awaited_word(self.pending())
            && word.len() > len / 2
            && word.end / MOST_AHEAD <= len
        {
            self.bytes.reserve_exact(word.end.saturating_sub(len));
        }
    }

    /// Whether it ends inside a word of more than `len` bytes.
    #[inline]
    pub fn awaits_word_over(&self, len: usize) -> bool {
        !self.pending().is_empty()
            && self.progress.awaited_word(self.pending()).is_some_and(|word| word.len() > len)
    }

    pub fn consume(&mut self, count: usize) {
        self.consumed += count;
        if self.pending().is_empty() {
            self.bytes = Vec::new();
            self.consumed = 0;
        }
    }

    /// Gives back the room that earlier, larger requests needed.
    pub fn shrink(&mut self) {
        if self.capacity() > 4 * self.pending().len() {
            self.bytes = self.pending().to_vec();
            self.consumed = 0;
        }
    }
}

struct Chunk {
    bytes: Bytes,
    /// The heap bytes that it shares with no other client.
    own: usize,
}

/// A part of the output that is handed over.
pub enum Piece<'a> {
    Shared(Bytes),
    /// The end of it, which is short enough to copy.
    Last(&'a [u8]),
}

/// Replies and messages that have yet to leave: sealed chunks, then a tail that is written to.
#[derive(Default)]
pub struct Output {
    tail: Vec<u8>,
    chunks: VecDeque<Chunk>,
    chunk_bytes: usize,
    /// The sum of the chunks' `own`.
    own_bytes: usize,
    /// Bytes that an I/O thread has taken, and has yet to send.
    in_flight: usize,
    /// Bytes that have been taken aside until replicas confirm them.
    withheld: usize,
    /// The bytes since the connection began that need no confirmation, or have had it.
    approved: u64,
    /// Messages that wait for the running command's reply to end.
    deferred: Vec<u8>,
    over_soft_limit_since: Option<Millis>,
    /// Bytes that have left since the connection began.
    pub sent: u64,
}

impl Output {
    #[inline]
    pub fn reply(&mut self, protocol: Protocol) -> Reply<'_> {
        Reply::new(&mut self.tail, protocol)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.in_flight + self.chunk_bytes + self.tail.len()
    }

    /// Whether it has output that has not been handed over.
    pub fn has_unreleased(&self) -> bool {
        self.len() > self.in_flight
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All that the client has yet to get, whether or not it may leave.
    #[inline]
    pub fn owed_len(&self) -> usize {
        self.len() + self.withheld + self.deferred.len()
    }

    #[inline]
    pub fn has_withheld(&self) -> bool {
        self.withheld > 0
    }

    pub fn tail_len(&self) -> usize {
        self.tail.len()
    }

    pub fn tail_capacity(&self) -> usize {
        self.tail.capacity()
    }

    /// Heap bytes held, counting shared messages in full.
    pub fn footprint(&self) -> usize {
        self.in_flight
            + self.withheld
            + self.chunk_bytes
            + self.chunks.capacity() * size_of::<Chunk>()
            + self.tail.capacity()
            + self.deferred.capacity()
    }

    /// Heap bytes held, without the shared messages and those in flight.
    pub fn own_footprint(&self) -> usize {
        self.footprint() - self.in_flight - self.chunk_bytes + self.own_bytes
    }

    /// Queues bytes that other clients get too, without copying them unless they are few.
    pub fn share(&mut self, bytes: &Bytes) {
        if bytes.len() < WORTH_SHARING {
            return self.tail.extend_from_slice(bytes);
        }
        self.seal();
        self.chunk_bytes += bytes.len();
        self.chunks.push_back(Chunk { bytes: bytes.clone(), own: 0 });
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
    }

    pub fn defer(&mut self, bytes: &[u8]) {
        self.deferred.extend_from_slice(bytes);
    }

    #[inline]
    pub fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    #[inline]
    pub fn release_deferred(&mut self) {
        if self.has_deferred() {
            self.append_deferred();
        }
    }

    #[cold]
    fn append_deferred(&mut self) {
        self.tail.append(&mut mem::take(&mut self.deferred));
    }

    /// The waiting bytes, in order.
    #[inline]
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.chunks.iter().map(|chunk| &chunk.bytes[..]).chain([&self.tail[..]])
    }

    /// Forgets the first `count` bytes, which have been sent.
    #[inline]
    pub fn advance(&mut self, mut count: usize) {
        self.sent += count as u64;
        if count == self.len() {
            return self.clear();
        }
        self.seal();
        self.chunk_bytes -= count;
        while let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.bytes.len() <= count) {
            count -= chunk.bytes.len();
            self.own_bytes -= chunk.own;
        }
        if let Some(chunk) = self.chunks.front_mut() {
            chunk.bytes.advance(count);
        }
    }

    /// Gives `take` the waiting bytes, in order. They go on counting until they are confirmed or
    /// written off.
    #[inline]
    pub fn hand_over(&mut self, mut take: impl FnMut(Piece<'_>)) {
        const WORTH_COPYING: usize = 16 << 10;
        self.in_flight = self.len();
        if self.tail.len() > WORTH_COPYING {
            self.seal();
        }
        while let Some(chunk) = self.chunks.pop_front() {
            take(Piece::Shared(chunk.bytes));
        }
        take(Piece::Last(&self.tail));
        self.clear();
    }

    /// So many of the bytes in flight have been sent.
    #[inline]
    pub fn confirm(&mut self, count: usize) {
        self.sent += count as u64;
        self.write_off(count);
    }

    /// So many of the bytes in flight have been dropped.
    #[inline]
    pub fn write_off(&mut self, count: usize) {
        self.in_flight -= count;
    }

    /// Lets all that it has now leave, whatever is withheld later.
    #[inline]
    pub fn approve(&mut self) {
        self.approved = self.sent + self.len() as u64;
    }

    /// Takes aside what has come since the last approval. It goes on counting against the limits.
    pub fn withhold(&mut self) -> Vec<Bytes> {
        let unapproved = (self.sent + self.len() as u64).saturating_sub(self.approved) as usize;
        let mut left = unapproved.min(self.len() - self.in_flight);
        self.withheld += left;
        self.seal();
        self.chunk_bytes -= left;
        let mut taken = Vec::new();
        while left > 0
            && let Some(mut chunk) = self.chunks.pop_back()
        {
            let piece = chunk.bytes.split_off(chunk.bytes.len().saturating_sub(left));
            left -= piece.len();
            taken.push(piece);
            if chunk.bytes.is_empty() {
                self.own_bytes -= chunk.own;
            } else {
                self.chunks.push_back(chunk);
            }
        }
        taken.reverse();
        self.approve();
        taken
    }

    /// Takes back the oldest of what was withheld, which goes before anything that is unapproved.
    pub fn release(&mut self, pieces: impl Iterator<Item = Bytes>) {
        let is_approved = self.approved >= self.sent + self.len() as u64;
        let later = if is_approved { Vec::new() } else { self.withhold() };
        for piece in pieces.chain(later) {
            self.withheld -= piece.len();
            self.share(&piece);
        }
        self.approve();
    }

    /// Drops the waiting bytes.
    #[inline]
    pub fn clear(&mut self) {
        self.tail.clear();
        self.chunks.clear();
        self.chunk_bytes = 0;
        self.own_bytes = 0;
        if self.tail.capacity() > KEPT_BYTES {
            self.shrink();
        }
    }

    /// Exchanges its reply buffer for the empty buffer `other`, unless it has output in it or room
    /// for fewer than `least` bytes. Tells whether it did.
    #[inline]
    pub fn trade_buffer(&mut self, least: usize, other: &mut Vec<u8>) -> bool {
        debug_assert!(other.is_empty());
        let trades = self.tail.is_empty() && self.tail.capacity() >= least;
        if trades {
            mem::swap(&mut self.tail, other);
        }
        trades
    }

    /// Gives back spare room.
    pub fn shrink(&mut self) {
        self.tail.shrink_to_fit();
        self.chunks.shrink_to_fit();
    }

    /// Whether it has reached the hard limit, or has been at the soft one for too long.
    #[inline]
    pub fn exceeds(&mut self, limit: OutputLimit, now: Millis) -> bool {
        limit.is_exceeded_by(self.owed_len(), &mut self.over_soft_limit_since, now)
    }

    /// Turns the tail into a chunk. A short one is copied, so that its buffer can be used again.
    fn seal(&mut self) {
        const WORTH_COPYING: usize = 1 << 10;
        let len = self.tail.len();
        let bytes = match len {
            0 => return,
            1..=WORTH_COPYING => Bytes::copy_from_slice(&self.tail),
            _ => mem::take(&mut self.tail).into_boxed_slice().into(),
        };
        self.tail.clear();
        self.chunk_bytes += len;
        self.own_bytes += len;
        self.chunks.push_back(Chunk { bytes, own: len });
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::resp::{Batch, Limits};

    #[test]
    fn bytes_that_are_partly_sent_stay_its_own_until_all_are() {
        let mut output = Output::default();
        output.reply(Protocol::Resp2).raw(&[0; 10_000]);
        output.share(&Bytes::from(vec![0; 100_000]));
        output.advance(9_999);
        assert!((10_000..11_000).contains(&output.own_footprint()));
        output.advance(1);
        assert!(output.own_footprint() < 1000);
    }

    #[test]
    fn bytes_in_flight_count_until_they_are_confirmed() {
        let mut output = Output::default();
        output.extend(b"first");
        output.share(&Bytes::from(vec![b'.'; 1000]));
        output.extend(b"last");
        let mut taken = Vec::new();
        output.hand_over(|piece| match piece {
            Piece::Shared(bytes) => taken.extend(bytes),
            Piece::Last(bytes) => taken.extend(bytes),
        });
        assert_eq!(taken, [&b"first"[..], &[b'.'; 1000], b"last"].concat());
        assert!(output.footprint() >= 1009 && !output.has_unreleased());
        output.confirm(1000);
        assert_eq!((output.len(), output.sent), (9, 1000));
    }

    #[test]
    fn room_for_a_long_word_follows_the_bytes_that_have_come() {
        const LEN: usize = 1_000_000;
        let mut input = Input::default();
        let header = format!("*1\r\n${LEN}\r\n");
        let limits = Limits { max_bulk_len: LEN, authenticated: true };
        Batch::default().parse(header.as_bytes(), limits, &mut input.progress).unwrap();
        input.extend(header.as_bytes());
        for arrived in (1000..=LEN).step_by(1000) {
            input.extend(&[0; 1000]);
            assert!(input.capacity() <= MOST_AHEAD * (header.len() + arrived + 1));
            assert!(arrived < LEN / 10 || input.capacity() == header.len() + LEN + 2);
        }
    }

    proptest! {
        #[test]
        fn output_leaves_in_order(steps in prop::collection::vec((0..3u8, any::<u8>(), 0..300usize), 0..40)) {
            let mut output = Output::default();
            let mut model = Vec::new();
            for (action, byte, len) in steps {
                let bytes = Bytes::from(vec![byte; len]);
                match action {
                    0 => output.reply(Protocol::Resp2).raw(&bytes),
                    1 => output.share(&bytes),
                    _ => output.advance(model.drain(..len.min(model.len())).count()),
                }
                if action < 2 {
                    model.extend(bytes);
                }
                prop_assert_eq!(&output.slices().collect::<Vec<_>>().concat(), &model);
                prop_assert_eq!(output.len(), model.len());
            }
        }
    }
}
