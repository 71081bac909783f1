//! The text of INFO, to which each subsystem adds its lines.

use std::fmt::Arguments;
use std::io::Write;

use crate::text::printf;

#[derive(Default)]
pub struct InfoText(Vec<u8>);

/// What can stand on either side of a line's colon. Monitoring asks for hundreds of lines a second,
/// so the common kinds skip the formatting machinery.
pub trait Part {
    const MAY_BREAK_LINES: bool = true;

    fn write(&self, out: &mut Vec<u8>);
}

/// A number with so many decimals.
pub struct Fixed(pub f64, pub usize);

impl InfoText {
    pub fn begin_section(&mut self, title: &str) {
        if !self.0.is_empty() {
            self.0.extend(b"\r\n");
        }
        ("# ", title).write(&mut self.0);
        self.0.extend(b"\r\n");
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }

    /// Adds a line. A line break in the value becomes a space; the name must have none.
    pub fn field<V: Part>(&mut self, name: impl Part, value: V) {
        name.write(&mut self.0);
        self.0.push(b':');
        let start = self.0.len();
        value.write(&mut self.0);
        if V::MAY_BREAK_LINES {
            flatten(&mut self.0[start..]);
        }
        self.0.extend(b"\r\n");
    }

    /// Adds 1 or 0.
    pub fn flag(&mut self, name: &str, value: bool) {
        self.field(name, u8::from(value));
    }

    /// Adds a number of bytes, and the same for people under `name_human`.
    pub fn bytes(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(5) as usize;
        let amount = bytes as f64 / (1u64 << (10 * power)) as f64;
        let decimals = if power == 0 { 0 } else { 2 };
        self.field((name, "_human"), (Fixed(amount, decimals), &"BKMGTP"[power..=power]));
    }
}

fn flatten(text: &mut [u8]) {
    for byte in text {
        *byte = if matches!(*byte, b'\r' | b'\n') { b' ' } else { *byte };
    }
}

impl Part for str {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.as_bytes());
    }
}

impl Part for String {
    fn write(&self, out: &mut Vec<u8>) {
        self.as_str().write(out);
    }
}

impl Part for Arguments<'_> {
    fn write(&self, out: &mut Vec<u8>) {
        let _ = out.write_fmt(*self);
    }
}

impl Part for Fixed {
    const MAY_BREAK_LINES: bool = false;

    fn write(&self, out: &mut Vec<u8>) {
        printf::fixed(out, self.0, self.1);
    }
}

impl<P: Part + ?Sized> Part for &P {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        (**self).write(out);
    }
}

/// One after the other.
impl<A: Part, B: Part> Part for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }
}

macro_rules! integer_parts {
    ($($integer:ty)*) => {$(
        impl Part for $integer {
            const MAY_BREAK_LINES: bool = false;

            fn write(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(itoa::Buffer::new().format(*self).as_bytes());
            }
        }
    )*};
}

integer_parts!(u8 u16 u32 u64 u128 usize i32 i64);
