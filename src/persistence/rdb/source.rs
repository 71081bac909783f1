//! Reads the format's numbers and strings from a stream, and takes no byte beyond the last asked for.

use std::io::{BufRead, ErrorKind};
use std::mem;

use super::error::{Fault, Result};
use super::format::{Checksum, prefix};
use crate::collections::{Corrupt, lzf};
use crate::text::number::Text;

/// The most that is copied from the stream at once; little enough to stay in the cache.
const CHUNK: usize = 128 << 10;

pub struct Source<'a> {
    input: &'a mut dyn BufRead,
    /// A copy of the stream's next bytes, of which those before `position` have been read.
    window: Vec<u8>,
    position: usize,
    /// So many bytes at the window's end have been copied, but are still in the stream.
    peeked: usize,
    /// The length and the checksum of all that came before the window.
    passed: u64,
    checksum: Checksum,
    /// Holds a string that had to be spelled out or decompressed.
    expanded: Vec<u8>,
}

impl<'a> Source<'a> {
    pub fn new(input: &'a mut dyn BufRead) -> Self {
        let window = Vec::new();
        let expanded = Vec::new();
        let checksum = Checksum::new();
        Self { input, window, position: 0, peeked: 0, passed: 0, checksum, expanded }
    }

    /// How many bytes have been read.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.passed + self.position as u64
    }

    /// The checksum of the bytes that have been read.
    pub fn checksum(&mut self) -> u64 {
        self.slide();
        self.checksum.value()
    }

    /// Leaves the stream at the first byte that has not been read.
    pub fn release(self) {
        self.input.consume(self.peeked.saturating_sub(self.window.len() - self.position));
    }

    #[inline(always)]
    pub fn bytes(&mut self, len: usize) -> Result<&[u8]> {
        if self.window.len() - self.position < len {
            self.refill(len)?;
        }
        self.position += len;
        Ok(&self.window[self.position - len..self.position])
    }

    #[inline(always)]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.bytes(N)?.try_into().expect("N bytes were asked for"))
    }

    #[inline(always)]
    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.array::<1>()?[0])
    }

    #[inline]
    pub fn millis(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    /// A number in the format's own variable width.
    #[inline]
    pub fn number(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.number_after(first)
    }

    /// A string, valid until the next read.
    #[inline(always)]
    pub fn string(&mut self) -> Result<&[u8]> {
        match self.byte()? {
            len @ ..0x40 => self.bytes(len.into()),
            first => self.rare_string(first),
        }
    }

    /// A string that takes exactly the memory it needs.
    pub fn owned_string(&mut self) -> Result<Vec<u8>> {
        match self.byte()? {
            prefix::LZF => self.decompress(),
            first @ prefix::INT_8.. => self.rare_string(first).map(<[u8]>::to_vec),
            first => {
                let len = self.length_after(first)?;
                self.owned_bytes(len)
            }
        }
    }

    /// Whether the next string is one of the long or compressed ones, which are best owned.
    #[inline(always)]
    pub fn is_at_long_string(&mut self) -> Result<bool> {
        let first = self.byte()?;
        self.position -= 1;
        Ok(matches!(first, 0x41..prefix::INT_8 | prefix::LZF))
    }

    #[inline]
    fn number_after(&mut self, first: u8) -> Result<u64> {
        match first {
            ..0x40 => Ok(first.into()),
            0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3F, self.byte()?]).into()),
            prefix::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Corrupt("unknown encoding of a length").into()),
        }
    }

    fn length_after(&mut self, first: u8) -> Result<usize> {
        Ok(usize::try_from(self.number_after(first)?).unwrap_or(usize::MAX))
    }

    fn length(&mut self) -> Result<usize> {
        let first = self.byte()?;
        self.length_after(first)
    }

    fn rare_string(&mut self, first: u8) -> Result<&[u8]> {
        let number = match first {
            prefix::INT_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INT_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INT_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => {
                self.expanded = self.decompress()?;
                return Ok(&self.expanded);
            }
            _ => {
                let len = self.length_after(first)?;
                return self.bytes(len);
            }
        };
        self.expanded.clear();
        self.expanded.extend_from_slice(&Text::int(number));
        Ok(&self.expanded)
    }

    fn decompress(&mut self) -> Result<Vec<u8>> {
        let compressed_len = self.length()?;
        let len = self.length()?;
        Ok(lzf::decompress(self.bytes(compressed_len)?, len)?)
    }

    /// Grows with the bytes that arrive, so a false length costs nothing.
    fn owned_bytes(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut owned = self.bytes(len.min(CHUNK))?.to_vec();
        while owned.len() < len {
            let left = len - owned.len();
            let piece = self.bytes(left.min(CHUNK))?;
            if owned.capacity() - owned.len() < piece.len() {
                owned.reserve_exact(left.min(owned.len() * 3));
            }
            owned.extend_from_slice(piece);
        }
        Ok(owned)
    }

    /// Drops what has been read from the window.
    fn slide(&mut self) {
        let read = mem::take(&mut self.position);
        self.checksum.add(&self.window[..read]);
        self.window.drain(..read);
        self.passed += read as u64;
    }

    #[cold]
    fn refill(&mut self, len: usize) -> Result<()> {
        self.slide();
        while self.window.len() < len {
            // All of the window is wanted, so none of it can belong to what follows the snapshot.
            self.input.consume(mem::take(&mut self.peeked));
            match self.input.fill_buf() {
                Ok([]) => return Err(Fault::Truncated.into()),
                Ok(bytes) => {
                    self.peeked = bytes.len().min(CHUNK);
                    self.window.extend_from_slice(&bytes[..self.peeked]);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Fault::Io(error).into()),
            }
        }
        Ok(())
    }
}
