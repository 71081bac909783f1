//! The latest bytes of the stream, held once for all replicas.
//!
//! Bytes are appended to an open block. A full block never changes again, so replicas' outputs
//! refer to it instead of copying it.

use std::collections::VecDeque;
use std::mem;

use bytes::Bytes;

use crate::client::Output;
use crate::resp::Protocol;

pub const BLOCK: usize = 16 << 10;

#[derive(Default)]
pub struct Backlog {
    /// The number of the stream's bytes that came before the first one held.
    start: i64,
    full: VecDeque<Bytes>,
    open: Vec<u8>,
}

impl Backlog {
    pub fn starting_at(offset: i64) -> Self {
        Self { start: offset, ..Self::default() }
    }

    pub fn start(&self) -> i64 {
        self.start
    }

    #[inline]
    pub fn end(&self) -> i64 {
        self.start + self.len() as i64
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.full.len() * BLOCK + self.open.len()
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        /// What `Bytes` allocates to count the users of a block.
        const COUNTER: usize = 3 * size_of::<usize>();
        self.full.len() * (BLOCK + COUNTER)
            + self.full.capacity() * size_of::<Bytes>()
            + self.open.capacity()
    }

    #[inline]
    pub fn append(&mut self, bytes: &[u8]) {
        if self.open.len() + bytes.len() < self.open.capacity() {
            self.open.extend_from_slice(bytes);
        } else {
            self.append_across_blocks(bytes);
        }
    }

    fn append_across_blocks(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let room = BLOCK - self.open.len();
            let (fitting, rest) = bytes.split_at(room.min(bytes.len()));
            self.open.reserve_exact(room);
            self.open.extend_from_slice(fitting);
            if self.open.len() == BLOCK {
                self.full.push_back(mem::take(&mut self.open).into());
            }
            bytes = rest;
        }
    }

    /// Queues all that follows `offset`, which must lie within it.
    pub fn write_from(&self, offset: i64, output: &mut Output) {
        let skipped = usize::try_from(offset - self.start).expect("no trim passes a replica");
        let mut within = skipped % BLOCK;
        for block in self.full.range(skipped / BLOCK..) {
            output.share(&block.slice(mem::take(&mut within)..));
        }
        output.reply(Protocol::Resp2).raw(&self.open[within..]);
    }

    /// Drops old blocks, but keeps at least `size` bytes, and all that follows `needed`.
    pub fn trim(&mut self, size: usize, needed: i64) {
        while self.len().saturating_sub(size) >= BLOCK && self.start + BLOCK as i64 <= needed {
            self.full.pop_front();
            self.start += BLOCK as i64;
        }
        if self.full.capacity() > 4 * self.full.len().max(16) {
            self.full.shrink_to(2 * self.full.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn it_holds_a_suffix_of_the_stream(
            steps in prop::collection::vec((prop_oneof![0..50usize, Just(BLOCK), 0..3 * BLOCK], 1..4 * BLOCK, 0..=100usize), 1..20),
        ) {
            let mut backlog = Backlog::default();
            let mut stream = Vec::new();
            for (len, size, percent) in steps {
                let bytes: Vec<_> = (stream.len()..stream.len() + len).map(|at| (at % 251) as u8).collect();
                backlog.append(&bytes);
                stream.extend(bytes);
                let held = backlog.len();
                let needed = backlog.start() as usize + held * percent / 100;
                backlog.trim(size, needed as i64);
                prop_assert!(backlog.len() >= size.min(held));
                prop_assert!(backlog.len() < size.max(stream.len() - needed) + BLOCK);
                let mut output = Output::default();
                backlog.write_from(needed as i64, &mut output);
                prop_assert!(output.slices().collect::<Vec<_>>().concat() == stream[needed..]);
            }
        }
    }
}
