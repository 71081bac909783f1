//! Writes replies straight into a buffer. Nothing else knows RESP2 from RESP3.

use crate::sys::cpu;
use crate::text::decimal::eight_digits;
use crate::text::number::{self, Text};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// A place in a reply, for a header whose length is known only later.
#[derive(Clone, Copy, Debug)]
pub struct Mark(usize);

pub struct Reply<'a> {
    buffer: &'a mut Vec<u8>,
    protocol: Protocol,
    /// A buffer longer than this does not grow.
    ceiling: usize,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(buffer: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { buffer, protocol, ceiling: usize::MAX }
    }

    /// Drops further writes once the buffer holds `limit` bytes; 0 is no limit. A buffer that
    /// reaches the limit is incomplete and must not be sent.
    #[inline]
    pub fn within(self, limit: usize) -> Self {
        Self { ceiling: limit.wrapping_sub(1), ..self }
    }

    /// Whether the limit of [`Self::within`] has been reached.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.buffer.len() > self.ceiling
    }

    /// For the few replies whose shape, not just whose encoding, depends on the protocol.
    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A status line. Line breaks in it become spaces.
    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// An error whose text starts with its code. Line breaks in it become spaces.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    #[inline]
    pub fn int(&mut self, number: i64) {
        match usize::try_from(number) {
            Ok(count) => self.header(b':', count),
            Err(_) => self.long_header(b':', number),
        }
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.header(b':', count);
    }

    /// The integer 1 or 0, in both protocols.
    #[inline]
    pub fn flag(&mut self, flag: bool) {
        self.header(b':', flag.into());
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.flag(value),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    #[inline(always)]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        self.bulk_bytes(bytes.as_ref());
    }

    fn bulk_bytes(&mut self, bytes: &[u8]) {
        match bytes.len() {
            4..8 => self.short_bulk::<4>(bytes),
            8..=16 => self.short_bulk::<8>(bytes),
            17..=32 => self.short_bulk::<16>(bytes),
            _ => self.any_bulk(bytes),
        }
    }

    #[inline(always)]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    #[inline]
    pub fn bulks(
        &mut self,
        items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    ) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    /// An integer as a bulk string.
    #[inline]
    pub fn bulk_int(&mut self, number: i64) {
        match u32::try_from(number) {
            Ok(small @ ..100_000_000) => {
                let len = (small | 1).ilog10() as u8 + 1;
                self.short_number([b'$', b'0' + len, b'\r', b'\n'], small);
            }
            _ => self.bulk(itoa::Buffer::new().format(number)),
        }
    }

    #[inline]
    pub fn double(&mut self, number: f64) {
        match number::exact_int(number) {
            Some(whole) if !self.is_resp3() => self.bulk_int(whole),
            _ => self.scalar(b',', &Text::double(number)),
        }
    }

    /// The line before a bulk string whose bytes, and the line break after them, are sent apart.
    pub fn bulk_header(&mut self, len: usize) {
        self.header(b'$', len);
    }

    /// A double that is already spelled out.
    pub fn decimal(&mut self, digits: &[u8]) {
        self.scalar(b',', digits);
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        self.scalar(b'(', digits);
    }

    /// Text for people; `format` is `txt` or `mkd`.
    pub fn verbatim(&mut self, format: &[u8; 3], text: impl AsRef<[u8]>) {
        const FRAMING: usize = 64;
        let text = text.as_ref();
        // Monitors poll for reports that vary a little in length, which must not double the buffer.
        if self.buffer.is_empty() {
            self.buffer.reserve_exact(text.len() + FRAMING);
        }
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4);
        for part in [format, &b":"[..], text, b"\r\n"] {
            self.raw(part);
        }
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    #[inline]
    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.header(b'%', pairs) } else { self.array(pairs * 2) }
    }

    #[inline]
    pub fn set(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    pub fn push(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'>' } else { b'*' }, len);
    }

    /// Writes a map's key and returns the reply, for the value.
    pub fn field(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.bulk(name);
        self
    }

    /// Bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        if bytes.len() <= self.buffer.capacity() - self.buffer.len() || self.grow(bytes.len()) {
            self.buffer.extend_from_slice(bytes);
        }
    }

    /// Makes room for `count` more bytes, unless the buffer is full.
    #[inline(never)]
    fn grow(&mut self, count: usize) -> bool {
        let may_grow = !self.is_full();
        if may_grow {
            self.buffer.reserve(count);
        }
        may_grow
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.buffer.len())
    }

    /// Too little, if the buffer has been handed on since.
    #[inline]
    pub fn written_since(&self, mark: Mark) -> usize {
        self.buffer.len().saturating_sub(mark.0)
    }

    /// Discards what was written since `mark`.
    pub fn rewind(&mut self, mark: Mark) {
        self.buffer.truncate(mark.0);
    }

    /// Inserts what `write` writes at `mark`. Later marks are no longer valid.
    pub fn insert(&mut self, mark: Mark, write: impl FnOnce(&mut Self)) {
        let end = self.mark();
        write(self);
        let added = self.written_since(end);
        self.buffer[mark.0..].rotate_right(added);
    }

    fn scalar(&mut self, kind: u8, text: &[u8]) {
        if self.is_resp3() { self.line(kind, text) } else { self.bulk(text) }
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        if self.is_full() {
            return;
        }
        self.buffer.push(kind);
        self.buffer.extend(
            text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }),
        );
        self.raw(b"\r\n");
    }

    #[inline(always)]
    fn header(&mut self, kind: u8, number: usize) {
        match number {
            0..10 => self.raw(&[kind, b'0' + number as u8, b'\r', b'\n']),
            10..100 => {
                self.raw(&[kind, b'0' + number as u8 / 10, b'0' + number as u8 % 10, b'\r', b'\n'])
            }
            _ => self.wide_header(kind, number),
        }
    }

    fn wide_header(&mut self, kind: u8, number: usize) {
        match u32::try_from(number) {
            Ok(small @ ..100_000_000) => self.short_number([kind], small),
            _ => self.long_header(kind, number),
        }
    }

    /// Writes `head`, a number of up to eight digits and a line break, with copies of fixed sizes.
    #[inline(always)]
    fn short_number<const N: usize>(&mut self, head: [u8; N], number: u32) {
        const ROOM: usize = 16;
        let start = self.buffer.len();
        let len = (number | 1).ilog10() as usize + 1;
        self.raw(&[0; ROOM]);
        let Some(room) = self.buffer[start..].get_mut(..ROOM) else { return };
        let digits = u64::from_le_bytes(eight_digits(number)) >> (64 - 8 * len);
        room[..N].copy_from_slice(&head);
        room[N..][..8].copy_from_slice(&digits.to_le_bytes());
        room[N + len..][..2].copy_from_slice(b"\r\n");
        self.buffer.truncate(start + N + len + 2);
    }

    fn long_header(&mut self, kind: u8, number: impl itoa::Integer) {
        self.raw(&[kind]);
        self.raw(itoa::Buffer::new().format(number).as_bytes());
        self.raw(b"\r\n");
    }

    /// Writes a bulk string of `N` to `2 * N` bytes. Copies of a fixed size need no call, and room
    /// is reserved only once.
    #[inline(always)]
    fn short_bulk<const N: usize>(&mut self, bytes: &[u8]) {
        const ROOM: usize = 40;
        let start = self.buffer.len();
        let len = bytes.len();
        self.raw(&[b'\n'; ROOM]);
        let Some(room) = self.buffer[start..].get_mut(..ROOM) else { return };
        let (head, head_len) = match len as u8 {
            len @ ..10 => ([b'$', b'0' + len, b'\r', b'\n'], 4),
            len => ([b'$', b'0' + len / 10, b'0' + len % 10, b'\r'], 5),
        };
        room[..4].copy_from_slice(&head);
        room[head_len..][..N].copy_from_slice(&bytes[..N]);
        room[head_len + len - N..][..N].copy_from_slice(&bytes[len - N..]);
        room[head_len + len] = b'\r';
        self.buffer.truncate(start + head_len + len + 2);
    }

    #[inline(never)]
    fn any_bulk(&mut self, bytes: &[u8]) {
        if self.is_full() {
            return;
        }
        self.buffer.reserve(bytes.len() + 32);
        self.header(b'$', bytes.len());
        for piece in cpu::in_prefetched_pieces(bytes) {
            self.buffer.extend_from_slice(piece);
        }
        self.raw(b"\r\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(protocol: Protocol) -> String {
        let mut buffer = Vec::new();
        let mut out = Reply::new(&mut buffer, protocol);
        let mark = out.mark();
        out.field("a").double(1.5);
        out.field("b").null();
        out.insert(mark, |out| out.map(2));
        out.error("ERR two\r\nlines");
        out.int(-120);
        String::from_utf8(buffer).unwrap().replace("\r\n", "|")
    }

    #[test]
    fn a_report_that_grows_a_little_grows_the_buffer_a_little() {
        for protocol in [Protocol::Resp2, Protocol::Resp3] {
            let mut buffer = Vec::new();
            for len in 5000..5200 {
                buffer.clear();
                Reply::new(&mut buffer, protocol).verbatim(b"txt", vec![b'x'; len]);
            }
            assert!(buffer.capacity() < 5500, "{} bytes", buffer.capacity());
        }
    }

    #[test]
    fn writes_bulk_strings_of_every_length() {
        for len in (0..120).chain([4096, 4097, 16_384, 50_000]) {
            let text: String = ('!'..='~').cycle().take(len).collect();
            let mut buffer = b"+".to_vec();
            Reply::new(&mut buffer, Protocol::Resp2).bulk(&text);
            assert_eq!(buffer, format!("+${len}\r\n{text}\r\n").as_bytes());
        }
    }

    #[test]
    fn writes_integers_of_every_length() {
        for number in (0..19).map(|power| 10i64.pow(power)).flat_map(|ten| [ten - 1, ten, -ten]) {
            let mut buffer = Vec::new();
            let mut out = Reply::new(&mut buffer, Protocol::Resp2);
            out.int(number);
            out.bulk_int(number);
            let len = number.to_string().len();
            assert_eq!(buffer, format!(":{number}\r\n${len}\r\n{number}\r\n").as_bytes());
        }
    }

    #[test]
    fn writes_both_protocols() {
        assert_eq!(written(Protocol::Resp2), "*4|$1|a|$3|1.5|$1|b|$-1|-ERR two  lines|:-120|");
        assert_eq!(written(Protocol::Resp3), "%2|$1|a|,1.5|$1|b|_|-ERR two  lines|:-120|");
    }

    #[test]
    fn no_kind_of_write_grows_a_full_buffer() {
        let writes: [fn(&mut Reply<'_>); 6] = [
            |out| out.bulk("short"),
            |out| out.bulk([0; 100]),
            |out| out.int(-1000),
            |out| out.status("text"),
            |out| out.double(1.5),
            |out| out.null(),
        ];
        for write in writes {
            let mut buffer = Vec::new();
            let mut out = Reply::new(&mut buffer, Protocol::Resp3).within(500);
            for _ in 0..1000 {
                write(&mut out);
            }
            assert!(out.is_full() && buffer.capacity() < 1500);
        }
    }
}
