//! Writes the format's numbers and strings to a stream, through a buffer.
//!
//! Writing never fails on the spot: after the stream's first error the rest is discarded, and
//! [`Sink::finish`] reports it.

use std::io::{self, Write};
use std::mem;

use super::format::{Checksum, prefix};
use crate::collections::lzf;
use crate::text::number;

/// The buffer is handed over once it is this full; little enough to stay in the cache.
const CHUNK: usize = 256 << 10;

/// Enough for the payload of most values.
pub(super) const FIRST_ROOM: usize = 2 << 10;

/// The longest spelling of a 32-bit integer.
const LONGEST_INT: usize = 11;

/// Strings up to this long are not worth compressing.
const LONGEST_PLAIN: usize = 20;

#[derive(Clone, Copy)]
pub struct SinkOptions {
    pub compresses: bool,
    pub has_checksum: bool,
}

pub struct Sink<'a> {
    output: Output<'a>,
    buffer: Vec<u8>,
    compresses: bool,
    scratch: Vec<u8>,
}

struct Output<'a> {
    stream: &'a mut dyn Write,
    checksum: Option<Checksum>,
    result: io::Result<()>,
}

impl Output<'_> {
    fn write(&mut self, bytes: &[u8]) {
        for chunk in bytes.chunks(2 * CHUNK) {
            if self.result.is_ok() {
                if let Some(checksum) = &mut self.checksum {
                    checksum.add(chunk);
                }
                self.result = self.stream.write_all(chunk);
            }
        }
    }
}

impl<'a> Sink<'a> {
    pub fn new(stream: &'a mut dyn Write, options: SinkOptions) -> Self {
        let SinkOptions { compresses, has_checksum } = options;
        let output = Output { stream, checksum: has_checksum.then(Checksum::new), result: Ok(()) };
        Self { output, buffer: Vec::with_capacity(FIRST_ROOM), compresses, scratch: Vec::new() }
    }

    /// Reports the stream's error early. After one, the sink must not be used again.
    #[inline]
    pub fn take_error(&mut self) -> io::Result<()> {
        if self.output.result.is_ok() {
            Ok(())
        } else {
            mem::replace(&mut self.output.result, Ok(()))
        }
    }

    /// Ends the stream with its checksum, or with zero if it has none.
    pub fn finish(mut self) -> io::Result<()> {
        self.spill();
        let checksum = self.output.checksum.take().map_or(0, |checksum| checksum.value());
        self.output.write(&checksum.to_le_bytes());
        self.output.result.and_then(|()| self.output.stream.flush())
    }

    #[inline(always)]
    pub fn byte(&mut self, byte: u8) {
        self.buffer.push(byte);
    }

    #[inline(always)]
    pub fn bytes(&mut self, bytes: &[u8]) {
        if self.buffer.len() + bytes.len() > CHUNK {
            self.spill();
            if bytes.len() > CHUNK {
                return self.output.write(bytes);
            }
        }
        self.buffer.extend_from_slice(bytes);
    }

    #[inline]
    pub fn millis(&mut self, time: i64) {
        self.bytes(&time.to_le_bytes());
    }

    /// A number in the format's own variable width.
    #[inline(always)]
    pub fn number(&mut self, number: u64) {
        match number {
            ..0x40 => self.byte(number as u8),
            0x40..0x4000 => self.bytes(&(number as u16 | 0x4000).to_be_bytes()),
            0x4000..=0xFFFF_FFFF => {
                self.prefixed(prefix::LENGTH_32, &(number as u32).to_be_bytes())
            }
            _ => self.prefixed(prefix::LENGTH_64, &number.to_be_bytes()),
        }
    }

    #[inline(always)]
    pub fn count(&mut self, count: usize) {
        self.number(count as u64);
    }

    /// A string in its shortest form: as an integer, compressed, or as it is.
    #[inline(always)]
    pub fn string(&mut self, bytes: &[u8]) {
        let is_written = match bytes.len() {
            ..=LONGEST_INT => self.try_integer(bytes),
            len => len > LONGEST_PLAIN && self.compresses && self.try_compressed(bytes),
        };
        if !is_written {
            self.count(bytes.len());
            self.bytes(bytes);
        }
    }

    /// A string of `len` bytes that has been compressed already.
    pub fn compressed_string(&mut self, compressed: &[u8], len: usize) {
        self.byte(prefix::LZF);
        self.count(compressed.len());
        self.count(len);
        self.bytes(compressed);
    }

    #[inline]
    fn try_integer(&mut self, bytes: &[u8]) -> bool {
        match number::parse_int(bytes) {
            Some(n @ -0x80..0x80) => self.prefixed(prefix::INT_8, &(n as i8).to_le_bytes()),
            Some(n @ -0x8000..0x8000) => self.prefixed(prefix::INT_16, &(n as i16).to_le_bytes()),
            Some(n @ -0x8000_0000..0x8000_0000) => {
                self.prefixed(prefix::INT_32, &(n as i32).to_le_bytes())
            }
            _ => return false,
        }
        true
    }

    fn try_compressed(&mut self, bytes: &[u8]) -> bool {
        /// Compression must save more than its longer head costs.
        const LEAST_SAVING: usize = 4;
        let mut scratch = mem::take(&mut self.scratch);
        let compressed = lzf::compress_with(bytes, bytes.len() - LEAST_SAVING, &mut scratch);
        if let Some(compressed) = compressed {
            self.compressed_string(compressed, bytes.len());
        }
        let fits = compressed.is_some();
        self.scratch = scratch;
        fits
    }

    #[inline]
    fn prefixed(&mut self, prefix: u8, bytes: &[u8]) {
        self.byte(prefix);
        self.bytes(bytes);
    }

    #[cold]
    fn spill(&mut self) {
        self.output.write(&self.buffer);
        self.buffer.clear();
    }
}
